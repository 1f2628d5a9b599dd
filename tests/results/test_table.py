import csv
import io
import json
import shutil

import pytest

import pretrain
from locodet import UserError
from locodet.results import make_table, read_result
from locodet.results.tables.formats import markdown
from pretrain.recipe import architecture_of, method_label
from tests.results.support import AWKWARD, rendered, rows
from tests.support import ROOT, edit_json, loco, python

PROBE = ROOT / "tests/formats/v1/probe.json"


def test_each_figure_stands_under_its_heading(add_run, tmp_path):
    for split, (base, gain) in enumerate([(10, 1), (20, 2), (30, 3)]):
        for size in (100, 200):
            ap = base + size / 100
            add_run(f"{size}/s{split}", ap, split, size, method="simclr")
            add_run(f"{size}/l{split}", ap + gain * size / 100, split, size)
    grid, notes = rendered(make_table(tmp_path, baseline="SimCLR"))
    headings, section, simclr, ours = grid[:4]
    assert (notes[0], section[0]) == (
        "Measured with Mask R-CNN: scenes-200",
        "Pretrained for 1 epoch",
    )
    assert list(zip(headings, simclr, ours, strict=True)) == [
        ("Method", "simclr", "loco"),
        ("Backbone", "resnet18-w1", "resnet18-w1"),
        ("Runs", "3", "3"),
        ("Box AP", "22.0 ± 10.0", "26.0 ± 12.0"),
        ("vs simclr", "-", "+4.0 [-1.0, +9.0]"),
        ("Mask AP", "21.0 ± 10.0", "25.0 ± 12.0"),
        ("vs simclr", "-", "+4.0 [-1.0, +9.0]"),
    ]
    assert "cover the choice of split" in notes[-1]
    headings, *_, ours = rendered(make_table(tmp_path))[0]  # side by side, without intervals
    assert dict(zip(headings, ours, strict=True))["scenes-100: Box AP"] == "23.0 ± 11.0"


def test_one_seed_gives_no_spread_and_no_interval(add_run, tmp_path):
    add_run("a", 12, method="simclr")
    add_run("b", 12.25)
    row = rows(tmp_path, baseline="simclr")[1]
    assert row["bbox_ap_diff"] == 0.25
    assert row["bbox_ap_sd"] is row["bbox_ap_diff_low"] is row["interval_covers"] is None
    assert "has no interval" in make_table(tmp_path, baseline="simclr")


def test_the_baseline_has_the_same_architecture_and_length(add_run, tmp_path):
    for ap, (arch, epochs) in enumerate([("r", 100), ("r", 800), ("s", 100)], start=1):
        add_run(f"s{ap}", 10 * ap, method="simclr", arch=arch, pretrain_epochs=epochs)
        add_run(f"l{ap}", 11 * ap, arch=arch, pretrain_epochs=epochs)
    add_run("alone", 50, arch="s", pretrain_epochs=800)
    add_run("random", 5, method="random", arch="r", pretrain_epochs=0)

    def differences(baseline):
        found = rows(tmp_path, baseline=baseline)
        return [row.get("bbox_ap_diff") for row in found if row["method"] == "loco"]

    assert differences("simclr") == [1, 3, 2, None]
    assert "no simclr backbones have its" in make_table(tmp_path, baseline="simclr")
    assert differences("random") == [6, None, 17, None]
    with pytest.raises(UserError, match="Did you mean 'simclr'"):
        make_table(tmp_path, baseline="simclear")


def test_a_missing_seed_is_shown_and_only_pairs_are_subtracted(add_run, tmp_path):
    for split, ap in enumerate([10, 20, 60]):
        add_run(f"s{split}", ap, split, method="simclr")
    add_run("l0", 11, 0)
    add_run("l1", 23, 1)
    grid, notes = rendered(make_table(tmp_path, baseline="simclr"))
    assert grid[-1][2] == "2 of 3"
    assert grid[-1][4].startswith("+2.0 [")
    assert grid[-1][4].endswith("(17.0 vs 15.0)")  # the baseline's row shows a mean of 30.0
    assert "No result for split 2 seed 0. Paired with simclr on the 2 runs" in notes[-1]


def test_a_run_given_twice_or_copied_or_repeated_counts_once(add_run, tmp_path):
    run = add_run("a")
    shutil.copytree(run, tmp_path / "copy")
    (tmp_path / "loop").symlink_to(tmp_path)
    [row] = rows([run, tmp_path, run / "result.json"])
    assert (row["n"], row["bbox_ap"]) == (1, 12.345)
    add_run("0 later", 50, training={"finished_at": "2999"})
    assert rows(tmp_path) == [row]
    assert "0 later" in make_table(tmp_path)


