"""Each fast path against the plain one, and SyncBN against BN, on this process's device.

They run in double precision, in which a right result agrees to many digits on any device.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from random import Random
from typing import Any

import torch
from torch import Tensor, nn

from locodet.common.backbone_request import BackboneRequest
from locodet.common.errors import counted
from locodet.common.processes.distributed import processes, rank, sum_over_processes
from locodet.common.processes.sync_norm import synchronise_norms
from locodet.detection.backbone import choose_backbone, with_backbone
from locodet.detection.config import load_config
from locodet.detection.data import with_data
from locodet.detection.fast import speed_up
from locodet.detection.pyramid import SimpleFeaturePyramid, use_merged_upsampling
from locodet.doctor.finding import Finding, within
from pretrain import Recipe
from pretrain.augmentation import draw_parameters, finish_batch, finish_one
from pretrain.learner import LocalLearner
from pretrain.state import add_gradients

# isort: split
from mmdet.registry import DATASETS, MODELS
from mmengine.dataset import pseudo_collate
from mmengine.model import revert_sync_batchnorm
from mmengine.registry import DefaultScope

_LIMIT = 1e-5  # mmdet computes its losses in single precision
_ON_ANY_DEVICE = ("sparse_rpn", "assigner", "labelled_masks", "fold_norms")
_ON_A_CPU = ("roi_align", "channels_last")


def sync_norm(device: torch.device) -> Finding:
    """Each process has another number of rows of one batch."""
    if processes() == 1:
        return Finding("SyncBN", True, "not checked, since one process uses plain BN")
    torch.manual_seed(0)
    counts = [2 + other for other in range(processes())]
    x, weights = (3 * torch.randn(2, sum(counts), 4, 5, 5).double() + 1).to(device)
    first = sum(counts[: rank()])
    own = slice(first, first + counts[rank()])
    plain = nn.Sequential(nn.BatchNorm2d(4)).double().to(device)
    shared = copy.deepcopy(plain)
    synchronise_norms(shared)

    def step(network: Any, rows: slice) -> list[Tensor]:
        inputs = x[rows].clone().requires_grad_()
        outputs = network(inputs)
        (outputs * weights[rows]).sum().backward()
        assert inputs.grad is not None
        return [outputs, inputs.grad, network[0].weight.grad, network[0].running_var]

    found, expected = step(shared, own), step(plain, slice(None))
    found[2] = sum_over_processes(found[2])
    expected[:2] = [tensor[own] for tensor in expected[:2]]
    what = f"on {counted(processes(), 'process')}, against BN on the whole batch"
    return within("SyncBN", what, _error(found, expected), _LIMIT)


def pretraining_paths(device: torch.device) -> Iterator[Finding]:
    torch.manual_seed(0)
    recipe = Recipe(depth=18, width=16, image_size=64, low_memory=True)
    pixels = torch.randint(256, (16, 3, 64, 64), dtype=torch.uint8)
    parameters = [draw_parameters(recipe, Random(seed)) for seed in range(len(pixels))]
    views = torch.stack(list(map(finish_one, pixels, parameters))).to(device)
    error = _error([finish_batch(pixels.to(device), parameters)], [views])
    yield within("augmentation", "against torchvision", error, 2e-3)  # the blur may be in TF32

    fast = _with_random_norms(LocalLearner(recipe)).double().to(device)
    plain = copy.deepcopy(fast)
    plain.recipe = replace(recipe, low_memory=False, plain_step=True, channels_last=False)
    found, expected = (
        [*add_gradients(model, views.double()).values(), _gradient(model)]
        for model in (fast, plain)
    )
    yield within("pretraining step", "against the plain one", _error(found, expected), _LIMIT)


def detection_paths(scenes: Path, device: torch.device) -> Iterator[Finding]:
    options = {
        "data_root": str(scenes),
        "train_dataloader.dataset.pipeline.2.scale": (192, 128),
        "model.train_cfg.rcnn.sampler.num": 32,
    }
    cfg, _ = with_data(load_config("loco_quick_frozen", options))
    backbone = choose_backbone(cfg, BackboneRequest("random")).backbone
    cfg = with_backbone(cfg, backbone.meta, None)
    torch.manual_seed(0)
    with DefaultScope.overwrite_default_scope("mmdet"):
        stock = _with_random_norms(revert_sync_batchnorm(MODELS.build(cfg.model)))
        dataset = DATASETS.build(cfg.train_dataloader.dataset)
    samples = [dataset[0], dataset[1]]

    def step(paths: dict[str, bool]) -> tuple[list[Tensor], list[str]]:
        model = copy.deepcopy(stock).double().to(device).train()
        warnings = speed_up(model, backbone.architecture, paths)
        batch = model.data_preprocessor(pseudo_collate(copy.deepcopy(samples)), True)
        torch.manual_seed(0)
        total, losses = model.parse_losses(
            model(batch["inputs"].double(), batch["data_samples"], mode="loss")
        )
        total.backward()
        return [*losses.values(), _gradient(model)], warnings

    expected, _ = step({})
    for path in _ON_ANY_DEVICE + (_ON_A_CPU if device.type == "cpu" else ()):
        found, warnings = step({path: True})
        if warnings:
            yield Finding(f"fast.{path}", False, warnings[0])
        else:
            yield within(f"fast.{path}", "against stock mmdet", _error(found, expected), _LIMIT)
    yield _merged_upsampling(device)


def _merged_upsampling(device: torch.device) -> Finding:
    """The one path that is for a ViT's neck."""
    torch.manual_seed(0)
    plain = _with_random_norms(SimpleFeaturePyramid([16], 8, 5, dict(type="BN")))
    fast = copy.deepcopy(plain.double().to(device))
    use_merged_upsampling(fast)
    features, outcomes = torch.randn(2, 16, 4, 6).double().to(device), []
    for neck in (fast, plain):
        maps = neck((features,))
        torch.stack([level.sin().sum() for level in maps]).sum().backward()
        outcomes.append([*maps, _gradient(neck)])
    error = _error(outcomes[0], outcomes[1])
    return within("fast.merged_upsampling", "against the plain one", error, _LIMIT)


def _with_random_norms(network: Any) -> Any:
    """Fresh norm layers would hide faults, since they do nearly nothing."""
    for module in network.modules():
        if isinstance(module, nn.BatchNorm2d):
            nn.init.uniform_(module.weight, 0.5, 1.5)
            nn.init.normal_(module.get_buffer("running_mean"), std=0.2)
    return network


def _gradient(model: nn.Module) -> Tensor:
    return torch.cat([p.grad.flatten() for p in model.parameters() if p.grad is not None])


def _error(found: list[Tensor], expected: list[Tensor]) -> float:
    """The largest relative difference of any pair."""
    errors = [
        (a.double() - b.double()).norm() / b.double().norm().clamp(min=1e-12)
        for a, b in zip(found, expected, strict=True)
    ]
    return torch.stack(errors).max().item()
