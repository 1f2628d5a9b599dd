"""Real runs on two emulated GPUs. test_emulated.py starts this through torchrun."""

import inspect
import json
import sys
import traceback
from contextlib import contextmanager
from pathlib import Path

from locodet.common.processes.memory import own_this_process
from tests.gpu.emulation import emulate_gpus

own_this_process()
emulate_gpus(gigabytes=0.0001)

import pytest  # noqa: E402
import torch  # noqa: E402

import pretrain  # noqa: E402
from locodet import RunError  # noqa: E402
from locodet.common.processes.distributed import joined, rank  # noqa: E402
from locodet.common.processes.sync_norm import synchronise_on_cpu  # noqa: E402
from locodet.detection import evaluate, train  # noqa: E402
from locodet.detection.fast import rpn  # noqa: E402
from locodet.doctor import runs, trial  # noqa: E402
from locodet.rank import adapt_backbone  # noqa: E402
from locodet.segmentation import segment  # noqa: E402
from tests.detection.on_two_ranks import norm_steps  # noqa: E402
from tests.segmentation.support import tiny_probe  # noqa: E402
from tests.support import ROOT, TINY_RECIPE, TINY_RUN  # noqa: E402

OUT, SCENES, BACKBONE = map(Path, sys.argv[1:])


def pretraining(name, **changes):
    recipe = pretrain.load_recipe("loco_quick", {**TINY_RECIPE, "epochs": 1, **changes})
    pretrain.train(recipe, SCENES / "train", OUT / name)


def detection(name, backbone=BACKBONE, **options):
    paths = {"backbone": backbone, "data_root": SCENES, "work_dir": OUT / name}
    train("loco_quick_frozen", **paths, cfg_options={**TINY_RUN, **options})


@contextmanager
def planted(module, function, right, wrong):
    """Replace a piece of one function's source."""
    original = getattr(module, function)
    source = inspect.getsource(original)
    assert right in source
    exec(source.replace(right, wrong), vars(module))
    try:
        yield
    finally:
        setattr(module, function, original)


def sync_norm():
    synchronise_on_cpu(layer := torch.nn.SyncBatchNorm(3, device="cuda"))
    torch.save(norm_steps(layer, rank()), OUT / f"{rank()}.pth")


def pretrain_in_each_way():
    seen = set()
    with torch.nn.modules.module.register_module_forward_pre_hook(
        lambda *_: seen.add(torch.backends.cudnn.benchmark)
    ):
        pretraining("half", precision="float16", low_memory=True)
    assert (seen, torch.backends.cudnn.benchmark) == ({True}, False)
    pretraining("stages", model_parallel="2+2")
    pretraining("soft", sharing="soft", plain_step=True)
    short = {"image_size": 32, "batch_size": 4, "epochs": 2, "decoder_epochs": 1, "workers": 0}
    changes = {"vit_stages": 2, "views": "microscopy", "precision": "float16"}
    recipe = pretrain.load_recipe("loco_adapt", {**short, **changes})
    adapt_backbone(recipe, ROOT / "tests/formats/v2/timm.pth", SCENES / "train", OUT / "adapted")


def resnet():
    hooks = [dict(type="OnSecondRank", fault="no objects")]
    detection("resnet", "random:resnet18-w8", custom_hooks=hooks, precision="float16")
    with pytest.raises(RunError, match="The loss is"):  # this backbone's features are too large
        detection("overflow", custom_hooks=hooks, precision="float16")
    evaluate(OUT / "resnet/resolved_config.py", OUT / "resnet/last.pth")


def vit():
    detection("vit", ROOT / "tests/formats/v2/timm.pth", precision="bfloat16")


def segmentation():
    tiny_probe("linear", SCENES, OUT / "linear", {"steps": 3})


def fitted():
    """The full-width protocols loco_rank_*, on tiles, with a ViT that is read at two depths."""
    paths = {"backbone": ROOT / "tests/formats/v2/timm.pth", "data_root": SCENES}
    options = {"steps": 2, "image_size": 96, "model.tiling.tile": 64, "fitting.scorings": 1}
    options.update({"train_dataloader.batch_size": 2, "model.train_cfg.rcnn.sampler.num": 4})
    options.update({"fitting.least_proposals": 10, "model.test_cfg.rpn.max_per_img": 10})
    options.update({f"{role}_dataloader.num_workers": 0 for role in ("train", "val")})
    train("loco_rank_gpu_masks", **paths, work_dir=OUT / "tiles", cfg_options=options)
    train("loco_rank_gpu_boxes_finetune", **paths, work_dir=OUT / "tuned", cfg_options=options)
    settings = {"steps": 3, "image_size": 96, "tile": 64, "cells": 500}
    segment("rank_gpu", **paths, work_dir=OUT / "pixels", settings=settings)


def doctor():
    runs.SIZES["cuda"] = (
        "loco_quick",
        {"image_size": 32},
        "loco_quick_frozen",
        TINY_RUN | {"train_cfg.max_epochs": 2},
    )
    (OUT / "doctor").mkdir(exist_ok=True)
    trial.run_checks(OUT / "doctor")


def fault_in_pretraining():
    with planted(pretrain.augmentation, "_blurred", ", device=x.device", ""):
        pretraining("faulty", blur_probability=1)


def fault_in_detection():
    with planted(rpn, "_patches", ", device=features.device", ""):
        detection("faulty detection")


if __name__ == "__main__":
    import tests.detection.faults  # noqa: F401

    outcomes = {}
    with joined():
        jobs = [sync_norm, pretrain_in_each_way, resnet, vit, segmentation, fitted, doctor]
        for job in [*jobs, fault_in_pretraining, fault_in_detection]:
            try:
                job()
                outcomes[job.__name__] = "ran"
            except Exception:
                outcomes[job.__name__] = traceback.format_exc()
                if job in jobs:  # the other rank may be waiting
                    raise
            finally:
                (OUT / f"{rank()}.json").write_text(json.dumps(outcomes))
