"""Pointing a config at a data set, after checking that data set."""

from pathlib import Path
from typing import Any

from mmengine import Config, ConfigDict

from locodet.data._dataset import read_dataset, shared_images
from locodet.data._layout import Split, find_split
from pretrain import UserError
from pretrain._files import sha256_of
from pretrain._images import fingerprint


def apply_data(cfg: Config) -> dict[str, Any]:
    """Fill in the files and classes under ``cfg.data_root``, and describe them for the result."""
    root = Path(cfg.data_root).expanduser().absolute()
    if not root.is_dir():
        raise UserError(f"The data folder {root} does not exist. Name yours with --data-root.")
    datasets = {role: cfg[f"{role}_dataloader"].dataset for role in ("train", "val")}
    splits = {role: _locate(dataset, root, role) for role, dataset in datasets.items()}
    files = read_dataset(splits)
    classes = list(files["train"].categories)

    for dataset in datasets.values():
        dataset.update(data_root=str(root), metainfo=dict(classes=tuple(classes)))
    cfg.val_evaluator.ann_file = str(splits["val"].annotation_file)
    for head in ("bbox_head", "mask_head"):
        cfg.model.roi_head[head].num_classes = len(classes)

    described: dict[str, Any] = {"name": root.resolve().name, "classes": classes}
    substitutes = {}  # by setting: the data set's own file or folder, and the one used instead
    for role, split in splits.items():
        described[role] = {
            "file": str(datasets[role].ann_file),
            "sha256": sha256_of(split.annotation_file),
            "image_folder": str(datasets[role].data_prefix.img),
            "image_fingerprint": fingerprint(files[role].paths(split.image_folder)),
            "images": len(files[role].images),
            "instances": len(files[role].annotations),
            "classes": len(files[role].used_names()),
        }
        own = _own_split(root, role) or split
        for name, usual, used in (
            ("file", own.annotation_file, split.annotation_file),
            ("image_folder", own.image_folder, split.image_folder),
        ):
            if usual.resolve() != used.resolve():
                substitutes[f"{role}_{name}"] = (usual.name, described[role][name])
    described["val"]["also_in_train"] = shared_images(splits, files)
    # Another training file is no departure: it is a split, and the result names it.
    other_file = substitutes.pop("train_file", None)
    split_name = splits["train"].annotation_file.stem if other_file else "full"
    return {**described, "split": split_name, "substitutes": substitutes}


def _own_split(root: Path, role: str) -> Split | None:
    """The split that the folder's layout stands for, if it has a known layout."""
    coco = Split(root / f"annotations/instances_{role}2017.json", root / f"{role}2017")
    try:
        return find_split(root, role)
    except UserError:  # COCO's 2014 files may lie beside those of 2017
        return coco if coco.annotation_file.exists() else None


def _locate(dataset: ConfigDict, root: Path, role: str) -> Split:
    """What the config leaves open is taken from the folder's layout."""
    if dataset.ann_file is None:
        dataset.ann_file = str(find_split(root, role).annotation_file.relative_to(root))
    if dataset.data_prefix.img is None:
        dataset.data_prefix.img = str(find_split(root, role).image_folder.relative_to(root))
    return Split(root / dataset.ann_file, root / dataset.data_prefix.img)
