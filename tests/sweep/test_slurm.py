"""Submitting and watching jobs, with small scripts in the place of sbatch and squeue."""

import os
import signal
import time

import pytest

from locodet import UserError
from locodet.results.records.result import FAILURE
from locodet.sweep.cell import Cell
from locodet.sweep.check import check_plan, expand_plan
from locodet.sweep.plan import read_plan
from locodet.sweep.slurm import CellJob, make_executor, queued_jobs, run_on_slurm

COMMANDS = {
    "srun": "",
    "sbatch": 'env > "$SEEN/variables"; cp "$1" "$SEEN/script"; echo Submitted batch job 7',
    # Its one job is on a hidden partition, and is pending.
    "squeue": 'case "$*" in *--all*) [ -z "$SQUEUE_STATES" ] && cat "$SEEN/queue";; esac; true',
}


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    for name, script in COMMANDS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "queue").touch()
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("SEEN", str(tmp_path))
    monkeypatch.setattr(time, "sleep", lambda seconds: None)

    def submit(**settings):
        executor = make_executor(tmp_path, settings, processes=8)
        list(run_on_slurm([Cell(str(tmp_path), "cell", None)], executor, settings, since=0))
        return (tmp_path / "script").read_text()

    return submit


def test_a_job_on_a_hidden_partition_is_seen_past_the_users_filters(slurm, tmp_path, monkeypatch):
    monkeypatch.setenv("SQUEUE_STATES", "RUNNING")
    (tmp_path / "queue").write_text("7_0\n")
    assert queued_jobs() == {"7_0"}


def test_a_job_trains_even_if_the_sweep_took_it_for_lost(write_plan, tmp_path):
    plan = read_plan(write_plan(backbones=["random:resnet18-w8"]))
    [cell] = check_plan(plan, expand_plan(plan), tmp_path)
    cell.make_folder()
    (cell.folder / FAILURE).write_text("Slurm job 7 ended without a result.")
    os.utime(cell.folder / FAILURE, (time.time() - 5,) * 2)
    handler = signal.getsignal(signal.SIGTERM)
    CellJob()(cell, since=time.time() - 60)
    signal.signal(signal.SIGTERM, handler)
    assert cell.state() == "finished"


def test_jobs_inherit_the_cluster_but_not_the_allocation(slurm, tmp_path, monkeypatch):
    dropped = ["SLURM_JOB_ID", "SLURM_CPU_BIND", "SLURM_MEM_PER_NODE", "CUDA_VISIBLE_DEVICES"]
    kept = ["SLURM_CONF", "SBATCH_ACCOUNT"]
    for name in dropped + kept:
        monkeypatch.setenv(name, "1")
    slurm()
    seen = {line.partition("=")[0] for line in (tmp_path / "variables").read_text().splitlines()}
    assert seen & {*dropped, *kept} == {*kept}
    assert {*dropped, *kept} <= {*os.environ}


@pytest.mark.parametrize(
    ("settings", "asked"),
    [
        ({}, ["--mem=72G"]),
        ({"mem": "9G"}, ["--mem=9G"]),
        ({"mem": ""}, []),
        ({"mem_per_gpu": "9G"}, ["--mem-per-gpu=9G"]),
        ({"additional_parameters": {"mem-per-cpu": "2G"}}, ["--mem-per-cpu=2G"]),
    ],
)
def test_a_job_asks_for_memory_in_one_way(slurm, settings, asked):
    assert [word for word in slurm(**settings).split() if word.startswith("--mem")] == asked


def test_a_refusal_says_how_to_leave_the_memory_to_the_cluster(slurm, tmp_path):
    (tmp_path / "sbatch").write_text("#!/bin/sh\necho Memory specification failed >&2; exit 1\n")
    with pytest.raises(UserError, match=r"(?s)Memory specification.*--slurm mem="):
        slurm()


def test_a_setting_is_not_overruled_by_a_variable(slurm, tmp_path, monkeypatch):
    overruling = ["SBATCH_ACCOUNT", "SBATCH_TIMELIMIT", "SBATCH_MEM_PER_NODE", "SBATCH_OUTPUT"]
    for name in [*overruling, "SBATCH_PARTITION"]:
        monkeypatch.setenv(name, "1")
    slurm(account="mine", time=60, mem_per_gpu="9G")
    seen = {line.partition("=")[0] for line in (tmp_path / "variables").read_text().splitlines()}
    assert {name for name in seen if name.startswith("SBATCH_")} == {"SBATCH_PARTITION"}


@pytest.mark.parametrize(
    ("written", "minutes"),
    [("12:00:00", 720), ("90", 90), ("30:01", 31), ("2-12", 3600), ("1-01:30", 1530)],
)
def test_a_time_in_a_plan_means_what_it_does_to_sbatch(slurm, tmp_path, written, minutes):
    plan = f"backbones: [random]\nprotocols: [p]\nslurm: {{time: {written}, account: 0123}}"
    (tmp_path / "plan.yaml").write_text(plan.replace(",", " ,"))
    script = slurm(**read_plan(tmp_path / "plan.yaml").slurm).splitlines()
    assert {f"#SBATCH --time={minutes}", "#SBATCH --account=0123"} <= {*script}


@pytest.mark.parametrize("name", ["10%train", "a\nb", "a\\b"])
def test_text_that_a_script_cannot_hold_is_refused(slurm, tmp_path, name):
    with pytest.raises(UserError, match="as an instruction"):
        make_executor(tmp_path / name, {}, processes=1)
    with pytest.raises(UserError, match="one line"):
        slurm(comment="a\nrm x")
