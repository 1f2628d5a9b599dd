"""Every command leaves alone the files that locodet did not write."""

import random
import re
from pathlib import Path

import pytest

from locodet import UserError
from locodet.cli import main
from locodet.common.cache import Entry, make_room
from locodet.common.ownership import MANIFEST, Manifest
from locodet.data import import_data
from tests.importing.support import photo, write
from tests.segmentation.support import generate_stripes
from tests.support import TINY_RECIPE, TINY_RUN, assignments

HASH = "0123456789abcdef" * 2
# Each command, and the names at which it writes or that look like its own.
COMMANDS = {
    "import-data {maps} --format class-masks --out {out} --overwrite": (
        f"import.json annotations/train.json labels/classes.json train/a.png {MANIFEST}"
    ),
    "cache --clear": f"annotations/{HASH}.npz annotations/{HASH}/a features/{HASH}/{HASH} "
    f"features/{HASH}/label.txt features/{HASH}.npz",
    "doctor --out {out}/report.json": "report.json",
    "report {run} --out {out}/page.html": "page.html",
    "plot-losses {pretraining} --out {out}/losses.png": "losses.png",
    "check-data {scenes} --show {out}": "group01.jpg val01_val_00001.jpg val01_val_00002.jpg",
    "splits {scenes}/annotations/instances_train.json --out {out} --sizes 2 --overwrite": (
        "n2_seed0.json n2_seed4.json"
    ),
    "prepare-cityscapes {cityscapes} --out {out} --overwrite": (
        "instancesonly_filtered_gtFine_val.json gtFine/a"
    ),
    "convert {pretraining}/last.pth {out}/b.pth --overwrite": "b.pth",
    "pretrain loco_quick --data {scenes}/train --out {out} --set {recipe}": (
        "metrics.jsonl last.pth .last.pth.mine.tmp"
    ),
    "probe random:resnet18-w8 --data {scenes} --out {out}/probe.json": "probe.json",
    "train loco_quick_frozen --backbone random:resnet18-w8 --data-root {scenes} --work-dir {out} "
    "--cfg-options {tiny}": "resolved_config.py predictions.bbox.json curve.json evaluated.json "
    "random_backbone.pth result.json last.pth features/1.pca.png",
    "test {run}/resolved_config.py {run}/last.pth --work-dir {out}": (
        "test/evaluation.json test/predictions.segm.json"
    ),
    "segment quick --backbone random:resnet18-w8 --data-root {maps} --work-dir {out} "
    "--set steps=2": "resolved_settings.json losses.jsonl areas.json predictions/0.png",
    "predict {run} {scenes}/val --out {out}": "predictions.json pictures/val_00001.jpg",
    "export {run} {out}/model.onnx": "model.onnx",
    "sweep {plan} --out {out}": "table.md",
    "rank random:resnet18-w8 random:resnet18-w16 --data-root {maps} --out {out}": (
        "plan.yaml table.md ranking.json ranking.md report.html"
    ),
    "demo --out {out}": "report.html generated-scenes/train/train_00001.jpg",
}
BYSTANDERS = ["notes.txt", "labels/NOTES.md", "annotations/mine.json", "features/mine.npy"]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory, scenes, cityscapes, checkpoint, finished_run):
    folder = tmp_path_factory.mktemp("inputs")
    maps = generate_stripes(folder / "maps")
    write(folder / "p.yaml", f"backbones: [random]\nprotocols: [segment:quick]\ndata_root: {maps}")
    return dict(
        maps=maps,
        plan=folder / "p.yaml",
        scenes=scenes,
        cityscapes=cityscapes,
        pretraining=checkpoint.parent,
        run=finished_run,
    )


def arguments(command, **places):
    lists = {"{tiny}": assignments(TINY_RUN), "{recipe}": assignments(TINY_RECIPE)}
    return [part for word in command.split() for part in lists.get(word) or [word.format(**places)]]


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.split()[0])
def test_foreign_files_are_kept_or_named(command, inputs, tmp_path, monkeypatch, capsys):
    chance, names = random.Random(command), COMMANDS[command].split()
    for trial, chosen in enumerate([*([name] for name in names), names]):
        out = tmp_path / str(trial)
        if command.startswith("cache"):
            monkeypatch.setenv("LOCO_CACHE", str(out))
        files = {}
        for name in [*chosen, *chance.sample(BYSTANDERS, 2)]:
            files[name] = chance.choice(['{"mine": %d}', "[%d]", "my notes %d"]) % len(files)
            write(out / name, files[name])
        status = main(arguments(command, out=out, **inputs))
        said = capsys.readouterr().err
        assert status in (0, 2), said
        for name, text in files.items():
            path = out / name
            kept = path.with_name(f"{path.stem}.1{path.suffix}")
            if kept.exists():  # only a picture, or with --overwrite
                assert kept.name in said and re.search("--overwrite|--show|predict", command)
            assert (kept if kept.exists() else path).read_text() == text, name


def yolo_source(folder, count):
    for index in range(count):
        photo(folder / f"images/{index}.png", 40 + index)
        write(folder / f"labels/{index}.txt", "0 .5 .5 .2 .2")
    return folder


@pytest.mark.parametrize("by_release", [False, True])
def test_an_import_replaces_its_own_files_and_no_others(tmp_path, by_release):
    out = import_data(yolo_source(tmp_path / "a", 6), tmp_path / "out", groups="none")
    if by_release:
        (out / MANIFEST).unlink()
    write(out / "labels/train/0.txt", "mine")
    (out / "train/mine.png").symlink_to(tmp_path / "a/images/0.png")
    import_data(yolo_source(tmp_path / "b", 5), out, overwrite=True, groups="none")
    assert (out / "labels/train/0.txt").read_text() == "mine"
    others = [
        path.name for path in out.glob("*/*.png") if tmp_path / "b" not in path.resolve().parents
    ]
    assert others == ["mine.png"]

    write(out / "annotations/val.json", (out / "annotations/val.json").read_text() + " ")
    with pytest.raises(UserError, match=r"edited since: annotations/val\.json"):
        import_data(tmp_path / "a", out, overwrite=True, groups="none")


def test_a_manifest_never_reaches_outside_its_folder(tmp_path):
    write(tmp_path / "thesis.tex", "mine")
    Manifest(tmp_path / "out", lambda: ["../thesis.tex"]).remove(["../thesis.tex"])
    assert (tmp_path / "thesis.tex").exists()


def test_eviction_drops_only_the_caches_own(tmp_path, monkeypatch):
    monkeypatch.setenv("LOCO_CACHE", str(tmp_path))
    write(tmp_path / f"annotations/{HASH}.npz", "mine")
    Entry("key").write("header", b"body")
    monkeypatch.setenv("LOCO_CACHE_GB", "1e-9")
    assert make_room(1, keep=Path())
    assert [path.name for path in tmp_path.glob("annotations/*")] == [f"{HASH}.npz"]


@pytest.mark.parametrize("name", ["losses.png", "losses.pdf", "losses.svg"])
def test_a_plot_of_ours_is_replaced_without_a_copy(checkpoint, tmp_path, name):
    for _ in range(2):
        assert main(["plot-losses", str(checkpoint.parent), "--out", str(tmp_path / name)]) == 0
        with (tmp_path / name).open("ab") as file:
            file.write(b" ")
    assert [path.name for path in tmp_path.iterdir()] == [name]
