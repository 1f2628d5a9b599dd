"""How often the printed 95% intervals hold the true gap, in simulations.

python -m benchmarks.interval_coverage [--trials 4000] [--seed 0] [--only-groups]

Every trial has noise from pretraining, the split, the detector and the validation images. An
interval is held against the gap that its own words claim: noise that it says it does not cover
stays in that gap.
"""

import argparse
import itertools
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from benchmarks.measure import print_table, save_record
from locodet.results.comparison.gap import MetricGap, verdict
from locodet.results.comparison.judging import RESAMPLES, gap_interval
from locodet.results.comparison.ranking import BackboneScores
from locodet.results.records.runs import Seeds
from locodet.results.records.tasks import metric_named
from locodet.results.statistics.bootstrap import (
    ImageGroups,
    interval_over_images,
    resampling_weights,
)
from locodet.results.statistics.intervals import combined, paired_difference
from locodet.tasks.detection import MASKS, ClassMatches, weighted_ap

Rows = list[list[str]]  # the first holds the headings


@dataclass(frozen=True)
class Design:
    """Which runs two rows have."""

    a: tuple[int, ...] = (0,)  # pretraining seeds
    b: tuple[int, ...] = (0,)
    splits: int = 1
    runs: int = 1

    def seeds(self, side: str) -> list[Seeds]:
        every = itertools.product(range(self.splits), range(self.runs), getattr(self, side))
        return list(itertools.starmap(Seeds, every))


DESIGNS = {
    "2 seeds": Design(runs=2),
    "3 seeds": Design(runs=3),
    "5 splits": Design(splits=5),
    "5 splits, 3 seeds": Design(splits=5, runs=3),
    "3 checkpoints": Design((0, 1, 2), (0, 1, 2)),
    "3 checkpoints, 3 seeds": Design((0, 1, 2), (0, 1, 2), runs=3),
    "3 checkpoints, 5 splits": Design((0, 1, 2), (0, 1, 2), splits=5),
    "3 checkpoints against 3 of other seeds": Design((0, 1, 2), (3, 4, 5)),
    "3 checkpoints against 1": Design((0, 1, 2)),
    "3 checkpoints against 1, 3 seeds": Design((0, 1, 2), runs=3),
    "3 checkpoints against 1, 5 splits": Design((0, 1, 2), splits=5),
}
GROUPED = {  # the number of groups, and their size
    "100, independent": (100, 1),
    "20 groups of 5": (20, 5),
    "10 videos of 10 frames": (10, 10),
    "4 slides of 25 tiles": (4, 25),
}


@dataclass(frozen=True)
class Coverage:
    percent: float
    conservative: bool  # as printed


def in_tables(design: Design, trials: int, rng: np.random.Generator) -> Coverage:
    """The interval of ``loco table``, which is also that of ``loco compare`` over seeds."""
    held = 0
    for _ in range(trials):
        sizes = dict(zip(("pretraining", "split", "run"), rng.uniform(0.05, 1, 3), strict=True))
        # Each effect is drawn on first use. Sides share a part of each, since they share seeds.
        effects: dict[str, dict[tuple[object, ...], float]] = {
            name: defaultdict(partial(rng.normal, 0, size)) for name, size in sizes.items()
        }
        images, own = rng.normal(0, 0.5), {}
        values: dict[str, dict[Seeds, float]] = {"a": {}, "b": {}}
        for side in "ab":
            for seeds in design.seeds(side):
                own[side] = {
                    "pretraining": effects["pretraining"][side, seeds.pretraining]
                    + effects["pretraining"]["both", seeds.pretraining],
                    "split": effects["split"][side, seeds.split]
                    + effects["split"]["both", seeds.split],
                    "run": effects["run"][side, seeds],
                }
                values[side][seeds] = sum(own[side].values()) + images * (side == "a")
        gap = paired_difference(values["a"], values["b"])
        assert gap and gap.noise and gap.interval
        words = gap.noise.covered(MASKS)
        left_out = words.partition("but not ")[2]
        kept = {
            "the choice of validation images": images,
            "the pretraining seed": own["a"]["pretraining"] - own["b"]["pretraining"],
            "the other side's pretraining seed": -own["b"]["pretraining"],
            "the other side's single run": -own["b"]["pretraining"] - own["b"]["run"],
            "the choice of split": own["a"]["split"] - own["b"]["split"],
        }
        claimed = sum(value for phrase, value in kept.items() if phrase in left_out)
        held += gap.interval[0] <= claimed <= gap.interval[1]
    return Coverage(100 * held / trials, "conservative" in words)


