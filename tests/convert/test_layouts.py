"""Each layout, with a decoy encoder beside the right one."""

from argparse import Namespace

import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st

from locodet import UserError
from locodet.backbones.resnet import ResNet
from locodet.common.errors import RunError
from locodet.convert import convert, describe
from locodet.convert.checkpoints import mapping
from locodet.convert.checkpoints.encoders import Naming
from tests.convert.support import (
    IMAGE,
    as_caffe2,
    as_detectron2,
    assert_holds,
    by_index,
    in_mmdet,
    save_blobs,
    save_pickle,
    small,
    torchvision_network,
    under,
    with_fused_norms,
)

RIGHT, DECOY, HEAD = small(0), small(1), {"0.weight": torch.ones(2, 32)}
ARGS = Namespace(lr=0.1)
LIGHTNING = {"pytorch-lightning_version": "2.0"}


def keyed(**parts):
    """``a__b=weights`` puts them under ``a.b.``."""
    pairs = (under(name.replace("__", ".") + ".", part).items() for name, part in parts.items())
    return {key: value for items in pairs for key, value in items}


def state(**parts):
    return {"state_dict": keyed(**parts)}


def vissl(weights):
    return under("_feature_blocks.", weights)


def vissl_checkpoint(twin, loss_in_task):
    loss = under(f"{twin}.trunk.", vissl(DECOY))
    task = {"base_model": {"model": {"trunk": vissl(RIGHT), "heads": HEAD}}}
    if loss_in_task:
        task["loss"] = loss
    return {"loss": loss, "classy_state_dict": task}


# The family itself keeps two encoders, so the converter must know which is right.
WITH_TWIN = [
    ("timm", {"state_dict": DECOY, "state_dict_ema": under("module.", RIGHT), "args": ARGS}),
    ("MoCo v1", state(module__encoder_k=DECOY, module__encoder_q=RIGHT, module__queue=HEAD)),
    ("MoCo v1", state(_orig_mod__module__encoder_k=DECOY, module__encoder_q___orig_mod=RIGHT)),
    ("MoCo v3", state(module__momentum_encoder=DECOY, module__base_encoder=RIGHT)),
    (
        "DINO",
        {"student": keyed(module__backbone=DECOY), "teacher": keyed(backbone=RIGHT), "a": ARGS},
    ),
    ("DINO", {"student": keyed(module__backbone=DECOY), "teacher": keyed(module__backbone=RIGHT)}),
    ("DenseCL", state(encoder_k__0=DECOY, encoder_q__0=RIGHT, backbone=RIGHT)),
    ("OpenMMLab", {**state(encoder_k__module__0=DECOY, backbone=RIGHT), "meta": {"epoch": 1}}),
    ("OpenMMLab", {**state(target_net__module__0=DECOY, backbone=RIGHT), "meta": {"epoch": 1}}),
    (
        "VISSL",
        {
            "classy_state_dict": {
                "loss": under("moco_encoder.trunk.", vissl(DECOY)),
                "base_model": {"model": {"trunk": vissl(RIGHT), "heads": HEAD}},
            }
        },
    ),
    ("VISSL", vissl_checkpoint("moco_encoder", loss_in_task=True)),
    ("VISSL", vissl_checkpoint("moco_encoder", loss_in_task=False)),
    ("VISSL", vissl_checkpoint("momentum_encoder.module", loss_in_task=True)),
    ("solo-learn", {**state(momentum_backbone=DECOY, backbone=RIGHT), **LIGHTNING}),
    ("solo-learn", {**state(momentum_encoder=DECOY, encoder=RIGHT), **LIGHTNING}),
    ("lightly", state(backbone_momentum=by_index(DECOY), backbone=by_index(RIGHT))),
    ("lightly", state(key_backbone=DECOY, backbone=RIGHT)),
    ("lightly", state(student_backbone=by_index(DECOY), teacher_backbone=by_index(RIGHT))),
    # The benchmarks: BYOL and DINO on ImageNet, then DINO on Imagenette.
    ("lightly", state(teacher_backbone=DECOY, backbone=RIGHT, prediction_head=HEAD)),
    ("lightly", state(student_backbone=DECOY, backbone=RIGHT, projection_head=HEAD)),
    (
        "lightly",
        state(teacher_backbone=by_index(DECOY), backbone=by_index(RIGHT), teacher_head=HEAD),
    ),
    ("byol-pytorch", keyed(target_encoder__net=DECOY, net=RIGHT, online_encoder__net=RIGHT)),
]
# The family keeps one. Beside a stranger, the converter must ask.
WITHOUT_TWIN = [
    ("a plain state dict", ".", {**RIGHT, **under("fc.", HEAD)}),
    ("a plain state dict", "state_dict", {"state_dict": RIGHT}),  # SimCLR's, and OpenSelfSup's
    ("SimSiam", "module.encoder", state(module__encoder=RIGHT, module__predictor=HEAD)),
    ("SwAV", ".", keyed(module=RIGHT, module__prototypes=HEAD, module__projection_head=HEAD)),
    ("SwAV", "state_dict", state(module=RIGHT, module__prototypes=HEAD)),
    ("lightly", "backbone", keyed(backbone=RIGHT, prototypes__heads=HEAD)),  # its SwAV
    ("Barlow", "backbone", {"model": keyed(module__backbone=RIGHT, module__projector=HEAD)}),
    ("VISSL", "_feature_blocks", {"model_state_dict": vissl(RIGHT)}),
    ("Detectron2", "bottom_up", {"model": keyed(backbone__bottom_up=as_detectron2(RIGHT))}),
    ("unlisted", "my/net", {"runs": [{"my": keyed(net=RIGHT)}]}),
]


