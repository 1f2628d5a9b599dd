import os
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import pretrain
from locodet import UserError
from locodet.common.processes.memory import free_memory
from locodet.sweep import run_sweep
from locodet.sweep.check import expand_plan
from locodet.sweep.local import Slots, cpu_slots, gpu_slots
from locodet.sweep.plan import BackboneEntry, read_plan
from locodet.tasks.classification import CLASSIFICATION
from pretrain.recipe import architecture_of, method_label
from tests.support import ROOT

TEXT = "backbones: [random]\nprotocols: loco_quick_frozen\nseeds: 3\noptions: {lr: 1e-4} # é\n"


@pytest.mark.parametrize(
    ("name", "runs"),
    [
        ("table1", 6),
        ("table2", 26),
        ("table3", 80),
        ("table4", 12),
        ("table5", 8),
        ("table7", 3),
        ("small", 12),
    ],
)
def test_the_bundled_plans(name, runs):
    plan = read_plan(name)
    assert len({cell.folder for group in expand_plan(plan) for cell in group.cells}) == runs
    for entry in plan.backbones:
        if entry.source.startswith("runs/pretraining"):
            epochs = pretrain.load_recipe(entry.folder).epochs
            assert f"_{epochs}ep" in entry.folder or (entry.folder[:5], epochs) == ("table", 100)


@pytest.mark.parametrize("table", CLASSIFICATION.paper, ids=lambda table: f"table{table.number}")
def test_a_plan_of_probes_has_the_rows_that_the_paper_measured(table):
    recipes = [pretrain.load_recipe(e.folder) for e in read_plan(f"table{table.number}").backbones]
    rows = [(method_label(r), architecture_of(r).label, r.epochs) for r in recipes]
    quoted = 5 if table.number == 1 else 0
    assert rows == [row[:3] for row in table.rows[quoted:]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_plan_as_people_save_it(tmp_path, encoding):
    (tmp_path / "my.yaml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    plan = read_plan(tmp_path / "my.yaml")
    [protocol] = plan.protocols
    assert (protocol.seeds, protocol.options, plan.out) == ([3], {"lr": 0.0001}, "runs/my")


def test_nested_options_are_merged(write_plan):
    protocols = [{"config": "x", "options": {"a": {"b": 2, "c": 3}}}]
    plan = read_plan(write_plan(options={"a": {"b": 1, "d": 4}}, protocols=protocols))
    assert plan.protocols[0].options == {"a": {"b": 2, "c": 3, "d": 4}}


def test_a_key_that_is_set_twice_is_refused(tmp_path):
    (tmp_path / "my.yaml").write_text(TEXT + "seeds: [1]", "utf-8")
    with pytest.raises(UserError, match="seeds is set twice"):
        read_plan(tmp_path / "my.yaml")


@given(st.text(min_size=1), st.text(min_size=1))
def test_any_names_give_distinct_visible_folders(first, second):
    a, b = (BackboneEntry(name=name).folder for name in (first, second))
    assert (a == b) == (first == second)
    assert Path(a).parts == (a,)
    assert not a.startswith((".", "-"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 1}, "Did you mean 'seeds'"),
        ({"format_version": 2}, "Upgrade"),
        ({"backbones": []}, "no backbones"),
        ({"backbones": ["a/x.pth", "b/X.pth"]}, "share the folder"),
        ({"backbones": [{"source": "a.pth", "method": 1.1}]}, "method must be text"),
        ({"backbones": ["a.pth", "b.pth"]}, r"(?s)a\.pth is not a file.*b\.pth is not a file"),
        ({"backbones": ["random", {"source": "random", "name": "b"}]}, "are the same run"),
        ({"seeds": "0-4"}, "whole numbers"),
        ({"protocols": ["loco_quick_frozn"]}, "Did you mean"),
        ({"protocols": ["loco_quick_frozen"]}, "no protocol has splits"),
        ({"protocols": [{"config": "loco_quick_frozen", "split_size": 99}]}, "would have 99"),
        ({"data_root": "absent", "needs": "Fetch it."}, r"(?s)absent does not exist.*Fetch it"),
        ({"options": {"model.neck.out_chanels": 8}}, "out_chanels"),
        ({"options": {"randomness.seed": 8}}, "The sweep sets"),
        ({"options": {"accumulate": 3}}, "cannot be split evenly"),
        ({"options": {"optim_wrapper.optimizer.lrr": 1}}, "lrr"),
        ({"options": {"param_scheduler.0.ends": 1}}, "ends"),
        ({"options": {"train_dataloader.dataset.pipeline.3.chance": 1}}, "chance"),
        (
            {
                "protocols": [
                    {"config": "loco_quick_frozen", "split_size": "100%", "split_seeds": [0, 1]}
                ]
            },
            "the whole set",
        ),
        ({"slurm": False}, "slurm must be"),
        ({"baseline": "simclr"}, "none of the methods"),
        ({"slurm": {"nodes": 2}}, "one node"),
    ],
)
def test_a_faulty_plan_starts_and_writes_nothing(write_plan, tmp_path, changes, message):
    plan = write_plan(**changes)
    with pytest.raises(UserError, match=message):
        run_sweep(plan)
    assert list(tmp_path.iterdir()) == [plan]


def test_runs_are_spread_over_the_visible_gpus(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "7,GPU-a, 3,1,0")
    assert [slot["CUDA_VISIBLE_DEVICES"] for slot in gpu_slots(5, 2).variables] == [
        "7,GPU-a",
        "3,1",
    ]
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES")
    assert [slot["CUDA_VISIBLE_DEVICES"] for slot in gpu_slots(2, 1).variables] == ["0", "1"]
    with pytest.raises(UserError, match="has 4 GPUs"):
        gpu_slots(4, 8)


def test_runs_share_the_cores_as_far_as_memory_allows():
    one, four = ({"OMP_NUM_THREADS": count} for count in "14")
    assert cpu_slots(cores=2, processes=1, runs=5, fitting=9) == Slots([one] * 3, 2)
    assert cpu_slots(cores=16, processes=2, runs=5, fitting=2) == Slots([four] * 2, 2)
    for limited in ((1, 1, 5, 9), (2, 2, 5, 9), (8, 1, 1, 9), (8, 1, 5, 0)):
        assert cpu_slots(*limited) == Slots([{}], 1)
    assert 0 <= free_memory() <= os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def test_an_unfinished_checkpoint_needs_the_plans_consent(write_plan):
    halfway = str(ROOT / "tests/formats/v1/pretraining/last.pth")
    with pytest.raises(UserError, match=r"unfinished, at 1 of 2 epochs.*allow_unfinished"):
        run_sweep(write_plan(backbones=[halfway], baseline=None), dry_run=True)
    plan = write_plan(backbones=[halfway], baseline=None, allow_unfinished=True)
    assert run_sweep(plan, dry_run=True).endswith("run 1.\n")
