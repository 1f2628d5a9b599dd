"""What an evaluation measures. Tables, intervals, plots and the report work from this alone.

The bundled tasks are in ``locodet.tasks``.
"""

import importlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from locodet.common.errors import UserError
from locodet.common.json_files import digest
from locodet.common.lazy import import_modules_in
from locodet.common.plain_data import from_plain
from locodet.results.records.record import RecordedBackbone, RunRecord
from locodet.results.records.runs import Run, place_run, usage_of

if TYPE_CHECKING:
    from locodet.results.records.predictions import Predictions

PLUGINS = "LOCO_EVALUATIONS"  # names the modules that register further evaluations

_ADDED: dict[str, "Task"] = {}


@dataclass(frozen=True)
class Metric:
    key: str  # in a record's ``metrics``. It means the same in every task.
    label: str  # in tables and plots
    bounds: tuple[float, float] = (0, 100)  # a record with a figure outside them is damaged
    higher_is_better: bool = True
    margin: float = 0  # by which a model must beat a trivial guess, to have learned anything
    seeded: bool = True  # whether it depends on the run's own seed
    note: str = ""  # below each table of runs that have it

    def merit(self, value: float) -> float:
        """A score or a gap, with the sign at which more is better."""
        return value if self.higher_is_better else -value


class PaperTable(NamedTuple):
    """Published figures, to print beside measured ones."""

    number: int
    note: str
    metrics: tuple[str, ...]
    protocols: dict[str, str]  # by the benchmark's name
    rows: list[tuple[Any, ...]]  # method, backbone, epochs, then each benchmark's metrics


@dataclass(frozen=True)
class GapShift:
    """How far a costlier or retuned protocol was seen to move a gap between two backbones."""

    points: float
    evidence: str  # for a ranking's note


@dataclass(frozen=True, kw_only=True, eq=False)
class Task:
    """A kind of result: its metrics, its stored predictions, and the words for its runs."""

    name: str  # a record's ``task``
    title: str  # completes "Measured ..." above a table
    metrics: tuple[Metric, ...]  # a figure that is not listed is taken to be from 0 to 100
    ranked_by: str  # the one metric by which backbones are put in order
    predictions: type["Predictions"]  # tells what each validation image adds to a score
    shown: tuple[str, ...] = ()  # the metrics that tables show; default: the ranked one
    resampled: tuple[str, ...] = ()  # those with intervals over images; default: the same
    required: tuple[str, ...] = ()  # any further ones that every run must have
    baselines: tuple[str, ...] = ()  # the ranked metric of guesses without any network
    by_size: tuple[str, ...] = ()  # the ranked metric on objects of several sizes, for the report
    former_keys: Mapping[str, str] = field(default_factory=dict)  # under which `compare` gave one

    benchmark_suffix: str = ""  # after the data set's name
    plain_names: Mapping[str, str] = field(default_factory=dict)  # of protocols and necks
    other_necks: str = ""  # a ranking's note, if its backbones have different necks
    gap_shifts: Mapping[str, GapShift] = field(default_factory=dict)  # by protocol
    paper: tuple[PaperTable, ...] = ()
    loss_logs: str = "losses.jsonl"  # a pattern in the run's folder; lines of step and loss
    file_format: str | None = None  # of records that are single files; see ``read_file``

    # How the run's own seed is named after its others, and a value at which it goes unnamed.
    run_seed: str = "seed"
    usual_run_seed: int | None = None
    run_noise: str = "the probe's training"  # what that seed decides: "the interval covers ..."
    names_pretraining_seed: bool = False  # even in a row with a single checkpoint

    def __post_init__(self) -> None:
        for name in ("shown", "resampled"):
            object.__setattr__(self, name, getattr(self, name) or (self.ranked_by,))

    def identify(self, backbone: RecordedBackbone) -> str:
        """A hash that backbones share if their runs belong in one row."""
        if backbone.is_random:  # each seed draws one of its own
            return digest(usage_of(backbone))
        if backbone.pretraining:
            return digest([backbone.pretraining.identity(), usage_of(backbone)])
        return backbone.sha256

    def complete(self, record: RunRecord) -> RunRecord:
        """Fill in what earlier releases did not write."""
        return record

    def place(self, path: Path, record: RunRecord) -> Run:
        """Find a record's row and columns. A task overrides this to pool its older records."""
        return place_run(path, record, self)

    def read_file(self, content: dict[str, Any], path: Path) -> RunRecord:
        """Turn a parsed file of ``file_format`` into a record. Raise ``ValueError`` if damaged."""
        return from_plain(RunRecord, content)


def register_task(task: Task) -> None:
    """Make a task known that is not bundled."""
    bundled = importlib.import_module("locodet.tasks").TASKS
    for other in (*bundled, *(added for added in _ADDED.values() if added.name != task.name)):
        theirs = {metric.key: metric for metric in other.metrics}
        if other.name == task.name or any(theirs.get(m.key, m) != m for m in task.metrics):
            raise UserError(f"The task {other.name} has the name of {task.name}, or of its metric.")
    _ADDED[task.name] = task


def all_tasks() -> Sequence[Task]:
    """The tasks, in the order of their tables."""
    import_modules_in(PLUGINS)
    return (*importlib.import_module("locodet.tasks").TASKS, *_ADDED.values())


def task_named(name: object, path: Path) -> Task:
    """The task that the record at ``path`` names. A record without a name has the first."""
    for task in all_tasks():
        if name in (None, task.name):
            return task
    raise UserError(
        f"{path} has the task {name!r}, which this release cannot read. Upgrade locodet or, if it "
        f"is your own, name the module that registers it in the variable {PLUGINS}."
    )


def metric_named(key: str) -> Metric:
    known = {metric.key: metric for task in all_tasks() for metric in task.metrics}
    return known.get(key, Metric(key, key))


def default_metrics() -> list[str]:
    return list(dict.fromkeys(key for task in all_tasks() for key in task.shown))
