import json
import shutil
import zipfile

import pytest

from locodet.cli import main
from tests.support import ROOT, TINY_RECIPE, TINY_RUN, assignments, loco, python


def test_from_images_to_a_table_through_the_tools(scenes, tmp_path):
    def run(*args):
        done = python(*args, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return done.stdout

    pretraining = [
        "--data",
        scenes / "train",
        "--out",
        "my run",
        "--set",
        *assignments(TINY_RECIPE),
    ]
    run("-m", "locodet", "pretrain", "loco_quick", *pretraining)
    run(ROOT / "tools/convert_ckpt.py", "my run/last.pth", "checkpoints/loco_r50.pth")
    training = ["--data-root", scenes, "--seed", 3, "--cfg-options", *assignments(TINY_RUN)]
    assert "Box AP" in run(ROOT / "tools/train.py", "loco_quick_frozen", *training)
    [row] = json.loads(run(ROOT / "tools/make_tables.py", "runs", "--format", "json"))["rows"]
    assert (row["method"], row["seeds"]) == ("loco", "seed 3")
    assert (tmp_path / "runs/loco_quick_frozen/scenes/loco_r50_seed3/result.json").exists()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("demo --data absent", "absent does not exist"),
        ("demo --data .", "no train split"),
        ("pretrain loco_quick --data . --out o", "holds no images"),
        ("pretrain loco_quick --data . --out o --set epoch=1", "Did you mean 'epochs'"),
        ("convert absent.pth b.pth", "absent.pth is not a file"),
        ("train loco_coco_frozen --backbone random", "--data-root"),
        ("train loco_quick_frozen --seed -1", "The seed must be"),
        ("train loco_coco_frozen --processes 3", "cannot be split evenly over 3"),
        ("train loco_coco_frozen --processes 8 --accumulate 4", "and 4 accumulated parts"),
        ("test loco_quick_frozen absent.pth", "absent.pth is not a file"),
        ("convert a.pth", "Give SRC and DST"),
        ("check-data absent", "absent is not a file"),
        ("splits absent.json --out o", "absent.json is not a file"),
        ("prepare-cityscapes .", "leftImg8bit_trainvaltest.zip"),
        ("score a.json b.json --iou-type bbox", "a.json is not a file"),
        ("table", "or pass --paper"),
        ("table --paper --baseline byol", "none of the methods"),
        ("compare a b", "a does not exist"),
        ("report . --out report.pdf", "ends in .html"),
        ("plot-differences . --out a.jpg", "ends in .png, .pdf or .svg"),
        ("sweep tabel2", "Did you mean 'table2'"),
        ("table absent", "absent does not exist"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_no_file(
    tmp_path, monkeypatch, capsys, command, message
):
    monkeypatch.chdir(tmp_path)
    assert main(command.split()) == 2
    out, err = capsys.readouterr()
    assert (out, len(err.splitlines())) == ("", 1)
    assert message in err
    assert not list(tmp_path.iterdir())


def test_an_error_in_a_loader_process_has_no_traceback(scenes, tmp_path, capsys):
    images = shutil.copytree(scenes / "train", tmp_path / "images")
    for image in images.iterdir():
        image.write_bytes(b"")
    options = assignments({**TINY_RECIPE, "workers": 1})
    arguments = ["--data", str(images), "--out", str(tmp_path), "--set", *options]
    assert main(["pretrain", "loco_quick", *arguments]) == 2
    err = capsys.readouterr().err
    assert "Too many images cannot be read" in err
    assert "Traceback" not in err


def test_the_probe_refuses_several_processes(monkeypatch, capsys):
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert main(["probe", "a.pth", "--data", "."]) == 2
    assert "one process" in capsys.readouterr().err


def test_doctor():
    done = loco("doctor")
    assert done.returncode == 0, done.stdout
    assert "NMS and RoIAlign come from" in done.stdout
    assert "Mask R-CNN builds" in done.stdout


def test_the_wheel_is_whole_and_finds_its_configs_by_name(scenes, tmp_path):
    ignored = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "*.pth")
    source = tmp_path / "source"
    for folder in ("pretrain", "locodet", "det_configs", "requirements"):
        shutil.copytree(ROOT / folder, source / folder, ignore=ignored)
    for file in ("pyproject.toml", "setup.py", "README.md"):
        shutil.copy(ROOT / file, source)
    expected = {
        str(path.relative_to(source)).replace("det_configs", "locodet/det_configs")
        for path in source.glob("*/**/*")
        if path.suffix in (".py", ".yaml", ".json", ".html", ".typed")
    }
    built = python("-c", "from setuptools.build_meta import *; build_wheel('..')", cwd=source)
    assert built.returncode == 0, built.stderr
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info" not in name} == expected
        wheel.extractall(tmp_path / "site")

    code = (
        "import locodet.detection.config as c; print(c.load_config('loco_quick_frozen').filename)"
    )
    found = python("-c", code, cwd=scenes, PYTHONPATH=str(tmp_path / "site")).stdout
    assert found.strip() == str(tmp_path / "site/locodet/det_configs/loco_quick_frozen.py")


def test_a_folder_of_another_format_is_sent_to_import_data(scenes, tmp_path, capsys):
    export, imported = tmp_path / "my export", str(tmp_path / "imported")
    shutil.copytree(scenes / "train", export / "images")
    (export / "labels").mkdir()
    for image in (export / "images").iterdir():
        (export / "labels" / f"{image.stem}.txt").write_text("0 0.5 0.5 0.25 0.25\n")
    for command in (
        ["check-data"],
        ["train", "loco_coco_frozen", "--backbone", "random", "--data-root"],
    ):
        assert main([*command, str(export)]) == 2
        assert (
            f"format yolo. Run `loco import-data '{export}' --out DIR`" in capsys.readouterr().err
        )
    assert (
        main(["import-data", str(export), "--out", imported, "--val", "25%", "--classes", "star"])
        == 0
    )
    assert main(["check-data", imported]) == 0
    assert "       6       2  star" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--launcher", "none", "--local-rank=0"], "no backbone file"),
        (["--launcher=pytorch", "--processes", "1", "--local_rank", "0"], "no backbone file"),
        (["--launcher", "pytorch"], "needs torchrun"),
        (["--launcher", "slurm"], "one task on each node"),
    ],
)
def test_the_flags_of_mmdets_scripts(flags, message, capsys, monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "0")
    assert main(["train", *flags, "loco_quick_frozen", "--backbone", "absent.pth"]) == 2
    assert message in capsys.readouterr().err
