"""Where a library, a repository or a default disagrees with how a network was trained."""

import json
from dataclasses import replace

import pytest
import timm
import torch
import torchvision
from timm.layers import SwiGLUPacked
from timm.models._hub import save_for_hf

from benchmarks.timm_survey import wraps_around
from locodet import UserError, load_backbone
from locodet.backbones.file import BackboneFile, read_backbone
from locodet.common.corrections import corrected_faults
from locodet.convert import convert, describe
from locodet.results import make_table
from tests.published.models import (
    STAGES,
    TINY,
    TRANSFORMERS,
    VIT,
    as_tokens,
    model_input,
    save,
    save_timm,
    save_transformers,
    shaken,
)
from tests.published.test_bare_weights import converted, vit
from tests.support import edit_json

IMAGE = torch.rand(1, 3, 235, 333, generator=torch.Generator().manual_seed(0))
SWIN = dict(embed_dim=8, depths=[2] * 4, num_heads=[1] * 4)


def assert_tokens(backbone, model, size=64, patch=16):
    images = IMAGE[..., :size, :size]
    mean, std = ([value / 255 for value in backbone.meta[key]] for key in ("mean", "std"))
    expected = model.forward_features(model_input(images, 16, patch, mean, std))
    found = as_tokens(backbone(images)[0])
    torch.testing.assert_close(found, expected[:, model.num_prefix_tokens :], rtol=1e-3, atol=1e-4)


def as_released(source, file):
    """A timm Swin's backbone file as releases wrote it."""
    convert(source, file)
    new = read_backbone(file)
    arch = {key: value for key, value in new.meta.arch.items() if key != "pads_first"}
    old = BackboneFile(new.state_dict, replace(new.meta, arch=arch)).with_digest()
    file.write_bytes(old.to_bytes())
    return file


@torch.no_grad()
def test_timms_swin_gives_torchvisions_map_at_a_size_that_needs_padding(tmp_path):
    torch.manual_seed(0)
    theirs = torchvision.models.SwinTransformer([4, 4], 8, [2] * 4, [1] * 4, [7, 7])
    theirs = shaken(theirs)
    ours = timm.create_model("swin_tiny_patch4_window7_224", **SWIN).eval()
    ours.patch_embed.proj.load_state_dict(theirs.features[0][0].state_dict())
    ours.patch_embed.norm.load_state_dict(theirs.features[0][2].state_dict())
    for block, source in zip(ours.layers[0].blocks, theirs.features[1], strict=True):
        weights = source.state_dict().items()
        renamed = {k.replace("mlp.0", "mlp.fc1").replace("mlp.3", "mlp.fc2"): v for k, v in weights}
        del renamed["attn.relative_position_index"]
        block.load_state_dict(renamed)
    save_for_hf(ours, tmp_path, model_args=SWIN)
    backbone = load_backbone(tmp_path)
    expected = theirs.features[:2](backbone.prepare(IMAGE)).permute(0, 3, 1, 2)
    torch.testing.assert_close(backbone(IMAGE)[0], expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    "name", ["swin_tiny_patch4_window7_224", "swinv2_tiny_window8_256", "swinv2_cr_tiny_ns_224"]
)
def test_opposite_edges_of_a_swin_stay_apart_and_an_old_file_says_that_they_did_not(tmp_path, name):
    # Images are padded to whole windows of 8 in the finest map, where the fault is sought.
    save_timm(tmp_path / "model", name, {**SWIN, "window_size": 7})
    new = load_backbone(tmp_path / "model")
    assert wraps_around(new, IMAGE) is False
    old = as_released(tmp_path / "model", tmp_path / "old.pth")
    assert wraps_around(load_backbone(old), IMAGE) is True
    assert "opposite edges" in describe(old) and "opposite" not in describe(tmp_path / "model")


def test_a_run_with_a_corrected_fault_resumes_from_its_source_and_says_so(tiny_run, tmp_path):
    save_timm(tmp_path / "model", "swin_tiny_patch4_window7_224", SWIN)
    old = as_released(tmp_path / "model", tmp_path / "run/converted_backbone.pth")
    first = tiny_run(tmp_path / "run", backbone=old)
    assert tiny_run(tmp_path / "run", backbone=tmp_path / "model", resume=True) == first
    assert "opposite edges" in make_table([tmp_path / "run"])


@pytest.mark.parametrize(
    ("name", "red"),
    [
        ("vit_large_patch14_clip_224", 122.8),
        ("vit_large_patch14_clip_224.laion2b", 127.5),
        ("eva02_tiny_patch14_224", 122.8),
        ("aimv2_large_patch14_224", 122.8),
        ("vit_pe_core_base_patch16_224", 127.5),
    ],
)
def test_bare_weights_get_their_familys_normalisation(tmp_path, name, red):
    arguments = dict(depth=1, embed_dim=64, num_heads=2)
    weights = vit(0, name.partition(".")[0], **arguments).state_dict()
    spelt = ",".join(f"{key}={value}" for key, value in arguments.items())
    assert round(converted(tmp_path, weights, f"{name},{spelt}").meta["mean"][0], 1) == red
    meta = read_backbone(tmp_path / "b.pth").meta
    assert bool(corrected_faults(meta)) == name.endswith("laion2b")
    assert corrected_faults(replace(meta, mean=[123.675, 116.28, 103.53]))


