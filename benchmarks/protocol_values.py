"""The trials that choose the values of the protocols of ``loco rank``, and of ``loco_adapt``.

    python -m benchmarks.protocol_values DATA OUT [--only PATTERN]

Each is scored on a part of a training set that it did not train on. No validation image is read.
A value is chosen for the mean over the backbones and sets that tried it, and never for their order.
Of two that are within half a point, the cheaper one is taken. The length is not tried: it is the
multiple of 400 steps that keeps a run on the facades within four times the time of a quick one.
The heads train in bfloat16 if, for each backbone, that costs under half a point over three seeds.
The recipe takes the higher ``encoder_rate`` if that gains half a point, and costs no backbone more.
A tuned convolutional network takes the ``backbone_lr`` with the best mean over two seeds, or a
lower one that is within half a point of that.
The heads and their rate were the best of some twenty unplanned variants on these held-out images.
Their trials here repeat the main comparisons. The other detectors have ``PAPERS_HEADS``.
Several copies of this can run at once, and each continues where it stopped.
"""

import argparse
import re
import zlib
from pathlib import Path
from typing import NamedTuple

from benchmarks.measure import print_table
from benchmarks.trial_tables import TRIAL_RECORD
from locodet.common.json_files import read_json, write_json
from locodet.common.locks import locked
from locodet.common.processes.devices import cpu_has_bfloat16
from locodet.data import import_data
from locodet.data.layout import find_split
from locodet.detection import train
from locodet.rank import adapt_backbone
from locodet.segmentation import segment
from pretrain import load_recipe

BACKBONES = {
    "resnet": "hf://timm/resnet18.a1_in1k",
    "dinov2": "hf://facebook/dinov2-small",
    "untrained": "random:resnet18",
}
BOTH = ("resnet", "dinov2")
ANCHORS = "model.rpn_head.anchor_generator.scales"
BFLOAT16, SEED = "fast.bfloat16_heads", "randomness.seed"
BACKBONE_LR = "optim_wrapper.paramwise_cfg.backbone_lr"
RATE, BOX_HEAD = "optim_wrapper.optimizer.lr", "model.roi_head.bbox_head"
SYNC_BN = {"type": "SyncBN"}
PAPERS_HEADS = {  # with the quick protocol's rate
    "model.neck.norm_cfg": SYNC_BN,
    f"{BOX_HEAD}.type": "Shared4Conv1FCBBoxHead",
    f"{BOX_HEAD}.norm_cfg": SYNC_BN,
    f"{BOX_HEAD}.reg_class_agnostic": False,
    "model.roi_head.mask_head.norm_cfg": SYNC_BN,
    RATE: 0.003,
}
ADAPTING = {"views": "microscopy", "batch_size": 16, "image_size": 128, "workers": 0}
ADAPTING["precision"] = "bfloat16" if cpu_has_bfloat16() else "float32"


class ValueTrial(NamedTuple):
    question: str
    data: str
    backbone: str
    options: dict[str, object]
    encoder_rate: float | None = None  # of LoCo on the same images, before the detector trains

    @property
    def name(self) -> str:
        changes = [f"{key.rpartition('.')[2]}={value}" for key, value in self.options.items()]
        if self.encoder_rate:
            changes.append(f"encoder_rate={self.encoder_rate}")
        return " ".join([self.question, self.data, self.backbone, *changes])


def detection(
    question: str, data: str, backbones: tuple[str, ...], **options: object
) -> list[ValueTrial]:
    """Unless they state others, these have 1,000 steps and anchors from 16 pixels."""
    stated = {"steps": 1000, ANCHORS: [options.pop("anchors", 4)]}
    if "width_factor" in options:
        stated["model.neck.width_factor"] = options.pop("width_factor")
    return [ValueTrial(question, data, backbone, {**stated, **options}) for backbone in backbones]


def probe(data: str, **options: object) -> list[ValueTrial]:
    stated = {"image_size": 256, "balance": 0.5, "penalty": 1e-3, "steps": 100, **options}
    return [ValueTrial("probe", data, backbone, stated) for backbone in BOTH]


