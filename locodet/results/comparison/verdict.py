"""A comparison in words."""

from typing import Any

from locodet.results.statistics.intervals import Difference
from locodet.results.tables.formats import Table, markdown
from locodet.results.tables.layout import show_difference
from locodet.results.tables.names import metric_name


def verdict(gap: dict[str, Any]) -> str:
    """Say whether a gap is real. It must stand out from both sources of noise."""
    intervals = {"validation images": gap["over_images"], "seeds": gap["over_seeds"]}
    within = [name for name, ends in intervals.items() if ends and ends[0] <= 0 <= ends[1]]
    if within:
        sources = " and of the ".join(within)
        return f"The gap cannot be told from zero: it lies within the noise of the {sources}."
    ahead = "A" if gap["difference"] > 0 else "B"
    if gap["over_seeds"]:
        return f"The gap can be told from zero: {ahead} is ahead, over both images and seeds."
    return (
        f"For these two detectors the gap can be told from zero, and {ahead} is ahead. One seed "
        "cannot show whether that would hold if they were trained again."
    )


def describe_comparison(result: dict[str, Any]) -> str:
    """Write the ``result`` of ``compare`` as Markdown."""

    def shown(gap: dict[str, Any], key: str) -> str:
        return (
            show_difference(Difference(gap["difference"], tuple(gap[key])), 2) if gap[key] else "-"
        )

    def figures(gap: dict[str, Any]) -> list[str]:
        return [f"{gap['a']:.2f}", f"{gap['b']:.2f}", shown(gap, "over_images")]

    gaps = {metric_name(metric): gap for metric, gap in result["metrics"].items()}
    covered = next(iter(gaps.values()))["over_seeds_covers"]
    notes = [
        *(f"{name}: {gap['verdict']}" for name, gap in gaps.items()),
        f"Brackets hold 95% intervals. The one over images is from {result['resamples']} paired "
        f"resamples of the {result['images']} validation images, and covers the choice of those "
        "images alone. "
        + (
            f"The one over seeds covers {covered}."
            if covered
            else "One seed gives no interval over seeds."
        ),
        *result["remarks"],
    ]
    headings = ["A", "B", "A - B, over images"]
    overall = Table(
        "A: {a[name]}. B: {b[name]}. Pairs of runs: {0}".format(len(result["a"]["runs"]), **result),
        ["Metric"],
        [("", [*headings, "A - B, over seeds"])],
        [("", [[name, *figures(gap), shown(gap, "over_seeds")] for name, gap in gaps.items()])],
        notes,
    )
    by_metric = [gap["per_class"] for gap in gaps.values()]
    classes = sorted(by_metric[0], key=lambda name: -by_metric[0][name]["difference"])
    rows = [
        [name, *(text for each in by_metric for text in figures(each[name]))] for name in classes
    ]
    caution = (
        "Each interval stands alone: with no real gap, about one in twenty would leave out zero. "
        "Those of rare classes are too narrow."
    )
    breakdown = Table(
        "By class", ["Class"], [(name, headings) for name in gaps], [("", rows)], [caution]
    )
    return markdown([overall, breakdown], [])
