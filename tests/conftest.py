"""Shared fixtures. Each imports what it needs, so that a test of plain code starts at once."""

import gc
import importlib
import os
import re
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from tests.support import ROOT, TINY_RECIPE, TINY_RUN

pytest_plugins = ["tests.tiers"]

# Set before torch is imported, so that a test and the processes it starts round alike.
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

IMPORTS_MMDET = re.compile(rb"(?m)^ *(from|import) (mmcv|mmdet)\b")


def pytest_configure():
    """Fill yapf's cache before the workers start. A test may import mmengine before locodet."""
    importlib.import_module("yapf")


def pytest_collectstart(collector):
    """mmdet needs locodet's operators first, but sorted imports put it before locodet."""
    if isinstance(collector, pytest.Module) and IMPORTS_MMDET.search(collector.path.read_bytes()):
        importlib.import_module("locodet.detection")


def pytest_collection_finish():
    gc.freeze()  # walking the imported modules would take a third of each small run


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LOCO_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("LOCO_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("LOCO_REQUIRE_TEST_DATA") else pytest.skip
        stop(f"no real data in {folder}; set LOCO_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def hub():
    """For tests that download published weights from Hugging Face."""
    from huggingface_hub import hf_hub_download

    try:
        hf_hub_download("timm/resnet18.a1_in1k", "config.json")
    except OSError as error:
        stop = pytest.fail if os.environ.get("LOCO_REQUIRE_TEST_DATA") else pytest.skip
        stop(f"Hugging Face cannot be reached: {error}")


@pytest.fixture
def local_only(monkeypatch):
    """Processes meet on 127.0.0.1: through gloo, or NCCL on a machine with two GPUs."""
    import torch

    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    monkeypatch.setenv("PYTHON", sys.executable)
    if torch.cuda.device_count() < 2:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")


@pytest.fixture(scope="session")
def cityscapes(tmp_path_factory):
    from locodet.data import prepare_cityscapes
    from tests.data.frames import generate_frames

    root = generate_frames(tmp_path_factory.mktemp("data") / "leftImg8bit copy")
    prepare_cityscapes(root)
    return root


@pytest.fixture(scope="session")
def scenes(tmp_path_factory):
    from locodet.data.scenes import generate_scenes

    root = tmp_path_factory.mktemp("data") / "scenes"
    generate_scenes(root, train=8, val=3)
    return root


@pytest.fixture(scope="session")
def checkpoint(scenes, tmp_path_factory):
    import pretrain

    recipe = pretrain.load_recipe("loco_quick", TINY_RECIPE)
    return pretrain.train(recipe, scenes / "train", tmp_path_factory.mktemp("pretraining"))


@pytest.fixture(scope="session")
def backbone(checkpoint, tmp_path_factory):
    from locodet.convert import convert

    path = tmp_path_factory.mktemp("backbones") / "loco.pth"
    convert(checkpoint, path)
    return path


@pytest.fixture(scope="session")
def tiny_run(scenes, backbone):
    """Runs loco_quick_frozen for a few steps. Keywords go to ``train``."""
    from locodet.detection import train

    def run(work_dir, options=None, config="loco_quick_frozen", **keywords):
        keywords = {"backbone": backbone, "data_root": scenes, **keywords}
        options = {**TINY_RUN, **(options or {})}
        return train(config, work_dir=work_dir, cfg_options=options, **keywords)

    return run


@pytest.fixture(scope="session")
def finished_run(tiny_run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    tiny_run(folder)
    return folder