@pytest.mark.parametrize(("family", "content"), WITH_TWIN, ids=[row[0] for row in WITH_TWIN])
def test_the_right_twin_is_chosen(tmp_path, capsys, family, content):
    torch.save(content, tmp_path / "a.pth.tar")
    assert convert(tmp_path / "a.pth.tar", tmp_path / "b.pth")["method"] == "a"
    assert_holds(tmp_path / "b.pth", RIGHT)
    assert f"Layout:   {family}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("family", "name", "content"), WITHOUT_TWIN, ids=[row[0] for row in WITHOUT_TWIN]
)
def test_a_single_encoder_is_found_and_a_stranger_is_asked_about(
    tmp_path, capsys, family, name, content
):
    source = tmp_path / "a.ckpt"
    torch.save(content, source)
    meta = convert(source, tmp_path / "b.pth")
    assert_holds(tmp_path / "b.pth", RIGHT)
    assert f"Layout:   {family}" in capsys.readouterr().err
    red = {"SwAV": 255 * 0.228, "Detectron2": 1}.get(family, 255 * 0.229)
    assert meta["std"][0] == pytest.approx(red)

    torch.save({"decoy": DECOY, **content}, source)
    with pytest.raises(UserError, match=r"2 encoders.*--encoder.*decoy"):
        convert(source, tmp_path / "c.pth")
    assert convert(source, tmp_path / "c.pth", encoder=name)["std"] == meta["std"]
    assert_holds(tmp_path / "c.pth", RIGHT)


@pytest.mark.parametrize("protocol", [2, 3, 4, 5])
def test_detectron2_pickles(tmp_path, protocol):
    right, source = small(0, depth=50), tmp_path / "a.pkl"
    exported = {**as_detectron2(right), **under("stem.fc.", HEAD)}
    decoy = under("decoy.", as_detectron2(small(1, depth=50)))
    save_pickle({**decoy, **exported}, source, protocol, __author__="MOCO")
    with pytest.raises(UserError, match="2 encoders"):
        convert(source, tmp_path / "b.pth")
    meta = convert(source, tmp_path / "b.pth", encoder="model")
    assert_holds(tmp_path / "b.pth", right)
    assert (meta["channel_order"], meta["arch"].get("stride_on")) == ("rgb", None)


