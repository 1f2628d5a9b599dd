"""Print the tables of trials in docs/protocols.md, from the record of ``protocol_values``."""

import statistics
from collections.abc import Mapping

from benchmarks.measure import RECORDS, as_markdown
from locodet.common.json_files import read_json

TRIAL_RECORD = RECORDS / "trials/protocol_values.json"
BACKBONES = {"resnet": "ResNet-18", "dinov2": "DINOv2"}

Scores = Mapping[str, float]  # by the trial's name


def detection_trial(question: str, data: str, backbone: str, side: int = 384) -> str:
    return f"{question} {data} {backbone} steps=1000 scales=[4] image_size={side}"


def listed(scores: list[float]) -> str:
    return ", ".join(f"{score:.1f}" for score in scores)


def frozen_in_float32(scores: Scores, data: str, backbone: str) -> list[float]:
    """Seeds 0 to 2 with no other change. The first is a trial of the scale."""
    name = f"{detection_trial('precision', data, backbone)} bfloat16_heads=False"
    others = [scores[f"{name} seed={seed}"] for seed in (1, 2)]
    return [scores[detection_trial("scale", data, backbone)], *others]


def heads_table(scores: Scores) -> str:
    rows = []
    for data in ("aquarium", "facades", "nuclei"):
        for backbone, name in {**BACKBONES, "untrained": "ResNet-18, untrained"}.items():
            papers, ours = (detection_trial(kind, data, backbone) for kind in ("scale", "heads"))
            if ours in scores:
                rows.append([data.title(), name, f"{scores[papers]:.1f}", f"{scores[ours]:.1f}"])
    return as_markdown(["Set", "Backbone", "The paper's heads", "These protocols' heads"], rows)


def scale_table(scores: Scores) -> str:
    trials = [  # the question, the set, the side, the options before it, and those in words
        ("scale", "nuclei", 256, "scales=[4]", "-"),
        ("anchors", "nuclei", 256, "scales=[2]", "Anchors from 8 pixels"),
        ("neck", "nuclei", 256, "scales=[4] width_factor=4", "A ViT's neck twice as wide"),
        ("scale", "nuclei", 384, "scales=[4]", "-"),
        ("scale", "facades", 256, "scales=[4]", "-"),
        ("scale", "facades", 384, "scales=[4]", "-"),
        ("scale", "aquarium", 256, "scales=[4]", "-"),
        ("scale", "aquarium", 384, "scales=[4]", "-"),
    ]
    rows = []
    for question, data, side, options, change in trials:
        row = [data.title(), str(side), change]
        for backbone in BACKBONES:
            name = f"{question} {data} {backbone} steps=1000 {options} image_size={side}"
            row.append(f"{scores[name]:.1f}" if name in scores else "-")
        rows.append(row)
    return as_markdown(["Set", "Short side", "Change", *BACKBONES.values()], rows)


def precision_table(scores: Scores) -> str:
    rows = []
    for data, backbone in (("facades", "resnet"), ("nuclei", "dinov2")):
        name = f"{detection_trial('precision', data, backbone)} bfloat16_heads=True"
        in_bfloat16 = [scores[f"{name} seed={seed}"] for seed in range(3)]
        in_float32 = frozen_in_float32(scores, data, backbone)
        trial = f"{BACKBONES[backbone]} on the {data}"
        rows.append([trial, listed(in_float32), listed(in_bfloat16)])
    return as_markdown(["Trial, with a short side of 384", "float32", "bfloat16"], rows)


def tuning_table(scores: Scores) -> str:
    runs = {"Frozen": frozen_in_float32(scores, "facades", "resnet")[:2]}
    for rate in (1e-5, 3e-5, 1e-4):
        name = f"{detection_trial('tuning', 'facades', 'resnet')} backbone_lr={rate}"
        runs[f"{rate:.5f}".rstrip("0")] = [scores[f"{name} seed={seed}"] for seed in (0, 1)]
    rows = [[rate, listed(own), f"{statistics.mean(own):.1f}"] for rate, own in runs.items()]
    return as_markdown(["`backbone_lr`", "ResNet-18 on the facades, two seeds", "Mean"], rows)


def adapting_table(scores: Scores) -> str:
    published = [scores[detection_trial("scale", "nuclei", backbone)] for backbone in BACKBONES]
    rows = [["Not adapted", *(f"{score:.1f}" for score in published)]]
    for rate in (0.01, 0.1):
        names = [detection_trial("adapting", "nuclei", backbone) for backbone in BACKBONES]
        rows.append(
            [str(rate), *(f"{scores[f'{name} encoder_rate={rate}']:.1f}" for name in names)]
        )
    return as_markdown(["`encoder_rate`", *BACKBONES.values()], rows)


def probe_table(scores: Scores) -> str:
    """The mean over both backbones and both sets, for each setting that was tried."""
    by_setting: dict[tuple[float, ...], list[float]] = {}
    for name, score in scores.items():
        if name.startswith("probe "):
            side, balance, penalty, _ = (float(word.split("=")[1]) for word in name.split()[3:])
            by_setting.setdefault((side, balance, penalty), []).append(score)
    rows = [
        [*(f"{value:g}" for value in setting), f"{statistics.mean(own):.1f}"]
        for setting, own in sorted(by_setting.items())
    ]
    return as_markdown(["Short side", "`balance`", "`penalty`", "Mean mIoU"], rows)


def trial_tables() -> list[str]:
    scores = read_json(TRIAL_RECORD)
    tables = (heads_table, scale_table, precision_table, tuning_table, adapting_table, probe_table)
    return [table(scores) for table in tables]


if __name__ == "__main__":
    print("\n\n".join(trial_tables()))
