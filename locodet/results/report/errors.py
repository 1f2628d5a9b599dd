"""The report's table of each detector's errors, by kind."""

from locodet.common.errors import UserError
from locodet.data.predictions import read_predictions
from locodet.results.records.evaluated import PREDICTIONS, Evaluated
from locodet.results.records.runs import Run
from locodet.results.tables.formats import Table
from locodet.scoring.coco import error_gains


def error_table(name: str, runs: list[tuple[str, Run]], data: Evaluated) -> Table:
    """A row for each of the titled ``runs``. Raises unless its boxes give its recorded AP50."""
    rows = []
    for title, run in runs:
        path = run.path.with_name(f"{PREDICTIONS}.bbox.json")
        boxes = read_predictions(path, data.truth, masks=False)
        if not {box["image_id"] for box in boxes} <= {*data.image_ids}:
            raise UserError(f"{path} has detections on images that were not scored.")
        ap50, gains = error_gains(data.truth, boxes, data.image_ids, data.max_detections)
        recorded = run.record["metrics"]["bbox_ap50"]
        if abs(ap50 - recorded) > 1e-4:
            raise UserError(f"{path} scores {ap50:.4f}, but {run.path} says {recorded:.4f}.")
        rows.append([title, f"{ap50:.1f}", *(f"{gain:.1f}" for gain in gains.values())])
    groups = [("", ["Box AP50"]), ("Gain without errors of this kind", list(gains))]
    return Table(name, ["Run"], groups, [("", rows)], [])
