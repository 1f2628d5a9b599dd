"""Print one of the tables of docs/reference-results.md from its records."""

import argparse
import json
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path

import numpy as np
from scipy.stats import kendalltau

from locodet.results import read_result
from locodet.results.comparison.ranking import (
    BackboneScores,
    RankedBackbone,
    Ranking,
    Setting,
    ranking_of,
    repeats_of,
    summary_of,
)
from locodet.results.comparison.ranking_text import describe_rankings, show_gap
from locodet.results.records.pooling import load_runs
from locodet.results.statistics.bootstrap import ImageGroups
from locodet.results.statistics.intervals import Estimate
from locodet.results.tables.layout import show_estimate

RECORDS = Path(__file__).with_name("records")
SOURCES = {  # by folder, in the plan's order
    "resnet18.a1_in1k": "hf://timm/resnet18.a1_in1k",
    "dinov2-small": "hf://facebook/dinov2-small",
    "random_resnet18": "random:resnet18",
    "resnet50.a1_in1k": "hf://timm/resnet50.a1_in1k",
    "vit-base-patch16-224": "hf://google/vit-base-patch16-224",
    "microsoft-resnet-50": "hf://microsoft/resnet-50",
    "detr-resnet-50": "hf://facebook/detr-resnet-50",
}
RECORDED = [folder for folder in SOURCES if (RECORDS / "coco-mini-probe" / folder).is_dir()]
IN_THE_README = ["resnet18.a1_in1k", "dinov2-small", "random_resnet18"]

Rows = list[list[str]]


def ranking(protocol: str, folders: list[str]) -> Ranking:
    """What ``loco rank --groups none`` makes of these backbones' runs."""
    summaries, scores = {}, {}
    for folder in folders:
        place, name = RECORDS / protocol / folder, SOURCES[folder]
        summaries[name] = summary_of(name, load_runs(place.glob("seed*"))[0])
        kept = json.loads((place / "resamples.json").read_text())
        if kept["repeats"] != repeats_of(summaries[name]):
            raise ValueError(f"The resamples in {place} are of other runs.")
        resampled, shares = np.array(kept["resampled"]), np.array(kept["shares"])
        scores[name] = BackboneScores(kept["repeats"], resampled, shares)
    groups = ImageGroups.of_single_images(len(shares), "as you asked")
    return ranking_of(summaries, scores, Setting(groups))


def unshared_ranking(places: Mapping[str, Path]) -> Ranking:
    """What ``loco rank`` makes of the validation images that share no group with training.

    ``places`` has the folder of each backbone's records, by its name.
    """
    summaries, scores = {}, {}
    for name, place in places.items():
        runs = sorted(place.glob("seed*"))
        summaries[name] = summary_of(name, load_runs(runs)[0])
        kept = [json.loads((run / "unshared.json").read_text()) for run in runs]
        resampled = np.mean([own["resampled"] for own in kept], axis=0)
        shares = np.array(kept[0]["shares"])
        scores[name] = BackboneScores([own["score"] for own in kept], resampled, shares)
    numbers = np.array(kept[0]["groups"])
    groups = ImageGroups(numbers, np.zeros(len(numbers), bool), "")
    return ranking_of(summaries, scores, Setting(groups))


@cache
def rows_of(protocol: str) -> dict[str, RankedBackbone]:
    return {row.name: row for row in ranking(protocol, RECORDED).backbones}


def show_score(row: RankedBackbone) -> str:
    return show_estimate(Estimate(row.mean, row.sd), 1)


def ranked(protocol: str, folder: str) -> list[str]:
    """A backbone's score, in bold unless it is behind the best, and its gap."""
    row = rows_of(protocol)[SOURCES[folder]]
    score = show_score(row)
    gap = show_gap(row) if row.interval else "best"
    return [score if row.behind else f"**{score}**", gap]


def short(folder: str) -> str:
    return SOURCES[folder].removeprefix("hf://")


def detection() -> Rows:
    rows = [["Backbone", "Parameters", "Multiply-adds", "Facades", "Gap", "Nuclei", "Gap"]]
    for folder in RECORDED:
        row = rows_of("nuclei")[SOURCES[folder]]
        cost = [f"{(row.parameters or 0) / 1e6:.1f} M", f"{(row.multiply_adds or 0) / 1e9:.1f} G"]
        rows.append([short(folder), *cost, *ranked("facades", folder), *ranked("nuclei", folder)])
    return rows


def probe() -> Rows:
    rows = [["Backbone", "Facades", "Gap", "Nuclei", "Gap", "Leaves", "COCO-mini"]]
    for folder in RECORDED:
        row = [short(folder), *ranked("facades-probe", folder), *ranked("nuclei-probe", folder)]
        for protocol in ("leaves-probe", "coco-mini-probe"):
            metrics = read_result(RECORDS / protocol / folder / "seed0")["metrics"]
            row.append(f"{metrics['miou_present']:.1f}")
        rows.append(row)
    return rows


