"""Print one of the tables of docs/reference-results.md from its records."""

import argparse
import json
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import kendalltau

from locodet.common.plain_data import from_plain
from locodet.results import read_result
from locodet.results.comparison.judging import ranking_of, summary_of
from locodet.results.comparison.ranking import (
    BackboneScores,
    RankedBackbone,
    RankedPair,
    Ranking,
    Setting,
)
from locodet.results.comparison.ranking_text import show_gap
from locodet.results.records.pooling import load_runs
from locodet.results.statistics.bootstrap import ImageGroups
from locodet.results.statistics.intervals import Estimate
from locodet.results.tables.layout import show_estimate

RECORDS = Path(__file__).with_name("records")
NAMES = {  # by folder, in the tables' order
    "dinov2-small": "DINOv2-S",
    "vit-base-patch16-224": "ViT-B",
    "resnet50.a1_in1k": "ResNet-50",
    "resnet18.a1_in1k": "ResNet-18",
    "random_resnet18": "ResNet-18, untrained",
}
SEEDS = 3
UNTRAINED = "random_resnet18"
ONE_SEED = "vit-base-patch16-224"  # so it gets no verdict
CHANGES = {  # by folder
    "lower-rate": "Rate / 3",
    "higher-rate": "Rate x 3",
    "longer": "Steps x 3",
    "wider": "Width x 4",
}
STUDIED_SETS = ("facades", "nuclei")  # those with runs beyond the rankings

Rows = list[list[str]]


def has_every_seed(place: Path) -> bool:
    return len(list(place.glob("seed*/result.json"))) == SEEDS


def unshared_record(run: Path) -> dict[str, Any]:
    return dict(json.loads((run / "unshared.json").read_text()))


def unshared_ranking(places: Mapping[str, Path]) -> Ranking:
    """What ``loco rank`` makes of the validation images that share no group with training.

    ``places`` has the folder of each backbone's records, by its name.
    """
    summaries, scores = {}, {}
    for name, place in places.items():
        runs = sorted(place.glob("seed*"))
        summaries[name] = summary_of(name, load_runs(runs)[0])
        kept = [unshared_record(run) for run in runs]
        resampled = np.mean([own["resampled"] for own in kept], axis=0)
        shares = np.array(kept[0]["shares"])
        scores[name] = BackboneScores([own["score"] for own in kept], resampled, shares)
    numbers = np.array(kept[0]["groups"])
    groups = ImageGroups(numbers, np.zeros(len(numbers), bool), "")
    return ranking_of(summaries, scores, Setting(groups))


def show_score(row: RankedBackbone) -> str:
    return show_estimate(Estimate(row.mean, row.sd), 1)


@cache
def recorded_ranking(benchmark: str) -> Ranking:
    """The ranking of the backbones that have all their seeds."""
    places = {folder: RECORDS / "ranked" / benchmark / folder for folder in NAMES}
    complete = {folder: place for folder, place in places.items() if has_every_seed(place)}
    return unshared_ranking(complete)


def ranked_cells(benchmark: str) -> dict[str, list[str]]:
    """Each recorded backbone's score, in bold unless it is behind the best, and its gap."""
    cells = {}
    for row in recorded_ranking(benchmark).backbones:
        score = show_score(row) if row.behind else f"**{show_score(row)}**"
        cells[row.name] = [score, row.verdict if row.verdict == "best" else show_gap(row)]
    if (alone := RECORDS / "ranked" / benchmark / ONE_SEED / "seed0").is_dir():
        cells[ONE_SEED] = [f"{unshared_record(alone)['score']:.1f}", "one seed"]
    return cells


def ranked(benchmarks: list[str]) -> Rows:
    """The rankings on several sets, side by side."""
    columns = [ranked_cells(benchmark) for benchmark in benchmarks]
    rows = [["Backbone"]]
    for benchmark in benchmarks:
        rows[0] += [benchmark.removesuffix("-probe").title(), "Gap"]
    for folder, name in NAMES.items():
        if any(folder in column for column in columns):
            row = [name]
            for column in columns:
                row += column.get(folder, ["-", "-"])
            rows.append(row)
    return rows


def pretrained_scores(benchmark: str) -> dict[str, float]:
    """Each pretrained backbone's mean over its seeds."""
    scores = {}
    for folder in NAMES:
        if folder != UNTRAINED:
            runs = (RECORDS / "ranked" / benchmark / folder).glob("seed*")
            scores[folder] = mean(unshared_record(run)["score"] for run in runs)
    return scores


def orders() -> Rows:
    """The order of the pretrained backbones by detection and by the probe, and their agreement."""
    rows = [["Data", "By detection", "By the probe", "Kendall's tau"]]
    for data in STUDIED_SETS:
        detection, probe = pretrained_scores(data), pretrained_scores(f"{data}-probe")
        row = [data.title()]
        for scores in (detection, probe):
            best_first = sorted(scores, key=scores.__getitem__, reverse=True)
            row.append(", ".join(NAMES[folder] for folder in best_first))
        tau = kendalltau([*detection.values()], [*probe.values()]).statistic
        rows.append([*row, f"{tau:.2f}"])
    return rows


def changed_scores(data: str, change: str) -> dict[str, float]:
    """Each backbone's score under one change of the protocol."""
    runs = (RECORDS / "changed" / data / change).glob("*/seed0")
    return {run.parent.name: unshared_record(run)["score"] for run in runs}


