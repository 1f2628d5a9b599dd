import contextlib
import os
import signal
import subprocess
import time
from pathlib import Path

import pytest
import submitit

from locodet import RunError
from locodet.results import compare, read_result
from locodet.sweep import run_sweep, sweep_status
from locodet.sweep.check import check_plan, expand_plan
from locodet.sweep.plan import read_plan
from locodet.sweep.slurm import CellJob
from tests.results.support import rows
from tests.support import LOCO, TINY_RUN

OUT = Path("my sweep")
RANDOM = OUT / "p/random_resnet18-w8/split1_seed0"
ONLY_RANDOM = {"backbones": ["random:resnet18-w8"]}


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def only_child(parent):
    children = []
    for status in Path("/proc").glob("[0-9]*/status"):
        with contextlib.suppress(OSError):
            children += [int(status.parent.name)] * (f"PPid:\t{parent}\n" in status.read_text())
    [child] = children
    return child


def starts(folder):
    return (folder / "sweep.log").read_text().count("loco_quick_frozen on scenes")


def states(listing):
    return [line.split("  ")[0] for line in listing.splitlines()[:2]]


def test_a_killed_sweep_goes_on_and_changed_inputs_are_run_again(write_plan):
    options = {**TINY_RUN, "train_cfg.max_epochs": 4}
    plan = write_plan(options=options)
    assert states(run_sweep(plan, dry_run=True)) == ["run", "run"]
    assert not OUT.exists()

    with subprocess.Popen([*LOCO, "sweep", plan], start_new_session=True) as sweep:
        wait_for((RANDOM / "last.pth").exists)
        os.killpg(sweep.pid, signal.SIGKILL)
    wait_for(lambda: states(sweep_status(plan)) == ["finished", "interrupted"])
    [first] = OUT.glob("p/a_b-*/split1_seed0")

    table = run_sweep(plan)
    assert table == (OUT / "table.md").read_text("utf-8")
    assert "vs random" in table
    assert (starts(first), starts(RANDOM)) == (1, 2)
    result = read_result(RANDOM)
    assert (result["training"]["resumed"], result["split"]) == (True, "n4_seed1")
    assert [row["method"] for row in rows(OUT)] == ["random", "a_b & 50%"]
    gap = compare(first, RANDOM, resamples=100)["metrics"]["bbox_ap"]
    assert gap["b"] == pytest.approx(result["metrics"]["bbox_ap"])

    plan = write_plan(**ONLY_RANDOM)
    assert states(run_sweep(plan, dry_run=True))[0] == "rerun (inputs changed)"
    run_sweep(plan)
    assert read_result(RANDOM)["training"]["steps"] == result["training"]["steps"] / 4
    assert len(rows(OUT)) == 2
    assert run_sweep(write_plan(options=options)) == table
    assert (read_result(RANDOM), starts(RANDOM)) == (result, 2)


def test_two_sweeps_share_the_runs_and_go_on_after_a_failure(write_plan):
    diverging = {"optim_wrapper.optimizer.lr": 1e30}
    protocols = [
        {"config": "loco_quick_frozen", "split_size": 4, "name": "bad", "options": diverging},
        {"config": "loco_quick_frozen", "split_size": 4, "name": "p"},
    ]
    plan = write_plan(protocols=protocols, **ONLY_RANDOM)
    bad = OUT / "bad/random_resnet18-w8/split1_seed0"
    with subprocess.Popen([*LOCO, "sweep", plan], stderr=subprocess.PIPE, text=True) as other:
        wait_for(lambda: (bad / ".lock").exists() or states(sweep_status(plan))[0] == "running")
        with pytest.raises(RunError, match="1 of 2 runs failed"):
            run_sweep(plan)
        assert "1 of 2 runs failed" in other.communicate()[1]
    assert other.returncode == 1
    assert (starts(bad), starts(RANDOM)) == (1, 1)
    assert states(sweep_status(plan)) == ["failed", "finished"]
    assert "The loss is nan" in (OUT / "table.md").read_text("utf-8")


@pytest.mark.skipif(not Path("/proc").is_dir(), reason="it finds the job's processes in /proc")
def test_a_job_that_is_warned_of_preemption_is_queued_again_and_resumes(write_plan, tmp_path):
    """Through submitit's local executor, which requeues as Slurm does."""
    plan = write_plan(options={**TINY_RUN, "train_cfg.max_epochs": 12}, **ONLY_RANDOM)
    [cell] = check_plan(read_plan(plan), expand_plan(read_plan(plan)), tmp_path)
    executor = submitit.LocalExecutor(tmp_path / "jobs")
    executor.update_parameters(timeout_min=60)
    job = executor.submit(CellJob(), cell, time.time())
    wait_for((RANDOM / "last.pth").exists)
    task = only_child(int(job.job_id))
    run = only_child(task)
    for process in (task, run):  # Slurm warns every process of the job
        os.kill(process, signal.SIGTERM)
    wait_for(lambda: not Path(f"/proc/{run}").exists())
    os.kill(task, signal.SIGUSR2)
    wait_for(job.done)
    job.result()
    assert read_result(RANDOM)["training"]["resumed"]
