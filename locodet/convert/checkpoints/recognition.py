"""Recognising a checkpoint: which encoder it holds, and what that encoder expects."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import cast

from locodet.common.backbone_meta import Pretraining
from locodet.common.backbone_request import TORCHVISION
from locodet.common.errors import UserError, first_few
from locodet.common.files import StrPath
from locodet.common.pretrainer import PRETRAINING_FORMAT, require_pretrainer
from locodet.convert.checkpoints import zoo
from locodet.convert.checkpoints.containers import Contents, read_contents
from locodet.convert.checkpoints.conventions import CONVENTIONS, WeightSettings, stated_in_config
from locodet.convert.checkpoints.encoders import BY_NAME, CAFFE2, DETECTRON2, Encoder, find_encoders
from locodet.convert.checkpoints.layouts import choose_encoder
from locodet.convert.checkpoints.mapping import looks_like, renamed, what_is_supported

# These export torchvision-style networks under Detectron2's names.
_TORCHVISION_AUTHORS = ("torchvision", "moco", "mmselfsup", "openselfsup", "solo-learn")


@dataclass(frozen=True)
class CheckpointSource:
    """A checkpoint whose encoder has been found, with all that is known of its training."""

    path: Path
    contents: Contents
    encoder: Encoder
    layout: str  # the name of the checkpoint's layout, such as "MoCo v3"
    convention: str | None  # to assume for what is not stated; None if no guess is safe
    stated: WeightSettings
    method: str
    epochs: int | None = None
    warnings: list[str] = field(default_factory=list)
    pretraining: Pretraining | None = None  # of a checkpoint of ours


def read_source(src: StrPath, encoder: str | None = None) -> CheckpointSource:
    if isinstance(src, str) and src.startswith(TORCHVISION):
        name = src.removeprefix(TORCHVISION)
        path, warnings = zoo.fetch(name)
        return replace(
            _recognise(path, encoder),
            layout="torchvision",
            stated={**CONVENTIONS["torchvision"], "stem": "imagenet"},
            method="supervised",
            epochs=90 if name.startswith("resnet") else None,
            warnings=warnings,
        )
    return _recognise(Path(src).expanduser(), encoder)


def _recognise(path: Path, asked: str | None) -> CheckpointSource:
    contents = read_contents(path)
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
        convention = _detectron_convention(encoder, str(contents.values.get("__author__", "")))
    stated = stated_in_config(contents.values.get("meta.cfg", contents.values.get("meta.config")))
    method = label_of_file(path)
    return CheckpointSource(path, contents, encoder, layout.name, convention, stated, method)


def label_of_file(path: Path) -> str:
    """The file's name as a method's in tables, since keys do not tell how it was trained."""
    return Path(path.name.removesuffix(".tar")).stem


def _ours(path: Path, contents: Contents) -> CheckpointSource:
    """Read a checkpoint of ``loco pretrain``, which states all that the converter needs."""
    require_pretrainer()  # no other source needs that package
    from pretrain.checkpoint import Checkpoint
    from pretrain.recipe import Recipe, method_label

    saved = Checkpoint.read(path)
    saved.warn_if_unfinished(path)
    recipe = Recipe(**saved.recipe)
    encoder = Encoder("encoder", BY_NAME, saved.encoder)
    stated = cast(WeightSettings, {**saved.input, "stride_on": "3x3", "stem": recipe.stem})
    method = method_label(recipe)
    source = CheckpointSource(path, contents, encoder, "loco pretrain", None, stated, method)
    unfinished = saved.epoch < recipe.epochs
    pretraining = Pretraining(saved.recipe, saved.data, saved.epoch, saved.step, unfinished)
    return replace(source, epochs=saved.epoch, pretraining=pretraining)


def _detectron_convention(encoder: Encoder, author: str) -> str | None:
    """Name the convention that the encoder's origin implies, or None if no guess is safe.

    ``author`` is the file's ``__author__``, or empty. Detectron's models descend from MSRA's
    ResNets or from ResNeXts trained in Caffe2, which differ in their input and their strides.
    """
    author = author.lower()
    if author in _TORCHVISION_AUTHORS:
        return "torchvision"
    is_detector = author.startswith("detectron2") or "backbone" in encoder.prefix
    if encoder.naming is not CAFFE2 and not is_detector:
        return None  # somebody's export, from a network of any kind
    weights = renamed(encoder)
    kernel = weights.get("layer1.0.conv2.weight")  # (outputs, inputs per group, 3, 3)
    if kernel is not None and kernel.ndim == 4 and kernel.shape[0] > kernel.shape[1]:  # a ResNeXt
        # When Detectron fused BN, it also moved the input's deviation into the first convolution.
        # A detector that began with fused BN saves zeros for the mean.
        mean = weights.get("bn1.running_mean")
        return "caffe2" if mean is not None and mean.any() else "caffe2-fused"
    if any(key.endswith("_bn_riv") for key in encoder.weights):
        return None  # Caffe2's own name for the variance, so this is not one of MSRA's ResNets
    return "detectron2"
