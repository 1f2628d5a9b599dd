"""The life of every run: prepare it, claim its folder, start its processes, guard and record it."""

import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

from locodet.backbones.file import FORMAT, BackboneFile, read_backbone
from locodet.common.corrections import corrected_faults
from locodet.common.errors import RunError, UserError, counted
from locodet.common.files import remove_leftovers, write_atomically
from locodet.common.folders import claimed
from locodet.common.json_files import digest
from locodet.common.ownership import has_marker
from locodet.common.plain_data import as_plain
from locodet.common.processes.distributed import from_all, on_first, processes
from locodet.common.processes.environment import hardware, versions
from locodet.common.processes.launch import Cluster, launch, open_cluster
from locodet.common.progress import require_tensorboard, say
from locodet.common.settings import require_seed
from locodet.convert.any_backbone import OpenedBackbone, open_backbone_file
from locodet.results.records.record import (
    RecordedBackbone,
    RunDescription,
    RunRecord,
    Training,
    contents_of,
)
from locodet.results.records.result import (
    CHECKPOINT,
    CONVERTED_BACKBONE,
    PROGRESS,
    RESULT,
    check_record,
    read_result,
    require_no_foreign_files,
    write_result,
)
from locodet.results.records.tasks import task_named
from locodet.runs.contract import Evaluation, Outcome, Setup
from locodet.runs.overlap import overlap_warning
from locodet.runs.profile import profile_backbone
from locodet.runs.request import RunRequest, evaluation_named
from locodet.runs.trial import Job, Trial


def run(request: RunRequest, resume: bool) -> dict[str, Any]:
    """Do a run, and return its ``result.json``. Other processes than the first get ``{}``."""
    if request.tensorboard:
        require_tensorboard()
    evaluation = evaluation_named(request.evaluation)(request)
    backbone = None  # it stays in the process that opens it

    def start() -> Job:
        nonlocal backbone
        job, backbone = _start(evaluation, resume, cluster, claim)
        return job

    with ExitStack() as claim, open_cluster(request.processes) as cluster:
        job = on_first(start)
        if not on_first(Path(job.folder, RESULT).exists):
            if cluster.to_start is None:
                train_and_record(job, backbone)
            else:
                backbone = None  # the new processes each read its file
                launch(train_and_record, job, cluster)
    return read_result(job.folder) if cluster.leads else {}


@dataclass(frozen=True)
class PreparedRun:
    folder: Path
    backbone_file: Path
    setup: Setup
    record: RunDescription


def prepare(
    evaluation: Evaluation, opened: OpenedBackbone, seed: int, work_dir: str | None
) -> PreparedRun:
    """Put a run together, and describe it. This writes nothing."""
    data, backbone = evaluation.data, opened.backbone
    name = opened.name if data.split == "full" else f"{opened.name}_{data.split}"
    usual = Path("runs", evaluation.protocol, data.name, f"{name}_seed{seed}")
    folder = Path(work_dir or usual).expanduser().absolute()
    own_file = "random_backbone.pth" if backbone.meta.is_random else CONVERTED_BACKBONE
    file = opened.path or folder / own_file
    setup = evaluation.set_up(opened, file, seed, folder)
    meta = backbone.meta
    if meta.pretraining:  # a record holds no path
        meta = replace(meta, pretraining=replace(meta.pretraining, image_folder=None))
    record = RunDescription(
        task=setup.task.name,
        method=backbone.meta.method,
        arch=backbone.architecture.label,
        pretrain_epochs=backbone.meta.epochs,
        protocol=evaluation.protocol,
        dataset=data.name,
        split=data.split,
        seed=seed,
        departures=setup.departures,
        tuned=setup.tuned,
        parameters=backbone.architecture.count_parameters(),
        neck=setup.neck,
        backbone=RecordedBackbone(
            **vars(meta),
            file=file.name,
            sha256=opened.sha256,
            plain_sha256=backbone.plain_sha256,
            features=backbone.features,
            image_size=setup.image_size,
        ),
        annotations=data.annotations,
        classes=data.classes,
        choices=data.choices or None,
        settings=setup.settings,
        settings_sha256=digest(setup.settings),
        fingerprint="",
    )
    record = replace(record, fingerprint=evaluation.fingerprint(record))
    return PreparedRun(folder, file, setup, record)


