"""Write the study's two records that need the detectors' predictions."""

import itertools
import json
import tempfile
from pathlib import Path

from locodet.results import compare
from locodet.scoring import score

STUDY = Path("runs/study")
BACKBONES = ("loco", "gim", "simclr", "random")


def over_images() -> dict[str, dict]:
    """``loco compare`` for each pair of backbones on all labels, without its classes."""
    found = {}
    for a, b in itertools.combinations(BACKBONES, 2):
        gaps = compare(STUDY / "facades/all" / a, STUDY / "facades/all" / b)["metrics"]
        found[f"{a} - {b}"] = {
            metric: {key: gap[key] for key in ("a", "b", "difference", "over_images")}
            for metric, gap in gaps.items()
        }
    return found


def on_separate_shots(scratch: Path) -> dict:
    """Each detector's AP on the validation photos whose shot gave no training photo."""

    def shot(image: dict) -> str:
        return image["file_name"].partition("_scaled")[0]

    def kept(name: str, content: object) -> Path:
        (scratch / name).write_text(json.dumps(content))
        return scratch / name

    train, val = (
        json.loads((STUDY / "data/facades" / role / "_annotations.coco.json").read_bytes())
        for role in ("train", "valid")
    )
    seen = {shot(image) for image in train["images"]}
    images = [image for image in val["images"] if shot(image) not in seen]
    ids = {image["id"] for image in images}
    objects = [item for item in val["annotations"] if item["image_id"] in ids]
    truth = kept("truth.json", {**val, "images": images, "annotations": objects})

    def ap(run: Path, kind: str) -> float:
        found = json.loads((run / f"predictions.{kind}.json").read_bytes())
        own = kept("found.json", [item for item in found if item["image_id"] in ids])
        return score(truth, own, kind)["ap"]

    runs = [
        file.parent
        for labels in ("all", "tenth")
        for file in sorted(STUDY.glob(f"facades/{labels}/*/*/result.json"))
    ]
    return {
        "images": len(images),
        "runs": {
            "/".join(run.parts[-3:]): {"bbox_ap": ap(run, "bbox"), "mask_ap": ap(run, "segm")}
            for run in runs
        },
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        records = {"over_images": over_images(), "separate_shots": on_separate_shots(Path(folder))}
    for name, record in records.items():
        (STUDY / f"{name}.json").write_text(json.dumps(record, indent=1) + "\n")
