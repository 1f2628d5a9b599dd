"""The six published models, by name, on real photos."""

import json
import re

import pytest
import timm
import torch
import transformers
from torchvision.transforms.functional import to_tensor

from locodet import load_backbone
from locodet.data.images.decoding import read_rgb
from locodet.detection import train
from locodet.rank import adapt_backbone
from pretrain import load_recipe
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


def large_people(source, root):
    """coco-mini's images of people who are large enough to be found at a small size."""
    (root / "annotations").mkdir(parents=True)
    for role in ("train2017", "val2017"):
        content = json.loads((source / f"annotations/instances_{role}.json").read_text())
        people = [a for a in content["annotations"] if a["category_id"] == 1 and a["area"] > 64**2]
        ids = {person["image_id"] for person in people}
        images = [image for image in content["images"] if image["id"] in ids]
        content.update(images=images, annotations=people, categories=[{"id": 1, "name": "person"}])
        (root / f"annotations/instances_{role}.json").write_text(json.dumps(content))
        (root / role).symlink_to(source / role)
    return root


SHORT_RUN = {
    "train_cfg.max_epochs": 3,
    "model.train_cfg.rcnn.sampler.num": 48,
    "train_dataloader.dataset.pipeline.2.scale": (192, 128),
    "val_dataloader.dataset.pipeline.1.scale": (192, 128),
}


@pytest.mark.parametrize("repository", ["timm/resnet18.a1_in1k", "facebook/dinov2-small"])
def test_a_detector_learns_from_them(real_data, tmp_path, repository):
    """In 120 steps these reach 5 to 13. Untrained twins and a wrong deviation stay below 2."""
    root = large_people(real_data / "coco-mini", tmp_path / "people")
    options = {"data_root": root, "work_dir": tmp_path / "run", "cfg_options": SHORT_RUN}
    result = train("loco_quick_frozen", backbone=f"hf://{repository}", **options)
    assert result["metrics"]["mask_ap50"] > 3
    assert result["backbone"]["origin"]["repository"] == repository


@pytest.mark.parametrize("repository", ["facebook/dinov2-small", "timm/resnet18.a1_in1k"])
def test_adapting_moves_the_features_a_little_and_at_a_rate_near_zero_not_at_all(
    repository, photo, real_data, tmp_path
):
    source, photos = f"hf://{repository}", sorted(real_data.glob("coco-mini/train2017/*"))[:4]
    short = {"image_size": 64, "batch_size": 4, "epochs": 2, "decoder_epochs": 1, "workers": 0}
    before = load_backbone(source)(photo)[-1]

    def change(rate):
        recipe = load_recipe("loco_adapt", {**short, "learning_rate": rate})
        adapted = load_backbone(adapt_backbone(recipe, source, photos, tmp_path / str(rate)))
        return (adapted(photo)[-1] - before).norm() / before.norm()

    assert change(1e-10) < 1e-4 < change(load_recipe("loco_adapt").learning_rate) < 0.1
