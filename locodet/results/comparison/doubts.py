"""Why a ranking has no verdict, and the reasons to trust its order less."""

from collections.abc import Mapping

import numpy as np

from locodet.common.errors import counted
from locodet.data.groups.finding import sharing_a_group
from locodet.results.comparison.ranking import (
    CANNOT_TELL,
    BackboneScores,
    Ranking,
    Setting,
)
from locodet.results.records.predictions import TrivialGuess
from locodet.results.records.record import RunRecord
from locodet.results.records.tasks import Metric, metric_named
from locodet.results.statistics.intervals import (
    estimate,
)
from locodet.results.statistics.summaries import Summary

_FEW_IMAGES = 40  # for training


def _has_learned(scores: BackboneScores, metric: Metric, trivial: TrivialGuess | None) -> bool:
    own = np.array([estimate(scores.repeats).mean, *scores.resampled])
    return trivial is None or trivial.is_beaten_by(own, metric)


def why_no_verdict(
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


def doubts_about(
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
    doubts, doubted = [], []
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
        else:
            continue
        doubted.append(summaries[own].runs[0].record)
    if any(map(_is_vit_in_fitted_detector, doubted)):
        doubts.append(
            "A plain ViT has one token for each patch, which may be too coarse for small objects. "
            "If yours are small, rank at a larger --image-size too."
        )
    return doubts


def _is_vit_in_fitted_detector(record: RunRecord) -> bool:
    return bool(record.backbone.layers and record.neck and record.choices)