@pytest.mark.parametrize(
    ("change", "shown"),
    [
        (lambda r: r.update(protocol="other"), "other on scenes"),
        (lambda r: r.update(departures=[{"setting": "x", "protocol": 12, "run": 1}]), "x = 1 (pro"),
        (lambda r: r.update(settings_sha256="e" * 64), "settings eeeeeeee"),
        (lambda r: r["annotations"]["val"].update(sha256="f"), "differ: validation data"),
        (lambda r: r["annotations"]["val"].update(image_fingerprint="f"), "differ: validation"),
        (lambda r: r["annotations"]["train"].update(sha256="f"), "differ: training data"),
        (lambda r: r["backbone"].update(sha256="b" * 64), "loco #bbbbbbbb"),
    ],
)
def test_runs_that_differ_in_more_than_their_seed_are_not_averaged(
    add_run, tmp_path, change, shown
):
    add_run("a")
    other = add_run("b", seed=1, dataset="scenes")
    assert [row["n"] for row in rows(tmp_path)] == [2]
    edit_json(other / "result.json", change)
    first, second = rows(tmp_path)
    assert (first["n"], second["n"]) == (1, 1)
    assert (first["method"], first["benchmark"]) != (second["method"], second["benchmark"])
    assert shown in make_table(tmp_path)


def test_one_split_with_two_sets_of_images_is_refused(add_run, tmp_path):
    add_run("a", split=0)
    other = add_run("b", split=0, method="gim") / "result.json"
    edit_json(other, lambda r: r["annotations"]["train"].update(image_fingerprint="x"))
    with pytest.raises(UserError, match="training images differ"):
        make_table(tmp_path)


def test_random_backbones_of_all_seeds_are_one_row(add_run, tmp_path):
    for seed in range(2):
        backbone = {"sha256": str(seed), "source_sha256": None}
        add_run(str(seed), method="random", seed=seed, backbone=backbone)
    assert [row["n"] for row in rows(tmp_path)] == [2]
    add_run("other input", method="random", seed=2, backbone={**backbone, "mean": [1, 2, 3]})
    assert sorted(row["n"] for row in rows(tmp_path)) == [1, 2]


def test_seeds_that_change_nothing_give_no_interval(add_run, tmp_path):
    for seed in range(3):
        for method, ap in (("loco", 12 + seed / 100), ("gim", 10)):
            add_run(f"whole/{method}{seed}", ap, split=seed, size=500, method=method)
            record = {**json.loads(PROBE.read_text()), "method": method, "seed": seed}
            record["metrics"] = {"knn_top1": int(ap), "linear_top1": ap}
            (tmp_path / f"{method}{seed}.json").write_text(json.dumps(record))
    probed = rows(list(tmp_path.glob("*.json")), baseline="gim")[1]
    assert probed["knn_top1_sd"] is probed["knn_top1_diff_low"] is None
    assert probed["linear_top1_diff_low"] < 2.01
    for path in tmp_path.glob("whole/*/result.json"):
        edit_json(path, lambda r: r["annotations"]["train"].update(image_fingerprint="all"))
    whole = rows(tmp_path / "whole", baseline="gim")[1]
    assert (whole["n"], whole["bbox_ap_diff_low"]) == (1, None)


def test_doubtful_differences_have_a_note(add_run, tmp_path):
    for method in ("moco", "swav"):
        for split, seed in [(0, 0), (0, 1), (1, 0)]:
            add_run(
                f"{method}{split}{seed}",
                split=split,
                seed=seed,
                method=method,
                pretrain_epochs=None,
            )
    note = rows(tmp_path, baseline="moco")[1]["note"]
    assert "unequal numbers of runs" in note
    assert "as long as moco is not known" in note


def test_only_a_run_without_departures_has_the_name_of_the_papers_benchmark(add_run):
    departures = [{"setting": "epochs", "protocol": 12, "run": 1}]
    exact = add_run("a", protocol="loco_coco_frozen")
    short = add_run("b", protocol="loco_coco_frozen", departures=departures)
    assert {row["benchmark"] for row in rows([exact, short])} == {"COCO", "scenes (modified)"}


