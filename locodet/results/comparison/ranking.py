"""What a ranking is made from, and what it holds. judging.py makes one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from locodet.results.records.predictions import TrivialGuess
from locodet.results.statistics.bootstrap import ImageGroups

NO_VERDICT, CANNOT_TELL = "no verdict", "cannot tell"
WITH_ONE_SEED, WITH_THIS_DETECTOR = " with this one seed", " with this detector"
NARROWLY_BEHIND = f"behind{WITH_THIS_DETECTOR}"


@dataclass(frozen=True)
class BackboneScores:
    """What a ranking needs of one backbone."""

    repeats: list[float]  # its score under each seed or, if there are several splits, each split
    resampled: np.ndarray  # (resamples,): their mean, on each resample of the validation images
    shares: np.ndarray  # (groups,): the weight of each group of images in the score
    unshared: float | None = None  # that mean, without the images that share a group with training


@dataclass(frozen=True)
class Setting:
    """What the backbones of a ranking have in common, besides their protocol."""

    groups: ImageGroups
    trivial: TrivialGuess | None = None  # scored on the same resamples
    cautions: Sequence[str] = ()  # why the protocol may not suit the labels
    twins: Mapping[str, list[str]] = field(default_factory=dict)  # further names of some weights


@dataclass(frozen=True)
class RankedBackbone:
    name: str
    mean: float
    sd: float | None
    gap: float  # its score minus the best one's
    interval: list[float] | None  # of the gap
    behind: bool  # whether there is a verdict, and the whole interval is on the worse side of zero
    parameters: int | None
    multiply_adds: int | None
    notes: list[str]
    verdict: str = ""
    unshared: float | None = None
    same_weights: list[str] | None = None


@dataclass(frozen=True)
class RankedPair:
    first: str  # the one with the better score
    second: str
    gap: float  # the second's score minus the first's
    interval: list[float] | None
    verdict: str  # on the second


@dataclass(frozen=True)
class RankedAdaptation:
    """A backbone after ``loco pretrain --init``, against the one that it started from."""

    before: str
    after: str
    label: str  # as in "dinov2-small + LoCo, 20 epochs"
    gap: float  # the score after minus that before
    interval: list[float] | None
    verdict: str  # "helped", "harmed", "cannot tell" or "no verdict"


@dataclass(frozen=True)
class Ranking:
    """docs/file-formats.md describes the fields."""

    benchmark: str
    protocol: str
    metric: str
    repeats: int
    repeated_over: str
    images: int
    backbones: list[RankedBackbone]  # the best first
    without_network: dict[str, float] | None = None  # the scores of baselines, by their labels
    choices: list[str] | None = None  # what the protocol fitted to the training labels
    pairs: list[RankedPair] = field(default_factory=list)
    groups: int | None = None
    shared_images: int = 0
    independent: str = ""  # what the intervals take to be so
    no_verdict: str | None = None  # why there is none
    doubts: list[str] = field(default_factory=list)
    adaptations: list[RankedAdaptation] | None = None

    def caveat(self, a: str, b: str) -> str:
        """The words that follow a verdict on two backbones in a sentence, if it needs any."""
        if self.repeats == 1:
            return WITH_ONE_SEED
        for pair in self.pairs:
            if {pair.first, pair.second} == {a, b} and pair.verdict == NARROWLY_BEHIND:
                return WITH_THIS_DETECTOR
        return ""
