"""``loco train``. A run has four steps: prepare, launch, train and record."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from locodet.common.errors import UserError
from locodet.common.files import StrPath, remove_leftovers, write_atomically
from locodet.common.folders import claimed
from locodet.common.processes.devices import gpu_count
from locodet.common.processes.distributed import on_first
from locodet.common.processes.launch import Cluster, launch, open_cluster
from locodet.common.progress import require_tensorboard, say
from locodet.detection.backbone import BackboneChoice, choose_backbone
from locodet.detection.data import with_data
from locodet.detection.job import WORKER, Job
from locodet.detection.preparation import Request, check_settings, read_request, resolve
from locodet.detection.record import write_record
from locodet.detection.run_folder import read_detector
from locodet.detection.training import train_detector
from locodet.results.records.result import CHECKPOINT, RESULT, read_result
from locodet.results.records.run_folder import check_folder


def train(
    config: StrPath,
    *,
    backbone: StrPath | None = None,
    data_root: StrPath | None = None,
    work_dir: StrPath | None = None,
    seed: int | None = None,
    resume: bool = False,
    cfg_options: Mapping[str, Any] | None = None,
    split_seed: int | None = None,
    processes: int | None = None,
    arch: str | None = None,
    layer: int | None = None,
    tensorboard: bool = False,
) -> dict[str, Any]:
    """Train and evaluate a detector, and return the record that is written to ``result.json``.

    ``config`` is a file or a bundled config's name. ``backbone`` is a backbone file, a checkpoint,
    a model's folder, or one of the strings ``"hf://OWNER/NAME"``, ``"torchvision://NAME"``,
    ``"random"`` and ``"random:ARCH"``. Both it and ``data_root`` default to the config's. ``arch``
    and ``layer`` are as in ``convert``. With ``resume``, an unfinished run in ``work_dir``
    continues, and a finished one is returned as it is. ``tensorboard`` also logs to that folder's
    ``tensorboard/``.

    ``processes`` starts that many on this node through torchrun. Under a torchrun of your own,
    call this from every process instead. Only the first process of the first node gets the record;
    the others get an empty one.
    """
    if tensorboard:
        require_tensorboard()
    request = read_request(config, data_root, cfg_options, split_seed)
    if seed is not None:
        request = request.with_seed(seed)
    choice = BackboneChoice(backbone, arch, layer)
    with ExitStack() as claim, open_cluster(processes) as cluster:
        job = on_first(lambda: _prepare(request, choice, work_dir, resume, cluster, claim))
        if not on_first((job.folder / RESULT).exists):
            launch(train_and_record, replace(job, tensorboard=tensorboard), cluster, WORKER)
    return read_result(job.folder) if cluster.leads else {}


def train_and_record(job: Job) -> None:
    """Do the part of a run that every process takes."""
    outcome = train_detector(job)
    on_first(lambda: write_record(job, outcome))  # by now, every process has passed its guards


def _prepare(
    request: Request,
    choice: BackboneChoice,
    work_dir: StrPath | None,
    resume: bool,
    cluster: Cluster,
    claim: ExitStack,
) -> Job:
    """Check all that the run needs, and make its folder ready. ``claim`` gets its lock."""
    check_settings(request.cfg, cluster.processes)
    if request.cfg.precision == "float16" and not gpu_count():
        raise UserError("float16 needs a GPU. On a CPU, use --precision bfloat16.")
    chosen = choose_backbone(request.cfg, choice)
    cfg, data = with_data(request.cfg)
    run = resolve(replace(request, cfg=cfg), chosen, data, work_dir)

    folder, record = Path(run.cfg.work_dir), run.record
    if cluster.leads:
        claim.enter_context(claimed(folder))
    check_folder(folder, record["fingerprint"], resume, read_detector)
    if (folder / RESULT).exists():
        say(f"{folder} is finished already.")
    elif cluster.leads:
        remove_leftovers(folder / CHECKPOINT)
        for path, content in run.files.items():
            write_atomically(path, content)
        images = data.annotations["train"]["images"]
        say(
            f"{cfg.protocol} on {data.name} ({images} training images, {len(data.classes)} "
            f"classes), {record['method']} {record['arch']}, in {folder}"
        )
    return Job(run.cfg.to_dict(), record)
