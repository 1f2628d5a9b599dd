import json
import shutil

import numpy as np
import pytest
import torch
from sklearn.neighbors import KNeighborsClassifier

import pretrain
from locodet.cli import main
from locodet.common.backbone_request import BackboneRequest
from locodet.probes import classifiers
from locodet.probes.classifiers import accuracy, hits, knn_votes, linear_rate
from locodet.probes.encoders import FrozenEncoder, open_encoder
from pretrain import UserError
from tests.probes.conftest import COLOURS
from tests.results.support import rows
from tests.support import TINY_RECIPE, load


def test_knn_equals_scikit_learns_across_chunks(monkeypatch):
    monkeypatch.setattr(classifiers, "_BANK", 32)
    monkeypatch.setattr(classifiers, "_QUERIES", 7)
    torch.manual_seed(0)
    bank, queries = torch.randn(100, 6).double(), torch.randn(30, 6).double()
    labels = torch.randint(5, (100,))
    theirs = KNeighborsClassifier(20, metric="cosine", weights=lambda d: np.exp((1 - d) / 0.07))
    expected = theirs.fit(bank.numpy(), labels.numpy()).predict_proba(queries.numpy())
    votes = knn_votes(bank, labels, queries, 20, 5, torch.device("cpu"))
    assert (votes / votes.sum(1, keepdim=True)).numpy() == pytest.approx(expected)


def test_the_papers_schedule_and_top_k():
    rates = [linear_rate(epoch, 100, 30) for epoch in (0, 29, 30, 59, 60, 89, 90, 99)]
    assert rates == pytest.approx([30, 30, 3, 3, 0.3, 0.3, 0.03, 0.03])
    scores, labels = torch.tensor([[3.0, 2, 1]] * 4), torch.tensor([0, 1, 1, 2])
    assert [accuracy(hits(scores, labels, top)) for top in (1, 2, 5)] == [25, 75, 100]


@pytest.mark.parametrize("augment", [True, False])
def test_separable_classes_are_told_apart(checkpoint, colours, tmp_path, augment):
    settings = {"augment": augment, "epochs": 20, "batch_size": 8}
    # Untrained: after four steps, an encoder's BN statistics fit no data yet.
    record = pretrain.probe(
        checkpoint, colours, out=tmp_path / "p.json", settings=settings, untrained=True
    )
    assert record["metrics"]["knn_top1"] == record["metrics"]["linear_top5"] == 100
    # Crops enlarge the noise, so with some seeds one of the 12 held-out images is missed.
    assert record["metrics"]["linear_top1"] >= (91 if augment else 100)
    assert record == json.loads((tmp_path / "p.json").read_text())
    assert (record["method"], record["arch"], record["pretrain_epochs"]) == (
        "random",
        "resnet18-w8",
        0,
    )
    departed = {item["setting"] for item in record["departures"]}
    assert departed == {"epochs", "batch_size"} | (set() if augment else {"augment"})
    with pytest.raises(UserError, match="exists"):
        pretrain.probe(checkpoint, colours, out=tmp_path / "p.json")


def test_probes_under_other_labels_are_not_averaged(checkpoint, colours, tmp_path):
    """The last blue image becomes the first green one, so names and sizes keep their order."""
    root = shutil.copytree(colours, tmp_path / "data")
    blue, green = root / "train/blue", root / "train/green $x^"
    (blue / "9.png").rename(blue / "99.png")
    for image in list(green.iterdir()):
        image.rename(green / f"z{image.name}")
    records = []
    for seed in range(2):
        out, settings = tmp_path / f"{seed}.json", {"seed": seed, "epochs": 1, "augment": False}
        records.append(pretrain.probe(checkpoint, root, out=out, settings=settings))
        if not seed:
            (blue / "99.png").rename(green / "99.png")
    assert len({record["data"]["train"]["fingerprint"] for record in records}) == 1
    assert [row["n"] for row in rows(list(tmp_path.glob("*.json")))] == [1, 1]


