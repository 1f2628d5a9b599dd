"""Print one of the study's tables from its records."""

import argparse
import json
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from statistics import mean

from locodet.results import make_table, read_result
from locodet.results.records.runs import Seeds
from locodet.results.statistics.intervals import paired_difference

RECORDS = Path(__file__).with_name("records")
NAMES = {"simclr": "SimCLR", "gim": "GIM", "loco": "LoCo", "random": "Untrained"}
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
    gap = json.loads((RECORDS / "over_images.json").read_text())[f"{a} - {b}"][metric]
    return [gap["difference"], *gap["over_images"]]


def on_separate_shots(labels: str, metric: str, a: str, b: str) -> list[float]:
    runs = json.loads((RECORDS / "separate_shots.json").read_text())["runs"]

    def by_split(method: str) -> dict[Seeds, float]:
        names = sorted(name for name in runs if name.startswith(f"{labels}/{method}/"))
        return {Seeds(split, 0): runs[name][metric] for split, name in enumerate(names)}

    gap = paired_difference(by_split(a), by_split(b))
    assert gap is not None
    return [gap.value, *(gap.interval or ())]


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
    "A tenth, longer (unplanned)": (partial(over_seeds, "facades/longer"), APS),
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


def differences(pairs: list[tuple[str, str]], benchmarks: dict) -> list[list[str]]:
    lines = [["Benchmark", "Metric", *(f"{NAMES[a]} - {NAMES[b]}" for a, b in pairs)]]
    for name, (gaps, metrics) in benchmarks.items():
        decimals = 2 if name in OURS else 1
        for metric, title in metrics.items():
            lines.append([name, title, *(shown(gaps(metric, *pair), decimals) for pair in pairs)])
    return lines


def checks() -> list[list[str]]:
    record = json.loads((RECORDS / "checks.json").read_text())
    titles = ["Input error", "BN mean shift", "BN sd ratio", "Feature RMS by stage", "Position"]
    lines = [["Backbone", *titles]]
    for method, name in NAMES.items():
        found = record[method]
        lines.append(
            [
                name,
                "-" if found["input_difference"] is None else f"{found['input_difference']:.0e}",
                f"{found['bn_mean_shift']:.2f}",
                " to ".join(f"{end:.2f}" for end in found["bn_sd_ratio"]),
                ", ".join(f"{rms:.1f}" for rms in found["feature_rms"]),
                f"{found['position_share']:.0%}",
            ]
        )
    return lines


def classes() -> list[list[str]]:
    def box_ap(labels: str, method: str, group: str) -> str:
        runs = sorted((RECORDS / "facades" / labels / method).iterdir())
        aps = [
            ap
            for run in runs
            for name, ap in read_result(run)["per_class"]["bbox_ap"].items()
            if group == (name if name in ("facade", "window") else "other")
        ]
        return f"{mean(aps):.1f}"

    groups = {"facade": "Facade", "window": "Window", "other": "The other eight"}
    protocols = {"tenth": "A tenth", "longer": "A tenth, longer", "all": "All labels"}
    return [["Class", "Labels", *NAMES.values()]] + [
        [title, shown_labels, *(box_ap(labels, method, group) for method in NAMES)]
        for group, title in groups.items()
        for labels, shown_labels in protocols.items()
    ]


TABLES: dict[str, Callable[[], list[list[str]]]] = {
    "methods": partial(
        differences, [("loco", "simclr"), ("gim", "simclr"), ("loco", "gim")], OURS | THE_PAPERS
    ),
    "untrained": partial(differences, [(a, "random") for a in ("simclr", "gim", "loco")], OURS),
    "checks": checks,
    "classes": classes,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=TABLES)
    header, *body = TABLES[parser.parse_args().table]()
    for line in (header, ["---"] * len(header), *body):
        print(f"| {' | '.join(line)} |")
