"""Put backbones in the order of their scores, with a gap, interval and verdict for each pair."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from locodet.common.errors import UserError
from locodet.common.files import StrPath
from locodet.common.progress import progress_bar
from locodet.results.comparison.doubts import doubts_about, why_no_verdict
from locodet.results.comparison.ranking import (
    CANNOT_TELL,
    NARROWLY_BEHIND,
    NO_VERDICT,
    WITH_ONE_SEED,
    BackboneScores,
    RankedAdaptation,
    RankedBackbone,
    RankedPair,
    Ranking,
    Setting,
)
from locodet.results.comparison.validation_groups import validation_groups
from locodet.results.records.predictions import Predictions, open_predictions
from locodet.results.records.runs import Run
from locodet.results.records.tasks import GapShift, Metric, metric_named
from locodet.results.statistics.bootstrap import ImageGroups, interval_over_images
from locodet.results.statistics.intervals import (
    combined,
    estimate,
    half_width_over_seeds,
    widened_for_all_pairs,
)
from locodet.results.statistics.summaries import Summary, notes_on, summarise
from locodet.results.tables.names import Names

RESAMPLES = 1000


def rank_runs(
    runs: Mapping[str, list[Run]],
    data_root: StrPath | None,
    groups: StrPath | None,
    cautions: Sequence[str],
    twins: Mapping[str, list[str]],
) -> Ranking:
    """Rank backbones, given each one's name and runs. ``groups`` is the user's ``--groups``."""
    summaries = {name: summary_of(name, own) for name, own in runs.items()}
    every_run = [run for own in runs.values() for run in own]
    predictions = open_predictions(every_run, data_root)
    found = validation_groups(every_run[0], predictions, groups)
    with progress_bar("intervals", len(every_run), unit="run") as bar:
        scores = {n: scores_of(own, predictions, found, bar.update) for n, own in summaries.items()}
    metric = every_run[0].condition.task.ranked_by
    trivial = predictions.trivial_guess(metric, found.weights(RESAMPLES, seed=0))
    return ranking_of(summaries, scores, Setting(found, trivial, cautions, twins))


def summary_of(name: str, runs: list[Run]) -> Summary:
    summaries = summarise(runs)
    if len(summaries) != 1:
        raise UserError(f"The runs of {name} are unfinished, or differ in more than their seeds.")
    return summaries[0]


def scores_of(
    summary: Summary,
    predictions: Predictions,
    groups: ImageGroups,
    on_each_run: Callable[[], object],
) -> BackboneScores:
    metric = summary.condition.task.ranked_by
    has_both = groups.shared.any() and not groups.shared.all()
    unshared = ~groups.shared if has_both else np.ones(predictions.images)
    weights = np.vstack([groups.weights(RESAMPLES, seed=0), unshared])
    mean = np.zeros(len(weights))
    for run in summary.runs:
        scored = predictions.resample(run, metric, weights)
        mean += scored.mean / len(summary.runs)
        on_each_run()
    apart = float(mean[-1]) if has_both and np.isfinite(mean[-1]) else None
    return BackboneScores(repeats_of(summary), mean[1:-1], groups.summed(scored.shares), apart)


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

    There is none on too few groups of images. With one run each, it covers the images alone.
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


def ranking_of(
    summaries: Mapping[str, Summary], scores: Mapping[str, BackboneScores], setting: Setting
) -> Ranking:
    first = next(iter(summaries.values()))
    seeds = [run.seeds[:2] for run in first.runs]  # of the split and of the run
    for name, summary in summaries.items():
        if summary.condition != first.condition or seeds != [r.seeds[:2] for r in summary.runs]:
            raise UserError(
                f"{name} had another protocol, other data or other seeds than the rest."
            )

    task = first.condition.task
    metric = metric_named(task.ranked_by)
    order = sorted(scores, key=lambda name: -metric.merit(estimate(scores[name].repeats).mean))
    best = scores[order[0]]
    no_verdict = why_no_verdict(summaries[order[0]], best, metric, setting)
    shift = task.gap_shifts.get(first.condition.protocol)
    pairs = [_pair(a, b, scores) for a, b in itertools.combinations(order, 2)]
    itself = RankedPair(order[0], order[0], 0.0, None, NO_VERDICT)
    if no_verdict is None:
        repeats = len(best.repeats)
        pairs = [replace(pair, verdict=_verdict(pair, metric, repeats, shift)) for pair in pairs]
        itself = replace(itself, verdict="best" if repeats > 1 else f"best{WITH_ONE_SEED}")
    rows = [
        _row(pair, summaries[pair.second], scores[pair.second], metric, setting)
        for pair in (itself, *pairs[: len(order) - 1])
    ]
    names = Names(list(summaries.values()))
    protocol = names.describe(first.condition)
    if len({summary.neck for summary in summaries.values()}) > 1:
        protocol += f" {task.other_necks}"
    if shift:
        protocol += f" {shift.evidence}"
        protocol += f' So a backbone with a smaller gap is only "{NARROWLY_BEHIND}".'
    ranking = Ranking(
        benchmark=names.condition(first.condition),
        protocol=protocol,
        metric=metric.key,
        repeats=len(best.repeats),
        repeated_over="splits" if len({split for split, _ in seeds}) > 1 else "seeds",
        images=len(setting.groups.numbers),
        backbones=rows,
        without_network=first.without_network or None,
        choices=first.runs[0].record.choices,
        pairs=pairs,
        groups=setting.groups.count,
        shared_images=int(setting.groups.shared.sum()),
        independent=setting.groups.assumption,
        no_verdict=no_verdict,
        adaptations=_adaptations(pairs, summaries) or None,
    )
    return replace(ranking, doubts=doubts_about(ranking, summaries, scores, setting))


def _pair(first: str, second: str, scores: Mapping[str, BackboneScores]) -> RankedPair:
    gap = estimate(scores[second].repeats).mean - estimate(scores[first].repeats).mean
    interval = gap_interval(scores[second], scores[first], len(scores))
    return RankedPair(first, second, gap, interval, NO_VERDICT)


def _verdict(pair: RankedPair, metric: Metric, repeats: int, shift: GapShift | None) -> str:
    """The verdict on the second of a pair."""
    if pair.interval is None or not all(metric.merit(end) < 0 for end in pair.interval):
        return CANNOT_TELL
    if repeats == 1:
        return f"behind{WITH_ONE_SEED}"
    if shift and abs(pair.gap) < shift.points:
        return NARROWLY_BEHIND
    return "behind"


def _adaptations(
    pairs: list[RankedPair], summaries: Mapping[str, Summary]
) -> list[RankedAdaptation]:
    """The pairs in which one backbone was adapted from the other."""
    metas = {name: summary.runs[0].record.backbone for name, summary in summaries.items()}
    found = []
    for pair in pairs:
        if metas[pair.second].started_from(metas[pair.first]):
            before, after, sign, verdict = pair.first, pair.second, 1, "harmed"
        elif metas[pair.first].started_from(metas[pair.second]):
            before, after, sign, verdict = pair.second, pair.first, -1, "helped"
        else:
            continue
        if pair.verdict in (NO_VERDICT, CANNOT_TELL):
            verdict = pair.verdict
        interval = sorted(sign * end for end in pair.interval) if pair.interval else None
        label = str(metas[after].adapted_label)
        found.append(RankedAdaptation(before, after, label, sign * pair.gap, interval, verdict))
    return found


def _row(
    pair: RankedPair, summary: Summary, scores: BackboneScores, metric: Metric, setting: Setting
) -> RankedBackbone:
    """The row of the second of a pair, whose first is the best backbone."""
    score = estimate(scores.repeats)
    return RankedBackbone(
        name=pair.second,
        mean=score.mean,
        sd=score.sd,
        gap=pair.gap,
        interval=pair.interval,
        behind=pair.first != pair.second and pair.verdict not in (NO_VERDICT, CANNOT_TELL),
        parameters=summary.parameters,
        multiply_adds=summary.multiply_adds,
        notes=notes_on(summary, [metric.key]),
        verdict=pair.verdict,
        unshared=scores.unshared,
        same_weights=setting.twins.get(pair.second),
    )
