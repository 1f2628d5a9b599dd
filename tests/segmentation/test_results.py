import pytest
import yaml

from locodet import UserError
from locodet.results import compare, make_report, make_table, read_result
from locodet.sweep import run_sweep
from tests.results.support import rows
from tests.segmentation.support import TINY, tiny_probe
from tests.support import ROOT, edit_json


def test_probes_go_through_tables_comparisons_and_the_report(stripes, tmp_path):
    vit = ROOT / "tests/formats/v2/timm.pth"
    for seed in range(2):
        tiny_probe("quick", stripes, tmp_path / f"a/{seed}", seed=seed)
        tiny_probe("quick", stripes, tmp_path / f"b/{seed}", seed=seed, backbone=vit)
    means = [
        sum(read_result(tmp_path / side / seed)["metrics"]["miou"] for seed in "01") / 2
        for side in "ab"
    ]
    assert sorted(row["miou"] for row in rows(tmp_path)) == pytest.approx(sorted(means))
    assert "stripes segmentation (modified)" in make_table(tmp_path)

    gap = compare(tmp_path / "a", tmp_path / "b")["metrics"]["miou"]
    runs = [[read_result(tmp_path / side / seed)["metrics"] for seed in "01"] for side in "ab"]
    labelled = [(own[0]["miou_present"] + own[1]["miou_present"]) / 2 for own in runs]
    assert [gap["a"], gap["b"]] == pytest.approx(labelled)
    assert gap["over_both"][0] < gap["over_images"][0] < gap["difference"] < gap["over_images"][1]
    assert list(gap["per_class"]) == ["red, crimson", "<b>green", "blue"]

    page = make_report(tmp_path, tmp_path / "report.html").read_text()
    assert "&lt;b&gt;green" in page
    assert "<b>" not in page
    assert page.count("data:image/jpeg") == 9 * 3 + 3
    assert page.count("data:image/png") == 3 * 2
    assert "has a logged loss" not in page

    with pytest.raises(UserError, match="no metric in common"):
        compare(tmp_path / "a", ROOT / "tests/formats/v1/run")
    (tmp_path / "a/0/areas.json").write_bytes((tmp_path / "b/0/areas.json").read_bytes())
    with pytest.raises(UserError, match=r"areas\.json scores .* but"):
        compare(tmp_path / "a", tmp_path / "b")
    edit_json(tmp_path / "a/0/areas.json", lambda content: content["images"][0].append([9, 1]))
    with pytest.raises(UserError, match="damaged"):
        compare(tmp_path / "a", tmp_path / "b")
    (tmp_path / "a/0/result.json").unlink()
    assert "Unfinished or failed" in make_table(tmp_path)


def test_a_sweep_runs_probes_side_by_side(scenes, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("torch.get_num_threads", lambda: 2)
    options = {**TINY["quick"], "reading": {"crowds_as_objects": True}}
    plan = {
        "backbones": ["random:resnet18-w8"],
        "protocols": [{"config": "segment:quick", "options": options}],
        "seeds": [0, 1],
        "data_root": str(scenes),
    }
    (tmp_path / "plan.yaml").write_text(yaml.safe_dump(plan))
    assert "mIoU" in run_sweep(tmp_path / "plan.yaml", out=tmp_path / "out")
    result = read_result(tmp_path / "out/segment_quick/random_resnet18-w8/seed1")
    assert result["settings"]["reading.crowds_as_objects"]
    assert result["classes"] == ["background", "disc", "triangle", "star"]
    said = capsys.readouterr().err
    assert said.rindex("Running") < said.index("[1/2]")
