"""The six published models, by name, on real photos."""

import re

import pytest
import timm
import torch
import transformers
from torchvision.transforms.functional import to_tensor

from locodet import load_backbone
from locodet.common.images import read_rgb
from tests.published.models import as_tokens, model_input

IMAGENET = {"mean": (0.485, 0.456, 0.406), "std": (0.229, 0.224, 0.225)}
HALF = {"mean": (0.5,) * 3, "std": (0.5,) * 3}
ZEBRA = 340  # in ImageNet

pytestmark = pytest.mark.usefixtures("hub")


@pytest.fixture(scope="module")
def photo(real_data):
    """Of zebras. Its sides are no multiple of a patch."""
    file = real_data / "coco-mini/train2017/000000014276.jpg"
    return to_tensor(read_rgb(file).resize((333, 235)))[None]


def by_name(repository, family):
    backbone = load_backbone(f"hf://{repository}")
    assert (backbone.meta["arch"]["family"], backbone.meta["assumed"]) == (family, [])
    assert backbone.meta["origin"]["repository"] == repository
    assert re.fullmatch("[0-9a-f]{40}", backbone.meta["origin"]["commit"])
    return backbone


def assert_equal(found, expected):
    assert found.shape == expected.shape
    assert (found - expected).norm() <= 1e-4 * expected.norm()


def assert_all_equal(found, expected):
    for pair in zip(found, expected, strict=True):
        assert_equal(*pair)


@pytest.mark.parametrize("name", ["resnet18.a1_in1k", "resnet50.a1_in1k"])
@torch.no_grad()
def test_timms_resnets(photo, name):
    maps = by_name(f"timm/{name}", "resnet")(photo)
    model = timm.create_model(f"hf-hub:timm/{name}", pretrained=True).eval()
    pixels = model_input(photo, **IMAGENET)
    assert_all_equal(maps, model.forward_intermediates(pixels, indices=4, intermediates_only=True))
    assert_equal(model.forward_head(maps[-1]), model(pixels))
    assert model.forward_head(maps[-1]).argmax() == ZEBRA


@torch.no_grad()
def test_microsofts_resnet(photo):
    maps = by_name("microsoft/resnet-50", "resnet")(photo)
    model = transformers.ResNetForImageClassification.from_pretrained("microsoft/resnet-50")
    output = model(model_input(photo, **IMAGENET), output_hidden_states=True)
    assert_all_equal(maps, output.hidden_states[1:])
    assert_equal(model.classifier(maps[-1].mean((2, 3))), output.logits)
    assert output.logits.argmax() == ZEBRA


@torch.no_grad()
def test_detrs_backbone(photo):
    maps = by_name("facebook/detr-resnet-50", "resnet")(photo)
    model = transformers.DetrModel.from_pretrained("facebook/detr-resnet-50")
    expected = model.backbone(model_input(photo, **IMAGENET), torch.ones(1, 235, 333))
    assert_all_equal(maps, [features for features, _mask in expected])


@torch.no_grad()
def test_dinov2(photo):
    [features] = by_name("facebook/dinov2-small", "transformers")(photo)
    model = transformers.AutoModel.from_pretrained("facebook/dinov2-small")
    tokens = model(model_input(photo, 16, 14, **IMAGENET)).last_hidden_state
    assert features.shape == (1, 384, 15, 21)
    assert_equal(as_tokens(features), tokens[:, 1:])


@torch.no_grad()
def test_googles_vit(photo):
    """Its head reads the class token, which is no part of a map, so that is taken on the way."""
    backbone, normed = by_name("google/vit-base-patch16-224", "transformers"), []
    backbone.network.model.layernorm.register_forward_hook(lambda _, __, out: normed.append(out))
    [features] = backbone(photo)
    model = transformers.ViTForImageClassification.from_pretrained("google/vit-base-patch16-224")
    pixels = model_input(photo, 16, **HALF)
    assert_equal(
        as_tokens(features),
        model.vit(pixels, interpolate_pos_encoding=True).last_hidden_state[:, 1:],
    )
    logits = model.classifier(normed[0][:, 0])
    assert_equal(logits, model(pixels, interpolate_pos_encoding=True).logits)
    assert logits.argmax() == ZEBRA
