"""Pointing a config at a data set, after checking that data set."""

from pathlib import Path
from typing import Any

from mmengine import Config, ConfigDict

from locodet.data._dataset import read_dataset
from locodet.data._layout import Split, find_split
from pretrain import UserError
from pretrain._files import sha256_of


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
    """The name of the training file, or "full" if it is the data set's own."""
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
