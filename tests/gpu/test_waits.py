"""How often a step of the paper's protocol, with a narrower detector, waits for a GPU."""

import re

import numpy as np
import pytest
import torch
from mmdet.registry import MODELS
from mmdet.structures import DetDataSample
from mmdet.structures.mask import BitmapMasks
from mmengine.model import revert_sync_batchnorm
from mmengine.optim import OptimWrapper
from mmengine.registry import init_default_scope
from mmengine.structures import InstanceData

from locodet.backbones.resnet import ResNet
from locodet.compat.step import TrainStep
from locodet.detection.config import load_config
from locodet.detection.fast import speed_up
from tests.gpu.emulation import Emulation
from tests.gpu.waits import Waits
from tests.support import ROOT

SIDE = 160


def batch(objects):
    rng, samples = np.random.default_rng(0), []
    for _ in range(2):
        corners = rng.uniform(0, SIDE / 2, (objects, 2))
        boxes = np.hstack([corners, corners + rng.uniform(16, SIDE / 2, (objects, 2))])
        sample = DetDataSample(metainfo={"img_shape": (SIDE, SIDE)})
        sample.gt_instances = InstanceData(
            bboxes=torch.from_numpy(boxes).float(),
            labels=torch.from_numpy(rng.integers(80, size=objects)),
            masks=BitmapMasks(rng.integers(2, size=(objects, SIDE, SIDE), dtype="u1"), SIDE, SIDE),
        )
        samples.append(sample)
    pixels = rng.integers(256, size=(2, 3, SIDE, SIDE), dtype=np.uint8)
    return {"inputs": list(torch.from_numpy(pixels)), "data_samples": samples}


def second_step(is_fast, objects, one_box_for_all_classes=False):
    """The waits of a step and of logging its losses, the losses, and the weights' moves."""
    init_default_scope("mmdet")
    cfg = load_config("loco_coco_frozen", {"model.backbone.init_cfg": None})
    narrow = load_config("loco_quick_frozen", {"model.backbone.init_cfg": None}).model
    narrow.update(train_cfg=cfg.model.train_cfg)
    narrow.roi_head.bbox_head.reg_class_agnostic = one_box_for_all_classes
    torch.manual_seed(0)
    with Emulation():
        model = revert_sync_batchnorm(MODELS.build(narrow)).to("cuda:0").train()
        if is_fast:
            speed_up(model, ResNet(18, 16), {**cfg.fast, "fold_norms": False})
            model.train_step = TrainStep(model, 1, "float32")
        trained = [weight for weight in model.parameters() if weight.requires_grad]
        before = torch.cat([weight.detach().flatten() for weight in trained])
        optimizer = OptimWrapper(torch.optim.SGD(trained, 1e-3, foreach=False))
        model.train_step(batch(objects), optimizer)
        with Waits() as waits:
            losses = model.train_step(batch(objects), optimizer)
            logged = {name: value.item() for name, value in losses.items()}
        return waits, logged, torch.cat([weight.detach().flatten() for weight in trained]) - before


@pytest.mark.parametrize("objects", [1, 7])
def test_a_step_waits_at_most_half_as_often_as_stock_mmdets(objects):
    stock, expected, stock_moves = second_step(False, objects)
    fast, found, moves = second_step(True, objects)
    assert found == pytest.approx(expected, rel=1e-4)
    assert (moves - stock_moves).norm() < 1e-2 * stock_moves.norm()
    counts = [kind.total() for waits in (stock, fast) for kind in (waits.reads, waits.uploads)]
    page = (ROOT / "docs/performance.md").read_text()
    [row] = re.findall(rf"(?m)^\| {objects} \| (\d+) \| (\d+) \| (\d+) \| (\d+) \|$", page)
    assert counts[2:] == [*map(int, row[2:])]
    assert counts[:2] == pytest.approx([*map(int, row[:2])], rel=0.1)  # these depend on the RoIs
    assert 2 * counts[2] <= counts[0] and 2 * counts[3] <= counts[1]


def test_one_box_for_all_classes_has_stock_mmdets_loss_and_no_more_waits():
    _, expected, _ = second_step(False, 7, one_box_for_all_classes=True)
    waits, found, _ = second_step(True, 7, one_box_for_all_classes=True)
    assert found == pytest.approx(expected, rel=1e-4)
    assert waits.reads.total() == second_step(True, 7)[0].reads.total()


def test_the_count_has_what_waits_and_nothing_else():
    with Emulation():
        gpu, cpu = torch.arange(4.0, device="cuda"), torch.ones(4)
        with Waits() as none:
            gpu[gpu > 1] = 0
            torch.where(gpu > 0, gpu[gpu.long()], cpu.to("cuda", non_blocking=True)).sum()
            cpu[cpu > 0].sum().item()
        with Waits() as some:
            gpu[gpu > 0].sum().item(), gpu.nonzero().cpu(), bool(gpu.any())
            cpu.to("cuda"), gpu.new_tensor([1]), gpu[[0, 1]]
    assert [(w.reads.total(), w.uploads.total()) for w in (none, some)] == [(0, 0), (5, 3)]
