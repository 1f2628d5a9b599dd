"""Folders as the libraries save them, and as they go wrong."""

import json

import pytest
import safetensors.torch
import torch
import transformers

from locodet import UserError, load_backbone
from locodet.convert import convert, describe
from tests.published.models import TEXT, TRANSFORMERS, save, save_transformers
from tests.support import Trap, edit_json, load, python


def edit_weights(folder, change):
    weights = safetensors.torch.load_file(folder / "model.safetensors")
    change(weights)
    safetensors.torch.save_file(weights, folder / "model.safetensors")


@pytest.mark.parametrize(
    "name",
    [
        "vit",
        "mae",
        "dinov2",
        "dinov3",
        "clip",
        "siglip",
        "swin",
        "convnext",
        "convnext_atto",
        "vit_tiny_patch16_224",
    ],
)
def test_a_missing_tensor_is_an_error(tmp_path, name):
    def drop_one(weights):
        stems = ("patch_embed", "stem.0")
        del weights[min(key for key in weights if any(stem in key for stem in stems))]

    save(tmp_path, name)
    edit_weights(tmp_path, drop_one)
    with pytest.raises(UserError, match=r"Tensors missing: \S*(patch_embed|stem)"):
        convert(tmp_path, tmp_path / "b.pth")
    assert not (tmp_path / "b.pth").exists()


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("vit", {"num_hidden_layers": 2}, r"unexpected: \S*\.2\."),
        ("clip_tower", {"num_hidden_layers": 2}, r"unexpected: \S*\.2\."),
        ("dinov2_registers", {"model_type": "dinov2"}, r"unexpected: embeddings\.register_tokens"),
        ("vit", {"intermediate_size": 16}, "of another shape"),
        ("vit", {"hidden_act": "nope"}, "cannot build"),
        ("convnext_atto", {"pretrained_cfg": 3}, "must be objects"),
        ("vit", {"num_channels": 1}, "1 channels, not 3"),
        ("vit", {"quantization_config": {}}, "quantised"),
        ("vit", {"model_type": "segformer"}, "not among those that locodet knows"),
        ("vit", {"model_type": "detr", "backbone": "resnet50", "dilation": True}, "dilated"),
        ("vit", {"model_type": None}, "neither timm's"),
        ("convnext_atto", {"architecture": "hf-hub:a/b"}, "has no model"),
        (
            "convnext_atto",
            {"model_args": {"checkpoint_path": "x"}},
            "cannot include checkpoint_path",
        ),
    ],
    ids=str,
)
def test_a_config_that_does_not_fit(tmp_path, name, changes, message):
    save(tmp_path, name)
    edit_json(tmp_path / "config.json", lambda config: config.update(changes))
    with pytest.raises(UserError, match=message):
        load_backbone(tmp_path)


def test_a_text_model_an_empty_folder_and_a_weights_file_alone(tmp_path):
    with pytest.raises(UserError, match=r"no config\.json"):
        load_backbone(tmp_path)
    transformers.BertModel(transformers.BertConfig(**TEXT)).save_pretrained(tmp_path)
    with pytest.raises(UserError, match="'bert', which is a text model"):
        load_backbone(tmp_path)
    save(tmp_path, "vit")
    with pytest.raises(UserError, match="name the folder"):
        load_backbone(tmp_path / "model.safetensors")
    (tmp_path / "model.safetensors").unlink()
    with pytest.raises(UserError, match="has no weights"):
        load_backbone(tmp_path)


