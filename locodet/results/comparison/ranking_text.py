"""A ranking in tables and in words."""

from collections.abc import Mapping, Sequence

from locodet.results.comparison.judging import repeats_of, summary_of
from locodet.results.comparison.ranking import (
    CANNOT_TELL,
    NO_VERDICT,
    RankedAdaptation,
    RankedBackbone,
    RankedPair,
    Ranking,
)
from locodet.results.records.runs import Run
from locodet.results.records.tasks import metric_named
from locodet.results.statistics.intervals import Difference, Estimate, estimate
from locodet.results.tables.formats import Table, markdown
from locodet.results.tables.layout import show_difference, show_estimate
from locodet.results.tables.names import Names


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


def ranking_table(ranking: Ranking, with_doubts: bool = True) -> Table:
    metric, best = metric_named(ranking.metric), ranking.backbones[0]
    headings, rows = [metric.label, "Gap to the best", "Verdict"], []
    for row in ranking.backbones:
        score = show_estimate(Estimate(row.mean, row.sd), 1)
        rows.append([row.name, score, "-" if row is best else show_gap(row), row.verdict])
    for name, figure in (ranking.without_network or {}).items():
        rows.append([name, f"{figure:.1f}", f"{figure - best.mean:+.1f}", "no network"])
    if best.unshared is not None:
        headings.append("Without shared images")
        figures = {row.name: f"{row.unshared:.1f}" for row in ranking.backbones}
        rows = [[*cells, figures.get(cells[0], "-")] for cells in rows]
    notes = describe_adaptations(ranking)
    notes += [" ".join([ranking.protocol, *(ranking.choices or ())]), _how_to_read(ranking)]
    if not metric.higher_is_better:
        notes.append(f"{metric.label}: lower is better.")
    if with_doubts:
        notes += [f"Warning: {text}" for text in (ranking.no_verdict, *ranking.doubts) if text]
    for row in ranking.backbones:
        own = [
            f"{name} has the same weights, so they count once." for name in row.same_weights or ()
        ]
        if own or row.notes:
            notes.append(f"{row.name}: {' '.join([*own, *row.notes])}")
    title = f"Ranking on {ranking.benchmark}"
    return Table(title, ["Backbone"], [("", headings)], [("", rows)], notes)


def describe_adaptations(ranking: Ranking) -> list[str]:
    """For each backbone that is ranked beside its source, whether its pretraining helped."""
    answers = {
        "helped": "The unlabelled images helped",
        "harmed": "The unlabelled images did harm",
        CANNOT_TELL: "Whether the unlabelled images helped cannot be told",
        NO_VERDICT: "There is no verdict on the unlabelled images",
    }
    sentences = []
    for each in ranking.adaptations or ():
        caveat = ranking.caveat(each.before, each.after)
        gap = f"{show_gap(each)} {metric_named(ranking.metric).label} against {each.before}"
        sentences.append(
            f"{answers[each.verdict]}{caveat}: {each.label} has {gap}. This is one pretraining run."
        )
    return sentences


def pairs_table(ranking: Ranking) -> Table:
    rows = [[pair.second, pair.first, show_gap(pair), pair.verdict] for pair in ranking.pairs]
    columns = [("", [f"Gap in {metric_named(ranking.metric).label}", "Verdict"])]
    note = "The intervals are as in the ranking, and hold for all these pairs at once."
    return Table(
        f"Every pair on {ranking.benchmark}", ["Backbone", "Against"], columns, [("", rows)], [note]
    )


def show_gap(gap: RankedBackbone | RankedPair | RankedAdaptation) -> str:
    ends = gap.interval
    return show_difference(Difference(gap.gap, (ends[0], ends[1]) if ends else None), 1)


def _how_to_read(ranking: Ranking) -> str:
    others, repeated, sentences = ranking.backbones[1:], ranking.repeated_over, []
    images = f"the choice of the {ranking.images} validation images"
    covered = f"{images} alone"
    if ranking.repeats > 1:
        sentences.append(
            f"Scores are the mean ± the standard deviation over {ranking.repeats} {repeated}."
        )
        covered = f"the {repeated} and {images}, but not pretraining"
    if any(row.interval for row in others):
        sentences.append(f"Brackets hold 95% intervals, which cover {covered}.")
        if len(others) > 1:
            sentences.append(f"They allow for all {len(ranking.pairs)} comparisons.")
    sentences.append(ranking.independent)
    if ranking.no_verdict is None and not all(row.interval for row in others):
        sentences.append("A gap that is the same on all resamples has no interval.")
    if any(row.verdict == CANNOT_TELL for row in others):
        sentences.append(
            '"Cannot tell" does not mean equal: more seeds or validation images may show a gap.'
        )
    return " ".join(sentences)