@pytest.mark.parametrize("format", ["md", "latex", "csv", "json"])
def test_failed_runs_and_warnings_are_shown(add_run, tmp_path, format):
    edit_json(add_run("a") / "result.json", lambda r: r["backbone"].update(warnings=["odd input"]))
    for name, files in {
        "crashed": ["resolved_config.py"],
        "b": ["sweep.log", "failure.txt"],
    }.items():
        (tmp_path / name).mkdir()
        for file in files:
            (tmp_path / name / file).write_text("The loss is nan")
    table = make_table(tmp_path, format)
    assert all(text in table for text in ("Unfinished or failed", "The loss is nan", "odd input"))


@pytest.mark.parametrize("name", AWKWARD)
def test_names_stay_text(add_run, tmp_path, name):
    add_run("a", method=name, dataset=name)
    add_run("b", dataset=name)
    grid, notes = rendered(make_table(tmp_path, baseline=name))
    assert (grid[0][4], grid[-1][0]) == (f"vs {name}", name)
    assert notes[1].startswith(f"{name}: ")
    assert rows(tmp_path)[1]["method"] == name
    _, row = csv.DictReader(io.StringIO(make_table(tmp_path, "csv")))
    assert row["method"] == row["dataset"] == ("'=1+1" if name == "=1+1" else name)


def test_latex(add_run, tmp_path):
    add_run("a", 12, method="a_b & 50%\n\\x--")
    add_run("b", 13)
    lines = make_table(tmp_path, "latex", baseline="loco", metrics=["bbox_ap"], decimals=2)
    assert r"\begin{tabular}{llrrr}" in lines
    assert r" &  & \multicolumn{3}{c}{scenes} \\" in lines
    assert r"a\_b \& 50\% \textbackslash{}x-{}- & resnet18-w1 & 1 & 12.00 & $-$1.00 \\" in lines


def test_probes_are_averaged_over_pretraining_seeds_of_one_recipe(tmp_path):
    def add(name, accuracy, method="loco", **recipe):
        record = json.loads(PROBE.read_text())
        record.update(method=method, metrics={"knn_top1": accuracy})
        record["recipe"].update(recipe)
        (tmp_path / f"{name}.json").write_text(json.dumps(record), encoding="utf-16")

    for seed in range(2):
        add(f"l{seed}", 40 + 2 * seed, seed=seed)
        add(f"g{seed}", 30, "gim", seed=seed)
    (tmp_path / "other.json").write_text("[not a record")
    _, row = rows(tmp_path, baseline="gim")
    assert (row["n"], row["knn_top1"], row["knn_top1_diff"]) == (2, 41, 11)
    assert "pretraining seed" in row["interval_covers"]
    add("hotter", 50, seed=2, temperature=9)
    assert sorted(row["n"] for row in rows(tmp_path)) == [1, 2, 2]
    (tmp_path / "cut.json").write_bytes(PROBE.read_bytes()[:200])
    with pytest.raises(UserError, match=r"cut\.json"):
        make_table(tmp_path)


def test_published_figures_are_labelled_and_never_mixed(add_run):
    run = add_run("a", protocol="loco_coco_frozen", arch="resnet50", pretrain_epochs=100)
    measured, *quoted = rows(run, paper=True)
    assert measured == rows(run)[0]
    assert {row["source"][:20] for row in quoted} == {
        "published in Table 2",
        "published in Table 3",
    }
    [row] = [r for r in quoted if (r["benchmark"], r["bbox_ap"]) == ("COCO-10K", 26.1)]
    assert (row["bbox_ap_diff"], row["mask_ap_diff"]) == pytest.approx((0.5, 0.3))
    alone = make_table(paper=True)
    assert alone.count("**Published in Table") == 6
    assert "Measured" not in alone


def test_each_recipe_of_the_paper_has_the_name_of_its_published_row():
    published = {(r["method"], r["arch"], r["pretrain_epochs"]) for r in rows([], paper=True)}
    for file in (ROOT / "pretrain/recipes").glob("*.yaml"):
        recipe = pretrain.load_recipe(file)
        if recipe.width == 64 and recipe.arch != "init":
            arch = architecture_of(recipe).label
            assert (method_label(recipe), arch, recipe.epochs) in published


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: r.update(format_version=2), "Upgrade"),
        (lambda r: r.update(seed="0"), "seed"),
        (lambda r: r["metrics"].update(bbox_ap=-1), "bbox_ap is -1"),
        (lambda r: r["metrics"].update(bbox_ap75=float("nan")), "bbox_ap75 is nan"),
        (lambda r: r.update(departures=["x"]), "departures"),
        (lambda r: r.update(annotations={}), "no hash"),
        (lambda r: r.update(per_class={}), "by class"),
        (lambda r: r["annotations"]["train"].pop("images"), "no 'images'"),
    ],
)
def test_a_damaged_record_is_named(add_run, tmp_path, change, message):
    add_run("good")
    edit_json(add_run("bad") / "result.json", change)
    with pytest.raises(UserError, match=rf"bad/result\.json.*{message}"):
        make_table(tmp_path)


