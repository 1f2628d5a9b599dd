"""``loco compare``: is the gap between two backbones real, or noise?"""

from pathlib import Path
from typing import Any

import numpy as np

from locodet.common.errors import UserError, first_few
from locodet.common.files import StrPath
from locodet.common.progress import progress_bar
from locodet.data.predictions import read_predictions
from locodet.results.comparison.verdict import verdict
from locodet.results.records.evaluated import PREDICTIONS, Evaluated, read_evaluated
from locodet.results.records.runs import PROBE, Run, name_seeds
from locodet.results.statistics.bootstrap import by_class, resampling_weights, weighted_ap
from locodet.results.statistics.intervals import independent_units, paired_difference
from locodet.results.statistics.summaries import Cell, coverage
from locodet.results.tables.names import Names
from locodet.results.tables.table import load_cells
from locodet.scoring.coco import coco_matches

_IOU_TYPES = {"bbox_ap": "bbox", "mask_ap": "segm"}


def compare(
    a: StrPath,
    b: StrPath,
    *,
    resamples: int = 1000,
    seed: int = 0,
    data_root: StrPath | None = None,
) -> dict[str, Any]:
    """Box and mask AP of ``a`` minus those of ``b``, with 95% intervals and a verdict in words.

    Each is a run's folder, or a folder of runs that differ only in their seeds. ``seed`` is the
    bootstrap's. ``data_root`` names the data if they have moved since the runs.
    """
    if resamples < 100 or seed < 0:
        raise UserError("An interval needs at least 100 resamples, and a seed of 0 or more.")
    (first, remarks), (second, more) = _one_cell(a), _one_cell(b)
    pairs, unpaired = _pairs(first, second)
    data = _common_data([run for pair in pairs for run in pair], data_root)
    weights = resampling_weights(len(data.image_ids), resamples, seed)
    names, remarks = Names([first, second]), [*remarks, *more, *unpaired]
    if first.condition != second.condition:
        remarks.append(
            "The two differ in their protocol or training data, so the gap is not the backbones' "
            f"alone. A: {names.describe(first.condition)} B: {names.describe(second.condition)}"
        )
    for side, cell in (("A", first), ("B", second)):
        remarks += [f"{side}: {note}" for note in cell.notes]

    metrics = {}
    with progress_bar("bootstrap", 4 * len(pairs), unit="file") as bar:
        for metric in _IOU_TYPES:
            sides = []
            for runs in zip(*pairs, strict=True):
                scores = {}
                for lead, run in zip((pair[0] for pair in pairs), runs, strict=True):
                    scores[lead.seeds] = _class_aps(run, metric, data, weights)
                    bar.update()
                _, units = independent_units(list(scores))
                sides.append(np.mean([np.mean([scores[s] for s in u], 0) for u in units], 0))
            metrics[metric] = _gap(metric, pairs, sides[0], sides[1], list(data.truth.categories))
    return {
        "a": {"name": names.subject(first.subject), "runs": [str(x.path) for x, _ in pairs]},
        "b": {"name": names.subject(second.subject), "runs": [str(y.path) for _, y in pairs]},
        "images": len(data.image_ids),
        "resamples": resamples,
        "metrics": metrics,
        "remarks": remarks,
    }


def _one_cell(place: StrPath) -> tuple[Cell, list[str]]:
    cells, remarks = load_cells(place, None)
    if len(cells) > 1:
        raise UserError(
            f"{place} holds runs of {len(cells)} backbones or protocols: "
            f"{first_few([cell.runs[0].path.parent for cell in cells])}. Name a folder with one."
        )
    if cells[0].condition.protocol == PROBE:
        raise UserError(f"{place} holds probe records. Compare those with `loco table --baseline`.")
    return cells[0], remarks


def _pairs(a: Cell, b: Cell) -> tuple[list[tuple[Run, Run]], list[str]]:
    partners = {run.seeds: run for run in b.runs}
    pairs = [(run, partners[run.seeds]) for run in a.runs if run.seeds in partners]
    if not pairs and len(a.runs) == len(b.runs) == 1:
        return [(a.runs[0], b.runs[0])], ["The two runs have different splits or seeds."]
    if not pairs:
        raise UserError(
            "The two folders have no split and seed in common, so nothing can be paired."
        )
    shared = {run.seeds for run, _ in pairs}
    return pairs, [
        f"Left out for want of a partner: {name_seeds(run.seeds, run.condition)} of {side}."
        for side, cell in (("A", a), ("B", b))
        for run in cell.runs
        if run.seeds not in shared
    ]


def _common_data(runs: list[Run], data_root: StrPath | None) -> Evaluated:
    def identity(run: Run) -> tuple[str, int]:
        count = run.record["training"].get("images_evaluated")
        return dict(run.condition.hashes)["validation data"], count

    for run in runs:
        if identity(run) != identity(runs[0]):
            raise UserError(f"{runs[0].path} and {run.path} were scored on different images.")
    return read_evaluated(runs[0].path.parent, runs[0].record, data_root)


def _class_aps(run: Run, metric: str, data: Evaluated, weights: np.ndarray) -> np.ndarray:
    """(1 + resamples, classes), with NaN for a class without objects."""
    kind = _IOU_TYPES[metric]
    path = Path(run.path.parent, f"{PREDICTIONS}.{kind}.json")
    predictions = read_predictions(path, data.truth, masks=kind == "segm")
    if not {item["image_id"] for item in predictions} <= {*data.image_ids}:
        raise UserError(f"{path} has detections on images that the other runs were not scored on.")
    matches = coco_matches(data.truth, predictions, kind, data.image_ids)
    scores = np.full((len(weights), len(data.truth.categories)), np.nan)
    for position, found in by_class(matches, len(data.image_ids)).items():
        scores[:, position] = weighted_ap(found, weights)
    recorded, again = run.record["metrics"][metric], np.nanmean(scores[0])
    if abs(recorded - again) > 1e-6:
        raise UserError(f"{path} scores {again:.4f}, but {run.path} says {recorded:.4f}.")
    return scores


def _gap(
    metric: str, pairs: list[tuple[Run, Run]], a: np.ndarray, b: np.ndarray, classes: list[str]
) -> dict[str, Any]:
    def summary(first: np.ndarray, second: np.ndarray) -> dict[str, Any]:
        interval = np.nanpercentile((first - second)[1:], [2.5, 97.5]).tolist()
        values = {"a": float(first[0]), "b": float(second[0])}
        return {**values, "difference": values["a"] - values["b"], "over_images": interval}

    drawn = ~np.isnan(a).all(1)  # a resample of few images can hold no object
    gap = summary(np.nanmean(a[drawn], 1), np.nanmean(b[drawn], 1))
    over_seeds = paired_difference(
        *({pair[0].seeds: pair[i].record["metrics"][metric] for pair in pairs} for i in (0, 1))
    )
    gap.update(over_seeds=None, over_seeds_covers=None)
    if over_seeds and over_seeds.interval:
        covered = coverage(over_seeds, pairs[0][0].condition)
        gap.update(over_seeds=list(over_seeds.interval), over_seeds_covers=covered)
    per_class = {
        name: summary(a[:, index], b[:, index])
        for index, name in enumerate(classes)
        if not np.isnan(a[0, index])
    }
    return {**gap, "verdict": verdict(gap), "per_class": per_class}
