"""``loco train``: check all that a run needs, claim its folder, and launch it."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch

from locodet.common.errors import UserError
from locodet.common.files import StrPath, remove_leftovers, write_atomically
from locodet.common.folders import claimed
from locodet.common.progress import say
from locodet.detection import run_folder
from locodet.detection.backbone import choose_backbone
from locodet.detection.data import apply_data
from locodet.detection.job import Job
from locodet.detection.launch import Cluster, launch
from locodet.detection.preparation import check_settings, configure, resolve
from locodet.results.records.result import RESULT, read_result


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
) -> dict[str, Any]:
    """Train and evaluate a detector, and return the record that is written to ``result.json``.

    ``config`` is a file or a bundled config's name. ``backbone`` is a backbone file, a checkpoint,
    or one of the strings ``"random"``, ``"random:ARCH"`` and ``"torchvision://NAME"``. Both it and
    ``data_root`` default to the config's. With ``resume``, an unfinished run in ``work_dir``
    continues, and a finished one is returned as it is.

    ``processes`` starts that many on this node through torchrun. Under a torchrun of your own,
    call this from every process instead. Only the first process of the first node gets the record;
    the others get an empty one.
    """
    cfg, asked = configure(config, data_root, cfg_options, split_seed)
    if seed is not None:
        cfg.randomness.seed = seed

    def prepare(cluster: Cluster, stack: ExitStack) -> Job | None:
        check_settings(cfg, cluster.processes)
        if cfg.precision == "float16" and not torch.cuda.is_available():
            raise UserError("float16 needs a GPU. On a CPU, use --precision bfloat16.")
        chosen = choose_backbone(cfg, backbone)
        record, files = resolve(cfg, chosen, *apply_data(cfg), work_dir, asked)
        folder = Path(cfg.work_dir)
        if cluster.leads:
            stack.enter_context(claimed(folder))
        run_folder.check_folder(folder, record["fingerprint"], resume)
        if (folder / RESULT).exists():
            say(f"{folder} is finished already.")
            return None
        if cluster.leads:
            remove_leftovers(folder / run_folder.CHECKPOINT)
            for path, content in files.items():
                write_atomically(path, content)
            say(
                "{protocol} on {dataset} ({annotations[train][images]} training images, "
                "{0} classes), {method} {arch}, in {1}".format(
                    len(record["classes"]), folder, **record
                )
            )
        return Job(cfg.to_dict(), record)

    return read_result(cfg.work_dir) if launch(prepare, processes) else {}
