"""``--arch timm:NAME``: weights from anyone's training code, under any prefix."""

import re
from argparse import Namespace

import pytest
import timm
import torch

from locodet import UserError, load_backbone
from locodet.convert import convert
from tests.convert.support import under
from tests.published.models import as_tokens, model_input, shaken

IMAGENET = {"mean": (0.485, 0.456, 0.406), "std": (0.229, 0.224, 0.225)}
VIT = "test_vit"  # timm's smallest: six blocks, and patch 16


def vit(seed, name=VIT, **arguments):
    torch.manual_seed(seed)
    return shaken(timm.create_model(name, num_classes=0, **arguments))


def converted(folder, content, arch=VIT, **options):
    torch.save(content, folder / "a.pth")
    convert(folder / "a.pth", folder / "b.pth", arch=f"timm:{arch}", overwrite=True, **options)
    return load_backbone(folder / "b.pth")


@torch.no_grad()
def assert_features_of(model, backbone):
    rows, columns = model.patch_embed.grid_size
    images = torch.rand(1, 3, 16 * rows, 16 * columns)
    pixels = model_input(images, 16, model.patch_embed.patch_size[0], **IMAGENET)
    expected = model.forward_features(pixels)[:, model.num_prefix_tokens :]
    torch.testing.assert_close(as_tokens(backbone(images)[0]), expected, rtol=1e-3, atol=1e-4)


def test_dinos_teacher_is_chosen_and_the_student_can_be(tmp_path, capsys):
    teacher, student = vit(0), vit(1)
    content = {
        "student": under("module.backbone.", student.state_dict()),
        "teacher": {**under("backbone.", teacher.state_dict()), "head.mlp.0.bias": torch.ones(3)},
        "args": Namespace(arch="vit"),
    }
    backbone = converted(tmp_path, content)
    assert_features_of(teacher, backbone)
    assert backbone.meta["assumed"] == ["mean", "std", "channel_order"]
    report = capsys.readouterr().err
    assert "DINO; encoder teacher.backbone" in report
    assert f"student.backbone ({len(student.state_dict())}), teacher.head (1)" in report
    assert_features_of(student, converted(tmp_path, content, encoder="student.backbone"))

    del content["teacher"]["backbone.norm.bias"]
    with pytest.raises(UserError, match=r"missing: norm\.bias"):  # and not the student instead
        converted(tmp_path, content)


def test_maes_decoder_is_dropped_and_listed(tmp_path, capsys):
    model = vit(0)
    decoder = under("decoder_blocks.0.", vit(1).blocks[0].state_dict())
    weights = {**model.state_dict(), **decoder, "mask_token": torch.ones(1, 1, 8)}
    assert_features_of(model, converted(tmp_path, {"model": weights, "epoch": 3}))
    assert "model.decoder_blocks" in capsys.readouterr().err


@pytest.mark.parametrize("arguments", [{"img_size": 96}, {"global_pool": "avg"}], ids=str)
def test_the_training_size_and_the_pooling_are_read_from_the_tensors(tmp_path, arguments):
    model = vit(0, **arguments)
    backbone = converted(tmp_path, under("some.where.", model.state_dict()))
    assert_features_of(model, backbone)
    assert torch.equal(backbone.network.model.pos_embed, model.pos_embed)
    assert backbone.architecture.label == VIT


def test_dinov2s_own_keys_with_registers_and_chunks(tmp_path):
    model = vit(0, "vit_small_patch14_reg4_dinov2", img_size=56)
    weights = {
        key.replace("blocks.", "blocks.0.").replace("reg_token", "register_tokens"): value
        for key, value in model.state_dict().items()
    }
    of_class = torch.randn(1, 1, 384)  # it keeps a position for the class token, and timm does not
    weights["pos_embed"] = torch.cat([of_class, weights["pos_embed"]], dim=1)
    weights["cls_token"] = weights["cls_token"] - of_class
    weights["mask_token"] = torch.zeros(1, 384)
    content = {"teacher": under("backbone.", weights)}
    assert_features_of(model, converted(tmp_path, content, "vit_small_patch14_reg4_dinov2"))
    with pytest.raises(UserError, match="unexpected: register_tokens"):
        converted(tmp_path, content, "vit_small_patch14_dinov2")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"depth": 7}, r"unexpected: blocks\.6"),
        ({"depth": 5}, r"missing: blocks\.5"),
        ({"pre_norm": True}, "unexpected: norm_pre"),
        ({"patch_size": 8}, r"of another shape: patch_embed\.proj\.weight"),
        ({"embed_dim": 32}, "of another shape"),
        ({"init_values": 0.1}, r"unexpected: blocks\.0\.ls1"),
    ],
    ids=str,
)
def test_weights_of_a_similar_network_are_refused(tmp_path, arguments, message):
    with pytest.raises(UserError, match=message):
        converted(tmp_path, vit(0, **arguments).state_dict())


def test_mistakes(tmp_path):
    weights = vit(0).state_dict()
    with pytest.raises(UserError, match="holds no convnext_atto"):
        converted(tmp_path, weights, "convnext_atto")
    with pytest.raises(UserError, match=r"Vision Transformer.*--arch timm:NAME"):
        convert(tmp_path / "a.pth", tmp_path / "b.pth")
    with pytest.raises(UserError, match="names a timm model"):
        convert(tmp_path / "a.pth", tmp_path / "b.pth", arch=VIT)
    with pytest.raises(UserError, match="not clear which"):
        converted(tmp_path, {"one": weights, "other": vit(1).state_dict()})
    with pytest.raises(UserError, match=r"NaN or infinity: model\.norm\.bias"):
        converted(tmp_path, {**weights, "norm.bias": weights["norm.bias"] / 0})
    assert converted(tmp_path, weights, f"{VIT}.r160_in1k").meta["mean"] == [127.5] * 3


