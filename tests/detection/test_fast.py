"""Each fast path against stock mmdet, in float64."""

import copy

import numpy as np
import pytest
import torch
import torchvision
from hypothesis import given
from hypothesis import strategies as st
from mmdet.models.task_modules import MaxIoUAssigner
from mmdet.registry import MODELS
from mmdet.structures import DetDataSample
from mmdet.structures.mask import BitmapMasks
from mmengine.model import revert_sync_batchnorm
from mmengine.registry import init_default_scope
from mmengine.structures import InstanceData

from benchmarks.measure import Flops
from locodet import load_backbone
from locodet.cli import main
from locodet.common.backbone_request import BackboneRequest
from locodet.detection import train
from locodet.detection.backbone import choose_backbone, with_backbone
from locodet.detection.config import load_config
from locodet.detection.fast import folded, speed_up
from locodet.detection.fast.folded import fold_when_frozen
from locodet.detection.fast.masks import _doubled_logits
from locodet.detection.fast.roi_align import roi_align
from locodet.detection.fast.sampling import use_vectorised_assigner
from locodet.results import read_result
from tests.detection.test_fitted import SHORT
from tests.support import ROOT, TINY_RUN, assignments, load, randomise_norms

PATHS = ["sparse_rpn", "assigner", "labelled_masks", "fold_norms", "roi_align", "channels_last"]
VIT = ROOT / "tests/formats/v2/timm.pth"
ALL = dict.fromkeys(PATHS, True)
RANKING = {"protocol": "loco_rank_cpu_masks", "model.tiling.zoom": 1}
# At the edges, and large enough for the upper levels.
BOXES = [[0, 0, 30, 22], [70, 40, 128, 96], [5, 3, 125, 90], [60, 50, 75, 61]]


def detector(backbone="random", protocol="loco_quick_frozen", **options):
    init_default_scope("mmdet")
    cfg = load_config(protocol, {"model.train_cfg.rcnn.sampler.num": 24, **options})
    cfg = with_backbone(cfg, choose_backbone(cfg, BackboneRequest.of(backbone)).backbone.meta, None)
    return randomise_norms(revert_sync_batchnorm(MODELS.build(cfg.model))).double().train()


def discs(boxes):
    """A mask for each box. In noise, a target can be exactly one half, which rounding decides."""
    y, x = np.mgrid[:96, :128]
    masks = [
        np.hypot((x - (left + right) / 2) / (right - left), (y - (top + low) / 2) / (low - top))
        < 0.4
        for left, top, right, low in boxes
    ]
    return BitmapMasks(np.array(masks, np.uint8).reshape(-1, 96, 128), 96, 128)


def batch(counts):
    rng, samples = np.random.default_rng(0), []
    for count in counts:
        sample = DetDataSample(metainfo=dict.fromkeys(["img_shape", "pad_shape"], (96, 128)))
        sample.gt_instances = InstanceData(
            bboxes=torch.tensor(BOXES[:count]).view(-1, 4).float(),
            labels=torch.from_numpy(rng.integers(80, size=count)),
            masks=discs(BOXES[:count]),
        )
        samples.append(sample)
    return torch.from_numpy(rng.normal(size=(len(counts), 3, 96, 128))), samples


def step(model, counts):
    torch.manual_seed(0)
    with Flops() as flops:
        total, losses = model.parse_losses(model(*batch(counts), mode="loss"))
        total.backward()
    gradients = {name: weight.grad for name, weight in model.named_parameters()}
    return {
        "losses": dict(losses),
        "gradients": gradients,
        "state": model.state_dict(),
    }, flops.total