def test_a_folder_without_runs_is_named(add_run, tmp_path):
    (tmp_path / "empty").mkdir()
    (tmp_path / "table.md").write_text("|")
    with pytest.raises(UserError, match="no run in or below"):
        make_table(tmp_path / "empty")
    add_run("a")
    assert make_table(list(tmp_path.iterdir())).count("There is no run in") == 2


def test_the_command_imports_no_torch(finished_run):
    code = "import sys, locodet.cli as c; c.main(sys.argv[1:]); print('torch' in sys.modules)"
    output = python("-c", code, "table", finished_run).stdout
    assert read_result(finished_run)["arch"] in output
    assert output.splitlines()[-1] == "False"


def test_the_command_prints_any_name_in_any_locale(add_run):
    done = loco("table", add_run("a", method="模型"), PYTHONIOENCODING="ascii")
    assert "模型" in done.stdout


def test_equal_gaps_give_no_interval_and_close_ones_get_more_decimals(add_run, tmp_path):
    for seed, (own, base) in enumerate([(47.9, 47.2), (48.1, 47.4)]):
        add_run(f"s{seed}", base, seed=seed, method="simclr")
        last = add_run(f"l{seed}", own, seed=seed)
    assert rendered(make_table(tmp_path, baseline="simclr"))[0][-1][4] == "+0.7"
    edit_json(last / "result.json", lambda r: r["metrics"].update(bbox_ap=48.102))
    assert rendered(make_table(tmp_path, baseline="simclr"))[0][-1][4] == "+0.70 [+0.69, +0.71]"


@pytest.mark.parametrize("format", ["md", "latex", "csv", "json"])
def test_shared_images_and_assumptions_reach_the_table(add_run, format):
    run = add_run("a")
    assert "Warning" not in make_table(run, format)
    edit_json(run / "result.json", lambda r: r["annotations"]["val"].update(also_in_train=1))
    edit_json(run / "result.json", lambda r: r["backbone"].update(assumed=["mean", "std"]))
    assert "the only validation image is also a training image" in make_table(run, format)
    assert "does not state: input normalisation" in make_table(run, format)


@pytest.mark.parametrize(
    "used, words",
    [
        ([100, 100], "with 100 training images."),
        ([10, 10], "with 100 training images, of which a run used 10."),
        ([100, 98], "with 100 training images, of which a run used 98 to 100."),
    ],
)
def test_the_note_says_how_many_training_images_were_used(add_run, tmp_path, used, words):
    for split, images in enumerate(used):
        file = add_run(str(split), split=split) / "result.json"
        record = json.loads(file.read_bytes())
        record["training"]["images_trained_on"] = images
        file.write_text(json.dumps(record))
    assert words in make_table([tmp_path])
    [row] = json.loads(make_table([tmp_path], "json"))["rows"]
    assert (row["training_images"], row["images_trained_on"]) == (100, min(used))


def test_an_interval_in_a_note_is_not_escaped_unless_it_would_be_a_link():
    notes = [
        "It has -0.2 [-1.1, +0.8] AP.",
        "[-1, +2](x) [-1, +2][a]",
        "[-1, +2]: x",
        "![-1, +2](x)",
    ]
    text = markdown([], notes)
    assert text.startswith(notes[0])
    assert rendered(text)[1] == notes


@pytest.mark.parametrize(
    ("backbone", "paper_norm", "gpu", "operators", "warns"),
    [
        ("dinov2-small", True, "A100", "mmcv", True),
        ("resnet18.a1_in1k", False, "A100", "mmcv", True),
        ("resnet18.a1_in1k", True, "A100", "mmcv", False),
        ("dinov2-small", False, None, "mmcv", False),
        ("dinov2-small", False, "A100", "torchvision", False),
    ],
)
def test_a_run_whose_maps_mmcv_may_have_misread_has_a_warning(
    tmp_path, backbone, paper_norm, gpu, operators, warns
):
    group = "single/facades-quick" if paper_norm else "ranked/facades"
    source = ROOT / "docs/reference-results/records" / group / backbone / "seed0/result.json"
    record = json.loads(source.read_text())
    record["hardware"].update(gpu=gpu, operators=operators)
    (tmp_path / "result.json").write_text(json.dumps(record))
    assert ("Warning: Its scores may be wrong" in make_table([tmp_path], "md")) == warns
