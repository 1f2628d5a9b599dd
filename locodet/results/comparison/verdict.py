"""A comparison of two backbones, as data and in words."""

from dataclasses import dataclass, field

from locodet.results.records.tasks import Metric
from locodet.results.statistics.bootstrap import FEWEST_IMAGES
from locodet.results.statistics.intervals import Difference
from locodet.results.tables.formats import Table, markdown
from locodet.results.tables.layout import show_difference
from locodet.results.tables.names import metric_name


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


def verdict(gap: MetricGap, metric: Metric) -> str:
    """Say whether a gap is real. It must stand out from the sum of both sources of noise."""
    intervals = {"validation images": gap.over_images, "seeds": gap.over_seeds}
    within = [name for name, ends in intervals.items() if _holds_zero(ends)]
    if not within and _holds_zero(gap.over_both):
        within = ["validation images and the seeds together"]
    if within:
        sources = " and of the ".join(within)
        return f"The gap cannot be told from zero: it lies within the noise of the {sources}."
    if not gap.over_images:
        return (
            f"The gap cannot be told from zero: fewer than {FEWEST_IMAGES} validation images have "
            "labels, or every resample of them gives the same gap."
        )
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

    gaps = {metric_name(metric): gap for metric, gap in result.metrics.items()}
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
        f"A class in fewer than {FEWEST_IMAGES} images has none."
    )
    breakdown = Table(
        "By class", ["Class"], [(name, headings) for name in gaps], [("", rows)], [caution]
    )
    return markdown([overall, breakdown] if rows else [overall], [])


def _what_intervals_cover(result: Comparison) -> str:
    sentences = [
        f"Brackets hold 95% intervals. The one over images is from {result.resamples} paired "
        f"resamples of the {result.images} validation images, and covers the choice of those "
        "images alone."
    ]
    for name in ("seeds", "both"):
        covered = [getattr(gap, f"over_{name}_covers") for gap in result.metrics.values()]
        if any(covered):
            sentences.append(f"The one over {name} covers {next(filter(None, covered))}.")
        elif name == "seeds":
            sentences.append("One seed, or the same gap in all, gives no interval over seeds.")
    return " ".join(sentences)
