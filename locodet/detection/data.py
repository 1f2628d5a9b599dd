"""Checking a data set, and fitting a config to it."""

import contextlib
import copy
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from mmengine import Config

from locodet.common.errors import UserError
from locodet.common.files import sha256_of
from locodet.data.annotations import read_annotations
from locodet.data.checks.dataset import (
    MAX_DETECTIONS,
    Limits,
    check_limit,
    check_scored_objects,
    check_split,
    require_classes,
)
from locodet.data.checks.findings import Findings
from locodet.data.checks.images import with_found_images
from locodet.data.checks.inspection import (
    DataRequest,
    Inspection,
    describe_file,
    inspect_data,
)
from locodet.data.compact import compact_of, load_compact
from locodet.data.images.pixel_range import checked_range, range_warnings
from locodet.data.importing.recognise import recognise_format
from locodet.data.layout import Split, find_split
from locodet.data.reading import Reading
from locodet.data.splits import split_name
from locodet.detection.config import task_of_config
from locodet.detection.fitting import check_suitability, fit_to_labels, is_fitted, rough_work
from locodet.runs.contract import CheckedData
from locodet.scoring.cityscapes import require_ground_truth
from locodet.tasks.detection import MASKS


@dataclass(frozen=True, kw_only=True)
class DetectionData(CheckedData):
    # By setting: the data set's own file or folder, and the one used instead.
    substitutes: dict[str, tuple[str, str]] = field(default_factory=dict)
    fitted: dict[str, object] = field(default_factory=dict)  # the settings that the labels ask for
    work: tuple[float, float] = (0, 0)  # see ``rough_work``
    drawn_split: bytes | None = None  # the file of a split drawn for this run, which it must save


def with_data(cfg: Config, own: Mapping[str, object] | None = None) -> tuple[Config, DetectionData]:
    """Check the data under ``cfg.data_root``. Returns a copy of ``cfg`` with files and classes.

    A protocol that fits itself to the labels leaves the user's ``own`` settings as they are.
    """
    cfg = copy.deepcopy(cfg)
    root, reading = _root(cfg), Reading.of(cfg.reading)
    splits = {role: _locate(cfg, root, role) for role in ("train", "val")}
    limits = _limits(cfg)
    if is_fitted(cfg):  # its limit is not known yet
        limits = replace(limits, max_detections=sys.maxsize)
    request = DataRequest(
        splits, _needs_masks(cfg), reading, limits, cfg.split.size, cfg.split.seed
    )
    found = inspect_data(request)
    if found.split and not found.drawn:  # the training file is a split already
        cfg.split.seed = found.split["seed"]
        if isinstance(cfg.split.size, int):  # a file of another size departs from the protocol
            cfg.split.size = found.split["size"]
    cfg.reading = replace(reading, pixel_range=checked_range(found.pixel_range)).stated()
    data = _fill_in(cfg, root, splits, found)
    train = replace(data.annotations["train"], pixel_range=found.pixel_range)

    # Another training file is no departure: it is a split, and the result names it.
    other_file = data.substitutes.pop("train_file", None)
    name = splits["train"].annotation_file.stem if other_file else "full"
    if found.split:
        name = split_name(found.split)
        train = replace(
            train,
            source_images=found.split["source_images"],
            source_sha256=found.split["source_sha256"],
            split_seed=found.split["seed"],
        )
    if found.drawn:
        train = replace(train, file=f"{name}.json")
    data.annotations["train"] = train
    data = replace(data, split=name, drawn_split=found.drawn or None)
    return cfg, _with_labels(cfg, own or {}, splits, data)


def _with_labels(
    cfg: Config, own: Mapping[str, object], splits: dict[str, Split], data: DetectionData
) -> DetectionData:
    """Fit ``cfg`` to the training labels or, if it is fixed, find out whether it suits them."""
    path, reading = splits["train"].annotation_file, Reading.of(cfg.reading)
    drawn = data.drawn_split and compact_of(data.drawn_split, path, reading)
    if not is_fitted(cfg):
        with contextlib.suppress(
            TypeError, ValueError, AttributeError
        ):  # a pipeline of another form
            data = replace(
                data, cautions=check_suitability(cfg, drawn or load_compact(path, reading))
            )
        return data
    source = load_compact(path, reading)
    path, findings, val = splits["val"].annotation_file, Findings(), data.annotations["val"]
    scored = load_compact(path, reading).expanded()
    val_sides = [min(image["width"], image["height"]) for image in scored.images]
    fit = fit_to_labels(cfg, own, source, drawn or source, val_sides)
    check_limit(scored, path, findings, cfg.val_evaluator.max_detections)
    warnings = [*(val.warnings or []), *findings.warnings[path]]
    data.annotations["val"] = replace(val, warnings=warnings or None)
    fitted = {key: value for key, value in fit.settings.items() if value is not None}
    work = rough_work(cfg, fit, val.images)
    return replace(data, work=work, fitted=fitted, choices=fit.choices, cautions=fit.cautions)