TRIALS = [
    *detection("scale", "nuclei", BOTH, image_size=256),
    *detection("neck", "nuclei", ("dinov2",), image_size=256, width_factor=4),
    *detection("anchors", "nuclei", BOTH, image_size=256, anchors=2),
    *detection("scale", "nuclei", BOTH, image_size=384),
    # To save time, only the ResNet has both sizes on these two sets.
    *(
        trial
        for size in (384, 256)
        for data in ("facades", "aquarium")
        for trial in detection("scale", data, ("resnet",), image_size=size)
    ),
    # Seed 0 in float32 is among those above.
    *(
        trial
        for data, backbone in (("facades", "resnet"), ("nuclei", "dinov2"))
        for heads, seeds in ((True, (0, 1, 2)), (False, (1, 2)))
        for seed in seeds
        for trial in detection(
            "precision", data, (backbone,), image_size=384, **{BFLOAT16: heads, SEED: seed}
        )
    ),
    *(
        trial
        for data in ("nuclei", "facades")
        for change in (
            {},
            {"balance": 0},
            {"penalty": 1e-2},
            {"penalty": 1e-4},
            {"image_size": 384},
            # Added after those, whose best penalty was the largest.
            {"balance": 0, "penalty": 1e-2},
            {"penalty": 1e-1},
        )
        for trial in probe(data, **change)
    ),
    # The frozen ResNet is among the trials of the precision.
    *(
        trial
        for seed in (0, 1)
        for rate in (3e-5, 1e-5, 1e-4)
        for trial in detection(
            "tuning", "facades", ("resnet",), image_size=384, **{BACKBONE_LR: rate, SEED: seed}
        )
    ),
    # The backbones as they are published are among the trials of the scale.
    *(
        trial._replace(encoder_rate=rate)
        for rate in (0.01, 0.1)
        for trial in detection("adapting", "nuclei", BOTH, image_size=384)
    ),
    # With the paper's heads, all but the next two are among the trials of the scale.
    *detection("scale", "aquarium", ("dinov2",), image_size=384),
    *detection("scale", "facades", ("untrained",), image_size=384),
    *detection("heads", "aquarium", BOTH, image_size=384),
    *detection("heads", "facades", ("resnet", "untrained"), image_size=384),
    *detection("heads", "nuclei", BOTH, image_size=384),
]


def held_out_set(source: Path, out: Path) -> Path:
    """Split a set's training images about three to one. Frames of one shot stay together."""
    root = out / source.name
    if (root / "valid/_annotations.coco.json").exists():
        return root
    if source.name != "facades":
        classes = ["nucleus"] if source.name == "nuclei" else None
        import_data(source, imported := out / f"{source.name}-imported", classes=classes)
        source = imported
    split = find_split(source, "train")
    content = read_json(split.annotation_file)

    def is_held_out(image: dict[str, str]) -> bool:
        shot = re.split(r"_MOV|_R_scaled|_jpe?g", Path(image["file_name"]).name)[0]
        return zlib.crc32(shot.encode()) % 4 == 0

    for role in ("train", "valid"):
        images = [image for image in content["images"] if is_held_out(image) == (role == "valid")]
        for image in images:
            (link := root / role / image["file_name"]).parent.mkdir(parents=True, exist_ok=True)
            link.unlink(missing_ok=True)
            link.symlink_to((split.image_folder / image["file_name"]).resolve())
        ids = {image["id"] for image in images}
        objects = [item for item in content["annotations"] if item["image_id"] in ids]
        own = {**content, "images": images, "annotations": objects}
        write_json(root / role / "_annotations.coco.json", own)
    return root


def score(trial: ValueTrial, root: Path, folder: Path) -> float:
    source = BACKBONES[trial.backbone]
    if trial.encoder_rate:
        recipe = load_recipe("loco_adapt", {**ADAPTING, "encoder_rate": trial.encoder_rate})
        source = str(adapt_backbone(recipe, source, root / "train", f"{folder}-loco"))
    if trial.question == "probe":
        result = segment(
            "rank_cpu",
            backbone=source,
            data_root=root,
            work_dir=folder,
            settings=trial.options,
            resume=True,
        )
        return result["metrics"]["miou_present"]
    kind, metric = ("boxes", "bbox_ap") if trial.data == "aquarium" else ("masks", "mask_ap")
    heads = {} if trial.question == "heads" else dict(PAPERS_HEADS)
    if kind == "boxes":
        heads.pop("model.roi_head.mask_head.norm_cfg", None)
    result = train(
        f"loco_rank_cpu_{kind}" + ("_finetune" if trial.question == "tuning" else ""),
        backbone=source,
        data_root=root,
        work_dir=folder,
        cfg_options={"fitting.scorings": 1, BFLOAT16: False, **heads, **trial.options},
        resume=True,
    )
    return result["metrics"][metric]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path, help="holds nuclei/, facades/ and aquarium/")
    parser.add_argument("out", type=Path)
    parser.add_argument("--only", default="", help="a regular expression on the trials' names")
    args = parser.parse_args()

    def recorded() -> dict[str, float]:
        return read_json(TRIAL_RECORD) if TRIAL_RECORD.exists() else {}

    for trial in TRIALS:
        folder = args.out / re.sub(r"[^\w.=-]+", "_", trial.name)
        with locked(args.out / f".{folder.name}.lock", seconds=0) as free:
            if free and re.search(args.only, trial.name) and trial.name not in recorded():
                with locked(args.out / ".data.lock", seconds=600):
                    root = held_out_set(args.data / trial.data, args.out / "data")
                figure = round(score(trial, root, folder), 2)
                with locked(args.out / ".records.lock", seconds=600):
                    write_json(TRIAL_RECORD, {**recorded(), trial.name: figure}, indent=1)
    figures = recorded()
    print_table(["Trial", "Score"], [[t.name, str(figures.get(t.name, "-"))] for t in TRIALS])


if __name__ == "__main__":
    main()
