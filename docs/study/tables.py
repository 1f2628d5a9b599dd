"""Print every planned comparison of the study, from its records or from the folder given."""

import json
import sys
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

from scipy import stats

from locodet.results import make_table

RECORDS = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).with_name("records")
NAMES = {"simclr": "SimCLR", "gim": "GIM", "loco": "LoCo", "random": "untrained"}
ACCURACIES = {"linear_top1": "Linear", "knn_top1": "kNN"}
APS = {"bbox_ap": "Box AP", "mask_ap": "Mask AP"}

# From a metric and two methods to their difference, followed by its interval if it has one.
Gaps = Callable[[str, str, str], list[float]]


@cache
def rows(folder: str | None, baseline: str) -> list[dict]:
    runs = [RECORDS / folder] if folder else []
    return json.loads(make_table(runs, "json", baseline=baseline, paper=not folder))["rows"]


def over_seeds(folder: str, metric: str, a: str, b: str) -> list[float]:
    [row] = [row for row in rows(folder, b) if row["method"] == a]
    return [row[f"{metric}_diff{end}"] for end in ("", "_low", "_high")]


def over_images(metric: str, a: str, b: str) -> list[float]:
    pairs = json.loads((RECORDS / "over_images.json").read_text())
    sign, name = (1, f"{a} - {b}") if f"{a} - {b}" in pairs else (-1, f"{b} - {a}")
    gap = pairs[name][metric]
    return [sign * gap["difference"], *sorted(sign * end for end in gap["over_images"])]


def on_separate_shots(labels: str, metric: str, a: str, b: str) -> list[float]:
    runs = json.loads((RECORDS / "separate_shots.json").read_text())["runs"]
    first, second = (
        [aps[metric] for name, aps in sorted(runs.items()) if name.startswith(f"{labels}/{side}/")]
        for side in (a, b)
    )
    gap = (sum(first) - sum(second)) / len(first)
    return [gap, *stats.ttest_rel(first, second).confidence_interval()] if first[1:] else [gap]


def in_paper(table: int, benchmark: str, metric: str, a: str, b: str) -> list[float]:
    wanted = (a, "resnet50", 100, benchmark)
    return [
        row[f"{metric}_diff"]
        for row in rows(None, b)
        if (row["method"], row["arch"], row["pretrain_epochs"], row["benchmark"]) == wanted
        and f"Table {table} " in row["source"]
    ]


OURS: dict[str, tuple[Gaps, dict[str, str]]] = {
    "CIFAR-10": (partial(over_seeds, "probes"), ACCURACIES),
    "Facades, all labels": (over_images, APS),
    "Facades, a tenth": (partial(over_seeds, "facades/tenth"), APS),
    "Separate shots, all labels": (partial(on_separate_shots, "all"), APS),
    "Separate shots, a tenth": (partial(on_separate_shots, "tenth"), APS),
}
THE_PAPERS: dict[str, tuple[Gaps, dict[str, str]]] = {
    "*The paper's ImageNet*": (partial(in_paper, 4, "ImageNet"), {"linear_top1": "Linear"}),
    "*The paper's COCO*": (partial(in_paper, 2, "COCO"), APS),
    "*The paper's COCO-1K*": (partial(in_paper, 3, "COCO-1K"), APS),
}


def shown(gap: list[float], decimals: int) -> str:
    value, *ends = (f"{number:+.{decimals}f}" for number in gap)
    if not ends:
        return value
    return f"{value if gap[1] <= 0 <= gap[2] else f'**{value}**'} [{', '.join(ends)}]"


def print_table(pairs: list[tuple[str, str]], benchmarks: dict) -> None:
    lines = [["Benchmark", "Metric", *(f"{NAMES[a]} - {NAMES[b]}" for a, b in pairs)]]
    lines.append(["---", "---", *["--:"] * len(pairs)])
    for name, (gaps, metrics) in benchmarks.items():
        decimals = 2 if metrics is APS and name in OURS else 1
        for metric, title in metrics.items():
            lines.append([name, title, *(shown(gaps(metric, *pair), decimals) for pair in pairs)])
    print("".join(f"| {' | '.join(line)} |\n" for line in lines))


if __name__ == "__main__":
    print_table([("loco", "simclr"), ("gim", "simclr"), ("loco", "gim")], OURS | THE_PAPERS)
    print_table([(method, "random") for method in ("simclr", "gim", "loco")], OURS)