def with_validation_data(cfg: Config, classes: list[str]) -> tuple[Config, DetectionData]:
    """Do the same for evaluating a detector that was trained on ``classes``."""
    cfg = copy.deepcopy(cfg)
    root, reading, findings = _root(cfg), Reading.of(cfg.reading), Findings()
    cfg.reading = reading.stated()
    split = _locate(cfg, root, "val")
    path = split.annotation_file
    file = read_annotations(path, _needs_masks(cfg), reading)
    require_classes(file, path, classes, "the detector")
    found = check_split(split, file, True, findings, reading)
    check_scored_objects(found, path, findings, _limits(cfg).max_detections)
    findings.warn(path, *range_warnings(found.paths(split.image_folder), reading.pixel_range))
    described = {"val": describe_file(split, found, sha256_of(path), findings)}
    inspection = Inspection(classes, described, [] if found is file else ["val"])
    return cfg, _fill_in(cfg, root, {"val": split}, inspection)


def _needs_masks(cfg: Config) -> bool:
    return task_of_config(cfg) is MASKS


def _limits(cfg: Config) -> Limits:
    filters = cfg.train_dataloader.dataset.get("filter_cfg") or {}
    return Limits(
        min_size=filters.get("min_size", 0),
        max_detections=cfg.val_evaluator.get("max_detections", MAX_DETECTIONS),
        drops_empty=bool(filters.get("filter_empty_gt") or filters.get("filter_crowd_only")),
    )


def _fill_in(cfg: Config, root: Path, splits: dict[str, Split], found: Inspection) -> DetectionData:
    """Write the files and classes into ``cfg``, and describe them."""
    classes, val = found.classes, splits["val"]
    cfg.val_evaluator.ann_file = str(val.annotation_file)
    if folder := cfg.val_evaluator.get("cityscapes"):
        frames = load_compact(val.annotation_file, Reading.of(cfg.reading)).expanded()
        require_ground_truth(with_found_images(frames, val.image_folder), root / folder)
        cfg.val_evaluator.cityscapes = str(root / folder)
    for head in ("bbox_head", "mask_head"):
        if cfg.model.roi_head.get(head):
            cfg.model.roi_head[head].num_classes = len(classes)
    if not _needs_masks(cfg) or "masks" in cfg.val_evaluator:
        cfg.val_evaluator.masks = _needs_masks(cfg)
    for reader in (cfg.val_evaluator, *(cfg[f"{role}_dataloader"].dataset for role in splits)):
        reader.pop("reading", None)  # the resolved config of another run may have one
        if cfg.reading:
            reader.reading = dict(cfg.reading)

    data = DetectionData(name=root.resolve().name, classes=classes, annotations={})
    for role, split in splits.items():
        dataset = cfg[f"{role}_dataloader"].dataset
        dataset.update(data_root=str(root), metainfo=dict(classes=tuple(classes)))
        if role in found.found_by_name:
            dataset.find_images = True
        paths = {"file": str(dataset.ann_file), "image_folder": str(dataset.data_prefix.img)}
        facts = found.described[role]
        data.annotations[role] = replace(
            facts, file=paths["file"], image_folder=paths["image_folder"]
        )
        own = _own_split(root, role) or split
        for name, usual, used in (
            ("file", own.annotation_file, split.annotation_file),
            ("image_folder", own.image_folder, split.image_folder),
        ):
            if usual.resolve() != used.resolve():
                data.substitutes[f"{role}_{name}"] = (usual.name, paths[name])
    return data


def _root(cfg: Config) -> Path:
    if cfg.data_root is None:
        raise UserError("The config names no data folder. Name yours with --data-root.")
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
    if not (root / dataset.ann_file).exists() and recognise_format(root) not in (None, "coco"):
        find_split(root, role)  # raises with advice, unless the folder has COCO files as well
    return Split(root / dataset.ann_file, root / dataset.data_prefix.img)