@pytest.mark.parametrize(
    ("paths", "counts", "options"),
    [
        *(({name: True}, (4, 2), {}) for name in PATHS),
        ({"compile": "aot_eager"}, (4, 2), {}),
        ({"merged_upsampling": True}, (4, 2), {"backbone": VIT}),
        ({"merged_upsampling": True}, (4, 2), {"backbone": VIT, "model.neck.norm_cfg": None}),
        (ALL, (4, 2), {"backbone": VIT}),
        (ALL, (4, 2), {"model.train_cfg.rpn_proposal.min_bbox_size": 8}),
        (ALL, (4, 2), RANKING),
        ({**ALL, "merged_upsampling": True}, (4, 2), {**RANKING, "backbone": VIT}),
        (ALL, (4, 0), {}),
        (ALL, (0, 0), {}),
        (ALL, (4, 2), {"backbone": "random:shufflenet50-w8"}),
        (ALL, (4, 2), {"backbone": "random:presnet50-w8"}),
        (ALL, (4, 2), {"backbone": "random:resnet50-w8-cifar"}),
        (ALL, (4, 2), {"model.backbone.frozen_stages": 1, "model.backbone.norm_eval": False}),
        (
            ALL,
            (4, 2),
            {"model.rpn_head.num_convs": 2, "model.roi_head.mask_head.class_agnostic": True},
        ),
    ],
    ids=str,
)
def test_a_step_equals_stock_mmdets(paths, counts, options):
    torch.manual_seed(0)
    stock = detector(**options)
    fast = copy.deepcopy(stock)
    architecture = load_backbone(options.get("backbone", "random:resnet18")).architecture
    speed_up(fast, architecture, paths)
    assert "merged_upsampling" not in paths or type(fast.neck.levels[0]) is not torch.nn.Sequential
    (expected, plain_flops), (found, flops) = step(stock, counts), step(fast, counts)
    # mmdet computes its losses in single precision.
    torch.testing.assert_close(
        found["losses"], expected["losses"], rtol=1e-6, atol=1e-9, check_dtype=False
    )
    torch.testing.assert_close(found["state"], expected["state"], rtol=1e-9, atol=1e-9)
    for name, wanted in expected["gradients"].items():
        if wanted is None:
            assert found["gradients"][name] is None
        else:
            assert (found["gradients"][name] - wanted).norm() <= 1e-8 * wanted.norm() + 1e-12, name
    if paths in ({"sparse_rpn": True}, {"labelled_masks": True}):
        assert flops < 0.99 * plain_flops


def test_kept_assignments_give_the_same_losses():
    fresh = detector()
    kept, architecture = copy.deepcopy(fresh), load_backbone("random:resnet18").architecture
    speed_up(fresh, architecture, ALL)
    speed_up(kept, architecture, {**ALL, "keep_views": True})
    for counts in ((4, 2), (2, 4), (3, 0), (0, 4)):
        assert step(kept, counts)[0]["losses"] == step(fresh, counts)[0]["losses"]
    assert (len(kept.rpn_head.assignments), len(fresh.rpn_head.assignments)) == (4, 0)


@given(st.integers(0, 2**32 - 1), st.integers(0, 12))
def test_roi_align_equals_torchvisions(seed, count):
    """Boxes may be empty, thin, or partly or wholly outside."""
    torch.manual_seed(seed)
    features = torch.randn(2, 3, 9, 14, dtype=torch.float64, requires_grad=True)
    corners = torch.empty(count, 2).uniform_(-30, 60)
    sides = torch.empty(count, 2).exponential_(1 / 30) * (torch.rand(count, 2) > 0.1)
    rois = torch.cat([torch.randint(2, (count, 1)), corners, corners + sides], 1).double()
    expected = torchvision.ops.roi_align(features, rois, (3, 4), 0.25, aligned=True)
    found = roi_align(features, rois, (3, 4), 0.25).permute(0, 3, 1, 2)
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-12)
    weights = torch.randn_like(expected)
    gradients = (torch.autograd.grad(x, features, weights) for x in (found, expected))
    torch.testing.assert_close(*gradients, rtol=0, atol=1e-12)


@given(st.integers(0, 2**32 - 1), st.integers(0, 6), st.sampled_from([0.0, 0.3]))
def test_the_assigner_equals_mmdets(seed, objects, least):
    """Boxes on a coarse grid have many ties, and some are empty."""
    torch.manual_seed(seed)
    corners = torch.randint(6, (objects + 40, 2)).float()
    boxes = torch.cat([corners, corners + torch.randint(5, corners.shape)], dim=1)
    truth = InstanceData(bboxes=boxes[:objects], labels=torch.randint(9, (objects,)))
    stock, fast = (MaxIoUAssigner(0.7, 0.3, least) for _ in range(2))
    use_vectorised_assigner(fast)
    assert type(fast) is not MaxIoUAssigner
    expected, found = (a.assign(InstanceData(priors=boxes[objects:]), truth) for a in (stock, fast))
    for name in ("gt_inds", "max_overlaps", "labels"):
        assert torch.equal(getattr(found, name), getattr(expected, name)), name


