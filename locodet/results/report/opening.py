"""The sentences with which the report starts: who won, by how much, at what cost, what to doubt."""

from dataclasses import dataclass, field

from locodet.results.comparison.ranking import CANNOT_TELL, Ranking
from locodet.results.records.tasks import metric_named
from locodet.results.statistics.summaries import Summary
from locodet.results.tables.layout import millions, show_time
from locodet.results.tables.names import Names


@dataclass(frozen=True)
class Opening:
    text: str
    doubts: list[str] = field(default_factory=list)


def about_ranking(ranking: Ranking, summaries: list[Summary]) -> Opening:
    """``summaries`` are those of the ranked backbones, under their names in the ranking."""
    label, (best, second, *_) = metric_named(ranking.metric).label, ranking.backbones
    score = f"{best.mean:.1f} ({label})"
    if ranking.no_verdict:
        text = f"No backbone wins on {ranking.benchmark}. {ranking.no_verdict}"
        return Opening(f"{text} The best score is that of {best.name}: {score}.", ranking.doubts)
    lead = f"{abs(second.gap):.1f}"
    if second.interval:
        low, high = sorted(-metric_named(ranking.metric).merit(end) for end in second.interval)
        lead += f" (95% interval {low:.1f} to {high:.1f})"
    if level := [row.name for row in ranking.backbones if row.verdict == CANNOT_TELL]:
        text = (
            f"On {ranking.benchmark}, {best.name} has the best score, {score}, but it cannot be "
            f"told from {' or '.join(level)}."
        )
    else:
        caveat = ranking.caveat(best.name, second.name)
        text = f"On {ranking.benchmark}, {best.name} wins{caveat}, with {score}."
    text += f" It leads {second.name} by {lead}."
    by_name = {summary.name: summary for summary in summaries}
    return Opening(
        f"{text} {_costs(by_name[best.name], by_name[second.name])}".strip(), ranking.doubts
    )


def _costs(best: Summary, second: Summary) -> str:
    own, other = best.timing, second.timing
    parts = []
    if best.parameters and second.parameters:
        parts.append(
            f"Its backbone has {millions(best.parameters)} parameters against "
            f"{millions(second.parameters)}."
        )
    if own and other and own.hardware == other.hardware:
        parts.append(
            f"The whole model takes {show_time(own.seconds)} an image against "
            f"{show_time(other.seconds)}, on {own.hardware}."
        )
    return " ".join(parts)


def about_runs(benchmark: str, summaries: list[Summary], names: Names) -> Opening:
    """For runs that are not a ranking's. It gives no verdict."""
    metric = metric_named(summaries[0].condition.task.ranked_by)
    means = [(found.mean, own) for own in summaries if (found := own.estimate(metric.key))]
    means.sort(key=lambda pair: -metric.merit(pair[0]))
    if not means:
        return Opening("")
    (mean, best), *others = means
    text = f"On {benchmark}, {names.subject(best.subject)} scores {mean:.1f} ({metric.label})."
    if others:
        following, second = others[0]
        text += (
            f" That is the best score, {abs(mean - following):.1f} ahead of "
            f"{names.subject(second.subject)}. {_costs(best, second)} `loco compare` tells whether "
            "the gap is real."
        )
    return Opening(text, names.data_warnings(best.condition))
