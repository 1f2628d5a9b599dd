"""``loco test``: score a trained detector, and draw its predictions."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mmengine import Config

from locodet.common.errors import UserError, first_few
from locodet.common.files import StrPath, sha256_of
from locodet.common.folders import claimed
from locodet.common.json_files import read_json
from locodet.common.progress import say
from locodet.data.annotations import read_annotations
from locodet.detection import run_folder
from locodet.detection.backbone import apply_backbone, choose_backbone
from locodet.detection.config import load_config, require_kept
from locodet.detection.data import apply_validation_data
from locodet.detection.job import Job
from locodet.detection.launch import Cluster, launch
from locodet.detection.protocol import departures, protocol_settings, stated_settings
from locodet.results.plots.drawing import MIN_SCORE, draw_each_image
from locodet.results.records.evaluated import PREDICTIONS

_TRAINING_ONLY = ("model.train_cfg", "model.backbone.frozen_stages", "model.backbone.norm_")
_OF_EVALUATION = ("model.test_cfg", "val_")


def evaluate(
    config: StrPath,
    checkpoint: StrPath,
    *,
    backbone: StrPath | None = None,
    data_root: StrPath | None = None,
    work_dir: StrPath | None = None,
    cfg_options: Mapping[str, Any] | None = None,
    show_dir: StrPath | None = None,
    show_score: float = MIN_SCORE,
    processes: int | None = None,
) -> dict[str, Any]:
    """Score the ``last.pth`` of a run, and return what is written to ``test/evaluation.json``.

    That folder is made in ``work_dir``, by default the checkpoint's. The checkpoint knows its
    backbone; a ``backbone`` that is given must be that one. ``show_dir`` gets a picture of each
    image with the detections that reach ``show_score``. The rest is as in ``train``.
    """
    checkpoint = Path(checkpoint).expanduser().absolute()
    folder = Path(work_dir or checkpoint.parent).expanduser().absolute() / "test"
    cfg = load_config(config, cfg_options)
    if data_root is not None:
        cfg.data_root = str(data_root)

    def prepare(cluster: Cluster, stack: ExitStack) -> Job:
        record = _resolve(cfg, checkpoint, backbone, folder)
        require_kept(cfg, cfg_options or {})
        if cluster.leads:
            stack.enter_context(claimed(folder))
            (folder / run_folder.EVALUATION).unlink(missing_ok=True)
        return Job(cfg.to_dict(), record, detector=str(checkpoint))

    if not launch(prepare, processes):
        return {}
    record = read_json(folder / run_folder.EVALUATION)
    if show_dir is not None:
        dataset = cfg.val_dataloader.dataset
        draw_each_image(
            read_annotations(Path(cfg.val_evaluator.ann_file)),
            Path(dataset.data_root, dataset.data_prefix.img),
            folder / PREDICTIONS,
            record["image_ids"],
            Path(show_dir).expanduser(),
            show_score,
        )
    return record


def _resolve(cfg: Config, path: Path, backbone: StrPath | None, folder: Path) -> dict[str, Any]:
    saved = run_folder.read_detector(path)
    run = saved["run"]
    if backbone is not None:
        cfg.randomness.seed = run["seed"]
        if choose_backbone(cfg, backbone).sha256 != run["backbone"]["sha256"]:
            raise UserError(f"{path} was not trained on the backbone {backbone}. Leave it out.")
    # Settings such as the anchors leave the weights' shapes alone, and would only lower the AP.
    now, then = protocol_settings(stated_settings(cfg)), run["settings"]
    if changed := [
        f"{key} was {then.get(key)}, not {now.get(key)}"
        for key in sorted({*now, *then})
        if key.startswith("model.")
        and not key.startswith(_TRAINING_ONLY + _OF_EVALUATION)
        and now.get(key) != then.get(key)
    ]:
        raise UserError(
            f"{path} was trained with another model: {first_few(changed)}. Pass the "
            "resolved_config.py of its run as the config."
        )
    if (steps := saved["meta"]["iter"]) < saved["steps"]:
        say(f"Warning: {path} is unfinished, at {steps} of {saved['steps']} steps.")

    data = apply_validation_data(cfg, run["classes"])
    apply_backbone(cfg, run["backbone"], None)
    cfg.update(train_dataloader=None, train_cfg=None, optim_wrapper=None, param_scheduler=None)
    cfg.update(load_from=None, work_dir=str(folder))
    cfg.val_evaluator.outfile_prefix = str(folder / PREDICTIONS)
    listed = [d for d in run["departures"] if not d["setting"].startswith(_OF_EVALUATION)]
    listed += [d for d in departures(cfg, data) if d["setting"].startswith(_OF_EVALUATION)]
    return {
        **{key: run[key] for key in ("method", "arch", "pretrain_epochs", "protocol", "seed")},
        "dataset": data["name"],
        "departures": listed,
        "detector": {"sha256": sha256_of(path), "steps": steps, "fingerprint": run["fingerprint"]},
        "annotations": {"val": data["val"]},
    }