def test_ijepa_gets_imagenets_normalisation_whatever_its_default_processor_says(tmp_path):
    save(tmp_path, "ijepa")
    processor = tmp_path / "preprocessor_config.json"
    processor.write_text(json.dumps({"image_mean": 0.5, "image_std": 0.5}))
    meta = load_backbone(tmp_path).meta
    assert meta["mean"][0] == 123.675 and "I-JEPA" in meta["warnings"][0]
    processor.unlink()
    assert load_backbone(tmp_path).meta["mean"][0] == 123.675


@torch.no_grad()
def test_openais_clip_runs_with_quickgelu(tmp_path):
    arguments = dict(TINY, img_size=64)
    model = vit(0, "vit_base_patch16_clip_224.openai", **arguments)
    save_for_hf(model, tmp_path, model_args=arguments)
    quick = timm.create_model("vit_base_patch16_clip_quickgelu_224", num_classes=0, **arguments)
    quick.load_state_dict(model.state_dict())
    assert_tokens(load_backbone(tmp_path), quick.eval())


@pytest.mark.parametrize("saved_by", ["timm", "its authors"])
@torch.no_grad()
def test_eva02_keeps_its_final_norm(tmp_path, saved_by):
    name, arguments = "eva02_tiny_patch14_224", dict(depth=2, img_size=56)
    trained = vit(0, name, use_fc_norm=False, **arguments)
    weights = {**trained.state_dict(), "mask_token": torch.ones(1, 1, 192)}
    if saved_by == "timm":
        model = timm.create_model(f"{name}.mim_in22k", num_classes=0, **arguments)
        model.load_state_dict(timm.models.eva.checkpoint_filter_fn(weights, model))
        save_for_hf(model, tmp_path, model_args=arguments)
        backbone = load_backbone(tmp_path)
    else:
        backbone = converted(tmp_path, weights, f"{name},depth=2,img_size=56")
    assert_tokens(backbone, trained, patch=14)


@torch.no_grad()
def test_a_config_with_layer_scales_at_its_top_as_unis_is(tmp_path):
    arguments = dict(TINY, img_size=64)
    model = vit(0, "vit_large_patch16_224", init_values=1e-5, **arguments)
    save_for_hf(model, tmp_path, model_args=arguments)
    edit_json(tmp_path / "config.json", lambda config: config.update(init_values=1.0))
    assert_tokens(load_backbone(tmp_path), model)


@torch.no_grad()
def test_arch_completes_a_repository_that_needs_further_arguments_as_virchow_does(tmp_path):
    name, arguments = "vit_huge_patch14_224", dict(TINY, img_size=56, reg_tokens=4, init_values=1)
    model = vit(0, name, mlp_layer=SwiGLUPacked, act_layer=torch.nn.SiLU, **arguments)
    torch.save(model.state_dict(), tmp_path / "pytorch_model.bin")
    config = {"architecture": name, "model_args": arguments}
    (tmp_path / "config.json").write_text(json.dumps(config))
    with pytest.raises(UserError, match=f"--arch timm:{name}.*mlp_layer=SwiGLUPacked"):
        load_backbone(tmp_path)
    for spelt in ("SwiGLUPacked,act_layer=silu", "timm.layers.SwiGLUPacked,act_layer=nn.SiLU"):
        backbone = load_backbone(tmp_path, arch=f"timm:{name},mlp_layer={spelt}")
        assert_tokens(backbone, model, patch=14)
    with pytest.raises(UserError, match="no mlp_layer"):
        load_backbone(tmp_path, arch=f"timm:{name},mlp_layer=os.system")


@pytest.mark.parametrize(
    ("class_name", "settings"),
    [
        ("ConvNextBackbone", STAGES),
        ("ConvNextV2Backbone", STAGES),
        ("DINOv3ConvNextBackbone", STAGES),
        ("Swinv2Backbone", TRANSFORMERS["swinv2"][1]),
        ("Dinov2Backbone", dict(VIT, image_size=64, patch_size=16)),
        ("BeitBackbone", TRANSFORMERS["beit"][1]),
    ],
)
@torch.no_grad()
def test_transformers_backbone_classes(tmp_path, class_name, settings):
    model = save_transformers(tmp_path, class_name, dict(settings, out_features=["stage1"]))
    ours = load_backbone(tmp_path).network.state_dict().values()
    for key, tensor in model.state_dict().items():
        if not key.startswith("hidden_states_norms") and "mask_token" not in key:
            assert any(own.shape == tensor.shape and own.equal(tensor) for own in ours), key
