"""The probes rank_cpu and rank_gpu."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from tqdm import tqdm

from locodet.results import compare, make_table
from locodet.segmentation import segment
from locodet.segmentation.pixels import Cells, PixelHead, fit_pixels
from locodet.segmentation.protocols import RankCpu
from tests.published.models import save
from tests.support import load

SMALL = {"cells": 4000, "image_size": 100, "tile": 64}


def pixel_probe(data, folder, changes=None, **keywords):
    keywords = {"backbone": "random:resnet18-w8", "resume": True, **keywords}
    settings = {**SMALL, **(changes or {})}
    return segment("rank_cpu", data_root=data, work_dir=folder, settings=settings, **keywords)


@pytest.mark.parametrize("strides", [(4, 8, 16, 32), (16, 16)])
@torch.no_grad()
def test_the_head_predicts_from_the_inputs_that_it_is_fitted_on(strides):
    torch.manual_seed(0)
    head = PixelHead([5] * len(strides), list(strides), classes=3)
    for weight in head.parameters():
        weight.normal_()
    maps = [torch.randn(1, 5, 64 // stride, 96 // stride) for stride in strides]
    y, x = torch.ones(16, 24).nonzero().T
    shared, tokens, places = head.inputs_at(maps, y, x)
    expected = shared @ head.shared + (tokens[:, None] @ head.detail[places])[:, 0]
    torch.testing.assert_close(
        head(maps).flatten(1).T, expected + head.bias[places], atol=1e-4, rtol=0
    )


def test_the_fit_reaches_scikit_learns_optimum():
    class Quiet:
        def progress_bar(self, total):
            return tqdm(disable=True)

    torch.manual_seed(0)
    labels = torch.multinomial(torch.tensor([8.0, 1, 3, 0]), 600, replacement=True)
    features = (torch.randn(600, 6) + torch.randn(4, 6)[labels]) @ torch.randn(6, 6) + 5
    standard = ((features - features.mean(0)) / features.std(0, correction=0)).double()
    weights = np.bincount(labels)[labels] ** -0.5
    theirs = LogisticRegression(C=1 / 0.01, tol=1e-9, max_iter=5000)
    theirs.fit(standard, labels, sample_weight=weights / weights.sum())

    head, places = PixelHead([6], [4], classes=4), torch.zeros(600, dtype=torch.long)
    cells = Cells(features.clone(), torch.empty(600, 0), places, labels[:, None].repeat(1, 16))
    fit_pixels(Quiet(), RankCpu(penalty=0.01, balance=0.5), cells, head)
    found = (features @ head.shared + head.bias).softmax(1).detach().numpy()
    assert found[:, :3] == pytest.approx(theirs.predict_proba(standard), abs=5e-3)
    assert not found[:, 3].any()  # a class without pixels


def test_colours_are_told_apart_on_tiles_beside_two_baselines(stripes, tmp_path):
    save(tmp_path / "model", "dinov2")
    resnet = pixel_probe(stripes, tmp_path / "runs/a")
    vit = pixel_probe(stripes, tmp_path / "runs/b", backbone=tmp_path / "model")
    assert vit["arch"].endswith("layer1,2,3") and "Tiles: 64 pixels" in vit["choices"][1]
    for result in (resnet, vit):
        metrics = result["metrics"]
        assert metrics["miou_present"] > 90 and metrics["miou_colour_alone"] > 95
        assert 8 < metrics["miou_commonest_class"] < 15  # about a third, in one of three classes
        assert result["per_class"]["miou_present"]["unused"] is None
    assert "Without any network, the commonest class scores" in make_table(tmp_path / "runs")
    gap = compare(tmp_path / "runs/a", tmp_path / "runs/b")["metrics"]["miou_present"]
    assert gap["a"] == pytest.approx(resnet["metrics"]["miou_present"])

    (tmp_path / "runs/a/result.json").unlink()
    again = pixel_probe(stripes, tmp_path / "runs/a")
    assert again["training"]["resumed"] and again["metrics"] == resnet["metrics"]


@pytest.mark.usefixtures("local_only")
def test_two_processes_reach_the_same_optimum(stripes, tmp_path):
    save(tmp_path / "model", "dinov2")
    results = [
        pixel_probe(stripes, tmp_path / str(count), backbone=tmp_path / "model", processes=count)
        for count in (None, 2)
    ]
    assert results[1]["metrics"] == pytest.approx(results[0]["metrics"], abs=0.2)
    one, two = (load(tmp_path / name / "last.pth")["losses"][-1] for name in ("None", "2"))
    assert two == pytest.approx(one, rel=0.01)