def _detect(
    owners: np.ndarray, fit: np.ndarray, images: int, rng: np.random.Generator
) -> ClassMatches:
    """Generate a detection of each object, with an IoU that grows with its ``fit``."""
    fit = fit + rng.normal(0, 0.5, len(fit))
    true = 1 / (1 + np.exp(-fit)) > np.arange(0.5, 1, 0.05)[:, None]
    order = np.argsort(-fit - rng.normal(0, 1, len(fit)))  # by score
    objects = np.bincount(owners, minlength=images).astype(float)
    return ClassMatches(objects, owners[order], true[:, order], np.zeros_like(true))


def _scenes(images: int, rng: np.random.Generator) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Each object's image, and how well the object suits each side."""
    owners = np.repeat(np.arange(images), rng.geometric(1 / 3, images))
    ease = rng.normal(0, 0.6, images)[owners] + rng.normal(0, 0.6, len(owners))
    return owners, {side: ease + rng.normal(0, 0.4, images)[owners] for side in "ab"}


@cache
def _true_curve() -> tuple[np.ndarray, list[float]]:
    """The AP on 200,000 images, against a detector's skill."""
    skills, images = np.linspace(-1, 3, 17), 200_000
    owners, suits = _scenes(images, np.random.default_rng(0))
    matches = (
        _detect(owners, skill + suits["a"], images, np.random.default_rng(1)) for skill in skills
    )
    return skills, [weighted_ap(each, np.ones((1, images)))[0] for each in matches]


def in_comparisons(
    design: Design, images: int, trials: int, rng: np.random.Generator
) -> dict[str, float]:
    """The intervals of ``loco compare`` over images and over both, and its wrong verdicts.

    The two methods are equally good. A checkpoint that is alone on its side is taken as it is.
    """
    counts: Counter[str] = Counter()
    for trial in range(trials):
        owners, suits = _scenes(images, rng)
        weights, spread = resampling_weights(images, 400, trial), rng.uniform(0.01, 0.15, 2)
        aps, on_all_images = {}, {}
        for side in "ab":
            checkpoints = {seed: rng.normal(1, spread[0]) for seed in getattr(design, side)}
            if len(checkpoints) == 1:
                checkpoints = dict.fromkeys(checkpoints, 1.0)
            skills = {
                seeds: rng.normal(checkpoints[seeds.pretraining or 0], spread[1])
                for seeds in design.seeds(side)
            }
            aps[side] = {
                seeds: weighted_ap(_detect(owners, skill + suits[side], images, rng), weights)
                for seeds, skill in skills.items()
            }
            on_all_images[side] = np.interp(list(skills.values()), *_true_curve()).mean()
        gaps = np.mean(list(aps["a"].values()), 0) - np.mean(list(aps["b"].values()), 0)
        over_images = interval_over_images(gaps[1:], np.bincount(owners))
        assert over_images
        counts["images"] += (
            over_images[0] <= on_all_images["a"] - on_all_images["b"] <= over_images[1]
        )
        seeds = paired_difference(*({s: ap[0] for s, ap in aps[side].items()} for side in "ab"))
        if seeds and seeds.interval:
            both = combined(gaps[0], over_images, seeds.interval)
            counts["both"] += both[0] <= 0 <= both[1]
            gap = MetricGap(
                gaps[0], 0, gaps[0], over_images, over_seeds=[*seeds.interval], over_both=both
            )
            counts["called real"] += "can be told" in verdict(gap, metric_named("mask_ap"))
    return {name: 100 * count / trials for name, count in counts.items()}


def in_rankings(
    backbones: int, seed_noise: float, image_noise: float, trials: int, rng: np.random.Generator
) -> float:
    """How often ``loco rank`` calls any of several equal backbones behind, in percent.

    Each has three seeds, and normal noise whose size differs from the others' by up to ten times.
    """
    wrong = 0
    for _ in range(trials):
        every = []
        for _ in range(backbones):
            of_seeds, of_images = 10 ** rng.uniform(-1, 0, 2) * (seed_noise, image_noise)
            repeats = rng.normal(0, of_images) + rng.normal(0, of_seeds, 3)
            resampled = rng.normal(repeats.mean(), of_images, RESAMPLES)
            every.append(BackboneScores(repeats.tolist(), resampled, np.ones(100)))
        *others, best = sorted(every, key=lambda scores: sum(scores.repeats))
        intervals = [gap_interval(other, best, backbones) for other in others]
        wrong += any(interval and interval[1] < 0 for interval in intervals)
    return 100 * wrong / trials


