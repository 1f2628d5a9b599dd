"""Takes the smallest model of each of timm's architectures through the converter.

Each is saved by timm with random weights, and its maps on a non-square image are compared with
timm's own. The record grows by a line a model, so the same command continues a survey. Without a
file, it is the manual's record: remove that to repeat the survey.
"""

import argparse
import contextlib
import io
import itertools
import json
import tempfile
from pathlib import Path
from typing import Any

import timm
import torch
from timm.models._hub import save_for_hf
from torch import Tensor

from benchmarks.measure import RECORDS, print_table
from locodet import UserError, load_backbone
from locodet.backbones.frozen import FrozenBackbone
from locodet.backbones.library import scale_for_patch, switch_on_branches
from locodet.backbones.timm_models import pad_before_shifting

WORKS, REFUSED, FAILED, WRONG = "works", "refused", "FAILED", "WRONG"
RECORD = RECORDS / "pieces/timm_survey.jsonl"
ROW_TITLES = {  # by the start of a reason; any other reason has a row of its own
    "FPN": "Works through the FPN",
    "simple pyramid": "Works through the simple pyramid",
    "it takes only some sizes": "Takes only some sizes of image",
    "its maps are at the strides": "Has other strides than the FPN's",
    "its maps do not line up": "Has unpadded convolutions, which shift its maps",
}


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
    neck = "simple pyramid" if len(backbone.strides) == 1 else "FPN"
    if aligned is None:
        return WORKS, f"{neck}, but too diffuse for the test of position"
    if not aligned:
        return WRONG, "its map does not line up with the image"
    return WORKS, neck if wraps is None else f"{neck}, and its edges stay apart"


def read_survey(record: Path) -> list[dict[str, str]]:
    """What was found for each module so far."""
    if not record.exists():
        return []
    return [json.loads(line) for line in record.read_text().splitlines()]


def survey_table(findings: list[dict[str, str]]) -> tuple[list[str], list[list[str]]]:
    """The headings, and a row of modules for each outcome."""
    modules: dict[str, list[str]] = {title: [] for title in ROW_TITLES.values()}
    for finding in findings:
        title = f"{finding['outcome']}: {finding['reason']}"
        for start, known_title in ROW_TITLES.items():
            if finding["reason"].startswith(start):
                title = known_title
        modules.setdefault(title, []).append(finding["module"])
    rows = [[title, str(len(names)), ", ".join(names)] for title, names in modules.items()]
    rows[0][2] = "All that are not named below"
    return ["Outcome", "Count", "Modules"], rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("record", type=Path, nargs="?", default=RECORD, help="of JSON lines")
    record = parser.parse_args().record
    surveyed = {finding["module"] for finding in read_survey(record)}
    for module in sorted(set(timm.list_modules()) - surveyed):
        name = smallest_model(module)
        try:
            outcome, reason = survey(name)
        except Exception as error:  # one model must not end the survey
            outcome, reason = FAILED, f"{type(error).__name__}: {error}"[:200]
        finding = {"module": module, "model": name, "outcome": outcome, "reason": reason}
        with record.open("a") as file:
            file.write(json.dumps({**finding, "timm": timm.__version__}) + "\n")

    findings = read_survey(record)
    print_table(*survey_table(findings))
    if any(finding["outcome"] in (FAILED, WRONG) for finding in findings):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
