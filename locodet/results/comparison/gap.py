"""``loco compare``: is the gap between two backbones real, or noise?"""

from collections.abc import Callable
from dataclasses import dataclass, replace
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
from locodet.results.records.runs import Run
from locodet.results.records.seeds import name_seeds
from locodet.results.statistics.baselines import contrasts
from locodet.results.statistics.bootstrap import (
    by_class,
    interval_over_images,
    resampling_weights,
    weighted_ap,
)
from locodet.results.statistics.intervals import combined, difference_over
from locodet.results.statistics.pairing import Pair, pair_runs, weights_of
from locodet.results.statistics.summaries import Summary
from locodet.results.tables.names import Names
from locodet.results.tables.table import load_summaries
from locodet.scoring.coco import coco_matches


@dataclass(frozen=True)
class _Resampled:
    """One side's AP, averaged over its runs."""

    by_class: np.ndarray  # (1 + resamples, classes), and NaN where no object is drawn
    has_objects: np.ndarray  # (images, classes)


def compare(
    a: StrPath,
    b: StrPath,
    *,
    resamples: int = 1000,
    seed: int = 0,
    data_root: StrPath | None = None,
) -> dict[str, Any]:
    """Box AP and any mask AP of ``a`` minus those of ``b``, with 95% intervals and a verdict.

    Each is a run's folder, or a folder of runs that differ only in their seeds, which may include
    the pretraining seed. ``seed`` is the bootstrap's. ``data_root`` names the data if they have
    moved since the runs.
    """
    if resamples < 100 or seed < 0:
        raise UserError("An interval needs at least 100 resamples, and a seed of 0 or more.")
    (first, remarks), (second, more) = _one_summary(a), _one_summary(b)
    pairs = _pairs(first, second)
    shares_a, shares_b = _shares(first, second, pairs)
    data = _common_data([run for run, _ in (*shares_a, *shares_b)], data_root)
    weights = resampling_weights(len(data.image_ids), resamples, seed)
    names = Names([first, second])

    iou_types = [m for m in first.condition.task.iou_types if m in second.condition.task.iou_types]
    metrics, files = {}, (len(shares_a) + len(shares_b)) * len(iou_types)
    with progress_bar("bootstrap", files, unit="file") as bar:
        for metric in iou_types:
            of_a, of_b = (
                _resample(shares, metric, data, weights, bar.update)
                for shares in (shares_a, shares_b)
            )
            gap = _over_images(of_a, of_b, list(data.truth.categories))
            gap.update(_over_seeds(gap, metric, pairs, first, second))
            metrics[metric] = {**gap, "verdict": verdict(gap)}
    return {
        "a": {"name": names.subject(first.subject), "runs": [str(x.path) for x, _ in shares_a]},
        "b": {"name": names.subject(second.subject), "runs": [str(y.path) for y, _ in shares_b]},
        "images": len(data.image_ids),
        "resamples": resamples,
        "metrics": metrics,
        "remarks": [*remarks, *more, *_remarks(first, second, pairs, names)],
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


def _pairs(a: Summary, b: Summary) -> list[Pair]:
    if len(a.runs) == len(b.runs) == 1:
        return [Pair(a.runs[0].seeds, b.runs[0].seeds)]
    pairs = pair_runs([run.seeds for run in a.runs], [run.seeds for run in b.runs])
    if not pairs:
        raise UserError(
            "The two folders have no split and seed in common, so nothing can be paired."
        )
    return pairs


def _shares(a: Summary, b: Summary, pairs: list[Pair]) -> list[list[tuple[Run, float]]]:
    """For each side, the runs that have a partner, with their weights in its mean."""
    weights, sides = weights_of(pairs), []
    for side, summary in enumerate((a, b)):
        totals = [
            (run, sum(weights[pair] for pair in pairs if pair[side] == run.seeds))
            for run in summary.runs
        ]
        sides.append([(run, total) for run, total in totals if total])
    return sides


def _remarks(a: Summary, b: Summary, pairs: list[Pair], names: Names) -> list[str]:
    remarks = []
    if any((x.split, x.run) != (y.split, y.run) for x, y in pairs):
        remarks.append("The two runs have different splits or seeds.")
    for side, (letter, summary) in enumerate((("A", a), ("B", b))):
        paired = {pair[side] for pair in pairs}
        for seeds in (run.seeds for run in summary.runs if run.seeds not in paired):
            name = name_seeds(seeds, summary.condition.task)
            remarks.append(f"Left out for want of a partner: {name} of {letter}.")
    if a.condition != b.condition:
        remarks.append(
            "The two differ in their protocol or training data, so the gap is not the backbones' "
            f"alone. A: {names.describe(a.condition)} B: {names.describe(b.condition)}"
        )
    else:
        remarks += names.data_warnings(a.condition)
    remarks += [f"A: {note}" for note in (*a.notes, *contrasts(a, b, "B"))]
    return remarks + [f"B: {note}" for note in b.notes]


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


def _resample(
    shares: list[tuple[Run, float]],
    metric: str,
    data: Evaluated,
    weights: np.ndarray,
    on_each_run: Callable[[], object],
) -> _Resampled:
    total = np.zeros((len(weights), len(data.truth.categories)))
    for run, share in shares:
        scored = _score_run(run, metric, data, weights)
        total += share * scored.by_class
        on_each_run()
    return _Resampled(total, scored.has_objects)


def _score_run(run: Run, metric: str, data: Evaluated, weights: np.ndarray) -> _Resampled:
    kind = run.condition.task.iou_types[metric]
    path = Path(run.path.parent, f"{PREDICTIONS}.{kind}.json")
    predictions = read_predictions(path, data.truth, masks=kind == "segm")
    if not {item["image_id"] for item in predictions} <= {*data.image_ids}:
        raise UserError(f"{path} has detections on images that the other runs were not scored on.")
    matches = coco_matches(data.truth, predictions, kind, data.image_ids, data.max_detections)
    scores = np.full((len(weights), len(data.truth.categories)), np.nan)
    has_objects = np.zeros((len(data.image_ids), len(data.truth.categories)), bool)
    for position, found in by_class(matches, len(data.image_ids)).items():
        scores[:, position] = weighted_ap(found, weights)
        has_objects[:, position] = found.objects > 0
    recorded, again = run.record["metrics"][metric], np.nanmean(scores[0])
    if abs(recorded - again) > 1e-6:
        raise UserError(f"{path} scores {again:.4f}, but {run.path} says {recorded:.4f}.")
    return _Resampled(scores, has_objects)


def _over_images(a: _Resampled, b: _Resampled, classes: list[str]) -> dict[str, Any]:
    def described(first: np.ndarray, second: np.ndarray, has_objects: Any) -> dict[str, Any]:
        values = {"a": float(first[0]), "b": float(second[0])}
        interval = interval_over_images((first - second)[1:], int(has_objects.sum()))
        return {**values, "difference": values["a"] - values["b"], "over_images": interval}

    drawn = ~np.isnan(a.by_class).all(1)  # a resample of few images can hold no object
    means = [np.nanmean(side.by_class[drawn], 1) for side in (a, b)]
    per_class = {
        name: described(a.by_class[:, index], b.by_class[:, index], a.has_objects[:, index])
        for index, name in enumerate(classes)
        if a.has_objects[:, index].any()
    }
    return {**described(means[0], means[1], a.has_objects.any(1)), "per_class": per_class}


def _over_seeds(
    gap: dict[str, Any], metric: str, pairs: list[Pair], a: Summary, b: Summary
) -> dict[str, Any]:
    """The intervals over seeds, and over seeds and images together, with what each covers."""
    keys = ("over_seeds", "over_seeds_covers", "over_both", "over_both_covers")
    found: dict[str, Any] = dict.fromkeys(keys)
    seeds, task = difference_over(pairs, a.values[metric], b.values[metric]), a.condition.task
    if seeds.interval and seeds.noise:
        found.update(over_seeds=list(seeds.interval), over_seeds_covers=seeds.noise.covered(task))
        if gap["over_images"]:
            found["over_both"] = combined(gap["difference"], gap["over_images"], seeds.interval)
            found["over_both_covers"] = seeds.noise.covered(task, with_images=True)
    return found
