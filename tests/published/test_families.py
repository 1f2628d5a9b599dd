"""Each family gives its own library's features, and trains. The weights are random."""

import copy

import pytest
import timm
import torch
from mmdet.models import ResNet as MmdetResNet

from locodet import UserError, load_backbone
from locodet.backbones.timm_models import pad_before_shifting
from locodet.convert import convert
from tests.convert.support import in_mmdet
from tests.published.models import (
    RESNET,
    TIMM,
    TRANSFORMERS,
    as_tokens,
    model_input,
    save,
    save_timm,
    save_transformers,
)
from tests.support import TINY_RUN, load

# No side is a multiple of any patch.
IMAGES = torch.rand(2, 3, 75, 117, generator=torch.Generator().manual_seed(0))


def assert_equal(found, expected):
    assert found.shape == expected.shape
    assert (found - expected).norm() <= 1e-4 * expected.norm()


def transformers_tokens(model, name, pixels):
    """The last hidden state after the final norm, in the order of the patches."""
    if name == "mae":  # shuffled at random, and put back by the indices that it returns
        model.config.mask_ratio = 0.0
        output = model.vit(pixels, interpolate_pos_encoding=True)
        order = output.ids_restore[..., None].expand(-1, -1, 32)
        return output.last_hidden_state[:, 1:].gather(1, order)
    if name == "siglip2":
        from transformers.models.siglip2.image_processing_siglip2 import convert_image_to_patches

        patches = torch.stack([convert_image_to_patches(image, 16) for image in pixels])
        mask, shapes = torch.ones(patches.shape[:2]), torch.tensor([[5, 8]] * len(pixels))
        return model.vision_model(patches, mask, shapes).last_hidden_state
    encoder = model if name == "dinov3" else getattr(model, "vision_model", model.base_model)
    options = {} if name.startswith("dinov") else {"interpolate_pos_encoding": True}
    tokens = encoder(pixels, **options).last_hidden_state
    if name.startswith("clip"):
        tokens = encoder.post_layernorm(tokens)
    if name == "beit_masked":
        tokens = model.layernorm(tokens)
    prefix = {"siglip": 0, "ijepa": 0, "deit": 2, "dinov2_registers": 5, "dinov3": 5}.get(name, 1)
    return tokens[:, prefix:]


@pytest.mark.parametrize("name", TRANSFORMERS)
@torch.no_grad()
def test_transformers_features(tmp_path, name):
    model = save(tmp_path, name)
    backbone = load_backbone(tmp_path)
    maps = backbone(IMAGES)
    assert backbone.meta["assumed"] == []
    if backbone.strides == (16,):
        patch = getattr(model.config, "vision_config", model.config).patch_size
        assert maps[0].shape == (2, 32, 5, 8)
        assert_equal(
            as_tokens(maps[0]), transformers_tokens(model, name, model_input(IMAGES, 16, patch))
        )
        return
    pixels = model_input(IMAGES, backbone.architecture.pad_multiple)
    if name == "dinov3_convnext":
        output = model(pixels, output_hidden_states=True)
        maps = [*maps[:3], as_tokens(maps[3])]
        expected = [*output.hidden_states[1:4], output.last_hidden_state[:, 1:]]
    elif name.startswith("swin"):
        before_merging = []
        for stage in model.base_model.encoder.layers[:3]:
            stage.downsample.register_forward_pre_hook(lambda _, x: before_merging.append(x[0]))
        last = model.base_model(pixels).last_hidden_state
        maps, expected = map(as_tokens, maps), [*before_merging, last]
    else:
        expected = model.base_model(pixels, output_hidden_states=True).hidden_states[1:]
    for found, wanted in zip(maps, expected, strict=True):
        assert_equal(found, wanted)


