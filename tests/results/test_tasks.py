import json

import pytest

from locodet import UserError
from locodet.results import make_table, read_result
from tests.results.support import rows
from tests.support import ROOT, edit_json

V1 = ROOT / "tests/formats/v1"


def test_a_record_without_a_task_is_read_as_its_release_meant_it():
    assert "task" not in json.loads((V1 / "run/result.json").read_text())
    assert read_result(V1 / "run")["task"] == "masks"
    assert "Measured accuracy: scenes probe" in make_table(V1 / "probe.json")


def test_probe_records_with_and_without_a_task_pool(tmp_path):
    record = json.loads((V1 / "probe.json").read_text())
    record.update(task="classification", recipe={**record["recipe"], "seed": 1, "plain_step": True})
    (tmp_path / "new.json").write_text(json.dumps(record))
    [row] = rows([V1 / "probe.json", tmp_path])
    assert row["seeds"] == "pretraining seed 0, pretraining seed 1"


@pytest.mark.parametrize(
    ("other", "tables"),
    [
        ({"protocol": "mine"}, 1),
        ({"protocol": "mine", "tuned": True}, 2),
        ({"protocol": "mine_finetune"}, 2),  # as released, with no field
        ({"protocol": "mine", "tuned": False}, 2),  # as a release wrote after --cfg-options
        ({"protocol": "no_finetune", "tuned": False}, 1),
    ],
    ids=str,
)
def test_tuned_and_frozen_backbones_get_separate_tables(add_run, tmp_path, other, tables):
    add_run("frozen")
    stages = 4 if tables == 1 else 1  # a record states what happened, whatever its protocol says
    edit_json(
        add_run("other", **other) / "result.json",
        lambda record: record["training"].update(frozen_stages=stages),
    )
    assert make_table(tmp_path).count("Measured with Mask R-CNN") == tables


def test_an_unknown_task_is_refused(add_run):
    with pytest.raises(UserError, match="task 'depth', which this release cannot read"):
        make_table(add_run("a", task="depth"))
