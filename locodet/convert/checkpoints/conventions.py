"""What weights expect but do not show: the input's normalisation, and where strides sit."""

import ast
import math
from typing import Any, TypedDict

import torch
from torch import Tensor

from locodet.common.errors import UserError, suggest


class WeightSettings(TypedDict, total=False):
    """How weights were trained. What is not known has no key."""

    mean: list[float]  # for pixels from 0 to 255
    std: list[float]
    channel_order: str  # "rgb" or "bgr"
    stride_on: str  # which convolution of a bottleneck has the stride: "3x3" or "1x1"
    stem: str  # "imagenet" or "cifar"


_IMAGENET = WeightSettings(
    mean=[123.675, 116.28, 103.53],
    std=[58.395, 57.12, 57.375],
    channel_order="rgb",
    stride_on="3x3",
)
_DETECTRON2 = WeightSettings(
    mean=[103.53, 116.28, 123.675], std=[1.0] * 3, channel_order="bgr", stride_on="1x1"
)
CONVENTIONS: dict[str, WeightSettings] = {
    "torchvision": _IMAGENET,
    "swav": {**_IMAGENET, "std": [58.14, 57.12, 57.375]},  # its code has 0.228 for red
    "simclr": {**_IMAGENET, "mean": [0.0] * 3, "std": [255.0] * 3},
    "detectron2": _DETECTRON2,
    "caffe2": {**_DETECTRON2, "std": [57.375, 57.12, 58.395], "stride_on": "3x3"},
    "caffe2-fused": {**_DETECTRON2, "stride_on": "3x3"},
}


def asked_settings(convention: str | None, **options: Any) -> WeightSettings:
    """Check the user's options, and merge them. Single ones override the named convention."""
    if convention is not None and convention not in CONVENTIONS:
        raise UserError(
            f"There is no convention {convention!r}. {suggest(convention, CONVENTIONS)}"
        )
    asked = CONVENTIONS[convention].copy() if convention else WeightSettings()
    if (order := options.get("channel_order")) is not None:
        if order not in ("rgb", "bgr"):
            raise UserError(f"channel_order must be rgb or bgr, not {order!r}.")
        asked["channel_order"] = order
    if (stride_on := options.get("stride_on")) is not None:
        if stride_on not in ("3x3", "1x1"):
            raise UserError(f"stride_on must be 3x3 or 1x1, not {stride_on!r}.")
        asked["stride_on"] = stride_on
    for name in ("mean", "std"):
        if options.get(name) is None:
            continue
        values = _three(options[name])
        if values is None or (name == "std" and min(values) <= 0):
            raise UserError(f"{name} must be three finite numbers, and std must be above 0.")
        if 0 < max(values) < 1:
            scaled = " ".join(f"{255 * value:g}" for value in values)
            raise UserError(f"{name} is for pixels from 0 to 255. Did you mean --{name} {scaled}?")
        asked[name] = values
    return asked


def merged(usual: WeightSettings, stated: WeightSettings, asked: WeightSettings) -> WeightSettings:
    """Merge the settings. Options override what a source states, which overrides what is usual."""
    settings = usual | stated
    if asked.get("channel_order") not in (None, settings["channel_order"]):
        settings["mean"], settings["std"] = settings["mean"][::-1], settings["std"][::-1]
    return settings | asked


def _three(values: Any) -> list[float] | None:
    try:
        numbers = [float(value) for value in values]
    except (TypeError, ValueError):
        return None
    return numbers if len(numbers) == 3 and all(map(math.isfinite, numbers)) else None


def stated_in_config(text: Any) -> WeightSettings:
    """What the config in an OpenMMLab checkpoint states. The text is parsed, never run."""
    try:
        statements = ast.parse(text).body
    except (SyntaxError, TypeError, ValueError, RecursionError, MemoryError):
        return {}
    cfg = {
        target.id: _literal(statement.value)
        for statement in statements
        if isinstance(statement, ast.Assign)
        for target in statement.targets
        if isinstance(target, ast.Name)
    }

    def section(*names: str) -> dict[str, Any]:
        node: Any = cfg
        for name in names:
            node = node.get(name) if isinstance(node, dict) else None
        return node if isinstance(node, dict) else {}

    stated = WeightSettings()
    if (style := section("model", "backbone").get("style")) in ("pytorch", "caffe"):
        stated["stride_on"] = "1x1" if style == "caffe" else "3x3"
    newer = section("model", "data_preprocessor") or section("data_preprocessor")
    # Before mmengine, Normalize worked on BGR from OpenCV, or (without to_rgb) on RGB in [0, 1].
    older = section("img_norm_cfg") if "to_rgb" in section("img_norm_cfg") else {}
    norm = newer or older
    if (mean := _three(norm.get("mean"))) and (std := _three(norm.get("std"))) and min(std) > 0:
        rgb = norm.get("bgr_to_rgb") or norm.get("to_rgb")
        stated |= {"mean": mean, "std": std, "channel_order": "rgb" if rgb else "bgr"}
    return stated


def _literal(node: ast.expr) -> Any:
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "dict":
        return {keyword.arg: _literal(keyword.value) for keyword in node.keywords}
    try:
        return ast.literal_eval(node)
    except (TypeError, ValueError):
        return None


def doubts(weights: dict[str, Tensor], mean: list[float], std: list[float]) -> list[str]:
    """Signs, in the first norm layer's statistics, that training saw input of another scale."""
    keys = ("conv1.weight", "bn1.running_mean", "bn1.running_var")
    if not all(key in weights for key in keys):  # it does not start as a ResNet does
        return []
    kernel, centre, variance = (weights[key].double() for key in keys)
    if not centre.any() or len(kernel) < 8:  # no statistics, or too few to fit
        return []
    # A filter's mean response is the sum of its weights times the input's mean.
    response = kernel.sum((1, 2, 3))
    level = (response @ centre / (response @ response)).item()
    explained = 1 - ((centre - level * response).square().sum() / centre.square().sum()).item()
    # About 1 to 10 for input of unit variance, depending on how smooth the filters are.
    gain = torch.median(variance / kernel.square().sum((1, 2, 3))).item()
    if any(mean) and explained > 0.8 and 0.25 < level < 0.7 and gain < 1:
        return ["the BN statistics suggest input in [0, 1] (--convention simclr)"]
    if max(std) < 10 and gain < 30:
        return ["the BN statistics suggest standardised input (--convention torchvision)"]
    if min(std) > 10 and gain > 1000:
        return ["the BN statistics suggest unscaled pixels (--convention detectron2)"]
    return []
