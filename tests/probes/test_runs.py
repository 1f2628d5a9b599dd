"""Classification in plans and rankings."""

import shutil

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression

import pretrain
from locodet import UserError
from locodet.common.backbone_request import BackboneRequest
from locodet.data.class_folders import has_class_folders
from locodet.probes import classification, probe
from locodet.probes.classifiers import fit_logistic
from locodet.rank import rank_backbones
from locodet.results import compare, read_result
from locodet.runs.life import run
from locodet.runs.request import RunRequest
from tests.results.support import rows
from tests.support import TINY_RECIPE, load

SHORT = {"epochs": 4, "batch_size": 8, "learning_rate": 0.1, "workers": 0}


def probe_run(source, data, folder, protocol="linear", seed=0, **options):
    request = RunRequest(
        evaluation="probe",
        protocol=protocol,
        backbone=BackboneRequest.of(source),
        data_root=str(data),
        work_dir=str(folder),
        seed=seed,
        options={**(SHORT if protocol == "linear" else {"workers": 0}), **options},
    )
    return run(request, resume=True)


def test_the_logistic_regression_equals_scikit_learns_at_any_scale():
    torch.manual_seed(0)
    labels = torch.randint(3, (200,))
    features = torch.randn(200, 12) + torch.randn(3, 12)[labels]
    standard = (features - features.mean(0)) / features.std(0, correction=0) / 12**0.5
    theirs = LogisticRegression(C=1 / 0.1, tol=1e-8, max_iter=1000).fit(standard.double(), labels)
    for given in (features, 50 * features + 20):
        layer = torch.nn.Linear(12, 3)
        fit_logistic(layer, given, labels, penalty=0.1, most_passes=500)
        found = layer(given).softmax(1).detach().numpy()
        assert found == pytest.approx(theirs.predict_proba(standard.double()), abs=5e-3)


@pytest.mark.parametrize("source", ["checkpoint", "random:resnet18-w8"])
def test_a_run_scores_as_the_command_does_and_pools_with_its_files(
    source, checkpoint, colours, tmp_path
):
    source = checkpoint if source == "checkpoint" else source
    alone = probe(source, colours, settings=SHORT)
    probe(source, colours, out=tmp_path / "1.json", settings={**SHORT, "seed": 1})
    result = probe_run(source, colours, tmp_path / "run")
    assert (result["metrics"], result["departures"]) == (alone["metrics"], alone["departures"])
    [row] = rows(tmp_path)
    assert (row["n"], row["protocol"]) == (2, "probe")
    assert "Warning: another checkpoint" not in row["note"]


@pytest.mark.parametrize("network", [{"stem": "cifar"}, {"arch": "presnet", "depth": 50}], ids=str)
def test_a_run_sees_the_features_that_the_command_does(network, colours, tmp_path, monkeypatch):
    """Detectors run these two networks in another form than the pretrainer does."""
    short = {**TINY_RECIPE, "epochs": 1, "batch_size": 36, "image_size": 40, **network}
    checkpoint = pretrain.train(
        pretrain.load_recipe("loco_quick", short), colours / "train", tmp_path
    )
    banks, vote = [], classification.knn_votes
    monkeypatch.setattr(
        classification, "knn_votes", lambda bank, *rest: banks.append(bank) or vote(bank, *rest)
    )
    probe(checkpoint, colours, linear=False)
    probe_run(checkpoint, colours, tmp_path / "linear", epochs=1)
    probe_run(checkpoint, colours, tmp_path / "logistic", "logistic")
    for bank in banks[1:]:
        assert (bank - banks[0]).norm() < 1e-4 * banks[0].norm()


def test_the_flags_of_a_ranking_reach_the_logistic_probe(backbone, colours, tmp_path):
    result = probe_run(backbone, colours, tmp_path, "logistic", image_size=48, train_images=20)
    assert (result["backbone"]["image_size"], result["training"]["images_trained_on"]) == (48, 20)
    assert [item["setting"] for item in result["departures"]] == ["image_size", "train_images"]


