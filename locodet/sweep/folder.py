"""A sweep's folder: who may use it at once, and the files there that sum up its runs."""

import contextlib
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from locodet.common.errors import UserError
from locodet.common.json_files import read_json, write_json
from locodet.common.locks import is_locked, locked
from locodet.common.ownership import Manifest, format_marker, has_marker
from locodet.results.records.result import RANKING_FIGURES
from locodet.results.report.page import REPORT_MARKER
from locodet.sweep.cell import Cell

TABLE, RANKING_TABLE, REPORT = "table.md", "ranking.md", "report.html"
# The summaries, each with the marker by which a release's is known.
_SUMMARIES = {
    TABLE: r"\A\*\*.*\*\*\n\n\| Method +\| Backbone ",
    RANKING_FIGURES: format_marker("loco-ranking"),
    RANKING_TABLE: r"\A\*\*Ranking on .*\*\*\n\n\| Backbone ",
    REPORT: REPORT_MARKER,
}
_PATIENCE = 60  # seconds, for a lock that is held for a moment


def require_free_summaries(folder: Path, names: Iterable[str]) -> None:
    """Raise now if these files are a user's, and so could not be written at the end."""
    _manifest(folder).require_free(names)


def write_summaries(folder: Path, texts: Mapping[str, str]) -> None:
    with _turn(folder):
        _manifest(folder).write({name: text.encode() for name, text in texts.items()})


def remove_summaries(folder: Path) -> None:
    """Call this before the runs change, so that no table outlives those that it describes."""
    with _turn(folder):
        _manifest(folder).remove(_SUMMARIES)


def _manifest(folder: Path) -> Manifest:
    def released() -> list[str]:
        return [name for name, marker in _SUMMARIES.items() if has_marker(folder / name, marker)]

    # `loco report` may have written one too, so a report is known by its marker alone.
    manifest = Manifest(folder, released)
    if has_marker(folder / REPORT, REPORT_MARKER):
        manifest.adopt(REPORT)
    return manifest


def _turn(folder: Path) -> contextlib.AbstractContextManager[bool]:
    return locked(folder / ".locks" / ".folder", _PATIENCE)


@contextlib.contextmanager
def only_ranking(folder: Path) -> Iterator[None]:
    """Keep other rankings out of a folder."""
    if folder.exists() and not folder.is_dir():
        raise UserError(f"{folder} is a file. Choose another folder with --out.")
    with locked(folder / ".locks" / ".ranking", seconds=1) as taken:
        if not taken:
            raise UserError(
                f"Another ranking is running in {folder}. Wait for it, or choose another --out."
            )
        yield


@contextlib.contextmanager
def sharing_folder(folder: Path, cells: list[Cell]) -> Iterator[None]:
    """Join the sweeps that are running in a folder, unless one has other inputs for a run."""
    inputs = {cell.name: [cell.fingerprint, cell.contents] for cell in cells}
    own = folder / ".locks" / ".sweeps" / f"{uuid.uuid4().hex}.json"
    with contextlib.ExitStack() as stack:
        with _turn(folder):
            for other in own.parent.glob("[!.]*.json"):
                if is_locked(other.with_suffix(".lock")):
                    _require_agreement(inputs, other, folder)
            stack.callback(own.with_suffix(".lock").unlink, missing_ok=True)
            stack.enter_context(locked(own.with_suffix(".lock")))
            write_json(own, inputs)
        yield
        with _turn(folder):
            own.unlink()


def _require_agreement(inputs: Mapping[str, list[str]], other: Path, folder: Path) -> None:
    for name, theirs in read_json(other).items():
        if inputs.get(name, theirs) != theirs:
            raise UserError(
                f"Another sweep is running in {folder}, with other inputs for {name}. Wait for "
                "it, or choose another --out."
            )
