"""Putting a data set's images into groups, and saying what that means for its splits."""

import os
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from locodet.common.errors import agreeing, counted, first_few
from locodet.common.files import StrPath
from locodet.common.progress import say
from locodet.data.groups.copies import find_copies
from locodet.data.groups.names import sources_by_name
from locodet.data.groups.stated import NO_GROUPS, groups_by_pattern, groups_by_table, is_table
from locodet.data.images.files import file_stats

FEWEST_GROUPS = 20  # with labels; resamples of fewer give intervals that are too narrow


class ListedImage(NamedTuple):
    role: str  # "train" or "val"; empty if the set has no splits
    name: str  # its path below its split's folder
    path: Path

    @property
    def full_name(self) -> str:
        return f"{self.role}/{self.name}" if self.role else self.name


@dataclass(frozen=True)
class Groups:
    """An image that belongs with no other is a group of its own."""

    images: list[ListedImage]
    numbers: list[int]  # each image's group
    basis: str  # completes "groups, found by ..."; empty if the user wants none

    def members(self) -> list[list[ListedImage]]:
        """The groups of several images. Those across the splits come first, then the largest."""
        by_number = defaultdict(list)
        for image, number in zip(self.images, self.numbers, strict=True):
            by_number[number].append(image)
        several = [own for own in by_number.values() if len(own) > 1]
        return sorted(several, key=lambda own: (-len({image.role for image in own}), -len(own)))

    def shared(self) -> dict[ListedImage, ListedImage]:
        """Each validation image whose group has a training image, with one of those."""
        found: dict[ListedImage, ListedImage] = {}
        for own in self.members():
            if trained := [image for image in own if image.role == "train"]:
                found.update({image: trained[0] for image in own if image.role == "val"})
        return found

    def describe(self) -> str:
        if not self.basis:
            return "Groups: none, as you asked."
        members = self.members()
        if not members:
            return f"Groups: no two images belong together, by {self.basis}."
        largest = max(members, key=len)
        return (
            f"Groups: {sum(map(len, members))} of the {len(self.images)} images lie in "
            f"{counted(len(members), 'group')} of two or more, by {self.basis}. The largest has "
            f"{len(largest)}: {first_few([image.full_name for image in largest], 2)}."
        )

    def warnings(self) -> list[str]:
        """What the groups do to the scores, and to the intervals."""
        val = [n for i, n in zip(self.images, self.numbers, strict=True) if i.role == "val"]
        found = []
        if shared := self.shared():
            pairs = [f"{own.full_name} with {other.full_name}" for own, other in shared.items()]
            found.append(f"{sharing_a_group(len(shared), len(val))}: {first_few(pairs, 1)}.")
        if len({*val}) < FEWEST_GROUPS <= len(val):
            found.append(
                f"the {len(val)} validation images form only {counted(len({*val}), 'group')}, and "
                f"a verdict needs {FEWEST_GROUPS}. If they are independent, pass --groups none."
            )
        return found


def find_groups(
    images: list[ListedImage], stated: StrPath | None = None, encoding: str | None = None
) -> Groups:
    """Group the images as ``--groups`` has ``stated``, or else by their names and content."""
    if stated is None:
        return _guess(images)
    text = os.fspath(stated)
    if text == NO_GROUPS:
        return Groups(images, list(range(len(images))), "")
    if is_table(text):
        table = Path(text).expanduser()
        labels = groups_by_table(table, [image.full_name for image in images], encoding)
        basis = f"the table {table.name}"
    else:
        labels = groups_by_pattern(text, [image.name for image in images])
        basis = f"the pattern {text}"
    if alone := [i.full_name for i, label in zip(images, labels, strict=True) if label is None]:
        say(
            f"Warning: {basis} gives no group to {len(alone)} of the {len(images)} images, so each "
            f"stands alone: {first_few(alone)}."
        )
    return Groups(images, join(labels), basis)


def _guess(images: list[ListedImage]) -> Groups:
    paths, basis = [image.path for image in images], "their names and content"
    if missing := sum(not any(stat) for stat in file_stats(paths)):
        basis += f" ({missing} of the files are missing)"
    sources = sources_by_name([image.name for image in images])
    return Groups(images, join(sources, find_copies(paths).tolist()), basis)


def join(labels: Sequence[Hashable | None], pairs: Sequence[Sequence[int]] = ()) -> list[int]:
    """Number the groups of the positions that share a label, or that a chain of pairs connects."""
    from scipy.sparse import coo_array  # not at the top: it is slow to import
    from scipy.sparse.csgraph import connected_components

    first: dict[Hashable, int] = {}
    links = [(first.setdefault(key, at), at) for at, key in enumerate(labels) if key is not None]
    ends = np.array([*links, *pairs], np.int32).reshape(-1, 2).T
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(labels), len(labels)))
    return connected_components(graph, directed=False)[1].tolist()


def sharing_a_group(count: int, validation_images: int) -> str:
    """The finding that so many validation images belong together with training images."""
    return (
        f"{count} of the {validation_images} validation images {agreeing(count, 'share')} a group "
        "with a training image, which can inflate the scores"
    )
