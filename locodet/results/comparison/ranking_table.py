"""A ranking as a table, for the terminal and the report."""

from collections.abc import Sequence

from locodet.results.comparison.ranking import Ranking
from locodet.results.records.tasks import metric_named
from locodet.results.statistics.bootstrap import FEWEST_IMAGES
from locodet.results.statistics.intervals import Difference
from locodet.results.tables.formats import Table, markdown
from locodet.results.tables.layout import show_difference


def describe_rankings(rankings: Sequence[Ranking]) -> str:
    return markdown([ranking_table(ranking) for ranking in rankings], [])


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
    notes = [ranking.protocol, _how_to_read(ranking)]
    if not metric.higher_is_better:
        notes.append(f"{metric.label}: lower is better.")
    if metric.floor is not None and metric.merit(ranking.backbones[0].mean - metric.floor) < 0:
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
