"""``loco compare``: is the gap between two backbones real, or noise?"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from locodet.common.errors import UserError, first_few
from locodet.common.files import StrPath
from locodet.common.progress import progress_bar
from locodet.data.predictions import read_predictions
from locodet.data.reading import Reading
from locodet.results.comparison.verdict import verdict
from locodet.results.records.evaluated import PREDICTIONS, Evaluated, read_evaluated
from locodet.results.records.runs import Run, Seeds, name_seeds
from locodet.results.statistics.bootstrap import by_class, resampling_weights, weighted_ap
from locodet.results.statistics.intervals import independent_units, paired_difference
from locodet.results.statistics.summaries import Summary, coverage
from locodet.results.tables.names import Names
from locodet.results.tables.table import load_summaries
from locodet.scoring.coco import coco_matches


def compare(
    a: StrPath,
    b: StrPath,
    *,
    resamples: int = 1000,
    seed: int = 0,
    data_root: StrPath | None = None,
) -> dict[str, Any]:
    """Box AP and any mask AP of ``a`` minus those of ``b``, with 95% intervals and a verdict.

    Each is a run's folder, or a folder of runs that differ only in their seeds. ``seed`` is the
    bootstrap's. ``data_root`` names the data if they have moved since the runs.
    """
    if resamples < 100 or seed < 0:
        raise UserError("An interval needs at least 100 resamples, and a seed of 0 or more.")
    (first, remarks), (second, more) = _one_summary(a), _one_summary(b)
    pairs, unpaired = _pairs(first, second)
    data = _common_data([run for pair in pairs for run in pair], data_root)
    weights = resampling_weights(len(data.image_ids), resamples, seed)
    names, remarks = Names([first, second]), [*remarks, *more, *unpaired]
    if first.condition != second.condition:
        remarks.append(
            "The two differ in their protocol or training data, so the gap is not the backbones' "
            f"alone. A: {names.describe(first.condition)} B: {names.describe(second.condition)}"
        )
    for side, summary in (("A", first), ("B", second)):
        remarks += [f"{side}: {note}" for note in summary.notes]

    iou_types = [m for m in first.condition.task.iou_types if m in second.condition.task.iou_types]
    metrics = {}
    with progress_bar("bootstrap", 2 * len(pairs) * len(iou_types), unit="file") as bar:
        for metric in iou_types:
            of_a, of_b = {}, {}
            for run_a, run_b in pairs:
                of_a[run_a.seeds] = _class_aps(run_a, metric, data, weights)
                of_b[run_a.seeds] = _class_aps(run_b, metric, data, weights)
                bar.update(2)
            metrics[metric] = _gap(
                metric,
                pairs,
                _mean_over_runs(of_a),
                _mean_over_runs(of_b),
                list(data.truth.categories),
            )
    return {
        "a": {"name": names.subject(first.subject), "runs": [str(x.path) for x, _ in pairs]},
        "b": {"name": names.subject(second.subject), "runs": [str(y.path) for _, y in pairs]},
        "images": len(data.image_ids),
        "resamples": resamples,
        "metrics": metrics,
        "remarks": remarks,
    }


def _one_summary(place: StrPath) -> tuple[Summary, list[str]]:
    summaries, remarks = load_summaries(place, None)
    if len(summaries) > 1:
        folders = [summary.runs[0].path.parent for summary in summaries]
        raise UserError(
            f"{place} holds runs of {len(summaries)} backbones or protocols: "
            f"{first_few(folders)}. Name a folder with one."
        )
    if not summaries[0].condition.task.iou_types:  # no predictions to resample
        raise UserError(f"{place} holds probe records. Compare those with `loco table --baseline`.")
    return summaries[0], remarks


def _pairs(a: Summary, b: Summary) -> tuple[list[tuple[Run, Run]], list[str]]:
    """Pair the runs by their seeds. Also returns a remark on each that has no partner."""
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
        for side, summary in (("A", a), ("B", b))
        for run in summary.runs
        if run.seeds not in shared
    ]


def _common_data(runs: list[Run], data_root: StrPath | None) -> Evaluated:
    def identity(run: Run) -> tuple[str, int]:
        count = run.record["training"].get("images_evaluated")
        return dict(run.condition.hashes)["validation data"], count

    def rules(run: Run) -> tuple[Reading, int | None]:
        settings = run.record.get("settings", {})
        reading = replace(Reading.of_settings(settings), pixel_range=None)
        return reading, settings.get("val_evaluator.max_detections")

    for run in runs:
        if identity(run) != identity(runs[0]):
            raise UserError(f"{runs[0].path} and {run.path} were scored on different images.")
        if rules(run) != rules(runs[0]):
            raise UserError(
                f"{runs[0].path} and {run.path} read their annotations differently, or had "
                "different limits of detections."
            )
    return read_evaluated(runs[0].path.parent, runs[0].record, data_root)


def _class_aps(run: Run, metric: str, data: Evaluated, weights: np.ndarray) -> np.ndarray:
    """Each class's AP on each resample: (1 + resamples, classes), and NaN without objects."""
    kind = run.condition.task.iou_types[metric]
    path = Path(run.path.parent, f"{PREDICTIONS}.{kind}.json")
    predictions = read_predictions(path, data.truth, masks=kind == "segm")
    if not {item["image_id"] for item in predictions} <= {*data.image_ids}:
        raise UserError(f"{path} has detections on images that the other runs were not scored on.")
    matches = coco_matches(data.truth, predictions, kind, data.image_ids, data.max_detections)
    scores = np.full((len(weights), len(data.truth.categories)), np.nan)
    for position, found in by_class(matches, len(data.image_ids)).items():
        scores[:, position] = weighted_ap(found, weights)
    recorded, again = run.record["metrics"][metric], np.nanmean(scores[0])
    if abs(recorded - again) > 1e-6:
        raise UserError(f"{path} scores {again:.4f}, but {run.path} says {recorded:.4f}.")
    return scores


def _mean_over_runs(scores: dict[Seeds, np.ndarray]) -> np.ndarray:
    """Average so that each split has the same weight, however many runs it has."""
    _, units = independent_units(list(scores))
    return np.mean([np.mean([scores[seeds] for seeds in unit], 0) for unit in units], 0)


def _gap(
    metric: str, pairs: list[tuple[Run, Run]], a: np.ndarray, b: np.ndarray, classes: list[str]
) -> dict[str, Any]:
    def described(first: np.ndarray, second: np.ndarray) -> dict[str, Any]:
        interval = np.nanpercentile((first - second)[1:], [2.5, 97.5]).tolist()
        values = {"a": float(first[0]), "b": float(second[0])}
        return {**values, "difference": values["a"] - values["b"], "over_images": interval}

    drawn = ~np.isnan(a).all(1)  # a resample of few images can hold no object
    gap = described(np.nanmean(a[drawn], 1), np.nanmean(b[drawn], 1))
    over_seeds = paired_difference(
        {first.seeds: first.record["metrics"][metric] for first, _ in pairs},
        {first.seeds: second.record["metrics"][metric] for first, second in pairs},
    )
    gap.update(over_seeds=None, over_seeds_covers=None)
    if over_seeds and over_seeds.interval:
        covered = coverage(over_seeds, pairs[0][0].condition)
        gap.update(over_seeds=list(over_seeds.interval), over_seeds_covers=covered)
    per_class = {
        name: described(a[:, index], b[:, index])
        for index, name in enumerate(classes)
        if not np.isnan(a[0, index])
    }
    return {**gap, "verdict": verdict(gap), "per_class": per_class}