def test_what_timms_translation_would_drop_or_resample_is_refused(tmp_path):
    name = "vit_tiny_patch16_dinov3_qkvb"
    model = vit(0, name, depth=2)
    weights = {"storage_tokens": model.reg_token.data, "mask_token": torch.zeros(1, 192)}
    weights["rope_embed.periods"] = model.rope.periods.bfloat16()
    for key, value in model.state_dict().items():
        if key.endswith("q_bias"):
            v_bias = model.get_parameter(key.replace("q_bias", "v_bias")).data
            weights[key.replace("q_bias", "qkv.bias")] = torch.cat([value, 0 * value, v_bias])
        elif not key.endswith(("v_bias", "reg_token")):
            weights[re.sub(r"gamma_(\d)", r"ls\1.gamma", key)] = value
    assert_features_of(model, converted(tmp_path, weights, f"{name},depth=2"))
    with pytest.raises(UserError, match=r"unexpected: blocks\.0\.attn\.qkv\.bias.*_qkvb"):
        converted(tmp_path, weights, f"{name},depth=2,qkv_bias=False")
    with pytest.raises(UserError, match=r"unexpected: rope_embed\.periods"):
        converted(
            tmp_path, {**weights, "rope_embed.periods": 2 * model.rope.periods}, f"{name},depth=2"
        )

    small = "swin_tiny_patch4_window7_224,embed_dim=12,depths=[1,1,1,1],num_heads=[1,1,1,1]"
    swin = timm.create_model(
        small.partition(",")[0], embed_dim=12, depths=[1] * 4, num_heads=[1] * 4, window_size=14
    )
    original = {  # where a stage ends with its downsampling, and does not start with it
        re.sub(r"layers\.(\d)\.down", lambda m: f"layers.{int(m[1]) - 1}.down", key).replace(
            "head.fc", "head"
        ): value
        for key, value in swin.state_dict().items()
    }
    with pytest.raises(UserError, match=r"of another shape: \S*relative_position_bias_table"):
        converted(tmp_path, original, small)
    assert converted(tmp_path, original, f"{small},window_size=14").strides == (4, 8, 16, 32)


def test_moco_v3_gets_its_own_number_of_heads(tmp_path):
    model = vit(0, "vit_small_patch16_224", depth=1, num_heads=12)
    weights = under("module.base_encoder.", model.state_dict())
    weights |= under(
        "module.momentum_encoder.", vit(1, "vit_small_patch16_224", depth=1).state_dict()
    )
    assert_features_of(
        model, converted(tmp_path, {"state_dict": weights}, "vit_small_patch16_224,depth=1")
    )


def test_ibots_mask_token_and_deit3s_layer_scales(tmp_path):
    model = vit(0, init_values=0.5)
    weights = {re.sub(r"ls(\d)\.gamma", r"gamma_\1", k): v for k, v in model.state_dict().items()}
    weights["masked_embed"] = torch.ones(1, 64)
    assert_features_of(model, converted(tmp_path, weights, f"{VIT},init_values=0.5"))


def test_a_twin_inside_the_encoder_is_not_preferred(tmp_path):
    model = vit(0)
    weights = {**model.state_dict(), **under("ema.", vit(1).state_dict())}
    with pytest.raises(UserError, match="not clear which"):
        converted(tmp_path, weights)
    assert_features_of(model, converted(tmp_path, weights, encoder="."))


def test_clip_gets_its_own_normalisation_and_a_warning_on_its_activation(tmp_path):
    name = "vit_base_patch32_clip_224"
    weights = vit(0, name, depth=1).state_dict()
    meta = converted(tmp_path, weights, f"{name},depth=1").meta
    assert round(meta["std"][0], 1) == 68.5 and "QuickGELU" in meta["warnings"][0]
    assert "warnings" not in converted(tmp_path, weights, f"{name}.laion2b,depth=1").meta


def test_open_clips_keys_beside_a_text_tower(tmp_path):
    name = "vit_base_patch32_clip_224"
    model = vit(0, name, depth=1)
    names = {
        "patch_embed.proj": "conv1",
        "norm_pre": "ln_pre",
        "blocks.": "transformer.resblocks.",
        "norm1": "ln_1",
        "norm2": "ln_2",
        "qkv.": "in_proj_",
        "attn.proj": "attn.out_proj",
        "fc1": "c_fc",
        "fc2": "c_proj",
        "norm.": "ln_post.",
    }
    weights = {
        "visual.class_embedding": model.cls_token.data[0, 0],
        "visual.positional_embedding": model.pos_embed.data[0],
    }
    for key, value in model.state_dict().items():
        if key not in ("cls_token", "pos_embed"):
            for ours, theirs in names.items():
                key = key.replace(ours, theirs)
            weights[f"visual.{key}"] = value
    weights |= {"visual.proj": torch.ones(768, 512), "token_embedding.weight": torch.ones(9, 8)}
    backbone = converted(
        tmp_path, {"state_dict": weights}, f"{name},depth=1", convention="torchvision"
    )
    assert_features_of(model, backbone)
