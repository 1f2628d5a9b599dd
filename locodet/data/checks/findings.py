"""What the checks find in a data set, short of a fault that stops them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from locodet.common.progress import say
from locodet.data.images.files import fingerprint, hash_contents


def also_in_training(count: int, validation_images: int) -> str:
    """The finding that so many validation images are files of the training set."""
    fault = "is also a training image" if count == 1 else "are also training images"
    images = f"{count} of the {validation_images} validation images"
    if validation_images == 1:
        images = "the only validation image"
    return f"{images} {fault}, which inflates the scores"


@dataclass(frozen=True, kw_only=True)
class SplitFacts:
    """What a record says of the training or the validation data. See docs/file-formats.md."""

    file: str | None = None  # of the annotations, below the data folder
    image_folder: str | None = None
    sha256: str  # of the labels
    image_fingerprint: str  # of their names and sizes
    images_sha256: str | None = None  # of their contents
    images: int
    instances: int | None = None
    classes: int | None = None  # that are used
    layout: str | None = None
    unreadable: int | None = None  # images that were left out
    also_in_train: int | None = None  # validation images
    warnings: list[str] | None = None
    repairs: list[str] | None = None
    pixel_range: list[int | float] | None = None
    # Of a limited-label split:
    source_images: int | None = None
    source_sha256: str | None = None
    split_seed: int | None = None

    def describes(self, images: Sequence[Path]) -> bool:
        """Whether these are the recorded images, as far as the record tells."""
        if fingerprint(images) != self.image_fingerprint:
            return False
        return self.images_sha256 is None or self.images_sha256 == hash_contents(images)


class Findings:
    """Prints each, and keeps it by annotation file for the record."""

    def __init__(self) -> None:
        self.warnings: dict[Path, list[str]] = defaultdict(list)
        self.repairs: dict[Path, list[str]] = defaultdict(list)
        self.also_in_train = 0  # validation images; a record has this count, and not its warning

    def warn(self, path: Path, *texts: str) -> None:
        for text in texts:
            say(f"Warning: in {path}, {text}")
            self.warnings[path].append(text)

    def note_repair(self, path: Path, *texts: str) -> None:
        for text in texts:
            say(f"Note: in reading {path}, {text}. The file is unchanged.")
            self.repairs[path].append(text)

    def added_to(self, facts: SplitFacts, path: Path) -> SplitFacts:
        """``facts``, with the warnings and repairs of one file."""
        warnings, repairs = self.warnings.get(path), self.repairs.get(path)
        return replace(facts, warnings=warnings, repairs=repairs)
