"""``loco export``: a run's model as one ONNX file, which is kept only if it gives the same."""

import contextlib
import importlib.util
import json
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torchvision.ops import box_iou

from locodet import __version__
from locodet.common.errors import UserError, counted
from locodet.common.files import StrPath, write_atomically
from locodet.common.ownership import MARKER, require_replaceable
from locodet.common.progress import say
from locodet.data.tiling import fixed_sample
from locodet.inference.loading import load_model
from locodet.inference.prediction import list_images
from locodet.runs.model import TrainedModel

_CHECKED = 3  # images, each at two sizes
_LEAST_AGREEMENT = 0.8  # of the detections; near a threshold, rounding decides a few
_LEAST_PIXELS = 0.99  # of a label map


def export(run: StrPath, file: StrPath, *, images: Sequence[StrPath] | None = None) -> Path:
    """Write a run's model as an ONNX file that ONNX Runtime runs by itself, and return its path.

    The file is first checked against the model on a few of ``images``, which are files or folders.
    By default, those are the validation photos that the run has kept.
    """
    if lacking := [name for name in ("onnx", "onnxruntime") if not importlib.util.find_spec(name)]:
        raise UserError(
            f"Exporting needs {' and '.join(lacking)}. Install the extra locodet[export]."
        )
    from locodet.inference.tracing import trace

    path = Path(file).expanduser()
    if path.is_dir():
        raise UserError(f"{path} is a folder. Give the ONNX file's name.")
    require_replaceable(path, MARKER, "name")
    model = load_model(run)
    photos = _photos(model, images)
    properties: dict[str, object] = {"classes": model.classes, "pixel_range": model.pixel_range}
    if model.finds_objects:
        properties["threshold"] = model.threshold
    model.threshold = 0
    started = time.perf_counter()
    expected = [model(photo) for photo in photos]
    own_seconds = (time.perf_counter() - started) / len(photos)

    with _refusal(model):
        exported = trace(model.graph(), np.array(photos[0]))
        exported.producer_name, exported.producer_version = "locodet", __version__
        for key, value in properties.items():
            exported.metadata_props.add(key=key, value=json.dumps(value))
        exported.metadata_props.add(key="description", value=MARKER)
        content = exported.SerializeToString()
        found, seconds = _run(content, photos)
    agreement = _compare(expected, found, model)
    write_atomically(path, content)
    say(
        f"Checked on {len(photos)} images of several sizes: {agreement}. An image takes "
        f"{seconds:.2f} s in ONNX Runtime and {own_seconds:.2f} s in PyTorch.\n"
        f"Wrote {path}, of {len(content) / 1e6:.0f} MB."
    )
    return path


def _photos(model: TrainedModel, images: Sequence[StrPath] | None) -> list[Image.Image]:
    """A few real images, each as it is and at another size and shape."""
    if images:
        paths = list(list_images([Path(place).expanduser() for place in images]).values())
    else:
        paths = sorted(model.folder.glob("features/*.photo.jpg"))
    if not paths:
        raise UserError(
            f"{model.folder} has no photos to check the file on. Name some with --images."
        )
    photos = []
    for turn, at in enumerate(fixed_sample(len(paths), _CHECKED)):
        photo = model.read(paths[at])
        across, down = ((2.9, 1.1), (0.8, 1.3), (1.7, 1.6))[turn]
        size = max(1, round(photo.width * across)), max(1, round(photo.height * down))
        photos += [photo, photo.resize(size)]
    return photos


@contextlib.contextmanager
def _refusal(model: TrainedModel) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the tracer and the runtime have error types of their own
        cause = (str(error).strip() or repr(error)).splitlines()[0][:300]
        raise _cannot_export(model, cause) from error


def _cannot_export(model: TrainedModel, cause: str) -> UserError:
    return UserError(
        f"This model on a {model.arch} cannot be exported, so nothing was written: {cause}. "
        "`loco predict` still runs it."
    )


def _run(content: bytes, photos: list[Image.Image]) -> tuple[list[dict[str, Any]], float]:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, torch.get_num_threads()
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    names, started = [output.name for output in session.get_outputs()], time.perf_counter()
    outputs = [session.run(None, {"image": np.asarray(photo)}) for photo in photos]
    seconds = (time.perf_counter() - started) / len(photos)
    return [dict(zip(names, own, strict=True)) for own in outputs], seconds


def _compare(
    expected: list[dict[str, Any]], found: list[dict[str, Any]], model: TrainedModel
) -> str:
    """Say how well the file agrees with the model, or raise."""
    pairs = list(zip(expected, found, strict=True))
    if not model.finds_objects:
        shares = [
            np.mean(a["labels"] == b["labels"]) if a["labels"].shape == b["labels"].shape else 0
            for a, b in pairs
        ]
        if min(shares) < _LEAST_PIXELS:
            raise _cannot_export(model, f"on one image, only {min(shares):.0%} of the pixels agree")
        return f"{np.mean(shares):.2%} of the pixels agree"
    agreeing = [_agreeing(a, b) for a, b in pairs]
    totals = [max(len(a["scores"]), len(b["scores"])) for a, b in pairs]
    if not any(totals):
        raise UserError(
            "The model finds nothing on the images of the check. Name others with --images."
        )
    for same, total in zip(agreeing, totals, strict=True):
        if same + 1 < _LEAST_AGREEMENT * total:
            raise _cannot_export(model, f"on one image, only {same} of {total} detections agree")
    return f"{sum(agreeing)} of {counted(sum(totals), 'detection')} agree"


def _agreeing(expected: dict[str, Any], found: dict[str, Any]) -> int:
    """How many of the model's detections the file gives too, with about their score and mask."""
    overlaps = box_iou(
        *(
            torch.from_numpy(each["boxes"]) + torch.tensor([0, 0, 1, 1])
            for each in (expected, found)
        )
    )
    is_alike = (overlaps.numpy() > 0.9) & (expected["labels"][:, None] == found["labels"])
    is_alike &= abs(expected["scores"][:, None] - found["scores"]) < 0.05
    agreeing = set()
    for own, other in zip(*is_alike.nonzero(), strict=True):
        if expected["masks"] is None:
            agreeing.add(own)
        else:
            first, second = expected["masks"][own], found["masks"][other]
            if (first ^ second).sum() <= 2 + 0.1 * (first | second).sum():
                agreeing.add(own)
    return len(agreeing)
