"""Score finished detectors again, from the answers of ``loco predict`` and of their ONNX files.

python -m benchmarks.trained_models --run RUN DATA [--run RUN DATA ...]
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
from PIL import Image, ImageOps

from benchmarks.measure import save_record
from locodet.common.json_files import read_json, write_json
from locodet.data.layout import Split, find_split
from locodet.data.masks import as_object, encode_in_box
from locodet.inference import export, predict
from locodet.results import read_result
from locodet.scoring import score


def onnx_answers(file: Path, split: Split, classes: list[str]) -> list[dict[str, Any]]:
    """COCO's results for a split's images. Only ONNX Runtime, NumPy and Pillow compute them."""
    session, truth = onnxruntime.InferenceSession(file), read_json(split.annotation_file)
    category_ids = {category["name"]: category["id"] for category in truth["categories"]}
    answers = []
    for image in truth["images"]:
        photo = ImageOps.exif_transpose(Image.open(split.image_folder / image["file_name"]))
        pixels = np.asarray(photo.convert("RGB"))
        boxes, scores, labels, *masks = session.run(None, {"image": pixels})
        for at, (left, top, right, bottom) in enumerate(boxes.tolist()):
            answer = {
                "image_id": image["id"],
                "category_id": category_ids[classes[labels[at]]],
                "bbox": [left, top, right - left, bottom - top],
                "score": float(scores[at]),
            }
            if masks:
                encoded = encode_in_box(masks[0][at], 0, 0, *pixels.shape[:2])
                answer["segmentation"] = as_object(encoded)["segmentation"]
            answers.append(answer)
    return answers


def scored_row(run: Path, data: Path, folder: Path) -> list[str]:
    record, split = read_result(run), find_split(data, "val")
    has_masks = "mask_ap" in record["metrics"]
    predict(run, split.image_folder, folder, threshold=0)
    answers = onnx_answers(export(run, folder / "model.onnx"), split, record["classes"])
    write_json(folder / "onnx.json", answers)

    figures = [record["metrics"]["mask_ap" if has_masks else "bbox_ap"]]
    limit = record["settings"]["val_evaluator.max_detections"]
    kind = "segm" if has_masks else "bbox"
    for name in ("predictions.json", "onnx.json"):
        found = score(split.annotation_file, folder / name, kind, max_detections=limit)
        figures.append(found["ap"])
    backbone = record["method"] + (", tuned" if record["tuned"] else "")
    metric = "Mask AP" if has_masks else "Box AP"
    return [backbone, record["dataset"], metric, *(f"{figure:.2f}" for figure in figures)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument(
        "--run", nargs=2, type=Path, action="append", required=True, metavar=("RUN", "DATA")
    )
    rows = []
    for run, data in parser.parse_args().run:
        with tempfile.TemporaryDirectory() as folder:
            rows.append(scored_row(run, data, Path(folder)))
    headings = ["Backbone", "Data", "Metric", "Recorded", "`loco predict`", "The ONNX file"]
    save_record("trained_models", headings, rows, None)


if __name__ == "__main__":
    main()
