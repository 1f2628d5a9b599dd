"""What each format's reader is given, and what it gives back."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from locodet.common.errors import first_few
from locodet.data.fields import Record


@dataclass(frozen=True)
class ImportRequest:
    """Where to read, and the user's options. Paths are absolute."""

    root: Path
    images: Path
    labels: Path
    file: Path | None  # a data.yaml or a COCO file that the user named
    out: Path
    classes: list[str] | None
    encoding: str | None


@dataclass
class Sample:
    """An image and its objects. The objects are COCO records, which may still lack their ids."""

    image: Path
    record: Record  # the image's COCO record
    role: str | None  # "train", "val" or "test", if the source says
    objects: list[Record] = field(default_factory=list)
    label_map: bytes | None = None  # a PNG file of class indices


@dataclass
class SourceData:
    samples: list[Sample]
    categories: list[Record]
    map_classes: list[Record] | None = None  # what the indices of the label maps stand for
    coco_headers: dict[str | None, Record] | None = None  # by role, a COCO file's other entries


class Account:
    """Collects what was assumed, repaired or left out, to be printed and stored."""

    def __init__(self) -> None:
        self._notes: list[str] = []
        self._warnings: dict[str, list[str]] = defaultdict(list)

    def note(self, sentence: str) -> None:
        self._notes.append(sentence)

    def warn(self, what: str, where: object) -> None:
        """Count one case of ``what``, such as "objects with no area were left out"."""
        self._warnings[what].append(str(where))

    def lines(self) -> list[str]:
        warnings = [
            f"Warning: {what} ({len(places)}): {first_few(places)}."
            for what, places in self._warnings.items()
        ]
        return [*self._notes, *warnings]
