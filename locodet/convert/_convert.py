"""Read, map, verify, write."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from torch import Tensor

from locodet.convert._architecture import Architecture
from locodet.convert._backbone_file import Backbone
from locodet.convert._sources import read_architecture, read_source
from locodet.convert._verify import largest_difference
from pretrain import UserError
from pretrain._errors import first_few
from pretrain._files import StrPath, sha256_of, write_atomically
from pretrain._progress import say


def convert(
    src: StrPath,
    dst: StrPath,
    *,
    method: str | None = None,
    epochs: int | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Write the encoder in ``src`` as the backbone file ``dst``, and return that file's ``meta``.

    ``method`` and ``epochs`` label the backbone in tables. An existing ``dst`` with other
    contents is replaced only with ``overwrite``.
    """
    src, dst = Path(src), Path(dst)
    if dst.is_dir():
        raise UserError(f"{dst} is a folder. Give the backbone file's name.")
    if epochs is not None and epochs < 0:
        raise UserError(f"The number of epochs must be 0 or more, not {epochs}.")
    source = read_source(src)
    if dst.exists() and dst.samefile(src):
        raise UserError(f"Writing {dst} would destroy the checkpoint. Choose another name.")

    architecture = read_architecture(source.weights, src)
    state_dict = _fill_mmdet_keys(source.weights, architecture, src)
    difference = largest_difference(architecture, source.weights, state_dict)
    meta = {
        "arch": asdict(architecture),
        **source.input,
        "method": method or source.method,
        "epochs": source.epochs if epochs is None else epochs,
        "source_sha256": sha256_of(src),
        "assumed": source.assumed,
    }
    content = Backbone(state_dict, meta).to_bytes()
    if dst.exists() and not overwrite and dst.read_bytes() != content:
        raise UserError(f"{dst} exists with other contents. Rename it, or pass --overwrite.")
    write_atomically(dst, content)

    say(f"Wrote {dst}: {architecture.label}, method {meta['method']}, {len(state_dict)} tensors.")
    say(f"Largest difference in stage outputs after conversion: {difference:.3g}.")
    say(f"Input: {meta['channel_order'].upper()}, mean {meta['mean']}, std {meta['std']}.")
    if source.assumed:
        say(
            "Assumed, since the checkpoint does not say: this input, and the stride on the 3x3 "
            "convolutions, as in torchvision. Weights trained otherwise will score too low."
        )
    return meta


def _fill_mmdet_keys(
    weights: dict[str, Tensor], architecture: Architecture, path: Path
) -> dict[str, Tensor]:
    """mmdet's ResNet has torchvision's keys. Each must be there, in its shape, with no others."""
    target = architecture.build_in_mmdet().state_dict()
    shared = [key for key in target if key in weights]
    faults = {
        # Old files lack the step counters, which do not affect the output.
        "missing": [k for k in target if k not in weights and "num_batches_tracked" not in k],
        "unexpected": [key for key in weights if key not in target],
        "of another shape (a wide ResNet, ResNeXt or a CIFAR stem is not supported)": [
            key for key in shared if weights[key].shape != target[key].shape
        ],
        "holding NaN or infinity": [key for key in shared if not weights[key].isfinite().all()],
    }
    if found := [f"{fault}: {first_few(keys)}" for fault, keys in faults.items() if keys]:
        raise UserError(f"{path} is not a usable {architecture.label}. Tensors {'; '.join(found)}.")
    for key in shared:
        target[key].copy_(weights[key])
    return dict(target)
