"""What tables do with the recipe, seed and data behind a backbone."""

import json

import pytest
from scipy import stats

from locodet import UserError
from locodet.results import make_table, read_result
from tests.results.support import rows
from tests.support import ROOT, edit_json

STORED = ROOT / "tests/formats/v1"
PROBE = json.loads((STORED / "probe.json").read_text())


def backbone(name, seed=0, epoch=100, images=20000, **recipe):
    """The fields of a record whose backbone came from ``loco pretrain``."""
    recipe = {**PROBE["recipe"], "epochs": 100, "image_size": 32, "seed": seed, **recipe}
    data = {"images": images, "fingerprint": str(images)}
    pretraining = {"recipe": recipe, "data": data, "epoch": epoch, "step": 10 * epoch}
    hashes = {"sha256": f"{name}{seed}", "plain_sha256": f"plain {name}{seed}"}
    described = {**read_result(STORED / "run")["backbone"], **hashes, "pretraining": pretraining}
    return {"method": name, "pretrain_epochs": epoch, "backbone": described}


def test_an_unfinished_checkpoint_is_marked_and_not_paired_with_a_short_run(add_run, tmp_path):
    add_run("a", 10, **backbone("simclr"))
    add_run("b", 12, **backbone("loco", epochs=800))
    finished, unfinished = rows(tmp_path, baseline="simclr")
    assert (finished["unfinished"], unfinished["unfinished"]) == (None, "100 of 800 epochs")
    assert "bbox_ap_diff" not in unfinished
    assert "Unfinished: pretrained for 100 of 800 epochs" in make_table(tmp_path)


def test_what_differs_from_the_baseline_is_named(add_run, tmp_path):
    add_run("a", 10, **backbone("simclr"))
    add_run("b", 12, **backbone("loco", images=1281167, image_size=96))
    add_run("c", 11, **backbone("gim", workers=7))
    _, gim, loco = rows(tmp_path, baseline="simclr")
    assert "1281167 images against 20000; image_size 96 against 32" in loco["note"]
    assert "differs" not in gim["note"]


def test_a_record_without_a_recipe_is_not_taken_for_a_match(add_run, tmp_path):
    add_run("a", 10, method="simclr", pretrain_epochs=100)
    add_run("b", 12, **backbone("loco"))
    assert "settings is not known" in make_table(tmp_path, baseline="simclr")


def test_pretraining_seeds_pool_and_the_interval_is_over_them(add_run, tmp_path):
    gaps = [0.4, 1.9, 1.0]
    for seed, gap in enumerate(gaps):
        for run, luck in enumerate([-0.1, 0.1]):
            add_run(f"s{seed}{run}", 10 + seed, seed=run, **backbone("simclr", seed))
            add_run(f"l{seed}{run}", 10 + seed + gap + luck, seed=run, **backbone("loco", seed))
    _, row = rows(tmp_path, baseline="simclr")
    assert (row["n"], row["checkpoints"]) == (6, 3)
    expected = stats.ttest_1samp(gaps, 0).confidence_interval()
    assert (row["bbox_ap_diff_low"], row["bbox_ap_diff_high"]) == pytest.approx(expected)
    assert (
        "cover the pretraining seed and the detector's training, but not the choice of validation"
        in make_table(tmp_path, baseline="simclr")
    )


@pytest.mark.parametrize("other", [{"temperature": 9}, {"images": 5}, {"epoch": 99}, {"seed": 0}])
def test_checkpoints_that_differ_in_more_or_in_less_than_their_seed_do_not_pool(
    add_run, tmp_path, other
):
    add_run("a", **backbone("loco"))
    second = backbone("loco", **{"seed": 1, **other})
    second["backbone"]["plain_sha256"] = "another file"
    add_run("b", seed=1, **second)
    assert [row["n"] for row in rows(tmp_path)] == [1, 1]


def test_one_row_of_another_architecture_can_be_the_baseline(add_run, tmp_path):
    for ap, arch in ((10, "resnet18"), (13, "resnet50")):
        add_run(arch, ap, method="supervised", arch=arch, pretrain_epochs=None)
    add_run("vit", 17, method="dino", arch="vit", pretrain_epochs=None)
    found = {row["arch"]: row for row in rows(tmp_path, baseline="supervised, resnet18")}
    assert [found[arch]["bbox_ap_diff"] for arch in ("resnet50", "vit")] == [3, 7]
    assert "architecture resnet50 against resnet18" in found["resnet50"]["note"]
    assert 'as in "supervised, resnet18"' in rows(tmp_path, baseline="supervised")[-1]["note"]
    add_run("twin", method="moco", arch="resnet18")
    with pytest.raises(UserError, match="fits several rows"):
        make_table(tmp_path, baseline="resnet18")


def test_two_probed_checkpoints_both_count_in_the_knn_mean(tmp_path):
    for seed, accuracy in enumerate([40, 50]):
        record = {**PROBE, "seed": 7 + seed, "checkpoint_sha256": str(seed)}
        record.update(recipe={**PROBE["recipe"], "seed": seed}, metrics={"knn_top1": accuracy})
        (tmp_path / f"{seed}.json").write_text(json.dumps(record))
    assert [(row["n"], row["knn_top1"]) for row in rows(tmp_path)] == [(2, 45)]

    edit_json(tmp_path / "1.json", lambda record: record["recipe"].update(seed=0))
    assert sorted((row["n"], row["knn_top1"]) for row in rows(tmp_path)) == [(1, 40), (1, 50)]
    assert "so the two are not pooled" in make_table(tmp_path)
