"""What each format's reader is given, and what it gives back."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from locodet.common.errors import UserError, first_few
from locodet.data.fields import Record
from locodet.data.importing.patterns import FilePattern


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
    image_pattern: FilePattern | None = None  # for files below ``images``
    label_pattern: FilePattern | None = None
    val_list: Path | None = None  # a file that lists the validation images
    command: str = ""  # that asks for this import, without --images and --labels
    is_dry_run: bool = False

    @property
    def names_folders(self) -> bool:
        """Whether the user has said where the images or the labels are."""
        has_pattern = bool(self.image_pattern or self.label_pattern)
        return has_pattern or (self.images, self.labels) != (self.root, self.root)

    def require_apart(self, source: Path) -> None:
        if self.out.is_relative_to(source) or source.is_relative_to(self.out):
            raise UserError(
                f"{self.out} and {source} lie one inside the other, and an import never writes "
                "among its sources. Choose another --out."
            )


@dataclass
class Sample:
    """An image and its objects. The objects are COCO records, which may still lack their ids."""

    image: Path
    record: Record  # the image's COCO record; empty if a dry run has not read its files
    role: str | None  # "train", "val" or "test", if the source says
    objects: list[Record] = field(default_factory=list)
    label: Path | None = None  # the file that its objects are from
    label_map: bytes | None = None  # a PNG file of class indices


@dataclass
class SourceData:
    samples: list[Sample]
    categories: list[Record]
    map_classes: list[Record] | None = None  # what the indices of the label maps stand for
    coco_headers: dict[str | None, Record] | None = None  # by role, a COCO file's other entries


class Account:
    """Collects what was read, assumed, repaired or left out, to be printed and stored."""

    def __init__(self) -> None:
        self._notes: list[str] = []
        self._warnings: dict[str, dict[str, None]] = defaultdict(dict)  # places, in order
        self.explained: set[Path] = set()  # the files that were used, or counted as left out
        self.folders: list[Path] = []  # beyond the request's, to which a description has led

    def use(self, *files: Path) -> None:
        self.explained.update(files)

    def note(self, sentence: str) -> None:
        if sentence not in self._notes:
            self._notes.append(sentence)

    def warn(self, what: str, where: object) -> None:
        """Count one case of ``what``, such as "objects with no area were left out"."""
        self._warnings[what][str(where)] = None
        if isinstance(where, Path):
            self.use(where)

    def drop_warnings_about(self, files: set[Path]) -> None:
        """Forget the cases in these files, or at a place in one, such as "x.txt, line 3"."""
        names = {str(file) for file in files}
        for what, places in list(self._warnings.items()):
            for place in list(places):
                if place in names or place.rpartition(", ")[0] in names:
                    del places[place]
            if not places:
                del self._warnings[what]

    def lines(self) -> list[str]:
        warnings = [
            f"Warning: {what} ({len(places)}): {first_few(list(places))}."
            for what, places in self._warnings.items()
        ]
        return [*self._notes, *warnings]