def test_a_users_own_keys_in_a_backbone_file_reach_the_records(backbone, colours, tmp_path):
    content = load(backbone)
    content["meta"].update(lab="ours", image_size=[224, 224], features="pooled")
    torch.save(content, tmp_path / "own.pth")
    alone = probe(tmp_path / "own.pth", colours, out=tmp_path / "p.json", linear=False)
    result = probe_run(tmp_path / "own.pth", colours, tmp_path / "run", "logistic")
    assert alone["backbone"]["lab"] == result["backbone"]["lab"] == "ours"
    assert len(rows(tmp_path)) == 2


def test_a_stopped_run_resumes_to_the_same_weights(backbone, colours, tmp_path, monkeypatch):
    probe_run(backbone, colours, tmp_path / "whole")
    rate = classification.linear_rate

    def stopping(epoch, *rest):
        if epoch == 2:
            raise KeyboardInterrupt
        return rate(epoch, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(classification, "linear_rate", stopping)
        probe_run(backbone, colours, tmp_path / "stopped")
    assert len(load(tmp_path / "stopped/last.pth")["losses"]) == 2
    assert probe_run(backbone, colours, tmp_path / "stopped")["training"]["resumed"]
    whole, resumed = (load(tmp_path / name / "last.pth") for name in ("whole", "stopped"))
    assert whole["losses"] == resumed["losses"]
    torch.testing.assert_close(whole["head"], resumed["head"], rtol=0, atol=0)


def test_class_folders_are_ranked(backbone, colours, tmp_path, capsys):
    root, noise = shutil.copytree(colours, tmp_path / "data"), np.random.default_rng(1)
    for index, image in enumerate(sorted(root.glob("train/*/1?.png"))):  # 30 more held-out images
        image.rename(root / "test" / image.parent.name / f"more{index}.png")
    (root / "test/red/broken.png").write_bytes(noise.bytes(99))
    blind = load(backbone)
    blind["state_dict"]["conv1.weight"].zero_()
    torch.save(blind, tmp_path / "blind.pth")

    [ranking] = rank_backbones([tmp_path / "blind.pth", backbone], root, tmp_path, seeds=[0])

    assert "Protocol: probe:logistic" in capsys.readouterr().err
    best, worst = ranking["backbones"]
    assert (best["name"], best["mean"], ranking["images"]) == (str(backbone), 100, 42)
    assert worst["mean"] == pytest.approx(100 / 3) and worst["behind"]
    assert "left out 1 validation image" in " ".join(best["notes"])
    runs = [tmp_path / "probe_logistic" / name / "seed0" for name in ("loco", "blind")]
    by_class = compare(*runs)["metrics"]["linear_top1"]["per_class"]
    assert {name: gap["b"] for name, gap in by_class.items()} == (
        read_result(runs[1])["per_class"]["linear_top1"]
    )
    assert "Scores by class" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": 1}, "no setting 'seed'"),
        ({"epochs": 0}, "above 0"),
        ({"reading.boxes": "corners"}, "not class folders"),
    ],
)
def test_options_that_cannot_apply_are_refused(options, message, colours, tmp_path):
    request = RunRequest(evaluation="probe", protocol="linear", data_root=".", options=options)
    with pytest.raises(UserError, match=message):
        run(request, resume=False)


def test_other_labels_are_not_taken_for_class_folders(colours, scenes, tmp_path):
    assert has_class_folders(colours) and not has_class_folders(scenes)
    for second in ("labels", "masks", "depth"):
        for role in ("train", "test"):
            for name in ("images", second):
                shutil.copytree(colours / role / "red", tmp_path / second / role / name)
        assert not has_class_folders(tmp_path / second)
    voc = shutil.copytree(colours, tmp_path / "voc")
    (voc / "train/red/0.xml").write_text("<annotation><object><bndbox/></object></annotation>")
    assert not has_class_folders(voc)