def test_a_detectron2_pickles_author_decides_its_convention(tmp_path):
    exported, source = as_detectron2(small(0, depth=50)), tmp_path / "a.pkl"
    save_pickle(under("backbone.bottom_up.", exported), source, __author__="Detectron2 Model Zoo")
    meta = convert(source, tmp_path / "b.pth")
    assert (meta["channel_order"], meta["std"], meta["arch"]["stride_on"]) == (
        "bgr",
        [1] * 3,
        "1x1",
    )
    assert meta["assumed"] == ["mean", "std", "channel_order", "stride_on"]

    save_pickle(exported, source, __author__="third_party")
    with pytest.raises(UserError, match="--convention torchvision"):
        convert(source, tmp_path / "c.pth")
    assert convert(source, tmp_path / "c.pth", convention="torchvision")["assumed"] == []


def test_a_teacher_of_unknown_origin_is_asked_about(tmp_path):
    torch.save(state(teacher_backbone=DECOY, backbone=RIGHT), tmp_path / "a.pth")
    with pytest.raises(UserError, match="2 encoders"):
        convert(tmp_path / "a.pth", tmp_path / "b.pth")


BGR_MEAN, BGR_STD = [103.53, 116.28, 123.675], [57.375, 57.12, 58.395]
RGB_INPUT = ("rgb", BGR_MEAN[::-1], BGR_STD[::-1], "3x3")
MSRA_ENDINGS = ("gamma", "beta", "running_mean", "running_var")
CAFFE2_ENDINGS, FUSED_ENDINGS = ("s", "b", "rm", "riv"), ("s", "b")


def settings_of(meta):
    return meta["channel_order"], meta["mean"], meta["std"], meta["arch"].get("stride_on", "3x3")


def test_solo_learns_detectron2_export_is_a_torchvision_network(tmp_path):
    right = small(0, depth=50)
    exported = {**as_detectron2(right), "stem.conv1.norm.num_batches_tracked": torch.tensor(0)}
    save_pickle(exported, tmp_path / "a.pkl", __author__="solo-learn", matching_heuristics=True)
    assert settings_of(convert(tmp_path / "a.pkl", tmp_path / "b.pth")) == RGB_INPUT
    assert_holds(tmp_path / "b.pth", right)


@pytest.fixture(scope="module")
def resnext():
    weights = torchvision_network("resnext50_32x4d").state_dict()
    return {key: value for key, value in weights.items() if not key.startswith("fc.")}


@pytest.mark.parametrize(("fused", "std"), [(False, BGR_STD), (True, [1, 1, 1])])
@pytest.mark.parametrize("kind", ["zoo", "training", "blobs"])
def test_detectrons_resnexts_stride_on_the_3x3(tmp_path, resnext, kind, fused, std):
    weights, source = with_fused_norms(resnext) if fused else resnext, tmp_path / "a"
    detector = under("backbone.bottom_up.", as_detectron2(weights))
    if kind == "zoo":
        save_pickle(detector, source, __author__="Detectron2 Model Zoo")
    elif kind == "training":
        torch.save({"model": detector, "iteration": 9}, source)
    else:
        save_blobs(as_caffe2(weights, FUSED_ENDINGS if fused else CAFFE2_ENDINGS), source)
    meta = convert(source, tmp_path / "b.pth")
    assert settings_of(meta) == ("bgr", BGR_MEAN, std, "3x3")
    assert meta["assumed"] == ["mean", "std", "channel_order", "stride_on"]


def test_an_exported_resnext_follows_its_author(tmp_path, resnext):
    save_pickle(as_detectron2(resnext), tmp_path / "a.pkl", __author__="torchvision")
    assert settings_of(convert(tmp_path / "a.pkl", tmp_path / "b.pth")) == RGB_INPUT