@pytest.mark.parametrize("name", TIMM)
@torch.no_grad()
def test_timm_features(tmp_path, name):
    model = save(tmp_path, name)
    backbone = load_backbone(tmp_path)
    maps, source = backbone(IMAGES), f"local-dir:{tmp_path}"
    if backbone.strides == (16,):
        flexible = timm.create_model(source, pretrained=True, dynamic_img_size=True).eval()
        tokens = flexible.forward_features(model_input(IMAGES, 16, model.patch_embed.patch_size[0]))
        assert_equal(as_tokens(maps[0]), tokens[:, model.num_prefix_tokens :])
        return
    options = {"strict_img_size": False} if "swin" in name else {}
    stages = timm.create_model(source, pretrained=True, features_only=True, **options).eval()
    pad_before_shifting(stages)  # test_outside_facts.py holds that against torchvision
    expected = stages(model_input(IMAGES, backbone.architecture.pad_multiple))[-4:]
    if "swin" in name:
        expected = [x.permute(0, 3, 1, 2) for x in (*expected[:3], model.norm(expected[3]))]
    for found, wanted in zip(maps, expected, strict=True):
        assert_equal(found, wanted)

    images = torch.rand(1, 3, 224, 224)
    last = backbone(images)[-1]
    logits = model.forward_head(last.permute(0, 2, 3, 1) if "swin" in name else last)
    assert_equal(logits, model(model_input(images)))


@pytest.mark.parametrize("name", [*TRANSFORMERS, *TIMM])
def test_a_guarded_run_in_mixed_precision_under_the_same_protocol(tiny_run, tmp_path, name):
    save(tmp_path / "model", name)
    options = {"train_dataloader.dataset.indices": 2, "precision": "bfloat16"}
    result = tiny_run(tmp_path / "run", options, backbone=tmp_path / "model")
    assert {item["setting"] for item in result["departures"]} == {*TINY_RUN, *options}
    is_vit = bool(result["backbone"]["arch"].get("patch"))
    assert result["neck"] == ("SimpleFeaturePyramid" if is_vit else "FPN")
    detector = load(tmp_path / "run/last.pth")["state_dict"]
    for key, tensor in load(tmp_path / "run/converted_backbone.pth")["state_dict"].items():
        assert torch.equal(detector[f"backbone.{key}"], tensor)


@torch.no_grad()
def test_a_small_image_does_not_change_how_swin_sees_the_next(tmp_path):
    model = save(tmp_path, "swin")
    backbone, native = load_backbone(tmp_path), torch.rand(1, 3, 64, 64)
    before = backbone(IMAGES)
    logits = model.classifier(backbone(native)[-1].mean((2, 3)))
    assert_equal(logits, copy.deepcopy(model)(model_input(native)).logits)
    backbone(torch.rand(1, 3, 32, 32))  # smaller than a window
    torch.testing.assert_close(backbone(IMAGES), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("settings", "label"),
    [
        (RESNET, "resnet50-w8"),
        (dict(RESNET, downsample_in_bottleneck=True), "resnet50-w8-caffe"),
        (dict(RESNET, layer_type="basic", hidden_sizes=[8, 16, 32, 64]), "resnet34-w8"),
    ],
)
@torch.no_grad()
def test_transformers_resnets_load_in_stock_mmdet(tmp_path, settings, label):
    model = save_transformers(tmp_path, "ResNetForImageClassification", settings)
    convert(tmp_path, tmp_path / "b.pth")
    network, pixels = in_mmdet(tmp_path / "b.pth"), model_input(IMAGES)
    assert (type(network), load(tmp_path / "b.pth")["format_version"]) == (MmdetResNet, 1)
    assert load_backbone(tmp_path / "b.pth").architecture.label == label
    assert_equal(network(pixels)[-1], model.resnet(pixels).last_hidden_state)


@pytest.mark.parametrize(
    ("name", "arguments", "family"),
    [
        ("resnet18", {}, "resnet"),
        ("resnetblur18", {}, "timm"),
        ("resnet18", {"act_layer": "silu"}, "timm"),
    ],
)
@torch.no_grad()
def test_a_network_with_a_resnets_keys_is_one_only_if_it_computes_the_same(
    tmp_path, name, arguments, family
):
    model = save_timm(tmp_path, name, arguments)
    backbone = load_backbone(tmp_path)
    assert backbone.meta["arch"]["family"] == family
    assert (backbone.architecture.label == "resnet18") == (family == "resnet")
    pixels = model_input(IMAGES, backbone.architecture.pad_multiple)
    assert_equal(backbone(IMAGES)[-1], model.forward_features(pixels))


