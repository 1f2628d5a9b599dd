"""Print one of the tables of docs/study.md from its records."""

import argparse
import json
from functools import cache
from pathlib import Path
from typing import Any

from show import RECORDS, Rows, as_markdown, show_score, unshared_ranking, unshared_record

from locodet.results import make_table
from locodet.results.comparison.ranking import Ranking
from locodet.results.comparison.ranking_text import show_gap

PROBES = Path(__file__).parents[1] / "study/records/probes"
UNTRAINED = "random_resnet18-w16"
NAMES = {"simclr": "SimCLR", "gim": "GIM", "loco": "LoCo", UNTRAINED: "Untrained"}  # by folder
PAIRS = [("loco", "simclr"), ("gim", "simclr"), ("loco", "gim")]
IN_THE_PAPER = [  # its table and benchmark, and the metric's key and label
    (4, "ImageNet", "linear_top1", "Linear"),
    (2, "COCO", "mask_ap", "Mask AP"),
]


@cache
def facades_ranking() -> Ranking:
    return unshared_ranking({method: RECORDS / "methods" / method for method in NAMES})


def facades() -> Rows:
    """The mask AP of each checkpoint, and the ranking of the methods."""
    rows = [["Method", "Seed 0", "Seed 1", "Seed 2", "Mask AP", "Gap to the best", "Verdict"]]
    for row in facades_ranking().backbones:
        runs = sorted((RECORDS / "methods" / row.name).glob("seed*"))
        by_seed = [f"{unshared_record(run)['score']:.1f}" for run in runs]
        gap = "-" if row.verdict == "best" else show_gap(row)
        rows.append([NAMES[row.name], *by_seed, show_score(row), gap, row.verdict])
    return rows


def with_interval(gap: float, low: float, high: float) -> str:
    shown = f"{gap:+.2f}" if low <= 0 <= high else f"**{gap:+.2f}**"
    return f"{shown} [{low:+.2f}, {high:+.2f}]"


def gap_on_facades(a: str, b: str) -> str:
    (pair,) = [pair for pair in facades_ranking().pairs if {pair.first, pair.second} == {a, b}]
    assert pair.interval
    sign = 1 if pair.second == a else -1
    return with_interval(sign * pair.gap, *sorted(sign * end for end in pair.interval))


@cache
def table_rows(runs: Path | None, baseline: str) -> list[dict[str, Any]]:
    """The rows of ``loco table`` for some runs or, without any, for the paper's figures."""
    table = make_table([runs] if runs else [], "json", baseline=baseline, paper=not runs)
    return list(json.loads(table)["rows"])


def gap_on_cifar(metric: str, a: str, b: str) -> str:
    (row,) = [row for row in table_rows(PROBES, b) if row["method"] == a]
    return with_interval(*(row[f"{metric}_diff{end}"] for end in ("", "_low", "_high")))


def gap_in_paper(table: int, benchmark: str, metric: str, a: str, b: str) -> str:
    wanted = (a, "resnet50", 100, benchmark)
    (gap,) = [
        row[f"{metric}_diff"]
        for row in table_rows(None, b)
        if (row["method"], row["arch"], row["pretrain_epochs"], row["benchmark"]) == wanted
        and f"Table {table} " in row["source"]
    ]
    return f"{gap:+.1f}"


def gaps() -> Rows:
    """The gap between each two methods, in our runs and in the paper's."""
    rows = [["Benchmark", "Metric", *(f"{NAMES[a]} - {NAMES[b]}" for a, b in PAIRS)]]
    rows.append(["Facades", "Mask AP", *(gap_on_facades(a, b) for a, b in PAIRS)])
    for metric, label in (("linear_top1", "Linear"), ("knn_top1", "kNN")):
        rows.append(["CIFAR-10", label, *(gap_on_cifar(metric, a, b) for a, b in PAIRS)])
    for table, benchmark, metric, label in IN_THE_PAPER:
        figures = [gap_in_paper(table, benchmark, metric, a, b) for a, b in PAIRS]
        rows.append([f"*The paper's {benchmark}*", label, *figures])
    return rows


TABLES = {"facades": facades, "gaps": gaps}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=TABLES)
    print(as_markdown(TABLES[parser.parse_args().table]()), end="")
