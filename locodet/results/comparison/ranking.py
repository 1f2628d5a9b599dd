"""Backbones in the order of their scores, each with its gap to the best and an interval."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from locodet.common.errors import UserError
from locodet.common.progress import progress_bar
from locodet.results.records.predictions import Predictions, open_predictions
from locodet.results.records.runs import Run
from locodet.results.records.tasks import metric_named
from locodet.results.statistics.bootstrap import (
    FEWEST_IMAGES,
    interval_over_images,
    resampling_weights,
)
from locodet.results.statistics.intervals import (
    Difference,
    combined,
    estimate,
    half_width_over_seeds,
    widened_for_all_pairs,
)
from locodet.results.statistics.summaries import Summary, notes_on, summarise
from locodet.results.tables.formats import Table, markdown
from locodet.results.tables.layout import show_difference
from locodet.results.tables.names import Names

RESAMPLES = 1000


@dataclass(frozen=True)
class BackboneScores:
    """What a ranking needs of one backbone."""

    repeats: list[float]  # its score under each seed or, if there are several splits, each split
    resampled: np.ndarray  # (RESAMPLES,): their mean, on each resample of the validation images
    shares: np.ndarray  # (images,): the weight of each image in the score


@dataclass(frozen=True)
class RankedBackbone:
    name: str
    mean: float
    sd: float | None
    gap: float  # its score minus the best one's
    interval: list[float] | None  # of the gap
    behind: bool  # whether the whole interval is on the worse side of zero
    parameters: int | None
    multiply_adds: int | None
    notes: list[str]


@dataclass(frozen=True)
class Ranking:
    """docs/file-formats.md describes the fields."""

    benchmark: str
    protocol: str
    metric: str
    repeats: int
    repeated_over: str
    images: int
    backbones: list[RankedBackbone]  # the best first
    without_network: dict[str, float] | None = None  # the scores of baselines, by their labels
    choices: list[str] | None = None  # what the protocol fitted to the training labels


def rank_runs(runs: Mapping[str, list[Run]]) -> Ranking:
    """Rank backbones, given each one's name and runs."""
    summaries = {name: summary_of(name, own) for name, own in runs.items()}
    every_run = [run for own in runs.values() for run in own]
    predictions = open_predictions(every_run, None)
    with progress_bar("intervals", len(every_run), unit="run") as bar:
        scores = {name: scores_of(own, predictions, bar.update) for name, own in summaries.items()}
    return ranking_of(summaries, scores)


def summary_of(name: str, runs: list[Run]) -> Summary:
    summaries = summarise(runs)
    if len(summaries) != 1:
        raise UserError(f"The runs of {name} are unfinished, or differ in more than their seeds.")
    return summaries[0]


def scores_of(
    summary: Summary, predictions: Predictions, on_each_run: Callable[[], object]
) -> BackboneScores:
    metric = summary.condition.task.ranked_by
    weights = resampling_weights(predictions.images, RESAMPLES, seed=0)
    total = np.zeros(RESAMPLES)
    for run in summary.runs:
        scored = predictions.resample(run, metric, weights)
        total += scored.mean[1:]
        on_each_run()
    return BackboneScores(repeats_of(summary), total / len(summary.runs), scored.shares)


def repeats_of(summary: Summary) -> list[float]:
    """The scores that count as independent. The runs of one split do not."""
    values = summary.values[summary.condition.task.ranked_by]
    by_split = defaultdict(list)
    for seeds, value in values.items():
        by_split[seeds.split].append(value)
    if len(by_split) == 1:
        return list(values.values())
    return [estimate(own).mean for own in by_split.values()]


def gap_interval(a: BackboneScores, b: BackboneScores, backbones: int) -> list[float] | None:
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


def ranking_of(summaries: Mapping[str, Summary], scores: Mapping[str, BackboneScores]) -> Ranking:
    first = next(iter(summaries.values()))
    seeds = [run.seeds[:2] for run in first.runs]  # of the split and of the run
    for name, summary in summaries.items():
        if summary.condition != first.condition or seeds != [r.seeds[:2] for r in summary.runs]:
            raise UserError(
                f"{name} had another protocol, other data or other seeds than the rest."
            )

    task = first.condition.task
    metric = metric_named(task.ranked_by)
    means = {name: estimate(own.repeats) for name, own in scores.items()}
    order = sorted(means, key=lambda name: -metric.merit(means[name].mean))
    best, rows = order[0], []
    for name in order:
        interval = None if name == best else gap_interval(scores[name], scores[best], len(order))
        row = RankedBackbone(
            name=name,
            mean=means[name].mean,
            sd=means[name].sd,
            gap=means[name].mean - means[best].mean,
            interval=interval,
            behind=interval is not None and all(metric.merit(end) < 0 for end in interval),
            parameters=summaries[name].parameters,
            multiply_adds=summaries[name].multiply_adds,
            notes=notes_on(summaries[name], [metric.key]),
        )
        rows.append(row)
    names = Names(list(summaries.values()))
    protocol = names.describe(first.condition)
    if len({summary.neck for summary in summaries.values()}) > 1:
        protocol += f" {task.other_necks}"
    return Ranking(
        benchmark=names.condition(first.condition),
        protocol=protocol,
        metric=metric.key,
        repeats=len(scores[best].repeats),
        repeated_over="splits" if len({split for split, _ in seeds}) > 1 else "seeds",
        images=len(scores[best].shares),
        backbones=rows,
        without_network=first.without_network or None,
        choices=first.runs[0].record.choices,
    )


