"""Backbones in the order of their scores, each with its gap to the best and an interval."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from locodet.common.errors import UserError
from locodet.common.progress import progress_bar
from locodet.results.comparison.resampled import Detections, PixelCounts, scorer_for
from locodet.results.statistics.bootstrap import interval_over_images, resampling_weights
from locodet.results.statistics.intervals import combined, estimate
from locodet.results.statistics.simultaneous import half_width_over_seeds, widened_for_all_pairs
from locodet.results.statistics.summaries import Summary
from locodet.results.tables.names import Names
from locodet.results.tables.table import load_summaries

RESAMPLES = 1000


@dataclass(frozen=True)
class Scores:
    """What a ranking needs of one backbone."""

    repeats: list[float]  # its score under each seed or, if there are several splits, each split
    resampled: np.ndarray  # (RESAMPLES,): their mean, on each resample of the validation images
    shares: np.ndarray  # (images,): the weight of each image in the score


def rank_runs(runs: Mapping[str, Sequence[Path]]) -> dict[str, Any]:
    """Rank backbones, given each one's name and run folders. See docs/file-formats.md."""
    summaries = {name: summary_of(name, folders) for name, folders in runs.items()}
    scorer = scorer_for([run for summary in summaries.values() for run in summary.runs], None)
    with progress_bar("intervals", sum(map(len, runs.values())), unit="run") as bar:
        scores = {name: scores_of(own, scorer, bar.update) for name, own in summaries.items()}
    return ranking_of(summaries, scores)


def summary_of(name: str, folders: Sequence[Path]) -> Summary:
    summaries, _ = load_summaries(folders, None)
    if len(summaries) != 1 or len(summaries[0].runs) != len(folders):
        raise UserError(f"The runs of {name} are unfinished, or differ in more than their seeds.")
    return summaries[0]


def scores_of(
    summary: Summary, scorer: Detections | PixelCounts, on_each_run: Callable[[], object]
) -> Scores:
    metric = summary.condition.task.ranked_by
    weights = resampling_weights(scorer.images, RESAMPLES, seed=0)
    total = np.zeros(RESAMPLES)
    for run in summary.runs:
        scored = scorer.resample(run, metric, weights)
        total += scored.mean[1:]
        on_each_run()
    shares = (scored.labelled / np.maximum(scored.labelled.sum(0), 1)).sum(1)
    return Scores(repeats_of(summary), total / len(summary.runs), shares)


def repeats_of(summary: Summary) -> list[float]:
    """The scores that count as independent. The runs of one split do not."""
    values = summary.values[summary.condition.task.ranked_by]
    by_split = defaultdict(list)
    for seeds, value in values.items():
        by_split[seeds.split].append(value)
    if len(by_split) == 1:
        return list(values.values())
    return [estimate(own).mean for own in by_split.values()]


def gap_interval(a: Scores, b: Scores, backbones: int) -> list[float] | None:
    """The interval of ``a`` minus ``b`` over images and seeds, among this many backbones.

    There is none on too few images. With one run each, it covers the images alone.
    """
    gap = estimate(a.repeats).mean - estimate(b.repeats).mean
    over_images = interval_over_images(a.resampled - b.resampled, a.shares)
    if over_images is None:
        return None
    half = 0.0
    if min(len(a.repeats), len(b.repeats)) > 1:
        half = half_width_over_seeds(a.repeats, b.repeats, backbones)
    over_images = widened_for_all_pairs(gap, over_images, backbones)
    return combined(gap, over_images, [gap - half, gap + half])


def ranking_of(summaries: Mapping[str, Summary], scores: Mapping[str, Scores]) -> dict[str, Any]:
    first = next(iter(summaries.values()))
    seeds = [run.seeds[:2] for run in first.runs]  # of the split and of the run
    for name, summary in summaries.items():
        if summary.condition != first.condition or seeds != [r.seeds[:2] for r in summary.runs]:
            raise UserError(
                f"{name} had another protocol, other data or other seeds than the rest."
            )

    means = {name: estimate(own.repeats) for name, own in scores.items()}
    order = sorted(means, key=lambda name: -means[name].mean)
    best, rows = order[0], []
    for name in order:
        interval = None if name == best else gap_interval(scores[name], scores[best], len(order))
        rows.append(
            {
                "name": name,
                "mean": means[name].mean,
                "sd": means[name].sd,
                "gap": means[name].mean - means[best].mean,
                "interval": interval,
                "behind": interval is not None and interval[1] < 0,
                "parameters": summaries[name].parameters,
                "multiply_adds": summaries[name].multiply_adds,
                "notes": summaries[name].notes,
            }
        )
    names = Names(list(summaries.values()))
    protocol = names.describe(first.condition)
    if len({summary.neck for summary in summaries.values()}) > 1:
        protocol += " The necks differ too: a plain ViT has a simple pyramid in place of the FPN."
    return {
        "benchmark": names.condition(first.condition),
        "protocol": protocol,
        "metric": first.condition.task.ranked_by,
        "repeats": len(scores[best].repeats),
        "repeated_over": "splits" if len({split for split, _ in seeds}) > 1 else "seeds",
        "images": len(scores[best].shares),
        "backbones": rows,
    }
