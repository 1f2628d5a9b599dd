"""What the checks have to say of a data set, short of stopping."""

from collections import defaultdict
from pathlib import Path

from locodet.common.progress import say


class Findings:
    """Prints each, and keeps it by annotation file for the record."""

    def __init__(self) -> None:
        self.warnings: dict[Path, list[str]] = defaultdict(list)
        self.repairs: dict[Path, list[str]] = defaultdict(list)

    def warn(self, path: Path, *texts: str) -> None:
        for text in texts:
            say(f"Warning: in {path}, {text}")
            self.warnings[path].append(text)

    def note_repair(self, path: Path, *texts: str) -> None:
        for text in texts:
            say(f"Note: in reading {path}, {text}. The file is unchanged.")
            self.repairs[path].append(text)

    def of_file(self, path: Path) -> dict[str, list[str]]:
        """The ``warnings`` and the ``repairs`` of one file, where it has any."""
        kinds = {"warnings": self.warnings, "repairs": self.repairs}
        return {name: found[path] for name, found in kinds.items() if found.get(path)}
