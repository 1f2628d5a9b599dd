"""``loco segment``."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

from locodet.common.errors import UserError
from locodet.common.files import StrPath, remove_leftovers, write_atomically
from locodet.common.folders import claimed
from locodet.common.json_files import write_json
from locodet.common.processes.distributed import on_first
from locodet.common.processes.launch import launch, open_cluster
from locodet.common.progress import say
from locodet.results.records.result import CHECKPOINT, CONFIG, RESULT, SETTINGS, read_result
from locodet.results.records.run_folder import check_folder
from locodet.segmentation.job import Job, read_checkpoint
from locodet.segmentation.preparation import Preparation, choose_backbone
from locodet.segmentation.training import train_and_record


def segment(
    protocol: str,
    *,
    backbone: StrPath,
    data_root: StrPath,
    work_dir: StrPath | None = None,
    seed: int = 0,
    resume: bool = False,
    processes: int | None = None,
    arch: str | None = None,
    layer: int | None = None,
    settings: Mapping[str, Any] | None = None,
    reading: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Train a linear probe for semantic segmentation, and return its ``result.json``.

    ``protocol`` is ``"linear"`` or ``"quick"``, and ``settings`` overrides its values. ``reading``
    has the options for reading data. The rest is as in ``locodet.detection.train``.
    """
    with ExitStack() as claim, open_cluster(processes) as cluster:

        def prepare() -> Job:
            prepared = Preparation(protocol, data_root, settings, reading, cluster.processes)
            chosen = choose_backbone(backbone, arch, layer, seed)
            record = prepared.record_of(chosen, seed)
            usual = Path("runs", record["protocol"], record["dataset"], f"{chosen.name}_seed{seed}")
            folder = Path(work_dir or usual).expanduser().absolute()
            values, file = asdict(prepared.settings), folder / chosen.file
            job = Job(protocol, values, str(file), str(prepared.root), str(folder), record)
            if cluster.leads:
                claim.enter_context(claimed(folder))
            if (folder / CONFIG).exists():
                raise UserError(f"{folder} holds a detector. Choose another --work-dir.")
            check_folder(folder, record["fingerprint"], resume, read_checkpoint)
            if (folder / RESULT).exists():
                say(f"{folder} is finished already.")
            elif cluster.leads:
                if not chosen.file.is_absolute():
                    write_atomically(file, chosen.backbone.to_bytes())
                _start(job)
            return job

        job = on_first(prepare)
        if not on_first((job.folder / RESULT).exists):
            launch(train_and_record, job, cluster, "locodet.segmentation.worker")
    return read_result(job.folder) if cluster.leads else {}


def _start(job: Job) -> None:
    remove_leftovers(job.folder / CHECKPOINT)
    stated = {"protocol": job.protocol, "data_root": job.data_root, "settings": job.values}
    write_json(job.folder / SETTINGS, stated, indent=2)
    record = job.record
    say(
        f"{record['protocol']} on {record['dataset']} ({record['annotations']['train']['images']} "
        f"training images, {len(record['classes'])} classes), {record['method']} "
        f"{record['arch']}, in {job.folder}"
    )