def test_held_out_images_that_are_training_images_reach_the_table(checkpoint, colours, tmp_path):
    root = shutil.copytree(colours, tmp_path / "data")
    shutil.copy(root / "train/red/0.png", root / "test/red/copy.png")
    pretrain.probe(checkpoint, root, out=tmp_path / "p.json", linear=False)
    assert "1 of the 13 validation images is also" in rows(tmp_path / "p.json")[0]["note"]


def test_labels_follow_names_and_bad_files_are_counted(checkpoint, colours, tmp_path, capsys):
    root = shutil.copytree(colours, tmp_path / "data")
    shutil.rmtree(root / "test/blue")  # the other classes must keep their labels
    (root / "test/red/0.png").write_bytes(b"")
    shutil.copy(root / "train/blue/0.png", root / "test/red/1.png")  # one that must be missed
    record = pretrain.probe(checkpoint, root, linear=False)
    assert (record["method"], record["pretrain_epochs"]) == ("loco", 2)
    assert record["metrics"] == {"knn_top1": pytest.approx(100 * 6 / 7)}
    assert record["data"]["val"]["unreadable"] == 1
    assert record["warnings"] == ["No held-out images of: blue."]
    assert "red/0.png" in capsys.readouterr().err

    (root / "test/red").rename(root / "test/Red")
    with pytest.raises(UserError, match="training set lacks: Red"):
        pretrain.probe(checkpoint, root)


def test_the_encoder_is_the_checkpoints_and_stays_frozen(checkpoint):
    request = BackboneRequest.of(checkpoint)
    trained, untrained = open_encoder(request), open_encoder(request, untrained=True)
    images = torch.rand(4, 3, 32, 32)
    assert not torch.allclose(trained(images), untrained(images))
    found = trained.network.cpu().state_dict()
    torch.testing.assert_close(found, load(checkpoint)["encoder"], rtol=0, atol=0)
    assert (untrained.method, untrained.epochs) == ("random", 0)


def test_an_untrained_shufflenet_has_features_of_a_usable_size(colours, tmp_path, monkeypatch):
    recipe = pretrain.load_recipe(
        "loco_quick",
        {**TINY_RECIPE, "arch": "shufflenet", "depth": 50, "epochs": 1, "batch_size": 36},
    )
    checkpoint = pretrain.train(recipe, colours / "train", tmp_path)
    spreads = []

    def watched(bank, *rest):
        spreads.append(bank.std(0).mean())
        return knn_votes(bank, *rest)

    monkeypatch.setattr("locodet.probes.classification.knn_votes", watched)
    pretrain.probe(checkpoint, colours, untrained=True, linear=False)
    monkeypatch.setattr(FrozenEncoder, "estimate_norm_statistics", lambda *_: None)
    pretrain.probe(checkpoint, colours, untrained=True, linear=False)
    assert spreads[0] > 0.1 and spreads[1] < 1e-3


def test_an_unwritable_destination_is_found_first(checkpoint, colours):
    with pytest.raises(UserError, match="not a writable folder"):
        pretrain.probe(checkpoint, colours, out=checkpoint / "p.json")


def test_the_commands(checkpoint, colours, tmp_path, capsys):
    def run(*args):
        assert main(list(map(str, args))) == 0
        return capsys.readouterr().out

    assert "100.00" in run("probe", checkpoint, "--data", colours, "--knn-only")
    assert "557.8 M" in run("cost", "loco_pr50_100ep")
    run("plot-losses", checkpoint.parent, "--out", tmp_path / "losses.svg")
    assert all(name in (tmp_path / "losses.svg").read_text() for name in ("res3", "res4", "res5"))
    run("plot-tsne", checkpoint, "--data", colours / "train", "--out", tmp_path / "tsne.svg")
    assert all(name in (tmp_path / "tsne.svg").read_text() for name in COLOURS)