def agreement() -> Rows:
    def tau(data: str, folders: list[str]) -> str:
        orders = [
            [rows_of(protocol)[SOURCES[folder]].mean for folder in folders]
            for protocol in (data, f"{data}-probe")
        ]
        return f"{kendalltau(*orders).statistic:+.2f}"

    def best(protocol: str) -> str:
        return next(iter(rows_of(protocol))).removeprefix("hf://")

    distinct = [folder for folder in RECORDED if folder != "microsoft-resnet-50"]  # see plan.yaml
    pretrained = [folder for folder in distinct if not folder.startswith("random")]
    return [["Data", "Best in detection", "Best in the probe", "Tau, pretrained", "Tau, all"]] + [
        [
            data.title(),
            best(data),
            best(f"{data}-probe"),
            tau(data, pretrained),
            tau(data, distinct),
        ]
        for data in ("facades", "nuclei")
    ]


def cost() -> Rows:
    rows = [["Backbone", "Detection, minutes", "Probe, minutes", "Ratio"]]
    for folder in RECORDED:
        if (file := RECORDS / "seconds" / f"{folder}.json").exists():
            seconds = json.loads(file.read_text())
            minutes = [f"{seconds[measure] / 60:.1f}" for measure in ("detection", "probe")]
            rows.append([short(folder), *minutes, f"{seconds['detection'] / seconds['probe']:.1f}"])
    return rows


def layers() -> Rows:
    runs = {
        "DINOv2 on nuclei, block 12 (the last)": "nuclei/dinov2-small/seed0",
        "DINOv2 on nuclei, block 3": "unplanned/dinov2-small_layer3",
        "ViT-B on facades, block 12 (the last)": "facades/vit-base-patch16-224/seed0",
        "ViT-B on facades, block 12, a third of the rate": "unplanned/vit-base-patch16-224_lr0.001",
        "ViT-B on facades, block 6": "unplanned/vit-base-patch16-224_layer6",
    }
    rows = [["Run", "Box AP", "Mask AP"]]
    for name, run in runs.items():
        metrics = read_result(RECORDS / run)["metrics"]
        rows.append([name, f"{metrics['bbox_ap']:.1f}", f"{metrics['mask_ap']:.1f}"])
    return rows


def fitted() -> Rows:
    """Each recorded run of run_fitted.py, beside the quick protocol's where there is one."""

    def score(run: Path) -> str:
        if not (run / "result.json").exists():
            return "-"
        metrics = read_result(run)["metrics"]
        return f"{metrics.get('mask_ap', metrics['bbox_ap']):.1f}"

    rows = [["Data", "Backbone", "Quick protocol", "Fitted protocol"]]
    for data in ("facades", "facades-40", "nuclei", "mosaics", "aquarium"):
        quick = RECORDS / ("fitted/aquarium-quick" if data == "aquarium" else data)
        for folder in SOURCES:
            own = score(RECORDS / "fitted" / data / folder / "seed0")
            if own != "-":
                rows.append([data.title(), short(folder), score(quick / folder / "seed0"), own])
    return rows


def tuned() -> Rows:
    """Each recorded run with a tuned backbone, beside the frozen one."""
    rows = [["Data", "Backbone", "Frozen", "Tuned", "Gain"]]
    for data in ("facades", "nuclei"):
        for folder in SOURCES:
            runs = [
                RECORDS / "fitted" / name / folder / "seed0" for name in (data, f"{data}-tuned")
            ]
            if runs[1].is_dir():
                before, after = (read_result(run)["metrics"]["mask_ap"] for run in runs)
                figures = [f"{before:.1f}", f"{after:.1f}", f"{after - before:+.1f}"]
                rows.append([data.title(), short(folder), *figures])
    return rows


def adapted() -> Rows:
    """Each backbone before and after LoCo on a set's own training images."""
    rows = [["Data", "Backbone", "Before", "After", "Gain", "Verdict"]]
    for data in ("facades", "nuclei"):
        for folder in SOURCES:
            before, after = (
                RECORDS / "fitted" / group / data / folder for group in ("ranked", "adapted")
            )
            if after.is_dir():
                found = unshared_ranking({"before": before, "after": after})
                scores = {row.name: show_score(row) for row in found.backbones}
                (change,) = found.adaptations or []
                figures = [scores["before"], scores["after"], show_gap(change), change.verdict]
                rows.append([data.title(), short(folder), *figures])
    return rows


def as_markdown(rows: Rows) -> str:
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


TABLES: Mapping[str, Callable[[], str]] = {
    "detection": lambda: as_markdown(detection()),
    "probe": lambda: as_markdown(probe()),
    "agreement": lambda: as_markdown(agreement()),
    "cost": lambda: as_markdown(cost()),
    "layers": lambda: as_markdown(layers()),
    "fitted": lambda: as_markdown(fitted()),
    "tuned": lambda: as_markdown(tuned()),
    "adapted": lambda: as_markdown(adapted()),
    "readme": lambda: describe_rankings([ranking("facades", IN_THE_README)]),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=TABLES)
    print(TABLES[parser.parse_args().table](), end="")