def test_the_folded_copy_follows_the_weights_and_runs_no_norm():
    backbone, other = detector().backbone, randomise_norms(detector().backbone)
    fold_when_frozen(backbone, pytest.fail)
    images = batch([0])[0]
    backbone(images)
    backbone.load_state_dict(other.state_dict())
    torch.testing.assert_close(backbone(images), other(images))
    with torch.profiler.profile() as profile:
        backbone(images)
    names = {event.name for event in profile.events()}
    assert "aten::conv2d" in names
    assert "aten::batch_norm" not in names


def test_a_fold_that_fails_its_check_gives_way_with_a_warning(tiny_run, tmp_path, monkeypatch):
    monkeypatch.setattr(folded, "fuse_conv_bn_eval", lambda conv, norm: conv)
    [warning] = tiny_run(tmp_path / "a", {"fast.store": False})["training"]["warnings"]
    assert warning.startswith("fast.fold_norms gave way to the plain path")
    tiny_run(tmp_path / "b", {"fast.fold_norms": False, "fast.store": False})
    a, b = (load(tmp_path / name / "last.pth")["state_dict"] for name in "ab")
    torch.testing.assert_close(a, b, rtol=0, atol=0)


def test_a_plain_run_is_the_same_protocol_with_the_same_keys(
    finished_run, backbone, scenes, tmp_path
):
    arguments = ["--backbone", backbone, "--data-root", scenes, "--work-dir", tmp_path, "--plain"]
    command = ["train", "loco_quick_frozen", *arguments, "--cfg-options", *assignments(TINY_RUN)]
    assert main(list(map(str, command))) == 0
    plain, fast = read_result(tmp_path), read_result(finished_run)
    assert (plain["training"]["fast"], fast["training"]["fast"]) == (
        [],
        [*PATHS, "merged_upsampling", "store", "reuse_memory", "fewer_waits"],
    )
    assert plain["fingerprint"] == fast["fingerprint"]
    assert list(load(tmp_path / "last.pth")["state_dict"]) == list(
        load(finished_run / "last.pth")["state_dict"]
    )


@pytest.mark.parametrize("count", [0, 5])
def test_the_masks_upsampling_by_matrix_products_equals_the_convolution(count):
    upsample = torch.nn.ConvTranspose2d(6, 4, 2, 2).double()
    features, weight = torch.randn(count, 6, 3, 5).double(), torch.randn(count, 4).double()
    expected = torch.einsum("nchw,nc->nhw", upsample(features).relu(), weight)[:, None]
    torch.testing.assert_close(_doubled_logits(features, upsample, weight), expected)


def test_onednn_gives_a_vits_features_and_gradients():
    stock, images = detector(VIT).float(), torch.randn(2, 3, 32, 48)
    speed_up(fast := copy.deepcopy(stock), stock.backbone.architecture, {"onednn_linear": True})
    found = []
    for model in (stock, fast):
        [features] = model.backbone.requires_grad_(True)(images)
        features[:, 0].square().sum().backward()
        found.append([features, *(w.grad for w in model.backbone.parameters())])
    torch.testing.assert_close(*found, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    "has_instructions, options, used",
    [(True, {}, "bfloat16"), (False, {}, "float32"), (True, {"precision": "float32"}, "float32")],
)
def test_the_heads_alone_train_in_bfloat16_where_it_is_fast(
    scenes, tmp_path, monkeypatch, has_instructions, options, used
):
    monkeypatch.setattr("locodet.detection.fast.cpu_has_bfloat16", lambda: has_instructions)
    monkeypatch.setattr("locodet.detection.fast.machine", lambda: "x86_64")
    monkeypatch.setenv("LOCO_CACHE", str(tmp_path / "cache"))
    places = {"backbone": VIT, "data_root": scenes, "work_dir": tmp_path / "run"}
    options = {**SHORT, "steps": 2, "image_size": 64, "fitting.scorings": 1, **options}
    result = train("loco_rank_cpu_masks", cfg_options=options, **places)
    assert result["training"]["precision"] == used
    assert ("bfloat16_heads" in result["training"]["fast"]) == (used == "bfloat16")
    stored = [path.read_bytes() for path in tmp_path.glob("cache/features/*/[0-9a-f]*")]
    assert stored and not any(b'"BF16"' in content for content in stored)
