"""Takes the smallest model of each of timm's architectures through the converter.

Each is saved by timm with random weights, and its maps on a non-square image are compared with
timm's own. The record grows by a line a model, so the same command continues a survey.
"""

import argparse
import contextlib
import io
import itertools
import json
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import timm
import torch
from timm.models._hub import save_for_hf
from torch import Tensor

from locodet import UserError, load_backbone
from locodet.backbones.frozen import FrozenBackbone
from locodet.backbones.library import scale_for_patch, switch_on_branches
from locodet.backbones.timm_models import pad_before_shifting

WORKS, REFUSED, FAILED, WRONG = "works", "refused", "FAILED", "WRONG"


def smallest_model(module: str) -> str:
    """Of those with published weights, if there are any."""

    def size(name: str) -> float:
        try:
            with torch.device("meta"):
                return sum(weight.numel() for weight in timm.create_model(name).parameters())
        except (RuntimeError, TypeError):
            return float("inf")

    published = {
        name.partition(".")[0] for name in timm.list_models(module=module, pretrained=True)
    }
    names = sorted(published or timm.list_models(module=module))
    return min([name for name in names if not name.startswith("test_")] or names, key=size)


@torch.no_grad()
def save_with_random_weights(name: str, folder: str) -> None:
    """Every branch is switched on and every BN layer calibrated, so that no part is idle."""
    torch.manual_seed(0)
    model: Any = timm.create_model(name)
    switch_on_branches(model)
    torch.optim.swa_utils.update_bn([torch.randn(2, *model.pretrained_cfg["input_size"])], model)
    save_for_hf(
        model.eval(), folder, safe_serialization=False
    )  # safetensors refuses shared tensors


def timms_maps(folder: str, arch: dict[str, Any], pixels: Tensor) -> list[Tensor]:
    """Every map that timm gives by its two usual routes, which locodet does not use."""
    options, pads_first = {"pretrained": True, **arch.get("size_args", {})}, arch.get("pads_first")
    model: Any = timm.create_model(f"local-dir:{folder}", **options).eval()
    if pads_first:
        pad_before_shifting(model)
    outputs = model.forward_features(pixels)
    maps = [outputs] if isinstance(outputs, Tensor) else list(outputs)
    with contextlib.suppress(RuntimeError, AssertionError, IndexError, TypeError):
        model = timm.create_model(f"local-dir:{folder}", features_only=True, **options).eval()
        if pads_first:
            pad_before_shifting(model)
        maps += model(pixels)
    return maps


def is_among(ours: Tensor, theirs: list[Tensor]) -> bool:
    """Whether one of timm's maps equals ours, in NCHW, in NHWC, or as tokens after a prefix."""
    tokens = ours.flatten(2).transpose(1, 2)
    for other in theirs:
        if other.ndim == 3:
            pairs = [(tokens, other[:, -tokens.shape[1] :])]
        else:
            pairs = [(ours, other), (ours.permute(0, 2, 3, 1), other)]
        if any(a.shape == b.shape and (a - b).norm() <= 1e-3 * b.norm() for a, b in pairs):
            return True
    return False


def lines_up(backbone: FrozenBackbone, image: Tensor) -> bool | None:
    """Whether the finest map changes more where the image is changed than in most places.

    None if it changes about equally everywhere, as in a deep network with wide kernels.
    """
    changed, stride = image.clone(), backbone.strides[0]
    changed[..., 32:64, 192:224] += 1e-3  # a large change would saturate a deep random network
    response = (backbone(changed)[0] - backbone(image)[0]).norm(dim=1)[0]
    there = response[32 // stride : 64 // stride, 192 // stride : 224 // stride]
    if there.mean() > response.quantile(0.8):
        return True
    return None if response.max() < 2 * response.median() else False


@torch.no_grad()
def wraps_around(backbone: FrozenBackbone, image: Tensor) -> bool | None:
    """Whether a change at the top or left edge reaches the opposite one in the finest map.

    None if both reach the middle, so that the network's reach is not local. A comparison with timm
    cannot find this fault where timm has it too.
    """
    outcomes = []
    for axis, cut in itertools.product((2, 3), (0, 24)):  # the fault shows only at some sizes
        original = image[..., cut:, cut:]
        changed = original.clone()
        changed.narrow(axis, 0, 8).mul_(0.5)
        before, after = backbone(torch.cat([original, changed]))[0].split(1)
        response = (after - before).abs().movedim(axis, 0).flatten(1).amax(1)
        is_reached = response > 1e-5 * response.max()
        middle = len(response) // 2
        if not is_reached[middle]:
            outcomes.append(bool(is_reached[middle:].any()))
    return any(outcomes) if outcomes else None


@torch.no_grad()
def survey(name: str) -> tuple[str, str]:
    """The outcome for one model, and its reason."""
    with tempfile.TemporaryDirectory() as folder:
        save_with_random_weights(name, folder)
        try:
            with contextlib.redirect_stderr(io.StringIO()):
                backbone = load_backbone(folder)
        except UserError as error:
            return REFUSED, str(error).removeprefix(f"timm's {name} cannot be used: ")
        image = torch.rand(1, 3, 235, 333)
        arch = backbone.meta["arch"]
        pixels = scale_for_patch(backbone.prepare(image), arch.get("patch", 0))
        theirs = timms_maps(folder, arch, pixels)
    for stride, ours in zip(backbone.strides, backbone(image), strict=True):
        if not is_among(ours, theirs):
            return WRONG, f"its map at stride {stride} is none of timm's"
    if wraps := wraps_around(backbone, image):
        return WRONG, "a change at one edge reaches the opposite edge"
    aligned = lines_up(backbone, image)
    if aligned is None:
        return WORKS, "equal to timm's, but too diffuse for the test of position"
    if not aligned:
        return WRONG, "its map does not line up with the image"
    neck = "simple pyramid" if len(backbone.strides) == 1 else "FPN"
    return WORKS, neck if wraps is None else f"{neck}, and its edges stay apart"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("record", type=Path, help="a file of JSON lines")
    record = parser.parse_args().record
    rows = [json.loads(line) for line in record.read_text().splitlines()] if record.exists() else []
    for module in sorted(set(timm.list_modules()) - {row["module"] for row in rows}):
        name = smallest_model(module)
        try:
            outcome, reason = survey(name)
        except Exception as error:  # one model must not end the survey
            outcome, reason = FAILED, f"{type(error).__name__}: {error}"[:200]
        rows.append({"module": module, "model": name, "outcome": outcome, "reason": reason})
        with record.open("a") as file:
            file.write(json.dumps(rows[-1]) + "\n")

    groups = defaultdict(list)
    for row in rows:
        groups[row["outcome"], row["reason"]].append(row["module"])
    print(f"timm {timm.__version__}: {len(rows)} architectures")
    for (outcome, reason), modules in sorted(groups.items()):
        print(f"{len(modules)} {outcome} ({reason}): {', '.join(modules)}")
    if any(row["outcome"] in (FAILED, WRONG) for row in rows):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