def test_no_code_of_the_folder_runs(tmp_path):
    model = save(tmp_path, "dino")
    (tmp_path / "mine.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    (tmp_path / "model.safetensors").unlink()
    torch.save({**model.state_dict(), "x": Trap(tmp_path / "ran")}, tmp_path / "pytorch_model.bin")
    code = {"auto_map": {"AutoModel": "mine.Model", "AutoConfig": "mine.Config"}}
    code.update(dict.fromkeys(["attn_implementation", "_attn_implementation"], "some/kernel"))
    edit_json(tmp_path / "config.json", lambda config: config.update(code))
    meta = load_backbone(tmp_path).meta
    assert "names code of its own" in meta["warnings"][0]
    assert not code.keys() & meta["arch"]["config"].keys()
    edit_json(tmp_path / "config.json", lambda config: config.update(model_type="mine"))
    with pytest.raises(UserError, match="never runs"):
        load_backbone(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_shards_and_half_precision(tmp_path):
    model = save_transformers(tmp_path / "a", *TRANSFORMERS["vit"], max_shard_size="50KB")
    model.bfloat16().save_pretrained(tmp_path / "b")
    shards = sorted((tmp_path / "a").glob("*.safetensors"))
    assert len(shards) > 1
    whole, half = (load_backbone(tmp_path / name).network.state_dict() for name in "ab")
    torch.testing.assert_close({key: v.bfloat16().float() for key, v in whole.items()}, half)
    shards[0].unlink()
    with pytest.raises(UserError, match="lacks the shard"):
        load_backbone(tmp_path / "a")


@pytest.mark.parametrize(
    ("file", "content", "mean", "std"),
    [
        ("preprocessor", {"image_mean": 0.5, "image_std": 0.25}, 127.5, 63.75),
        ("preprocessor", {"do_normalize": False, "image_mean": 0.5, "image_std": 0.5}, 0, 255),
        (
            "preprocessor",
            {"do_rescale": False, "image_mean": [100] * 3, "image_std": [50] * 3},
            100,
            50,
        ),
        (
            "preprocessor",
            {"rescale_factor": 1 / 127.5, "image_mean": 1, "image_std": 1},
            127.5,
            127.5,
        ),
        ("processor", {"image_processor": {"image_mean": 0.2, "image_std": 0.4}}, 51, 102),
    ],
    ids=str,
)
def test_the_normalisation_is_the_image_processors(tmp_path, file, content, mean, std):
    save(tmp_path, "dinov2")
    (tmp_path / "preprocessor_config.json").unlink()
    (tmp_path / f"{file}_config.json").write_text(json.dumps(content), encoding="utf-8-sig")
    meta = load_backbone(tmp_path).meta
    assert (meta["mean"], meta["std"], meta["assumed"]) == ([mean] * 3, [std] * 3, [])


def test_without_an_image_processor_it_is_assumed_and_options_set_it(tmp_path):
    save(tmp_path, "siglip")
    (tmp_path / "preprocessor_config.json").unlink()
    assert "mean 127.5 127.5 127.5 (assumed)" in describe(tmp_path)
    meta = convert(tmp_path, tmp_path / "b.pth", convention="simclr", method="mine", epochs=3)
    assert (meta["std"], meta["assumed"], meta["method"], meta["epochs"]) == (
        [255] * 3,
        [],
        "mine",
        3,
    )


@pytest.mark.parametrize("name", ["dinov2", "convnext_atto"])
def test_the_backbone_file_opens_alone_and_notices_other_features(tmp_path, name):
    save(tmp_path / "model", name)
    convert(tmp_path / "model", file := tmp_path / "b.pth")
    convert(tmp_path / "model", file)  # the same backbone again needs no --overwrite
    (tmp_path / "model").rename(tmp_path / "gone")
    code = "import locodet; print(locodet.load_backbone('b.pth').strides[-1])"
    done = python("-c", code, cwd=tmp_path, HF_HUB_OFFLINE="1", HF_HOME=str(tmp_path / "empty"))
    assert done.stdout in ("16\n", "32\n"), done.stderr

    with torch.autocast("cpu"):
        load_backbone(file)

    # As if a new version had another default activation.
    content = load(file)
    arch = content["meta"]["arch"]
    if name == "dinov2":
        arch["config"]["hidden_act"] = "relu"
    else:
        arch["model_args"]["act_layer"] = "relu"
    content["features"]["library"] = "library 0.1"
    torch.save(content, file)
    with pytest.raises(UserError, match=r"no longer gives the features.*saved with library 0\.1"):
        load_backbone(file)
