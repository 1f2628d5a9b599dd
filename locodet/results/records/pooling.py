"""Finding the runs in some folders, and which of them belong together."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

from locodet.common.errors import UserError, first_few, first_lines
from locodet.common.files import StrPath
from locodet.common.folders import walk_visible
from locodet.common.json_files import digest
from locodet.results.records.result import (
    CONFIG,
    FAILURE,
    RESULT,
    SETTINGS,
    SWEEP_LOG,
    has_started,
    read_run,
)
from locodet.results.records.runs import Condition, Run, Seeds, Subject
from locodet.results.records.tasks import all_tasks

_MOST_RECORD_BYTES = 100_000


def load_runs(places: StrPath | Iterable[StrPath]) -> tuple[list[Run], list[str]]:
    """Each finished run once, and a remark on each run that is left out."""
    paths, remarks = find_records(places)
    runs, faults = [], []
    for path in paths:
        try:
            runs.append(read_run(path))
        except UserError as error:
            faults.append(str(error))
    if faults:
        raise UserError("\n".join(first_lines(faults)))
    runs.sort(key=lambda run: (str(run.record.training.finished_at), run.path))
    runs = _apart_if_pretraining_images_differ(_with_known_recipes(runs))
    runs = _with_pretraining_seeds(_apart_if_seeds_repeat(runs))
    runs = _parted_by(runs, "labels", lambda run: run.labels)
    runs = _parted_by(runs, "image contents", _contents)
    kept: dict[tuple[Subject, Condition, Seeds], Run] = {}
    for run in runs:
        first = kept.setdefault((run.subject, run.condition, run.seeds), run)
        if first.record.metrics != run.record.metrics:
            remarks.append(f"Left out: {run.path}, which repeats {first.path} with other figures.")
    _require_equal_splits(runs)
    return sorted(kept.values(), key=lambda run: run.path), remarks


def _with_known_recipes(runs: list[Run]) -> list[Run]:
    """Give a record without a recipe that of any other record of the same backbone."""

    def backbone(run: Run) -> tuple[object, ...]:
        return run.checkpoint, run.subject.method, run.subject.arch, run.subject.epochs

    known = {backbone(run): run for run in runs if run.pretraining}
    completed = []
    for run in runs:
        twin = run if run.pretraining else known.get(backbone(run), run)
        completed.append(replace(run, subject=twin.subject, pretraining=twin.pretraining))
    return completed


def _apart_if_seeds_repeat(runs: list[Run]) -> list[Run]:
    """Give a second checkpoint of one recipe and seed its own row. It is no independent draw."""
    first: dict[tuple[Subject, int], str] = {}
    placed = []
    for run in runs:
        repeats = run.pretraining is not None and run.checkpoint != first.setdefault(
            (run.subject, run.pretraining.seed), run.checkpoint
        )
        if repeats:
            warning = "another checkpoint has its recipe and seed, so the two are not pooled"
            subject = replace(run.subject, identity=run.checkpoint)
            placed.append(replace(run, subject=subject, warnings=(*run.warnings, warning)))
        else:
            placed.append(run)
    return placed


def _with_pretraining_seeds(runs: list[Run]) -> list[Run]:
    """Add the pretraining seed to a run's seeds, where it tells the runs of a row apart."""
    seeds = defaultdict(set)
    for run in runs:
        if run.pretraining:
            seeds[run.subject].add(run.pretraining.seed)
    return [
        replace(run, seeds=run.seeds._replace(pretraining=run.pretraining.seed))
        if run.pretraining
        and (len(seeds[run.subject]) > 1 or run.condition.task.names_pretraining_seed)
        else run
        for run in runs
    ]


def _apart_if_pretraining_images_differ(runs: list[Run]) -> list[Run]:
    """Give rows of their own to the checkpoints of one recipe whose images were edited between."""
    contents = defaultdict(set)
    for run in runs:
        if run.pretraining and run.pretraining.contents:
            contents[run.subject].add(run.pretraining.contents)
    placed = []
    for run in runs:
        if run.pretraining and len(contents[run.subject]) > 1:
            identity = digest([run.subject.identity, run.pretraining.contents])
            run = replace(run, subject=replace(run.subject, identity=identity))
        placed.append(run)
    return placed