def _start(
    evaluation: Evaluation, resume: bool, cluster: Cluster, claim: ExitStack
) -> tuple[Job, BackboneFile]:
    """Check all that the run needs, and make its folder ready. ``claim`` gets its lock."""
    request = evaluation.request
    seed = require_seed(request.seed)
    evaluation.check_processes(cluster.processes)
    evaluation.check_device()
    opened = evaluation.open_backbone(request.backbone, seed)
    opened.check_features()
    opened = evaluation.readout(opened, request.backbone)
    prepared = prepare(evaluation, opened, seed, request.work_dir)
    if resume and (earlier := _earlier_conversion(opened, prepared.backbone_file)):
        opened, prepared = earlier, prepare(evaluation, earlier, seed, str(prepared.folder))

    folder, record = prepared.folder, prepared.record
    if cluster.leads:
        claim.enter_context(claimed(folder))
    _check_folder(folder, record, resume, evaluation)
    if (folder / RESULT).exists():
        say(f"{folder} is finished already.")
    elif cluster.leads:
        remove_leftovers(folder / CHECKPOINT)
        if opened.path is None:
            write_atomically(prepared.backbone_file, opened.backbone.to_bytes())
        for name, content in prepared.setup.files.items():
            write_atomically(folder / name, content)
        images = counted(record.annotations["train"].images, "training image")
        classes = f", {counted(len(record.classes), 'class')}" if record.classes else ""
        say(
            f"{record.protocol} on {record.dataset} ({images}{classes}), "
            f"with {record.method} ({record.arch}), in {folder}"
        )
    file, config = str(prepared.backbone_file), prepared.setup.config
    job = Job(evaluation.name, str(folder), file, record, config, request.tensorboard)
    return job, opened.backbone


def _earlier_conversion(opened: OpenedBackbone, file: Path) -> OpenedBackbone | None:
    """The run's own file of the same source, if that has a fault which has been corrected since."""
    if opened.path is None and has_marker(file, FORMAT):
        with suppress(UserError):
            meta = read_backbone(file).meta
            if corrected_faults(meta) and meta.source_sha256 == opened.backbone.meta.source_sha256:
                return open_backbone_file(file)
    return None


def _check_folder(
    folder: Path, record: RunDescription, resume: bool, evaluation: Evaluation
) -> None:
    """Raise unless the folder is free, or holds this same run and ``resume`` is set."""
    if (folder / RESULT).exists():
        state, found = "a finished run", read_result(folder)
    elif (folder / CHECKPOINT).exists():
        state, found = "an unfinished run", evaluation.read_checkpoint(folder / CHECKPOINT)["run"]
    else:
        require_no_foreign_files(folder)
        return
    if found["fingerprint"] != record.fingerprint:
        raise UserError(
            f"{folder} holds {state} with another config, seed, backbone or data. "
            "Choose another folder, or delete that one."
        )
    if contents_of(found) not in (None, contents_of(as_plain(record))):
        raise UserError(
            f"{folder} holds {state}, whose images have been edited since. Choose another "
            "folder, or delete that one."
        )
    if not resume:
        raise UserError(f"{folder} holds {state}. Pass --resume, or choose another --work-dir.")


def train_and_record(job: Job, backbone: BackboneFile | None = None) -> None:
    """Do the part of a run that every process takes."""
    started = time.monotonic()
    if backbone is None:  # the protocol may read it at other layers than the file does
        backbone, used = read_backbone(Path(job.backbone_file)), job.record.backbone
        meta = replace(backbone.meta, arch=used.arch)
        backbone = replace(backbone, meta=meta, features=used.features)
    kind = evaluation_named(job.evaluation)
    trial = Trial(job, backbone, kind.checkpoint_format)
    pretraining, facts = backbone.meta.pretraining, job.record.annotations
    if pretraining and pretraining.image_folder:
        seen = on_first(lambda: overlap_warning(pretraining, trial.data_root, facts, trial.reading))
        if seen:
            trial.warn(seen)
    outcome = kind.train_and_score(trial)
    trial.guard.check_end()
    training = replace(
        outcome.training,
        processes=processes(),
        warnings=list(dict.fromkeys(from_all(trial.warnings))),  # all have passed their guards now
        resumed=trial.resumed,
        seconds=round(time.monotonic() - started, 1),
        finished_at=datetime.now(timezone.utc).isoformat(timespec="seconds"),
    )
    on_first(lambda: _write_record(trial, outcome, training))


def _write_record(trial: Trial, outcome: Outcome, training: Training) -> None:
    """Write what the report needs, and then ``result.json``, which marks the run as finished."""
    backbone = trial.backbone
    if trial.job.record.tuned:
        backbone = BackboneFile(trial.guard.current_weights(), backbone.meta)
    cost = profile_backbone(backbone, outcome.photos, trial.reading.pixel_range, trial.folder)
    record = RunRecord(
        **vars(trial.job.record),
        metrics=outcome.metrics,
        per_class=outcome.per_class,
        curve=outcome.curve,
        threshold=outcome.threshold,
        multiply_adds=cost,
        training=training,
        versions=versions(),
        hardware={**hardware(), **outcome.hardware},
    )
    try:
        check_record(record, task_named(record.task, trial.folder))
    except ValueError as error:
        raise RunError(f"The run's scores cannot be right: {error}.") from error
    (trial.folder / PROGRESS).unlink(missing_ok=True)
    write_result(trial.folder, record, trial.backbone.added_meta)
