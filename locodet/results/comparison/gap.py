"""``loco compare``: is the gap between two backbones real, or noise?"""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from locodet.common.errors import UserError, first_few
from locodet.common.files import StrPath
from locodet.common.progress import progress_bar
from locodet.results.comparison.verdict import Comparison, Gap, MetricGap, Side, verdict
from locodet.results.records.predictions import Predictions, Resampled, open_predictions
from locodet.results.records.runs import Run, name_seeds
from locodet.results.records.tasks import metric_named
from locodet.results.statistics.baselines import contrasts
from locodet.results.statistics.bootstrap import (
    interval_over_images,
    resampling_weights,
)
from locodet.results.statistics.intervals import combined, difference_over
from locodet.results.statistics.pairing import Pair, pair_runs, weights_of
from locodet.results.statistics.summaries import Summary
from locodet.results.tables.names import Names
from locodet.results.tables.table import load_summaries


def compare(
    a: StrPath,
    b: StrPath,
    *,
    resamples: int = 1000,
    seed: int = 0,
    data_root: StrPath | None = None,
) -> dict[str, Any]:
    """The scores of ``a`` minus those of ``b``, with 95% intervals and a verdict.

    Each is a run's folder, or a folder of runs that differ only in their seeds, which may include
    the pretraining seed. ``seed`` is the bootstrap's. ``data_root`` names the data if they have
    moved since the runs.
    """
    if resamples < 100 or seed < 0:
        raise UserError("An interval needs at least 100 resamples, and a seed of 0 or more.")
    (first, remarks), (second, more) = _one_summary(a), _one_summary(b)
    common = [m for m in first.condition.task.resampled if m in second.condition.task.resampled]
    if not common:
        tasks = f"{first.condition.task.name} and {second.condition.task.name}"
        raise UserError(f"{a} and {b} have no metric in common. Their tasks are {tasks}.")
    pairs = _pairs(first, second)
    shares_a, shares_b = _shares(first, second, pairs)
    predictions = open_predictions([run for run, _ in (*shares_a, *shares_b)], data_root)
    weights = resampling_weights(predictions.images, resamples, seed)
    names = Names([first, second])

    metrics, files = {}, (len(shares_a) + len(shares_b)) * len(common)
    with progress_bar("bootstrap", files, unit="file") as bar:
        for metric in common:
            of_a = _resample(shares_a, metric, predictions, weights, bar.update)
            of_b = _resample(shares_b, metric, predictions, weights, bar.update)
            gap = _over_images(of_a, of_b, predictions.classes)
            gap = _with_seeds(gap, metric, pairs, first, second)
            metrics[metric] = replace(gap, verdict=verdict(gap, metric_named(metric)))
    comparison = Comparison(
        Side(names.subject(first.subject), [str(run.path) for run, _ in shares_a]),
        Side(names.subject(second.subject), [str(run.path) for run, _ in shares_b]),
        predictions.images,
        resamples,
        metrics,
        [*remarks, *more, *_remarks(first, second, pairs, names)],
    )
    return asdict(comparison)


def _one_summary(place: StrPath) -> tuple[Summary, list[str]]:
    summaries, remarks = load_summaries(place, None)
    if len(summaries) > 1:
        folders = [summary.runs[0].folder for summary in summaries]
        raise UserError(
            f"{place} holds runs of {len(summaries)} backbones or protocols: "
            f"{first_few(folders)}. Name a folder with one."
        )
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


def _resample(
    shares: list[tuple[Run, float]],
    metric: str,
    predictions: Predictions,
    weights: np.ndarray,
    on_each_run: Callable[[], object],
) -> Resampled:
    """One side's scores, averaged over its runs."""
    mean, by_class = np.zeros(len(weights)), np.zeros((len(weights), len(predictions.classes)))
    for run, share in shares:
        scored = predictions.resample(run, metric, weights)
        mean += share * scored.mean
        by_class += share * scored.by_class
        on_each_run()
    return replace(scored, mean=mean, by_class=by_class)


def _over_images(a: Resampled, b: Resampled, classes: list[str]) -> MetricGap:
    def gap_of(first: np.ndarray, second: np.ndarray, shares: np.ndarray) -> Gap:
        interval = interval_over_images((first - second)[1:], shares)
        return Gap(float(first[0]), float(second[0]), float(first[0] - second[0]), interval)

    shares = a.labelled / np.maximum(a.labelled.sum(0), 1)  # each image's, of each class
    per_class = {
        name: gap_of(a.by_class[:, index], b.by_class[:, index], shares[:, index])
        for index, name in enumerate(classes)
        if shares[:, index].any()
    }
    return MetricGap(**vars(gap_of(a.mean, b.mean, a.shares)), per_class=per_class)


def _with_seeds(
    gap: MetricGap, metric: str, pairs: list[Pair], a: Summary, b: Summary
) -> MetricGap:
    """Add the intervals over seeds, and over seeds and images together, if there are any."""
    seeds, task = difference_over(pairs, a.values[metric], b.values[metric]), a.condition.task
    if not seeds.interval or not seeds.noise:
        return gap
    gap = replace(gap, over_seeds=list(seeds.interval), over_seeds_covers=seeds.noise.covered(task))
    if not gap.over_images:
        return gap
    return replace(
        gap,
        over_both=combined(gap.difference, gap.over_images, seeds.interval),
        over_both_covers=seeds.noise.covered(task, with_images=True),
    )
