"""Small runs of each kind of model, whose data are gone by the time that they are used."""

import functools
import shutil

import pytest

from tests.detection.test_fitted import SHORT
from tests.published.models import save
from tests.segmentation.support import generate_stripes, tiny_probe
from tests.support import TINY_RUN

# A detector that has hardly been trained still has detections with these.
FINDS_MUCH = {"model.test_cfg.rcnn.score_thr": 0.001}
QUICK = {**TINY_RUN, **FINDS_MUCH, "model.test_cfg.rpn.max_per_img": 200}
TILED = {**SHORT, **FINDS_MUCH, "fitting.scorings": 1, "val_dataloader.dataset.indices": 2}
DETECTORS = {
    "resnet": ("loco_quick_frozen", "random", QUICK),
    "vit": ("loco_quick_boxes", "dinov2", QUICK),
    "tiled": ("loco_rank_cpu_masks", "random", TILED),
    "tuned vit": ("loco_rank_cpu_masks_finetune", "dinov2", {**TILED, "image_size": 80}),
}
PROBES = {"quick": "random:resnet18-w8", "linear": "random:resnet18-w8", "rank_cpu": "dinov2"}
ON_PIXELS = {"steps": 10, "cells": 2000, "tile": 64, "image_size": 96}


@pytest.fixture(scope="session")
def trained(scenes, tmp_path_factory):
    """Gives the folder of a run, and a copy of its validation data."""
    from locodet.convert import convert
    from locodet.detection import train
    from locodet.segmentation import segment

    @functools.cache
    def run(name):
        top = tmp_path_factory.mktemp("trained")
        source = PROBES.get(name) or DETECTORS[name][1]
        if source == "dinov2":
            save(top / "vit", source)
            convert(top / "vit", source := top / "vit.pth")
        places = {"data_root": top / "data", "work_dir": top / "run", "backbone": source}
        if name in DETECTORS:
            shutil.copytree(scenes, top / "data")
            train(DETECTORS[name][0], cfg_options=DETECTORS[name][2], **places)
        elif name == "rank_cpu":
            generate_stripes(top / "data")
            segment(name, settings=ON_PIXELS, **places)
        else:
            tiny_probe(name, generate_stripes(top / "data"), top / "run", backbone=source)
        (top / "vit.pth").unlink(missing_ok=True)
        return (top / "run").rename(top / "moved run"), (top / "data").rename(top / "moved data")

    return run
