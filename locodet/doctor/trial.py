"""The checks of ``loco doctor --train``, in each of its processes."""

import contextlib
import os
import sys
import traceback
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from unittest import mock

import torch

from locodet.common.errors import RunError
from locodet.common.json_files import write_json
from locodet.common.processes.distributed import from_all, joined, on_first, processes, rank
from locodet.common.processes.launch import work_in_started_process
from locodet.data.scenes import generate_scenes
from locodet.doctor import comparisons, runs
from locodet.doctor.finding import Finding

FINDINGS = "findings.json"


def run_checks(folder: Path) -> None:
    """Run the checks. The first process prints the findings, and keeps them in ``folder``."""
    findings: list[Finding] = []

    def keep(finding: Finding) -> None:
        if rank() == 0:
            finding.show()
            findings.append(finding)
            write_json(folder / FINDINGS, list(map(asdict, findings)))

    with (
        mock.patch.dict(os.environ, LOCO_CACHE=str(folder / "cache")),
        joined() as device,
        (folder / f"{rank()}.log").open("w", encoding="utf-8", buffering=1) as log,
        contextlib.redirect_stderr(log),
    ):
        try:
            for own in _checks(folder, device):
                keep(min(from_all([own]), key=lambda finding: finding.ok))
        except Exception as error:  # a broken installation can raise anything
            traceback.print_exc()
            cause = f"{type(error).__name__}: {error}"
            if processes() > 1:  # the others may be waiting for this one
                raise RunError(cause) from error
            keep(Finding("training", False, cause))


def _checks(folder: Path, device: torch.device) -> Iterator[Finding]:
    scenes = folder / "scenes"
    on_first(lambda: generate_scenes(scenes, runs.training_images(), max(2, processes())))
    yield comparisons.sync_norm(device)
    yield from comparisons.pretraining_paths(device)
    yield from comparisons.detection_paths(scenes, device)
    yield from runs.short_runs(scenes, folder, device)


if __name__ == "__main__":
    shared = Path(sys.argv[1])
    sys.exit(work_in_started_process(shared, lambda: run_checks(shared)))