def test_msras_resnet_converts_as_detectron2_loads_it(tmp_path, capsys):
    right = small(0, depth=50)
    unused = {"conv1_b": torch.ones(4), "fc1000_w": torch.ones(9, 128), "fc1000_b": torch.ones(9)}
    save_blobs({**as_caffe2(right, MSRA_ENDINGS), **unused}, tmp_path / "R-50.pkl")
    meta = convert(tmp_path / "R-50.pkl", tmp_path / "b.pth")
    assert settings_of(meta) == ("bgr", BGR_MEAN, [1, 1, 1], "1x1")
    assert_holds(tmp_path / "b.pth", right)
    report = capsys.readouterr().err
    assert "Layout:   Caffe2" in report
    assert "Dropped:  conv1_b (1), fc1000_w (1), fc1000_b (1)" in report


@pytest.mark.parametrize("nested", [False, True])
def test_fused_norms_compute_what_the_unfused_network_did(tmp_path, nested):
    right = small(0, depth=50)
    blobs = as_caffe2(with_fused_norms(right), FUSED_ENDINGS)
    blobs |= {"res2_0_branch1_b": torch.zeros(16), "res3_0_branch1_w_momentum": torch.ones(1)}
    save_blobs(blobs, tmp_path / "a.pkl", nested)
    meta = convert(tmp_path / "a.pkl", tmp_path / "b.pth")
    assert settings_of(meta) == ("bgr", BGR_MEAN, [1, 1, 1], "1x1")
    original = ResNet(50, width=4, stride_on="1x1").build_reference().eval()
    original.load_state_dict(right)
    for found, expected in zip(in_mmdet(tmp_path / "b.pth")(IMAGE), original(IMAGE), strict=True):
        assert (found - expected).abs().max() < 3e-6 * expected.abs().max()


def test_a_resnet_trained_in_caffe2_is_asked_about(tmp_path):
    right, source = small(0, depth=50), tmp_path / "a.pkl"
    save_blobs(as_caffe2(right, CAFFE2_ENDINGS), source)
    with pytest.raises(UserError, match=r"Caffe2's keys.*--convention caffe2"):
        convert(source, tmp_path / "b.pth")
    meta = convert(source, tmp_path / "b.pth", convention="caffe2")
    assert settings_of(meta) == ("bgr", BGR_MEAN, BGR_STD, "3x3")
    assert_holds(tmp_path / "b.pth", right)


def test_unusable_blobs_get_their_cause(tmp_path):
    right = small(0, depth=50)
    lacking_one = as_caffe2(right, MSRA_ENDINGS)
    del lacking_one["res_conv1_bn_running_var"]
    fused = as_caffe2(right, FUSED_ENDINGS)
    causes = {
        r"missing: bn1\.running_var": lacking_one,
        r"missing: bn1\.running_mean": as_caffe2(right, ("gamma", "beta")),
        "GroupNorm": {key.replace("_bn_", "_gn_"): value for key, value in fused.items()},
        r"unexpected: layer1\.0\.branch2b_offset": {
            **fused,
            "res2_0_branch2b_offset_w": torch.ones(1),
        },
    }
    for cause, blobs in causes.items():
        save_blobs(blobs, tmp_path / "a.pkl")
        with pytest.raises(UserError, match=cause):
            convert(tmp_path / "a.pkl", tmp_path / "b.pth")


def test_verification_catches_a_wrong_renaming_of_blobs(tmp_path, monkeypatch):
    save_blobs(as_caffe2(small(0, depth=50), MSRA_ENDINGS), tmp_path / "a.pkl")
    to_mmdet = Naming.to_mmdet
    swaps = {"res2_0_branch2a_bn_beta": "res2_0_branch2b_bn_beta"}
    swaps |= {second: first for first, second in swaps.items()}
    monkeypatch.setattr(Naming, "to_mmdet", lambda self, key: to_mmdet(self, swaps.get(key, key)))
    with pytest.raises(RunError, match="Verification failed"):
        convert(tmp_path / "a.pkl", tmp_path / "b.pth")


