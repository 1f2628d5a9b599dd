"""Taking the backbone out of a detector of ours, or out of a pretraining from ``--init``."""

import contextlib
import zipfile
from dataclasses import fields, replace
from pathlib import Path

from locodet.backbones.file import BackboneFile, backbone_weights
from locodet.backbones.library import LibraryArchitecture
from locodet.common.backbone_meta import BackboneMeta, PretrainedSource, Pretraining
from locodet.common.errors import UserError
from locodet.common.files import sha256_of
from locodet.common.plain_data import from_plain
from locodet.common.pretrainer import PRETRAINING_FORMAT, require_pretrainer
from locodet.common.tensor_files import load_tensors
from locodet.results.records.record import RunDescription
from locodet.results.records.result import CHECKPOINT, CONFIG, DETECTOR_FORMAT


def read_run_backbone(source: Path) -> tuple[BackboneFile, Path] | None:
    """The backbone of a run's folder or checkpoint, with that file. None for any other source.

    The ResNet in a checkpoint of a fixed protocol is left to the converter for mmdet's files, so
    that it gives the file that releases gave.
    """
    path = source / CHECKPOINT if (source / CONFIG).is_file() else source
    if not path.is_file() or DETECTOR_FORMAT.encode() not in _pickle_of(path):
        return None
    saved = load_tensors(path)
    if saved.get("format") != DETECTOR_FORMAT:
        return None
    try:
        run = from_plain(RunDescription, saved.get("run"))
    except ValueError as error:
        raise UserError(f"{path} is damaged: {error}.") from error
    meta = BackboneMeta(**{f.name: getattr(run.backbone, f.name) for f in fields(BackboneMeta)})
    backbone = BackboneFile(backbone_weights(saved["state_dict"]), meta)
    is_of_library = isinstance(backbone.architecture, LibraryArchitecture)
    if path == source and not run.choices and not is_of_library:
        return None
    if run.tuned:
        method = f"{meta.method}, tuned on {run.dataset}"
        meta = replace(
            meta, method=method, source_sha256=sha256_of(path), origin=None, pretraining=None
        )
    return replace(backbone, meta=meta), path


def read_adapted_backbone(path: Path) -> BackboneFile | None:
    """The backbone in a checkpoint of ``loco pretrain --init``. None for any other source."""
    if not path.is_file() or b"started_from" not in _pickle_of(path):
        return None
    content = load_tensors(path)
    if content.get("format") != PRETRAINING_FORMAT:
        return None
    require_pretrainer()  # no other source needs that package
    from pretrain.checkpoint import Checkpoint
    from pretrain.recipe import Recipe, method_label

    saved = Checkpoint.parse(content, path)
    if saved.started_from is None:
        return None
    saved.warn_if_unfinished(path)
    recipe, before = Recipe(**saved.recipe), saved.started_from.meta
    pretraining = Pretraining(
        saved.recipe,
        saved.data,
        saved.epoch,
        saved.step,
        unfinished=saved.epoch < recipe.epochs,
        source=PretrainedSource(before.method, before.epochs, before.source_sha256, before.origin),
        image_folder=saved.started_from.image_folder,
    )
    meta = replace(
        before,
        method=method_label(recipe, before.method),
        epochs=saved.epoch,
        source_sha256=sha256_of(path),
        origin=None,
        pretraining=pretraining,
    )
    backbone = BackboneFile(saved.encoder, meta)
    backbone.build()  # raises unless the weights fit
    return backbone


def _pickle_of(path: Path) -> bytes:
    """The part of a ``torch.save`` file that is not its tensors, or nothing for another file."""
    with (
        contextlib.suppress(zipfile.BadZipFile, OSError, ValueError, NotImplementedError),
        zipfile.ZipFile(path) as archive,
    ):
        for name in archive.namelist():
            if name.endswith("/data.pkl"):
                with archive.open(name) as file:
                    return file.read(1 << 26)
    return b""
