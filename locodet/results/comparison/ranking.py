"""Backbones in the order of their scores, with the gap and the interval of each pair."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from locodet.common.errors import UserError, counted
from locodet.common.files import StrPath
from locodet.common.progress import progress_bar
from locodet.data.groups.finding import sharing_a_group
from locodet.results.comparison.validation_groups import validation_groups
from locodet.results.records.predictions import Predictions, TrivialGuess, open_predictions
from locodet.results.records.runs import Run
from locodet.results.records.tasks import Metric, metric_named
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
NO_VERDICT, CANNOT_TELL = "no verdict", "cannot tell"
NARROWLY_BEHIND = "behind with this detector"

_FEW_IMAGES = 40  # for training


@dataclass(frozen=True)
class BackboneScores:
    """What a ranking needs of one backbone."""

    repeats: list[float]  # its score under each seed or, if there are several splits, each split
    resampled: np.ndarray  # (RESAMPLES,): their mean, on each resample of the validation images
    shares: np.ndarray  # (groups,): the weight of each group of images in the score
    unshared: float | None = None  # that mean, without the images that share a group with training


@dataclass(frozen=True)
class Setting:
    """What the backbones of a ranking have in common, besides their protocol."""

    groups: ImageGroups
    trivial: TrivialGuess | None = None  # scored on the same resamples
    cautions: Sequence[str] = ()  # why the protocol may not suit the labels
    twins: Mapping[str, list[str]] = field(default_factory=dict)  # further names of some weights


@dataclass(frozen=True)
class RankedBackbone:
    name: str
    mean: float
    sd: float | None
    gap: float  # its score minus the best one's
    interval: list[float] | None  # of the gap
    behind: bool  # whether there is a verdict, and the whole interval is on the worse side of zero
    parameters: int | None
    multiply_adds: int | None
    notes: list[str]
    verdict: str = ""
    unshared: float | None = None
    same_weights: list[str] | None = None


@dataclass(frozen=True)
class RankedPair:
    first: str  # the one with the better score
    second: str
    gap: float  # the second's score minus the first's
    interval: list[float] | None
    verdict: str  # on the second


@dataclass(frozen=True)
class RankedAdaptation:
    """A backbone after ``loco pretrain --init``, against the one that it started from."""

    before: str
    after: str
    label: str  # as in "dinov2-small + LoCo, 20 epochs"
    gap: float  # the score after minus that before
    interval: list[float] | None
    verdict: str  # "helped", "harmed", "cannot tell" or "no verdict"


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
    pairs: list[RankedPair] = field(default_factory=list)
    groups: int | None = None
    shared_images: int = 0
    independent: str = ""  # what the intervals take to be so
    no_verdict: str | None = None  # why there is none
    doubts: list[str] = field(default_factory=list)
    adaptations: list[RankedAdaptation] | None = None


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
    no_verdict = _why_no_verdict(summaries[order[0]], best, metric, setting)
    pairs = [
        _pair(a, b, scores, metric, no_verdict is None) for a, b in itertools.combinations(order, 2)
    ]
    shift = task.gap_shifts.get(first.condition.protocol, 0)
    pairs = [_allowing_for(shift, pair) for pair in pairs]
    itself = RankedPair(order[0], order[0], 0.0, None, NO_VERDICT)
    if no_verdict is None:
        itself = replace(itself, verdict=_with_caveat("best", best))
    rows = [
        _row(pair, summaries[pair.second], scores[pair.second], metric, setting)
        for pair in (itself, *pairs[: len(order) - 1])
    ]
    names = Names(list(summaries.values()))
    protocol = names.describe(first.condition)
    if len({summary.neck for summary in summaries.values()}) > 1:
        protocol += f" {task.other_necks}"
    if shift:
        protocol += (
            " This detector is small. On two public sets, more steps, more width or another "
            f"learning rate moved gaps between pretrained backbones by up to {shift} points of "
            "mask AP, and reversed one verdict (docs/reference-results.md). So a backbone with a "
            f'smaller gap is only "{NARROWLY_BEHIND}".'
        )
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
    return replace(ranking, doubts=_doubts(ranking, summaries, scores, setting))


def _pair(
    first: str, second: str, scores: Mapping[str, BackboneScores], metric: Metric, judges: bool
) -> RankedPair:
    gap = estimate(scores[second].repeats).mean - estimate(scores[first].repeats).mean
    interval = gap_interval(scores[second], scores[first], len(scores))
    if not judges:
        verdict = NO_VERDICT
    elif interval is not None and all(metric.merit(end) < 0 for end in interval):
        verdict = _with_caveat("behind", scores[first])
    else:
        verdict = CANNOT_TELL
    return RankedPair(first, second, gap, interval, verdict)


def _allowing_for(shift: float, pair: RankedPair) -> RankedPair:
    """Weaken a verdict of "behind" whose gap is less than another detector may ``shift`` it."""
    if pair.verdict == "behind" and abs(pair.gap) < shift:
        return replace(pair, verdict=NARROWLY_BEHIND)
    return pair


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


def _with_caveat(verdict: str, scores: BackboneScores) -> str:
    return verdict if len(scores.repeats) > 1 else f"{verdict} with this one seed"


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


def _has_learned(scores: BackboneScores, metric: Metric, trivial: TrivialGuess | None) -> bool:
    own = np.array([estimate(scores.repeats).mean, *scores.resampled])
    return trivial is None or trivial.is_beaten_by(own, metric)


def _why_no_verdict(
    summary: Summary, best: BackboneScores, metric: Metric, setting: Setting
) -> str | None:
    if setting.trivial and not _has_learned(best, metric, setting.trivial):
        return (
            f"Too little was learned: the best score, {estimate(best.repeats).mean:.1f}, does not "
            f"clearly beat the {setting.trivial.scores[0]:.1f} of {setting.trivial.name}. "
            f"{_likely_cause(summary, setting, setting.trivial)}"
        )
    if reason := setting.groups.why_too_few(best.shares):
        return f"There is no verdict, since {reason}."
    return None


def _likely_cause(summary: Summary, setting: Setting, trivial: TrivialGuess) -> str:
    causes = [*setting.cautions, *filter(None, [trivial.weakness])]
    images = summary.runs[0].record.training.images_trained_on
    if images and images < _FEW_IMAGES:
        causes.append(f"The runs trained on only {counted(images, 'image')}.")
    if not causes:
        causes.append(
            "The labels may not belong to their images. Look at them with `loco check-data --show`."
        )
    return f"{'Likely causes' if len(causes) > 1 else 'The likely cause'}: {' '.join(causes)}"


def _doubts(
    ranking: Ranking,
    summaries: Mapping[str, Summary],
    scores: Mapping[str, BackboneScores],
    setting: Setting,
) -> list[str]:
    """The reasons to trust the order less, the gravest first."""
    metric, best = metric_named(ranking.metric), ranking.backbones[0]
    doubts = _about_shared_images(ranking, metric)
    if not _has_learned(scores[best.name], metric, setting.trivial):
        return doubts
    for name, figure in (ranking.without_network or {}).items():
        if metric.merit(figure - best.mean) >= 0:
            doubts.append(f"No backbone beats {name.lower()}, so these labels test little.")
    for name, own in scores.items():
        if setting.trivial and not _has_learned(own, metric, setting.trivial):
            doubts.append(f"{name} does not clearly beat {setting.trivial.name}.")
    if ranking.no_verdict is None:
        doubts += _about_untrained(ranking, summaries)
    doubts += setting.cautions
    if rising := [name for name, own in summaries.items() if own.late_gain()]:
        doubts.append(
            f"The score was still rising at the end for {', '.join(rising)}, so more --steps may "
            "change the gaps."
        )
    if ranking.repeats == 1:
        doubts.append("With one seed, a verdict is on these runs alone: another may reverse it.")
    elif ranking.repeats == 2 and ranking.no_verdict is None:
        one = ranking.repeated_over.removesuffix("s")
        doubts.append(f"Two {one}s give wide intervals. A third {one} would narrow them.")
    return doubts


def _about_shared_images(ranking: Ranking, metric: Metric) -> list[str]:
    if not ranking.shared_images:
        return []
    found = f"{sharing_a_group(ranking.shared_images, ranking.images)}."
    apart = {row.name: row.unshared for row in ranking.backbones if row.unshared is not None}
    if len(apart) < len(ranking.backbones):
        return [f"{found} No other has labels, so the scores say nothing of new images."]
    order = sorted(apart, key=lambda name: -metric.merit(apart[name]))
    if order == list(apart):
        return [f"{found} Without them, the order is the same."]
    return [f"{found} Without them, the order changes to: {', '.join(order)}."]


def _about_untrained(ranking: Ranking, summaries: Mapping[str, Summary]) -> list[str]:
    """Name each pretrained backbone that is not clearly ahead of an untrained one."""
    untrained = {name for name, own in summaries.items() if own.runs[0].record.backbone.is_random}
    doubts = []
    for pair in ranking.pairs:
        if (pair.first in untrained) == (pair.second in untrained):
            continue
        own, other = (
            (pair.second, pair.first) if pair.first in untrained else (pair.first, pair.second)
        )
        if pair.verdict == CANNOT_TELL:
            doubts.append(f"{own} cannot be told from the untrained {other}.")
        elif pair.first in untrained:
            doubts.append(
                f"{own} is behind the untrained {other}. Check its input's normalisation, and the "
                "layer that is read."
            )
    return doubts
