import shutil

import pytest
import timm
import torch
from huggingface_hub import hf_hub_download
from torchvision.transforms.functional import normalize, to_tensor

from locodet import UserError, load_backbone
from locodet.convert import convert
from locodet.data.images.decoding import read_rgb
from tests.convert.support import IMAGE, in_mmdet, small
from tests.support import ROOT, load, python


def test_published_weights_give_timms_features_on_a_photo(real_data, hub):
    photo = to_tensor(read_rgb(real_data / "coco-mini/train2017/000000000025.jpg"))[None]
    original = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
    normalised = normalize(photo, original.pretrained_cfg["mean"], original.pretrained_cfg["std"])
    expected = original.forward_intermediates(normalised, indices=4, intermediates_only=True)
    backbone = load_backbone(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))
    assert (backbone.channels, backbone.strides) == ((64, 128, 256, 512), (4, 8, 16, 32))
    torch.testing.assert_close(list(backbone(photo)), expected, rtol=1e-4, atol=1e-4)


def test_it_gives_the_features_that_the_detector_sees_for_bgr_input(tmp_path):
    torch.save(small(0, depth=50), tmp_path / "a.pth")
    meta = convert(tmp_path / "a.pth", tmp_path / "b.pth", convention="detectron2")
    pixels = normalize(255 * IMAGE.flip(1), meta["mean"], meta["std"])
    torch.testing.assert_close(
        load_backbone(tmp_path / "b.pth")(IMAGE), in_mmdet(tmp_path / "b.pth")(pixels)
    )


def test_it_stays_frozen_inside_a_model_that_trains(checkpoint):
    backbone = load_backbone(checkpoint)
    before = backbone(IMAGE)
    torch.nn.Sequential(backbone).train()
    torch.testing.assert_close(backbone(IMAGE), before, rtol=0, atol=0)
    assert not any(weight.requires_grad for weight in backbone.parameters())


def test_a_random_one_is_that_of_a_run_with_seed_0_and_leaves_the_seed_alone(tiny_run, tmp_path):
    tiny_run(tmp_path, backbone="random:presnet50-w4")
    state = torch.get_rng_state()
    found = load_backbone("random:presnet50-w4").network.state_dict()
    assert torch.equal(torch.get_rng_state(), state)
    torch.testing.assert_close(
        found, load(tmp_path / "random_backbone.pth")["state_dict"], rtol=0, atol=0
    )


def test_mistakes(backbone, tmp_path):
    with pytest.raises(UserError, match="takes no layer"):
        load_backbone(backbone, layer=3)
    with pytest.raises(UserError, match="no backbone file at absent"):
        load_backbone("absent")
    with pytest.raises(UserError, match="floats from 0 to 1"):
        load_backbone(backbone)((255 * IMAGE).byte())
    content = load(backbone)
    del content["state_dict"]["bn1.bias"]
    torch.save(content, tmp_path / "b.pth")
    with pytest.raises(UserError, match=r"(?s)do not fit.*bn1\.bias"):
        load_backbone(tmp_path / "b.pth")


def test_a_users_own_pretrain_py_breaks_only_what_needs_ours_and_never_runs(tmp_path):
    shutil.copytree(ROOT / "tests/formats/v1", tmp_path, dirs_exist_ok=True)
    (tmp_path / "pretrain.py").write_text("raise SystemExit('it ran')")
    code = """
import sys, locodet
assert "torch" not in sys.modules
import locodet.detection, locodet.results, locodet.sweep
print(locodet.load_backbone("backbone.pth").channels)
locodet.load_backbone("pretraining/last.pth")
"""
    done = python("-c", code, cwd=tmp_path)
    assert done.stdout == "(1, 2, 4, 8)\n"
    assert "pretrain.py hides locodet's package" in done.stderr
