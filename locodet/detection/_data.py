"""Pointing a config at a data set, after checking that data set."""

from pathlib import Path
from typing import Any

from mmengine import Config, ConfigDict

from locodet.data._annotations import read_annotations
from locodet.data._image_check import check_images
from locodet.data._layout import Split, find_split
from pretrain import UserError
from pretrain._errors import first_few
from pretrain._files import sha256_of


def apply_data(cfg: Config) -> dict[str, Any]:
    """Fill in the files and classes under ``cfg.data_root``, and describe them for the result."""
    root = Path(cfg.data_root).expanduser().absolute()
    if not root.is_dir():
        raise UserError(f"The data folder {root} does not exist. Name yours with --data-root.")
    datasets = {role: cfg[f"{role}_dataloader"].dataset for role in ("train", "val")}
    splits = {role: _locate(dataset, root, role) for role, dataset in datasets.items()}
    files = {role: read_annotations(split.annotation_file) for role, split in splits.items()}

    classes = list(files["train"].categories)
    if unknown := [name for name in files["val"].used_names() if name not in classes]:
        raise UserError(
            f"{splits['val'].annotation_file} has objects of classes that "
            f"{splits['train'].annotation_file} does not list: {first_few(unknown)}."
        )
    paths = {}
    for role, split in splits.items():
        check_images(files[role].images, split.image_folder)
        folder = split.image_folder.resolve()
        paths[role] = {folder / image["file_name"] for image in files[role].images}
    if shared := sorted(paths["train"] & paths["val"]):
        raise UserError(
            f"{len(shared)} validation images are also training images, which would inflate the "
            f"AP: {first_few(shared)}. Remove them from one split."
        )

    for dataset in datasets.values():
        dataset.update(data_root=str(root), metainfo=dict(classes=tuple(classes)))
    cfg.val_evaluator.ann_file = str(splits["val"].annotation_file)
    for head in ("bbox_head", "mask_head"):
        cfg.model.roi_head[head].num_classes = len(classes)
    described = {
        role: {
            "file": str(datasets[role].ann_file),
            "sha256": sha256_of(split.annotation_file),
            "images": len(files[role].images),
            "instances": len(files[role].annotations),
        }
        for role, split in splits.items()
    }
    return {"name": root.resolve().name, "classes": classes, **described}


def split_name(cfg: Config) -> str:
    """ "full" for the data set's own training file, else the name of the file used in its place."""
    dataset = cfg.train_dataloader.dataset
    used = Path(dataset.data_root, dataset.ann_file)
    try:
        is_full = find_split(Path(dataset.data_root), "train").annotation_file.samefile(used)
    except UserError:
        is_full = used.name == "instances_train2017.json"  # COCO's 2014 files may lie beside it
    return "full" if is_full else used.stem


def _locate(dataset: ConfigDict, root: Path, role: str) -> Split:
    """What the config leaves open is taken from the folder's layout."""
    if dataset.ann_file is None:
        dataset.ann_file = str(find_split(root, role).annotation_file.relative_to(root))
    if dataset.data_prefix.img is None:
        dataset.data_prefix.img = str(find_split(root, role).image_folder.relative_to(root))
    return Split(root / dataset.ann_file, root / dataset.data_prefix.img)
