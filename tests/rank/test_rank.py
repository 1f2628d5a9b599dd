import json
import shutil
from pathlib import Path

import pytest
import yaml

from locodet import UserError, load_model
from locodet.cli import main
from locodet.convert import convert
from locodet.data.scenes import generate_scenes
from locodet.rank import rank_backbones
from locodet.rank.run import backbone_entries
from locodet.results import compare, read_result
from tests.results.support import rendered
from tests.results.test_report import Page
from tests.support import TINY_RUN


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")


def test_two_backbones_end_with_a_ranking_and_a_report(backbone, checkpoint, tmp_path, capsys):
    generate_scenes(Path("my data"), train=8, val=20)
    name = shutil.copy(backbone, "<a|b>.pth")
    sources = ["random:resnet18-w16", name]

    convert(checkpoint, "twin.pth", method="another name")

    [ranking] = rank_backbones([*sources, "twin.pth"], "my data", seeds=[0, 1], options=TINY_RUN)

    said = capsys.readouterr().err
    assert "Protocol: loco_quick_frozen, because the option train_cfg." in said
    assert said.index("Groups: no two images belong together") < said.index("Running")
    twins = {row["name"]: row.get("same_weights") for row in ranking["backbones"]}
    assert twins == {name: ["twin.pth"], sources[0]: None}
    out = tmp_path / "runs/rank/my data"
    folders = dict(zip(sources[::-1], sorted((out / "loco_quick_frozen").iterdir()), strict=True))
    best, other = ranking["backbones"]
    for row in (best, other):
        aps = [read_result(run)["metrics"]["mask_ap"] for run in folders[row["name"]].iterdir()]
        assert (len(aps), row["mean"]) == (2, pytest.approx(sum(aps) / 2))
    before, provisional = said.split("**Provisional scores on my data")
    assert "[4/4]" not in before and "After 1 of each backbone's 2 runs" in provisional
    shown = rendered("\n".join(line for line in provisional.splitlines() if line.startswith("|")))
    first = {name: read_result(folder / "seed0")["metrics"] for name, folder in folders.items()}
    assert dict(shown[0][1:]) == {name: f"{own['mask_ap']:.1f}" for name, own in first.items()}
    gap = compare(folders[other["name"]], folders[best["name"]])["metrics"]["mask_ap"]
    assert other["gap"] == pytest.approx(gap["difference"]) and other["gap"] < 0
    assert other["interval"][0] < gap["over_images"][0]
    assert json.loads((out / "ranking.json").read_text())["rankings"] == [ranking]
    assert load_model(out).folder == folders[best["name"]] / "seed0"
    page = Page(out / "report.html")
    assert {name, "Scores against cost", "Errors by kind", "Features"} <= {*page.texts}
    assert (best["verdict"], other["behind"]) == ("no verdict", False)
    assert "trains for only 4 steps" in ranking["no_verdict"]
    assert any(text.startswith("No backbone wins") for text in page.texts)
    assert f"{name}: twin.pth has the same weights, so they count once." in " ".join(page.texts)
    assert "Differences from the baseline" not in page.texts

    assert main(["rank", "--plan", str(out / "plan.yaml")]) == 0
    printed = capsys.readouterr()
    assert "Runs: 4 to skip." in printed.err
    assert printed.out == (out / "ranking.md").read_text()
    assert [row[0] for row in rendered(printed.out)[0]] == ["Backbone", best["name"], other["name"]]


def test_the_plan_has_three_seeds_and_the_options_and_an_edited_one_is_kept(scenes, capsys):
    command = ["rank", "random", "random:resnet18-w8", "--data-root", str(scenes), "--out", "out"]
    command += ["--dry-run", "--boxes", "from-masks", "--protocol", "segment:quick"]
    assert main(command) == 0
    assert "6 runs: run 6" in capsys.readouterr().err
    path = Path("out/plan.yaml")
    written = path.read_text()
    plan = yaml.safe_load(written)
    assert (plan["seeds"], plan["options"]) == ([0, 1, 2], {"reading.boxes": "from-masks"})

    path.write_text(f"{written}# mine\n")
    assert main([*command[:-1], "segment:quick", "--seeds", "-1"]) == 2
    assert path.read_text().endswith("# mine\n")
    assert main(command) == 0
    assert "plan.1.yaml" in capsys.readouterr().err
    assert (path.read_text(), Path("out/plan.1.yaml").read_text()) == (
        written,
        f"{written}# mine\n",
    )
    assert {file.name for file in Path("out").glob("[!.]*")} == {"plan.yaml", "plan.1.yaml"}


def test_sources_with_one_name_get_folders_that_do_not_depend_on_their_order():
    sources = ["a/model.pth", "b/Model.pth", "hf://x/net", "hf://y/net", "random"]
    entries = backbone_entries(sources)
    assert len({entry["name"].casefold() for entry in entries[:4]}) == 4
    assert (entries[0]["source"], entries[4]) == (str(Path.cwd() / "a/model.pth"), "random")
    assert backbone_entries(sources[::-1]) == entries[::-1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("random --data-root DATA", "two backbones or more"),
        ("random random --data-root DATA", "random is given twice"),
        ("random a.pth", "--data-root"),
        ("random a.pth --data-root nowhere", "nowhere does not exist"),
        ("random a.pth --data-root .", "is in no layout that can be ranked"),
        ("random a.pth --data-root DATA", "a.pth is not a file"),
        ("random a.pth --data-root DATA --protocol loco_quick", "Did you mean"),
        ("random a.pth --data-root DATA --processes 0", "at least 1"),
        ("random random:resnet18-w16 --data-root DATA", "the same weights"),
        ("random random:resnet18-w8 --data-root DATA --groups zzz", "finds nothing"),
        ("--plan small --seeds 0", "Edit it"),
    ],
)
def test_bad_input_is_named_before_any_run(arguments, message, scenes, capsys):
    assert main(["rank", *(str(scenes) if a == "DATA" else a for a in arguments.split())]) == 2
    assert message in capsys.readouterr().err
    assert not list(Path().rglob("seed*"))


def test_one_source_as_text_is_not_a_list_of_letters(scenes):
    with pytest.raises(UserError, match="two backbones"):
        rank_backbones("random", scenes)