def describe_rankings(rankings: Sequence[Ranking]) -> str:
    return markdown([ranking_table(ranking) for ranking in rankings], [])


def describe_provisional(runs: Mapping[str, list[Run]], planned: int) -> str:
    """The mean scores so far, of ``planned`` runs for each backbone. It gives no verdicts."""
    summaries = {name: summary_of(name, own) for name, own in runs.items()}
    first = next(iter(summaries.values()))
    metric = metric_named(first.condition.task.ranked_by)
    means = {name: estimate(repeats_of(summary)).mean for name, summary in summaries.items()}
    order = sorted(means, key=lambda name: -metric.merit(means[name]))
    rows = [[name, f"{means[name]:.1f}"] for name in order]
    title = f"Provisional scores on {Names([*summaries.values()]).condition(first.condition)}"
    note = f"After {len(first.runs)} of each backbone's {planned} runs. The order may still change."
    return markdown([Table(title, ["Backbone"], [("", [metric.label])], [("", rows)], [note])], [])


def ranking_table(ranking: Ranking) -> Table:
    metric, rows = metric_named(ranking.metric), []
    for place, row in enumerate(ranking.backbones):
        score = f"{row.mean:.1f}" if row.sd is None else f"{row.mean:.1f} ± {row.sd:.1f}"
        if place == 0:
            rows.append([row.name, score, "-", "best"])
        else:
            gap = Difference(row.gap, (row.interval[0], row.interval[1]) if row.interval else None)
            verdict = "behind" if row.behind else "cannot tell"
            rows.append([row.name, score, show_difference(gap, 1), verdict])
    notes = [" ".join([ranking.protocol, *(ranking.choices or ())]), _how_to_read(ranking)]
    best = ranking.backbones[0].mean
    for name, figure in (ranking.without_network or {}).items():
        rows.append([name, f"{figure:.1f}", f"{figure - best:+.1f}", "no network"])
        if metric.merit(figure - best) >= 0:
            notes.append(f"Warning: no backbone beats {name.lower()}, so these labels test little.")
    if not metric.higher_is_better:
        notes.append(f"{metric.label}: lower is better.")
    if metric.floor is not None and metric.merit(best - metric.floor) < 0:
        limit = f"below {metric.floor:g} of {metric.bounds[1]:g}"
        if not metric.higher_is_better:
            limit = f"above {metric.floor:g}"
        notes.append(
            f"Warning: every score is {limit}, so the order says little about the backbones. "
            "Check the labels, or train on more images or with a longer protocol."
        )
    for row in ranking.backbones:
        if row.notes:
            notes.append(f"{row.name}: {' '.join(row.notes)}")
    columns = [("", [metric.label, "Gap to the best", "Verdict"])]
    return Table(f"Ranking on {ranking.benchmark}", ["Backbone"], columns, [("", rows)], notes)


def _how_to_read(ranking: Ranking) -> str:
    others, repeated = ranking.backbones[1:], ranking.repeated_over
    images = f"the choice of the {ranking.images} validation images"
    if ranking.repeats > 1:
        sentences = [
            f"Scores are the mean ± the standard deviation over {ranking.repeats} {repeated}."
        ]
        covered = f"the {repeated} and {images}, but not pretraining"
    else:
        sentences = ["With one seed, a verdict is on these runs alone: another may reverse it."]
        covered = f"{images} alone"
    if any(row.interval for row in others):
        sentences.append(f"Brackets hold 95% intervals, which cover {covered}.")
        if len(others) > 1:
            pairs = len(others) * (len(others) + 1) // 2
            sentences.append(f"They allow for all {pairs} comparisons.")
    if not all(row.interval for row in others):
        sentences.append(
            f"A gap has no interval if fewer than {FEWEST_IMAGES} validation images have labels, "
            "or if it is the same on all of them."
        )
    if not all(row.behind for row in others):
        sentences.append(
            '"Cannot tell" does not mean equal: more seeds or validation images may show a gap.'
        )
    return " ".join(sentences)
