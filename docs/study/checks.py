"""Write the study's record of how each frozen backbone takes the facades."""

import json
from pathlib import Path

import torch
from mmengine import Config
from mmengine.registry import init_default_scope
from torch import Tensor, nn

import locodet.detection  # noqa: F401

# isort: split
from mmdet.registry import DATASETS, MODELS

from locodet.data.images.decoding import read_rgb
from pretrain.views import TO_INPUT

STUDY = Path("runs/study")


def inputs(cfg: Config, resize: bool) -> dict[str, Tensor]:
    """The validation photos by path, as the detector's backbone gets them."""
    settings = cfg.val_dataloader.dataset
    steps = [step for step in settings.pipeline if resize or step.type != "Resize"]
    prepare = MODELS.build(cfg.model.data_preprocessor)
    return {
        item["data_samples"].img_path: prepare({"inputs": [item["inputs"]]})["inputs"][0]
        for item in DATASETS.build({**settings, "pipeline": steps})
    }


def input_difference(cfg: Config) -> float:
    """The largest, between the detector's and the pretrainer's reading of a photo."""
    largest = 0.0
    for path, padded in inputs(cfg, resize=False).items():
        own = TO_INPUT(read_rgb(Path(path)))
        largest = max(largest, float((padded[:, : own.shape[1], : own.shape[2]] - own).abs().max()))
    return largest


def measure(cfg: Config, backbone: nn.Module) -> dict:
    shifts, ratios = [], []

    def compare_with_stored(norm: nn.BatchNorm2d, args: tuple[Tensor]) -> None:
        sd, mean = torch.std_mean(args[0], (0, 2, 3))
        assert norm.running_mean is not None and norm.running_var is not None
        stored_sd = (norm.running_var + norm.eps).sqrt()
        shifts.append(float(((mean - norm.running_mean) / stored_sd).abs().median()))
        ratios.append(float((sd / stored_sd).median()))

    for module in backbone.modules():
        if isinstance(module, nn.BatchNorm2d):
            module.register_forward_pre_hook(compare_with_stored)
    maps = backbone(torch.stack(list(inputs(cfg, resize=True).values())))
    by_position, in_all = maps[-1].mean(0).var((1, 2)).sum(), maps[-1].var((0, 2, 3)).sum()
    return {
        "bn_mean_shift": max(shifts),
        "bn_sd_ratio": [min(ratios), max(ratios)],
        "feature_rms": [float(level.square().mean().sqrt()) for level in maps],
        "position_share": float(by_position / in_all),
    }


@torch.no_grad()
def check(run: Path) -> dict:
    cfg = Config.fromfile(run / "resolved_config.py")
    backbone = MODELS.build(cfg.model.backbone)
    saved = torch.load(cfg.model.backbone.init_cfg.checkpoint, weights_only=True)
    backbone.load_state_dict(saved["state_dict"])
    backbone.eval()
    pretrained = run.parent.name != "random"
    difference = input_difference(cfg) if pretrained else None
    return {**measure(cfg, backbone), "input_difference": difference}


if __name__ == "__main__":
    init_default_scope("mmdet")
    record = {run.parent.name: check(run) for run in sorted(STUDY.glob("facades/all/*/seed0"))}
    (STUDY / "checks.json").write_text(json.dumps(record, indent=1) + "\n")
