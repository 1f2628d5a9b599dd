"""``loco compare``: is the gap between two backbones real, or noise?"""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from locodet.common.errors import UserError, first_few
from locodet.common.files import StrPath
from locodet.common.progress import progress_bar
from locodet.data.groups.finding import FEWEST_GROUPS, sharing_a_group
from locodet.results.comparison.validation_groups import validation_groups
from locodet.results.records.predictions import Predictions, Resampled, open_predictions
from locodet.results.records.runs import Run, name_seeds
from locodet.results.records.tasks import Metric, all_tasks, metric_named
from locodet.results.statistics.baselines import contrasts
from locodet.results.statistics.bootstrap import ImageGroups, interval_over_images
from locodet.results.statistics.intervals import (
    INDEPENDENT_SEEDS,
    Difference,
    Pair,
    combined,
    difference_over,
    pair_runs,
    weights_of,
)
from locodet.results.statistics.summaries import Summary
from locodet.results.tables.formats import Table, markdown
from locodet.results.tables.layout import show_difference
from locodet.results.tables.names import Names, metric_name
from locodet.results.tables.table import load_summaries


@dataclass(frozen=True)
class Gap:
    a: float
    b: float
    difference: float
    over_images: list[float] | None  # the ends of its interval


@dataclass(frozen=True)
class MetricGap(Gap):
    per_class: dict[str, Gap] = field(default_factory=dict)
    over_seeds: list[float] | None = None
    over_seeds_covers: str | None = None
    over_both: list[float] | None = None
    over_both_covers: str | None = None
    verdict: str = ""


@dataclass(frozen=True)
class Side:
    name: str
    runs: list[str]


@dataclass(frozen=True)
class Comparison:
    a: Side
    b: Side
    images: int
    resamples: int
    metrics: dict[str, MetricGap]
    remarks: list[str]
    groups: int
    independent: str  # what the interval over images takes to be so
    unlabelled: list[str]  # the classes that are left out


def verdict(gap: MetricGap, metric: Metric, too_few: str | None = None) -> str:
    """Say whether a gap is real. It must stand out from the sum of both sources of noise."""
    if too_few:
        return f"The gap cannot be told from zero: {too_few}."
    intervals = {"validation images": gap.over_images, "seeds": gap.over_seeds}
    within = [name for name, ends in intervals.items() if _holds_zero(ends)]
    if not within and _holds_zero(gap.over_both):
        within = ["validation images and the seeds together"]
    if within:
        sources = " and of the ".join(within)
        return f"The gap cannot be told from zero: it lies within the noise of the {sources}."
    if not gap.over_images:
        return "The gap cannot be told from zero: every resample of the images gives the same."
    ahead = "A" if metric.merit(gap.difference) > 0 else "B"
    if gap.over_both:
        return f"The gap can be told from zero: {ahead} is ahead, over both images and seeds."
    return (
        f"For these two runs the gap can be told from zero, and {ahead} is ahead. One seed "
        "cannot show whether that would hold if they were trained again."
    )


def _holds_zero(interval: list[float] | None) -> bool:
    return interval is not None and interval[0] <= 0 <= interval[1]


def describe_comparison(result: Comparison) -> str:
    """Write the ``result`` of ``compare`` as Markdown."""

    def shown(gap: Gap, ends: list[float] | None) -> str:
        return show_difference(Difference(gap.difference, (ends[0], ends[1]) if ends else None), 2)

    def figures(gap: Gap) -> list[str]:
        return [f"{gap.a:.2f}", f"{gap.b:.2f}", shown(gap, gap.over_images)]

    former = {key for task in all_tasks() for key in task.former_keys}
    gaps = {metric_name(key): gap for key, gap in result.metrics.items() if key not in former}
    notes = [
        *(f"{name}: {gap.verdict}" for name, gap in gaps.items()),
        _what_intervals_cover(result),
        *result.remarks,
    ]
    headings = ["A", "B", "A - B, over images"]
    a, b = result.a, result.b
    totals = []
    for name, gap in gaps.items():
        wider = [shown(gap, ends) if ends else "-" for ends in (gap.over_seeds, gap.over_both)]
        totals.append([name, *figures(gap), *wider])
    overall = Table(
        f"A: {a.name}. B: {b.name}. Runs: {len(a.runs)} and {len(b.runs)}",
        ["Metric"],
        [("", [*headings, "A - B, over seeds", "A - B, over both"])],
        [("", totals)],
        notes,
    )
    by_metric = [gap.per_class for gap in gaps.values()]
    classes = sorted(by_metric[0], key=lambda name: -by_metric[0][name].difference)
    rows = [
        [name, *(text for each in by_metric for text in figures(each[name]))] for name in classes
    ]
    caution = (
        "Each interval stands alone: with no real gap, about one in twenty would leave out zero. "
        f"A class in fewer than {FEWEST_GROUPS} independent images or groups has none."
    )
    if result.unlabelled:
        caution += f" Left out, for want of validation labels: {first_few(result.unlabelled, 10)}."
    breakdown = Table(
        "By class", ["Class"], [(name, headings) for name in gaps], [("", rows)], [caution]
    )
    return markdown([overall, breakdown] if rows else [overall], [])


