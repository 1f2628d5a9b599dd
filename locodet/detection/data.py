"""Checking a data set, and fitting a config to it."""

import copy
import hashlib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mmengine import Config, ConfigDict

from locodet.common.errors import UserError
from locodet.common.files import sha256_of
from locodet.common.images import fingerprint
from locodet.data.annotations import Annotations, parse_annotations, read_annotations
from locodet.data.dataset import check_dataset, check_split, require_classes, shared_images
from locodet.data.layout import Split, find_split
from locodet.data.splits import Sampler, split_bytes, split_name
from locodet.scoring.cityscapes import require_ground_truth


@dataclass(frozen=True)
class CheckedData:
    """What a record says of a run's data."""

    name: str  # of the data folder
    classes: list[str]
    annotations: dict[str, dict[str, Any]]  # for "train" and "val"; see docs/file-formats.md
    # By setting: the data set's own file or folder, and the one used instead.
    substitutes: dict[str, tuple[str, str]] = field(default_factory=dict)
    split: str = "full"
    drawn_split: bytes | None = None  # the file of a split drawn for this run, which it must save


def with_data(cfg: Config) -> tuple[Config, CheckedData]:
    """Check the data under ``cfg.data_root``. Returns a copy of ``cfg`` with files and classes."""
    cfg = copy.deepcopy(cfg)
    root = _root(cfg)
    splits = {role: _locate(cfg, root, role) for role in ("train", "val")}
    train, drawn = _training_annotations(cfg.split, splits["train"].annotation_file)
    if train.split and not drawn:  # the training file is a split already
        cfg.split.seed = train.split["seed"]
        if isinstance(cfg.split.size, int):  # a file of another size departs from the protocol
            cfg.split.size = train.split["size"]
    files = {"train": train, "val": read_annotations(splits["val"].annotation_file)}
    check_dataset(splits, files, decode=["val"])  # else a damaged one shows when training is over
    data = _fill_in(cfg, root, list(train.categories), splits, files)
    data.annotations["val"]["also_in_train"] = shared_images(splits, files)

    # Another training file is no departure: it is a split, and the result names it.
    other_file = data.substitutes.pop("train_file", None)
    name = splits["train"].annotation_file.stem if other_file else "full"
    if train.split:
        name = split_name(train.split)
        data.annotations["train"].update(
            source_images=train.split["source_images"],
            source_sha256=train.split["source_sha256"],
            split_seed=train.split["seed"],
        )
    if drawn:
        data.annotations["train"].update(
            file=f"{name}.json", sha256=hashlib.sha256(drawn).hexdigest()
        )
    return cfg, replace(data, split=name, drawn_split=drawn)


def with_validation_data(cfg: Config, classes: list[str]) -> tuple[Config, CheckedData]:
    """Do the same for evaluating a detector that was trained on ``classes``."""
    cfg = copy.deepcopy(cfg)
    root = _root(cfg)
    split = _locate(cfg, root, "val")
    file = read_annotations(split.annotation_file)
    require_classes(file, split.annotation_file, classes, "the detector")
    check_split(split, file, decode=True)
    return cfg, _fill_in(cfg, root, classes, {"val": split}, {"val": file})


def _training_annotations(asked: ConfigDict, path: Path) -> tuple[Annotations, bytes | None]:
    """Read the training file, or draw the split that is ``asked`` for and return its file too."""
    if asked.size is None:
        return read_annotations(path), None
    sampler = Sampler(path)
    if sampler.source.split:
        return sampler.source, None
    content = sampler.draw(sampler.count(asked.size), asked.seed)
    return parse_annotations(content, path), split_bytes(content)


def _fill_in(
    cfg: Config,
    root: Path,
    classes: list[str],
    splits: dict[str, Split],
    files: dict[str, Annotations],
) -> CheckedData:
    """Write the files and classes into ``cfg``, and describe them."""
    cfg.val_evaluator.ann_file = str(splits["val"].annotation_file)
    if folder := cfg.val_evaluator.get("cityscapes"):
        require_ground_truth(files["val"], root / folder)
        cfg.val_evaluator.cityscapes = str(root / folder)
    for head in ("bbox_head", "mask_head"):
        cfg.model.roi_head[head].num_classes = len(classes)

    data = CheckedData(root.resolve().name, classes, annotations={})
    for role, split in splits.items():
        dataset, file = cfg[f"{role}_dataloader"].dataset, files[role]
        dataset.update(data_root=str(root), metainfo=dict(classes=tuple(classes)))
        data.annotations[role] = {
            "file": str(dataset.ann_file),
            "sha256": sha256_of(split.annotation_file),
            "image_folder": str(dataset.data_prefix.img),
            "image_fingerprint": fingerprint(file.paths(split.image_folder)),
            "images": len(file.images),
            "instances": len(file.annotations),
            "classes": len(file.used_names()),
        }
        own = _own_split(root, role) or split
        for name, usual, used in (
            ("file", own.annotation_file, split.annotation_file),
            ("image_folder", own.image_folder, split.image_folder),
        ):
            if usual.resolve() != used.resolve():
                data.substitutes[f"{role}_{name}"] = (usual.name, data.annotations[role][name])
    return data


def _root(cfg: Config) -> Path:
    root = Path(cfg.data_root).expanduser().absolute()
    if not root.is_dir():
        raise UserError(f"The data folder {root} does not exist. Name yours with --data-root.")
    return root


def _own_split(root: Path, role: str) -> Split | None:
    """The split that the folder's layout stands for, if it has a known layout."""
    coco = Split(root / f"annotations/instances_{role}2017.json", root / f"{role}2017")
    try:
        return find_split(root, role)
    except UserError:  # COCO's 2014 files may lie beside those of 2017
        return coco if coco.annotation_file.exists() else None


def _locate(cfg: Config, root: Path, role: str) -> Split:
    """Find a split's files. What ``cfg`` leaves open is filled in from the folder's layout."""
    dataset = cfg[f"{role}_dataloader"].dataset
    if dataset.ann_file is None:
        dataset.ann_file = str(find_split(root, role).annotation_file.relative_to(root))
    if dataset.data_prefix.img is None:
        dataset.data_prefix.img = str(find_split(root, role).image_folder.relative_to(root))
    return Split(root / dataset.ann_file, root / dataset.data_prefix.img)
