"""``loco export``: ONNX Runtime gives what the model gives, at any size."""

import json

import numpy as np
import onnxruntime
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from locodet import UserError, load_model
from locodet.data.tiling import Tiling
from locodet.detection import graph
from locodet.inference import export
from locodet.runs.graph import FAR, cut, tiled_views
from tests.inference.conftest import DETECTORS, PROBES
from tests.inference.test_predict import share_found

SIDES = st.integers(1, 3000)


@given(SIDES, SIDES, st.sampled_from([{"short_side": 384}, {"zoom": 1.5}, {"zoom": 0.37}]))
def test_the_graphs_views_are_the_protocols(width, height, scale):
    tiling, width, height = (
        Tiling(tile=384, **scale),
        max(width, height // 9),
        max(height, width // 9),
    )
    found = tiled_views(tiling, torch.empty(height, width, 0)).clamp(-FAR / 2, FAR / 2)
    expected = [[*v.box, *v.size, *v.inner, v.least_side] for v in tiling.views(width, height)]
    assert found.numpy() == pytest.approx(np.clip(expected, -FAR / 2, FAR / 2))


@pytest.mark.parametrize("zoom", [0.3, 1, 1.7])
def test_the_graph_cuts_a_view_as_pillow_does(zoom):
    image = np.random.default_rng(0).integers(0, 256, (150, 211, 3), np.uint8)
    tiling, pixels = Tiling(tile=48, zoom=zoom), torch.from_numpy(image)
    for view, row in zip(tiling.views(211, 150), tiled_views(tiling, pixels), strict=True):
        found = cut(pixels, row, smooth=True)[0].permute(1, 2, 0).numpy()
        assert abs(found - view.cut(image)).max() <= 1


@pytest.mark.parametrize("name", [*DETECTORS, *PROBES])
def test_the_file_gives_what_the_model_gives(trained, name, tmp_path):
    folder, data = trained(name)
    session = onnxruntime.InferenceSession(export(folder, tmp_path / "model.onnx"))
    model, photo = load_model(folder, threshold=0), Image.open(next(data.rglob("*.jpg")))
    assert json.loads(session.get_modelmeta().custom_metadata_map["classes"]) == model.classes
    for size in ((97, 203), (331, 150)):
        image = np.array(photo.resize(size))
        names = [output.name for output in session.get_outputs()]
        found, expected = (
            dict(zip(names, session.run(None, {"image": image}), strict=True)),
            model(image),
        )
        assert names == [key for key, value in expected.items() if value is not None]
        if name in PROBES:
            assert (found["labels"] == expected["labels"]).mean() > 0.99
        else:
            assert found["scores"][:3] == pytest.approx(expected["scores"][:3], abs=0.01)
            assert share_found(expected["boxes"], found["boxes"], within=2) > 0.7
            assert "masks" not in found or found["masks"].shape[1:] == size[::-1]


def test_an_image_with_no_detection(trained, tmp_path):
    from locodet.inference.tracing import trace

    model, image = load_model(trained("tiled")[0]), np.zeros((60, 90, 3), np.uint8)
    model._detector.test_cfg.rcnn.score_thr = 1.0
    session = onnxruntime.InferenceSession(trace(model.graph(), image).SerializeToString())
    shapes = [output.shape for output in session.run(None, {"image": image[:, :80]})]
    assert shapes == [(0, 4), (0,), (0,), (0, 60, 80)]
    assert model(image)["masks"].shape == (0, 60, 90)


def test_a_file_that_differs_is_not_kept(trained, tmp_path, monkeypatch):
    monkeypatch.setattr(graph, "cut", lambda *args: cut(*args).flip(1))
    with pytest.raises(UserError, match=r"resnet18-w16 cannot be exported.*detections agree"):
        export(trained("resnet")[0], tmp_path / "model.onnx")
    assert not list(tmp_path.iterdir())