def _parted_by(runs: list[Run], what: str, hash_of: Callable[[Run], str | None]) -> list[Run]:
    """Part the runs of a condition by a hash that not every release recorded.

    A record without it joins the others only if those all agree.
    """
    known = defaultdict(set)
    for run in runs:
        if own := hash_of(run):
            known[run.condition].add(own)
    parted = []
    for run in runs:
        condition, warnings = run.condition, run.data_warnings
        if len(known[condition]) > 1:
            hashes = (*condition.hashes, (what, hash_of(run) or "unknown"))
            condition = replace(condition, hashes=hashes)
        elif known[condition] and not hash_of(run):
            warnings += (f"some records do not tell their {what}, which are taken to be the same",)
        parted.append(replace(run, condition=condition, data_warnings=warnings))
    return parted


def _contents(run: Run) -> str | None:
    """Of a run's images, without the training images that differ from split to split."""
    train, val = (run.record.annotations[role].images_sha256 for role in ("train", "val"))
    return val and digest([None if run.condition.is_split else train, val])


def _require_equal_splits(runs: list[Run]) -> None:
    """Raise if two runs name one split but had different training images.

    A split's condition holds the hash of its source, which does not cover the images.
    """
    first: dict[tuple[Condition, int | None], Run] = {}
    for run in (run for run in runs if run.condition.is_split):
        other = first.setdefault((run.condition, run.seeds.split), run)
        a, b = (each.record.annotations["train"] for each in (run, other))
        was_edited = len({a.images_sha256, b.images_sha256} - {None}) > 1
        if a.image_fingerprint != b.image_fingerprint or was_edited:
            raise UserError(
                f"{other.path} and {run.path} name the same split, but their training images "
                "differ. Tabulate them apart, or run one again."
            )


def find_records(places: StrPath | Iterable[StrPath]) -> tuple[list[Path], list[str]]:
    """The records at or below ``places``, each once, and a remark wherever one is lacking."""
    finished: dict[Path, Path] = {}
    unfinished: dict[Path, Path] = {}
    empty = []
    for named in [places] if isinstance(places, str | os.PathLike) else places:
        place = Path(named).expanduser()
        if not place.exists():
            raise UserError(f"{place} does not exist.")
        records: list[Path] = []
        started: list[Path] = []
        if place.is_dir():
            records, started = _below(place)
        elif place.suffix.lower() == ".json":
            records = [place]
        if not records and not started:
            empty.append(place)
        finished.update({path.resolve(): path for path in records})
        unfinished.update({path.resolve(): path for path in started})
    remarks = [_why_unfinished(folder) for folder in unfinished.values()]
    if empty and not finished and not unfinished:
        raise UserError(f"There is no run in or below {first_few(empty)}.")
    return list(finished.values()), remarks + [f"There is no run in {place}." for place in empty]


def _why_unfinished(folder: Path) -> str:
    if (folder / FAILURE).is_file():
        return f"Failed: {folder}. {(folder / FAILURE).read_text('utf-8', 'replace').strip()}"
    return f"{'Unfinished or failed' if has_started(folder) else 'Not started'}: {folder}"


def _below(place: Path) -> tuple[list[Path], list[Path]]:
    """The records below a folder, and the folders of runs that have none yet."""
    records, started = [], []
    for parent, files in walk_visible(place, "runs"):  # a sweep hides its superseded runs
        if RESULT in files:
            records.append(Path(parent, RESULT))
        elif {CONFIG, SETTINGS, SWEEP_LOG} & {*files}:
            started.append(parent)
        else:
            paths = (Path(parent, name) for name in sorted(files) if name.endswith(".json"))
            records += filter(_is_record, paths)
    return records, started


def _is_record(path: Path) -> bool:
    """Whether a file is a record. It is not parsed, so a damaged one is found too."""
    if not path.is_file() or path.stat().st_size >= _MOST_RECORD_BYTES:
        return False
    text = path.read_bytes().replace(b"\0", b"")
    return any(f'"{task.file_format}"'.encode() in text for task in all_tasks() if task.file_format)