@pytest.mark.parametrize(
    "name", ["dinov2", "clip", "vit_tiny_patch16_224", "vit_small_patch16_dinov3"]
)
@torch.no_grad()
def test_a_layer_is_that_blocks_output_after_the_final_norm(tmp_path, name):
    model, images = save(tmp_path, name), torch.rand(1, 3, 64, 64)
    seen = []
    if name in TIMM:
        block, norm, patch, run = model.blocks[1], model.norm, 16, model
    elif name == "clip":
        run, patch, images = model.vision_model, 32, images[..., :32, :32]
        block, norm = run.encoder.layers[1], run.post_layernorm
    else:
        block, norm, patch, run = model.dinov2.encoder.layer[1], model.dinov2.layernorm, 14, model
    block.register_forward_hook(lambda _, __, output: seen.append(output))
    run(model_input(images, 16, patch))

    whole = convert(tmp_path, tmp_path / "whole.pth")
    second = load_backbone(tmp_path / "whole.pth", layer=2)

    tokens = as_tokens(second(images)[0])
    assert_equal(tokens, norm(seen[0])[:, -tokens.shape[1] :])
    assert second.architecture.label.endswith("-layer2")
    assert convert(tmp_path, tmp_path / "second.pth", layer=2) == second.meta
    assert convert(tmp_path, tmp_path / "last.pth", layer=3) == whole
    for layer, message in [(0, "are 1 to 3, not 0"), (4, "are 1 to 3"), (3, "ends at layer 2")]:
        with pytest.raises(UserError, match=message):
            load_backbone(tmp_path / "second.pth", layer=layer)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("mixer_s32_224", "only some sizes of image"),
        ("mvitv2_tiny", "only some sizes of image"),
        ("levit_128s", "the FPN needs 4, 8, 16 and 32"),
        ("inception_v3", "do not line up"),
        ("resnet5O", "Did you mean 'resnet50'"),
        ("hf-hub:timm/resnet18.a1_in1k", "has no"),
    ],
)
def test_a_network_that_cannot_serve_a_detector_is_refused_with_the_reason(name, reason):
    with pytest.raises(UserError, match=reason):
        load_backbone(f"random:timm:{name}")


def test_a_random_network_has_its_twins_label_and_uses_its_branches(tmp_path):
    assert load_backbone("random:timm:resnet18").meta["arch"]["family"] == "resnet"
    network = load_backbone("random:timm:convnext_atto").network
    assert all(block.gamma.eq(1).all() for stage in network.model.stages for block in stage.blocks)
    save(tmp_path / "timm", "regnety_002")
    assert load_backbone(tmp_path / "timm").architecture.label == "regnety_002"
    save(tmp_path, "dinov2")
    twins = [load_backbone(source) for source in (tmp_path, f"random:{tmp_path}")]
    assert twins[0].meta["arch"] == twins[1].meta["arch"]
    assert twins[1].meta["method"] == "random"


@pytest.mark.parametrize("name", [*TRANSFORMERS, *TIMM])
@torch.no_grad()
def test_several_layers_give_the_map_of_each(tmp_path, name):
    save(tmp_path, name)
    whole = convert(tmp_path, tmp_path / "whole.pth")["arch"]
    if not whole.get("patch"):
        with pytest.raises(UserError, match=r"takes no layer|cannot be read at several"):
            load_backbone(tmp_path / "whole.pth", layer="1,2")
        return
    for layers in ([1, whole["blocks"]], [1, 2]):
        together = load_backbone(tmp_path / "whole.pth", layer=layers[::-1])
        assert together.strides == (16, 16)
        assert together.architecture.label.endswith(f"-layer1,{layers[1]}")
        for layer, found in zip(layers, together(IMAGES), strict=True):
            assert_equal(found, load_backbone(tmp_path / "whole.pth", layer=layer)(IMAGES)[0])