def in_groups(groups: int, size: int, trials: int, rng: np.random.Generator) -> dict[str, float]:
    """How often one of two equal backbones is called behind, on groups of similar images.

    The images of a group share how well they suit each backbone. "No verdict" and "groups" are for
    resampling the groups, and "images" is for resampling single images.
    """
    images, counts = groups * size, Counter[str]()
    numbers = {"images": np.arange(images), "groups": np.arange(images) // size}
    for trial in range(trials):
        owners = np.repeat(np.arange(images), rng.geometric(1 / 3, images))
        of_group = numbers["groups"][owners]
        ease = rng.normal(0, 0.6, groups)[of_group] + rng.normal(0, 0.6, len(owners))
        suits = [ease + rng.normal(0, 0.4, groups)[of_group] for _ in "ab"]
        skills = rng.normal(1, 0.03, (2, 3))  # of each backbone's three seeds
        runs = [
            [_detect(owners, skill + own, images, rng) for skill in of_seeds]
            for own, of_seeds in zip(suits, skills, strict=True)
        ]
        for name, own_numbers in numbers.items():
            units = ImageGroups(own_numbers, np.zeros(images, bool), "")
            weights, shares = units.weights(200, trial), units.summed(np.bincount(owners))
            if units.why_too_few(shares):
                counts["no verdict"] += 1
                continue
            aps = [np.array([weighted_ap(run, weights) for run in own]) for own in runs]
            a, b = (BackboneScores(ap[:, 0].tolist(), ap[:, 1:].mean(0), shares) for ap in aps)
            interval = gap_interval(a, b, 2)
            counts[name] += bool(interval and not interval[0] <= 0 <= interval[1])
    return {name: 100 * counts[name] / trials for name in ("images", "groups", "no verdict")}


def tables(trials: int, rng: np.random.Generator) -> Rows:
    rows = [["Runs", "Holds the gap, %", "Called conservative"]]
    for name, design in DESIGNS.items():
        found = in_tables(design, trials, rng)
        rows.append([name, f"{found.percent:.1f}", "yes" if found.conservative else ""])
    return rows


def comparisons(trials: int, rng: np.random.Generator) -> Rows:
    rows = [["Runs", "Images", "Over images, %", "Over both, %", "Called real, %"]]
    designs = {"1 seed": Design(), **{n: DESIGNS[n] for n in ("3 seeds", "3 checkpoints")}}
    for (name, design), images in itertools.product(designs.items(), (20, 50)):
        shares = in_comparisons(design, images, trials // 4, rng)
        shown = [
            f"{shares[k]:.1f}" if k in shares else "" for k in ("images", "both", "called real")
        ]
        rows.append([name, str(images), *shown])
    return rows


def rankings(trials: int, rng: np.random.Generator) -> Rows:
    noises = {"Seeds": (1, 0.01), "Images": (0.01, 1), "Both": (1, 0.6)}
    rows = [["Backbones", *(f"{name}, %" for name in noises)]]
    for count in (2, 3, 7, 20):
        wrong = [in_rankings(count, *noise, trials, rng) for noise in noises.values()]
        rows.append([str(count), *(f"{share:.1f}" for share in wrong)])
    return rows


def groups(trials: int, rng: np.random.Generator) -> Rows:
    headings = ["Single images resampled, %", "Groups resampled, %", "No verdict, %"]
    rows = [["Validation images", *headings]]
    for name, layout in GROUPED.items():
        shares = in_groups(*layout, trials // 8, rng)
        rows.append([name, *(f"{value:.1f}" for value in shares.values())])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument(
        "--trials", type=int, default=4000, help="a quarter for comparisons, an eighth for groups"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only-groups", action="store_true", help="print the first table alone")
    args = parser.parse_args()
    is_in_the_manual = (args.trials, args.seed) == (parser.get_default("trials"), 0)
    for simulate in [groups] if args.only_groups else [groups, tables, comparisons, rankings]:
        headings, *rows = simulate(args.trials, np.random.default_rng(args.seed))
        if is_in_the_manual:
            save_record(f"coverage_of_{simulate.__name__}", headings, rows, None)
        else:
            print_table(headings, rows)


if __name__ == "__main__":
    main()