def _what_intervals_cover(result: Comparison) -> str:
    sentences = [
        f"Brackets hold 95% intervals. The one over images is from {result.resamples} paired "
        f"resamples of the {result.images} validation images, and covers the choice of those "
        "images alone.",
        result.independent,
    ]
    for name in ("seeds", "both"):
        covered = [getattr(gap, f"over_{name}_covers") for gap in result.metrics.values()]
        if any(covered):
            sentences.append(f"The one over {name} covers {next(filter(None, covered))}.")
        elif name == "seeds":
            sentences.append("One seed, or the same gap in all, gives no interval over seeds.")
    if any(gap.over_seeds for gap in result.metrics.values()):
        sentences.append(INDEPENDENT_SEEDS)
        if max(len(result.a.runs), len(result.b.runs)) == 2:
            sentences.append("A third seed would narrow these two intervals.")
    return " ".join(sentences)


def compare(
    a: StrPath,
    b: StrPath,
    *,
    resamples: int = 1000,
    seed: int = 0,
    data_root: StrPath | None = None,
    groups: StrPath | None = None,
) -> dict[str, Any]:
    """The scores of ``a`` minus those of ``b``, with 95% intervals and a verdict.

    Each is a run's folder, or a folder of runs that differ only in their seeds, which may include
    the pretraining seed. ``seed`` is the bootstrap's. ``data_root`` names the data if they have
    moved since the runs. ``groups`` states which images belong together, as in ``check_data``.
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
    found = validation_groups(first.runs[0], predictions, groups)
    weights = found.weights(resamples, seed)
    names = Names([first, second])

    metrics, files = {}, (len(shares_a) + len(shares_b)) * len(common)
    with progress_bar("bootstrap", files, unit="file") as bar:
        for metric in common:
            of_a = _resample(shares_a, metric, predictions, weights, bar.update)
            of_b = _resample(shares_b, metric, predictions, weights, bar.update)
            gap = _over_images(of_a, of_b, predictions.classes, found)
            gap = _with_seeds(gap, metric, pairs, first, second)
            trivial, known = predictions.trivial_guess(metric, weights), metric_named(metric)
            if trivial and not any(trivial.is_beaten_by(own.mean, known) for own in (of_a, of_b)):
                text = (
                    f"There is no verdict: neither side clearly beats the {trivial.scores[0]:.1f} "
                    f"of {trivial.name}. {trivial.weakness or ''}"
                )
            else:
                text = verdict(gap, known, found.why_too_few(found.summed(of_a.shares)))
            metrics[metric] = replace(gap, verdict=text.strip())
    for former, metric in first.condition.task.former_keys.items():
        metrics[former] = metrics[metric]
    if shared := int(found.shared.sum()):
        more.append(f"Warning: {sharing_a_group(shared, predictions.images)}.")
    comparison = Comparison(
        Side(names.subject(first.subject), [str(run.path) for run, _ in shares_a]),
        Side(names.subject(second.subject), [str(run.path) for run, _ in shares_b]),
        predictions.images,
        resamples,
        metrics,
        [*remarks, *more, *_remarks(first, second, pairs, names)],
        found.count,
        found.assumption,
        [name for name in predictions.classes if name not in gap.per_class],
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


def _over_images(a: Resampled, b: Resampled, classes: list[str], groups: ImageGroups) -> MetricGap:
    def gap_of(first: np.ndarray, second: np.ndarray, shares: np.ndarray) -> Gap:
        interval = interval_over_images((first - second)[1:], groups.summed(shares))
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
