import csv
import io
import json

import pytest
from markdown_it import MarkdownIt

from locodet import UserError
from locodet.results import make_table, read_result
from tests.support import python

AWKWARD = ["a_b & 50%", "<script>", "a|b", "=1+1", "模型", "*x* _y_ `z` [a](b)", "back\\slash"]


@pytest.fixture
def add_run(finished_run, tmp_path):
    def add(name, **changes):
        metrics = {"bbox_ap": 12.345, "bbox_ap50": 30, "mask_ap": 9.96, "mask_ap50": 20.04}
        record = {**read_result(finished_run), "departures": [], "metrics": metrics, **changes}
        (tmp_path / name).mkdir()
        (tmp_path / name / "result.json").write_text(json.dumps(record), encoding="utf-8-sig")
        return tmp_path / name

    return add


def rendered_cells(markdown):
    tokens = MarkdownIt("commonmark").enable("table").parse(markdown)
    inlines = [token.children for token in tokens if token.type == "inline"]
    assert all(child.type == "text" for children in inlines for child in children)
    return ["".join(child.content for child in children) for children in inlines]


def rows(runs):
    return json.loads(make_table(runs, "json"))["rows"]


def test_each_figure_stands_under_its_heading(add_run):
    cells = rendered_cells(make_table(add_run("a", pretrain_epochs=None)))
    assert dict(zip(cells[:11], cells[11:], strict=True)) == {
        "Method": "loco",
        "Backbone": "resnet18-w8",
        "Epochs": "-",
        "Protocol": "loco_quick_frozen",
        "Data": "scenes",
        "Split": "full",
        "Seed": "0",
        "Box AP": "12.3",
        "Box AP50": "30.0",
        "Mask AP": "10.0",
        "Mask AP50": "20.0",
    }


def test_a_run_given_twice_counts_once_at_full_precision(add_run, tmp_path):
    run = add_run("a")
    assert [row["bbox_ap"] for row in rows([run, tmp_path, run / "result.json"])] == [12.345]


@pytest.mark.parametrize("format", ["md", "latex", "csv", "json"])
def test_departures_and_unfinished_runs_are_shown(add_run, tmp_path, format):
    add_run("a", departures=[{"setting": "epochs", "protocol": 12, "run": 1}])
    (tmp_path / "crashed").mkdir()
    (tmp_path / "crashed/resolved_config.py").touch()
    table = make_table(tmp_path, format)
    assert "epochs = 1 (protocol: 12)" in table
    assert "Unfinished or failed" in table


def test_equal_labels_over_different_data_or_settings_are_marked(add_run, tmp_path):
    add_run("a")
    assert rows(tmp_path)[0]["note"] == ""
    files = read_result(tmp_path / "a")["annotations"]
    add_run(
        "b",
        annotations={**files, "val": {**files["val"], "sha256": "f" * 64}},
        settings_sha256="e" * 64,
    )
    first, second = (row["note"] for row in rows(tmp_path))
    assert files["val"]["sha256"][:8] in first
    assert second == "validation annotations ffffffff; settings eeeeeeee"


def test_different_backbones_with_one_label_are_marked(add_run, tmp_path):
    for seed, (method, digit) in enumerate(
        zip(["loco", "loco", "random", "random"], "1234", strict=True)
    ):
        add_run(digit, method=method, seed=seed, backbone={"sha256": digit * 64})
    notes = [row["note"] for row in rows(tmp_path)]
    assert notes == ["backbone 11111111", "backbone 22222222", "", ""]


@pytest.mark.parametrize("name", AWKWARD)
def test_names_stay_text(add_run, name):
    run = add_run("a", method=name)
    assert rendered_cells(make_table(run))[11] == name
    assert rows(run)[0]["method"] == name
    [row] = csv.DictReader(io.StringIO(make_table(run, "csv")))
    assert row["method"] == ("'=1+1" if name == "=1+1" else name)


def test_latex(add_run):
    lines = make_table(add_run("a", method="a_b & 50%\n\\x"), "latex").splitlines()
    assert lines[0] == r"\begin{tabular}{llrlllrrrrr}"
    assert lines[4].startswith(r"a\_b \& 50\% \textbackslash{}x & resnet18-w8 & 2 & ")
    assert lines[4].endswith(r"& 12.3 & 30.0 & 10.0 & 20.0 \\")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 2}, "Upgrade"),
        ({"seed": "0"}, "seed"),
        ({"metrics": {"bbox_ap": -1}}, "bbox_ap is -1"),
        ({"metrics": {"bbox_ap": float("nan")}}, "bbox_ap is nan"),
        ({"departures": ["x"]}, "not a departure"),
        ({"annotations": {}}, "no hash"),
    ],
)
def test_a_damaged_record_is_named(add_run, tmp_path, changes, message):
    add_run("good")
    add_run("bad", **changes)
    with pytest.raises(UserError, match=rf"bad/result\.json.*{message}"):
        make_table(tmp_path)


def test_a_folder_without_runs_is_an_error(add_run, tmp_path):
    (tmp_path / "empty").mkdir()
    with pytest.raises(UserError, match="no run in or below"):
        make_table([add_run("a"), tmp_path / "empty"])


def test_the_command_imports_no_torch(finished_run):
    code = "import sys, locodet.cli as c; c.main(sys.argv[1:]); print('torch' in sys.modules)"
    output = python("-c", code, "table", finished_run).stdout
    assert "resnet18-w8" in output
    assert output.splitlines()[-1] == "False"
