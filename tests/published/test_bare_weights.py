"""``--arch timm:NAME``: weights from anyone's training code, under any prefix."""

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
        ({"patch_size": 8, "qk_norm": True}, r"of another shape: patch_embed\.proj\.weight"),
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
