"""From ``loco pretrain --init`` to the verdict on it."""

import shlex
import shutil
from pathlib import Path

import pytest
import torch
from PIL import Image

from locodet import UserError, load_backbone
from locodet.cli import main
from locodet.convert import convert
from locodet.data.scenes import generate_scenes
from locodet.rank import adapt_backbone
from locodet.results import make_table, read_result
from pretrain import load_recipe
from pretrain.state import TrainingState
from tests.pretrain.support import SIZE, small_backbone
from tests.support import assignments, load

SHORT = {"image_size": SIZE, "batch_size": 4, "epochs": 3, "decoder_epochs": 1, "workers": 0}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")


def saved(name, file="source.pth"):
    Path(file).write_bytes(small_backbone(name).to_bytes())
    return file


def adapt(source, images, out="run", **options):
    return adapt_backbone(load_recipe("loco_adapt", SHORT), source, images, out, **options)


def test_the_printed_command_gives_a_verdict_and_names_validation_images_that_were_seen(capsys):
    generate_scenes(Path("data"), train=8, val=20)
    unlabelled = shutil.copytree("data/train", "my images")
    first, second, *_ = sorted(Path("data/val").iterdir())
    shutil.copy(first, f"{unlabelled}/renamed.jpg")
    with Image.open(second) as image:
        image.resize((image.width * 2, image.height * 2)).save(f"{unlabelled}/larger.png")
    command = ["pretrain", "loco_adapt", "--init", saved("dinov2"), "--data", unlabelled]
    assert main([*command, "--out", "my run", "--set", *assignments(SHORT)]) == 0

    printed = capsys.readouterr().err.splitlines()[-1].replace("LABELLED_DATA", "data")
    assert main([*shlex.split(printed)[1:], "--seeds", "0", "--steps", "2"]) == 0

    said = " ".join(capsys.readouterr().out.split())
    assert "my run/last.pth (small + LoCo, 3 epochs)" in said
    assert "no verdict on the unlabelled images with this one seed: small + LoCo, 3 epochs" in said
    assert "2 of the 20 validation images, or near copies of them, were among" in said
    table = make_table(["runs/rank/data"])
    assert "small + LoCo" in table and "3 epochs" in table and "2 of the 20 validation" in table
    [run] = Path("runs/rank/data").glob("loco_*/my*/seed0")
    assert str(Path.cwd()) not in str(read_result(run)["backbone"])


@pytest.mark.parametrize("name", ["resnet", "timm convnext", "dinov2"])
def test_the_result_converts_with_its_sources_network_and_input(name, scenes):
    checkpoint = adapt(saved(name), scenes / "train")
    meta, source = convert(checkpoint, "after.pth"), small_backbone(name)
    assert (meta["method"], meta["epochs"], meta["arch"]) == ("small + LoCo", 3, source.meta.arch)
    assert {key: meta[key] for key in source.meta.normalisation} == source.meta.normalisation
    assert meta["pretraining"]["source"]["source_sha256"] == name
    torch.testing.assert_close(load("after.pth")["state_dict"], load(checkpoint)["encoder"])
    images = torch.rand(1, 3, 96, 64)
    before, after = (load_backbone(file)(images)[-1] for file in ("source.pth", "after.pth"))
    assert 0 < (after - before).norm() < 0.1 * before.norm()


@pytest.mark.parametrize("name", ["timm vit", "resnet"])
def test_a_run_resumes_without_its_source_to_the_same_weights(name, scenes, monkeypatch):
    whole = load(adapt(saved(name), scenes / "train", "whole"))
    update = TrainingState.update

    def stop_in_the_last_epoch(state, views):
        if state.step == 5:
            raise KeyboardInterrupt
        update(state, views)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(TrainingState, "update", stop_in_the_last_epoch)
        adapt("source.pth", scenes / "train")
    assert load("run/last.pth")["step"] == 4
    Path("source.pth").rename("moved.pth")

    resumed = load(adapt("source.pth", scenes / "train"))

    for part in ("encoder", "decoders"):
        torch.testing.assert_close(resumed[part], whole[part], rtol=0, atol=0)
    adapt("moved.pth", scenes / "train")
    with pytest.raises(UserError, match=r"another run: it started from .*source\.pth"):
        adapt(saved("dinov2", "other.pth"), scenes / "train")


def test_a_source_that_rank_cannot_name_is_kept_as_a_file(scenes, capsys):
    adapt(saved("dinov2"), scenes / "train", layer=6)
    assert "loco rank run/before.pth run/last.pth" in capsys.readouterr().err
    assert (
        load_backbone("run/before.pth").architecture == load_backbone("run/last.pth").architecture
    )


def test_a_paper_recipe_takes_the_sources_network_and_an_adapt_recipe_needs_one(scenes, capsys):
    options = ["--data", str(scenes / "train"), "--out", "run", "--set", "batch_size=4", "epochs=3"]
    assert main(["pretrain", "gim_adapt", *options]) == 2
    assert "--init" in capsys.readouterr().err and not Path("run").exists()
    assert main(["pretrain", "loco_quick", "--init", saved("timm convnext"), *options]) == 0
    assert load_backbone("run/last.pth").architecture.label.startswith("convnext_atto")
