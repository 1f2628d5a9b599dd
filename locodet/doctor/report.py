"""Running the checks, and writing the file for a bug report."""

import os
import platform
import tempfile
from dataclasses import asdict
from pathlib import Path

from locodet.common.errors import RunError, UserError
from locodet.common.files import StrPath
from locodet.common.json_files import read_json, write_json
from locodet.doctor.finding import Finding
from locodet.doctor.installation import diagnose

_DEFAULT_FILE = "loco-doctor.json"
_VARIABLES = ("CUDA_", "NCCL_", "OMP_", "PYTORCH_", "TORCH_")  # no others, which may hold secrets


def run_doctor(train: bool, processes: int | None, out: StrPath | None) -> bool:
    """Print each finding as it comes, and return whether all are good."""
    findings, log = diagnose(), ""
    for finding in findings:
        finding.show()
    if train and all(finding.ok for finding in findings):
        with tempfile.TemporaryDirectory() as folder:
            findings += _try_training(processes, Path(folder))
            log = "".join(file.read_text("utf-8") for file in sorted(Path(folder).glob("*.log")))
    if train or out:
        path = Path(out or _DEFAULT_FILE).expanduser()
        report = {
            "format": "loco-doctor",
            "platform": platform.platform(),
            "variables": {k: v for k, v in os.environ.items() if k.startswith(_VARIABLES)},
            "processes": processes or 1,
            "findings": list(map(asdict, findings)),
            "log": log.splitlines(),
        }
        write_json(path, report, indent=2)
        print(f"Wrote {path}, which you can attach to a bug report.")
    return all(finding.ok for finding in findings)


def _try_training(processes: int | None, folder: Path) -> list[Finding]:
    from locodet.common.processes.distributed import require_single_process
    from locodet.common.processes.launch import open_cluster, start_processes
    from locodet.doctor import trial

    require_single_process("`loco doctor`, which starts its own,")
    failures = []
    if processes in (None, 1):
        trial.run_checks(folder)
    else:
        with open_cluster(processes) as cluster:
            if cluster.nodes > 1:
                raise UserError("`loco doctor` checks one node. Unset NNODES, and run it on each.")
            try:
                start_processes([trial.__name__, str(folder)], cluster, folder)
            except (UserError, RunError) as error:
                failures.append(Finding("processes", False, str(error)))
                failures[0].show()
    path = folder / trial.FINDINGS
    return [Finding(**item) for item in (read_json(path) if path.exists() else [])] + failures