class ChangedPair(NamedTuple):
    data: str
    change: str
    unchanged: RankedPair
    gap: float  # under the change; above zero, the pair's order is reversed


def changed_pairs() -> list[ChangedPair]:
    """Every pair of backbones, under every change."""
    found = []
    for data in STUDIED_SETS:
        ranking = recorded_ranking(data)
        for change in CHANGES:
            scores = changed_scores(data, change)
            for pair in ranking.pairs:
                gap = scores[pair.second] - scores[pair.first]
                found.append(ChangedPair(data, change, pair, gap))
    return found


def changed() -> Rows:
    """The best backbone's score and each other one's gap to it, by the change of the protocol."""
    rows = [["Data", "Backbone", "Verdict", "Unchanged", *CHANGES.values()]]
    pairs = changed_pairs()
    for data in STUDIED_SETS:
        ranking = recorded_ranking(data)
        best = ranking.backbones[0]
        scores = [best.mean, *(changed_scores(data, change)[best.name] for change in CHANGES)]
        rows.append([data.title(), NAMES[best.name], best.verdict, *(f"{s:.1f}" for s in scores)])
        for pair in ranking.pairs:
            if pair.first == best.name:
                gaps = [pair.gap, *(own.gap for own in pairs if own.unchanged is pair)]
                figures = [f"{gap:+.1f}" for gap in gaps]
                rows.append([data.title(), NAMES[pair.second], pair.verdict, *figures])
    return rows


def single_score(group: str, folder: str) -> float | None:
    """Seed 0's mask AP on all validation images, or its box AP if it has no masks."""
    for study in ("single", "ranked"):
        run = RECORDS / study / group / folder / "seed0"
        if run.is_dir():
            metrics = read_result(run)["metrics"]
            return float(metrics.get("mask_ap", metrics["bbox_ap"]))
    return None


def fitted() -> Rows:
    """Each run under the quick protocol or on a changed set, with the fitted protocol's score."""
    rows = [["Data", "Backbone", "Quick protocol", "Fitted protocol"]]
    for data in ("facades", "facades-40", "nuclei", "mosaics", "aquarium"):
        for folder, name in NAMES.items():
            quick, own = single_score(f"{data}-quick", folder), single_score(data, folder)
            if own is not None and (quick is not None or data in ("facades-40", "mosaics")):
                figures = ["-" if quick is None else f"{quick:.1f}", f"{own:.1f}"]
                rows.append([data.title(), name, *figures])
    return rows


def patches() -> Rows:
    """The ViTs and the ResNets that they are held against on the nuclei, by the images' side."""
    groups = {256: "nuclei-256", 384: "nuclei", 448: "nuclei-448"}
    names = {
        "dinov2-small": NAMES["dinov2-small"],
        ONE_SEED: NAMES[ONE_SEED],
        f"random_{ONE_SEED}": f"{NAMES[ONE_SEED]}, untrained",
        "resnet18.a1_in1k": NAMES["resnet18.a1_in1k"],
        UNTRAINED: NAMES[UNTRAINED],
    }
    rows = [["Backbone", *(f"{side} pixels" for side in groups)]]
    for folder, name in names.items():
        scores = [single_score(group, folder) for group in groups.values()]
        rows.append([name, *("-" if score is None else f"{score:.1f}" for score in scores)])
    return rows


def tuned() -> Rows:
    """Each recorded run with a tuned backbone, beside the frozen one."""
    rows = [["Data", "Backbone", "Frozen", "Tuned", "Gain"]]
    for data in STUDIED_SETS:
        for folder, name in NAMES.items():
            before, after = single_score(data, folder), single_score(f"{data}-tuned", folder)
            if before is not None and after is not None:
                figures = [f"{before:.1f}", f"{after:.1f}", f"{after - before:+.1f}"]
                rows.append([data.title(), name, *figures])
    return rows


def adapted() -> Rows:
    """Each backbone before and after LoCo on a set's own training images."""
    rows = [["Data", "Backbone", "Before", "After", "Gain", "Verdict"]]
    for data in STUDIED_SETS:
        for folder, name in NAMES.items():
            before, after = (RECORDS / group / data / folder for group in ("ranked", "adapted"))
            if has_every_seed(before) and has_every_seed(after):
                found = unshared_ranking({"before": before, "after": after})
                scores = {row.name: show_score(row) for row in found.backbones}
                (change,) = found.adaptations or []
                figures = [scores["before"], scores["after"], show_gap(change), change.verdict]
                rows.append([data.title(), name, *figures])
    return rows


def printed_ranking(name: str) -> Ranking:
    """The ``ranking.json`` of a command whose output the manual shows."""
    (content,) = json.loads((RECORDS / "printed" / f"{name}.json").read_text())["rankings"]
    return from_plain(Ranking, content)


def as_markdown(rows: Rows) -> str:
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


TABLES: Mapping[str, Callable[[], str]] = {
    "detection": lambda: as_markdown(ranked(["facades", "nuclei", "aquarium"])),
    "probe": lambda: as_markdown(ranked(["facades-probe", "nuclei-probe", "leaves-probe"])),
    "orders": lambda: as_markdown(orders()),
    "patches": lambda: as_markdown(patches()),
    "changed": lambda: as_markdown(changed()),
    "fitted": lambda: as_markdown(fitted()),
    "tuned": lambda: as_markdown(tuned()),
    "adapted": lambda: as_markdown(adapted()),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=TABLES)
    print(TABLES[parser.parse_args().table](), end="")
