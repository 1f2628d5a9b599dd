"""Recognising a checkpoint: which encoder it holds, and what that encoder expects."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from locodet.common.backbone_meta import Pretraining
from locodet.common.backbone_request import TORCHVISION
from locodet.common.errors import UserError, first_few
from locodet.common.files import StrPath
from locodet.common.pretrainer import PRETRAINING_FORMAT, require_pretrainer
from locodet.convert.checkpoints import zoo
from locodet.convert.checkpoints.containers import Contents, read_contents
from locodet.convert.checkpoints.conventions import CONVENTIONS, stated_in_config
from locodet.convert.checkpoints.detectron import detectron_convention
from locodet.convert.checkpoints.encoders import BY_NAME, CAFFE2, DETECTRON2, Encoder, find_encoders
from locodet.convert.checkpoints.layouts import choose_encoder
from locodet.convert.checkpoints.shapes import looks_like, what_is_supported


@dataclass(frozen=True)
class Source:
    path: Path
    contents: Contents
    encoder: Encoder
    layout: str  # the name of the checkpoint's layout, such as "MoCo v3"
    convention: str | None  # to assume for what is not stated; None if no guess is safe
    stated: dict[str, Any]  # any of mean, std, channel_order, stride_on and stem
    method: str
    epochs: int | None = None
    warnings: list[str] = field(default_factory=list)
    pretraining: Pretraining | None = None  # of a checkpoint of ours


def read_source(src: StrPath, encoder: str | None = None) -> Source:
    if isinstance(src, str) and src.startswith(TORCHVISION):
        name = src.removeprefix(TORCHVISION)
        path, warnings = zoo.fetch(name)
        return replace(
            recognise(path, read_contents(path), encoder),
            layout="torchvision",
            stated={**CONVENTIONS["torchvision"], "stem": "imagenet"},
            method="supervised",
            epochs=90 if name.startswith("resnet") else None,
            warnings=warnings,
        )
    path = Path(src).expanduser()
    return recognise(path, read_contents(path), encoder)


def recognise(path: Path, contents: Contents, asked: str | None) -> Source:
    if contents.is_backbone_file:
        raise UserError(f"{path} is a backbone file already. Pass it to `loco train --backbone`.")
    if contents.values.get("format") == PRETRAINING_FORMAT:
        return _ours(path, contents)
    if not (encoders := find_encoders(contents.tensors)):
        keys = first_few([*contents.tensors, *contents.values]) or "none"
        raise UserError(
            f"{path} holds no encoder that can be converted. "
            f"{looks_like([*contents.pickled, *contents.tensors])}{what_is_supported(path)} "
            f"Its keys are: {keys}."
        )
    encoder, layout = choose_encoder(encoders, contents, asked, path)
    convention: str | None = layout.convention
    if encoder.naming in (DETECTRON2, CAFFE2):
        convention = detectron_convention(encoder, str(contents.values.get("__author__", "")))
    stated = stated_in_config(contents.values.get("meta.cfg", contents.values.get("meta.config")))
    return Source(path, contents, encoder, layout.name, convention, stated, label_of_file(path))


def label_of_file(path: Path) -> str:
    """The file's name as a method's in tables, since keys do not tell how it was trained."""
    return Path(path.name.removesuffix(".tar")).stem


def _ours(path: Path, contents: Contents) -> Source:
    """Read a checkpoint of ``loco pretrain``, which states all that the converter needs."""
    require_pretrainer()  # no other source needs that package
    from pretrain.checkpoint import Checkpoint
    from pretrain.recipe import Recipe, method_label

    saved = Checkpoint.read(path)
    saved.warn_if_unfinished(path)
    recipe = Recipe(**saved.recipe)
    encoder = Encoder("encoder", BY_NAME, saved.encoder)
    stated = {**saved.input, "stride_on": "3x3", "stem": recipe.stem}
    source = Source(path, contents, encoder, "loco pretrain", None, stated, method_label(recipe))
    unfinished = saved.epoch < recipe.epochs
    pretraining = Pretraining(saved.recipe, saved.data, saved.epoch, saved.step, unfinished)
    return replace(source, epochs=saved.epoch, pretraining=pretraining)