def test_verification_catches_wrong_statistics_for_fused_norms(tmp_path, monkeypatch):
    save_blobs(as_caffe2(small(0, depth=50), FUSED_ENDINGS), tmp_path / "a.pkl")
    monkeypatch.setattr(mapping, "_BN_EPSILON", 1e-2)
    with pytest.raises(RunError, match="Verification failed"):
        convert(tmp_path / "a.pkl", tmp_path / "b.pth")


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["a.safetensors", "a.pt", "old.pth"])
def test_precisions(tmp_path, dtype, name):
    right, decoy = (
        {key: v.to(dtype) if v.is_floating_point() else v for key, v in weights.items()}
        for weights in (RIGHT, DECOY)
    )
    content = keyed(encoder_k=decoy, encoder_q=right)
    if name.endswith("safetensors"):
        safetensors.torch.save_file(content, tmp_path / name)
    else:
        torch.save(content, tmp_path / name, _use_new_zipfile_serialization=name != "old.pth")
    convert(tmp_path / name, tmp_path / "b.pth")
    assert_holds(tmp_path / "b.pth", right)


def test_a_damaged_encoder_is_not_passed_over_for_its_twin(tmp_path):
    damaged = {key: value for key, value in RIGHT.items() if not key.startswith("conv1")}
    torch.save(state(encoder_q=damaged, encoder_k=DECOY), tmp_path / "a.pth")
    with pytest.raises(UserError, match=r"conv1\.weight is missing"):
        convert(tmp_path / "a.pth", tmp_path / "b.pth")
    with pytest.raises(UserError, match=r"fits 0 .*state_dict\.encoder_q, state_dict\.encoder_k"):
        convert(tmp_path / "a.pth", tmp_path / "b.pth", encoder="q")
    convert(tmp_path / "a.pth", tmp_path / "b.pth", encoder="module.encoder_k.")
    assert_holds(tmp_path / "b.pth", DECOY)


def test_inspecting_lists_the_encoders_and_writes_nothing(tmp_path):
    torch.save({**state(left=DECOY, right=RIGHT), "args": ARGS, "\x1b[2J": 1}, tmp_path / "a.pth")
    text = describe(tmp_path / "a.pth")
    for part in ("state_dict.left (resnet18-w4", "argparse.Namespace", "Refused:", "--encoder"):
        assert part in text
    assert "\x1b" not in text
    assert "state_dict.left (120)" in describe(tmp_path / "a.pth", encoder="right")
    assert [path.name for path in tmp_path.iterdir()] == ["a.pth"]


NAMES = st.sampled_from(
    ["module", "_orig_mod", "model", "state_dict", "backbone", "encoder_q", "encoder_k", "0", "é x"]
)
PLACES = st.lists(st.tuples(NAMES, st.sampled_from(["prefix", "dict", "list"])), max_size=4)


def nested(weights, place):
    for name, kind in place:
        weights = {
            "prefix": under(f"{name}.", weights),
            "dict": {name: weights, "epoch": 3},
            "list": {name: [ARGS, weights]},
        }[kind]
    return weights


@given(inner=PLACES, outer=PLACES, twin=st.sampled_from([None, "encoder_k", "stranger"]))
def test_any_nesting_gives_the_right_weights_or_a_question(tmp_path_factory, inner, outer, twin):
    folder = tmp_path_factory.getbasetemp()
    content = {"encoder_q": nested(RIGHT, inner), **({twin: nested(DECOY, inner)} if twin else {})}
    torch.save(nested(content, outer), folder / "nested.pth")
    try:
        convert(folder / "nested.pth", folder / "found.pth", overwrite=True)
    except UserError as error:
        assert twin and "--encoder" in str(error)
    else:
        assert twin != "stranger"
        assert_holds(folder / "found.pth", RIGHT)
