"""Local learning in networks that are cut from a backbone."""

import copy

import pytest
import torch
from torch import nn

from locodet.backbones.file import BackboneFile
from locodet.backbones.frozen import FrozenBackbone
from pretrain import UserError, load_recipe
from pretrain.learner import LocalLearner
from pretrain.state import TrainingState, add_gradients
from tests.pretrain.support import SIZE, small_backbone
from tests.pretrain.test_local import label, parameters_of
from tests.support import with_larger_convolutions

VITS = ["timm vit", "timm rotary vit", "dinov2", "clip", "dinov3", "beit", "mae"]
HIERARCHICAL = ["resnet", "timm convnext", "convnext", "timm resnet-d", "timm swin", "regnet"]
CASES = [
    *((name, {}) for name in (*VITS, *HIERARCHICAL)),
    *(
        (name, settings)
        for name in ("timm vit", "dinov2", "timm convnext")
        for settings in (
            {"method": "simclr"},
            {"method": "gim"},
            {"low_memory": True},
            {"sharing": "one_block", "decoder": "two_blocks"},
            {"sharing": "soft", "decoder": "full"},
        )
    ),
    ("timm resnet-d", {"freeze_norms": False, "low_memory": True}),
]


def recipe(**settings):
    return load_recipe(
        "loco_adapt", {"image_size": SIZE, "vit_stages": 4, "batch_size": 4, **settings}
    )


def model_and_views(name, **settings):
    source = small_backbone(name)
    torch.manual_seed(0)
    model = LocalLearner(recipe(**settings), source)
    return model.double(), torch.rand(8, 3, SIZE, SIZE, dtype=torch.float64)


@pytest.mark.parametrize(("name", "settings"), CASES, ids=[f"{n},{label(s)}" for n, s in CASES])
def test_the_fast_step_equals_the_plain_one(name, settings):
    fast, views = model_and_views(name, **settings)
    plain, _ = model_and_views(name, **{**settings, "plain_step": True, "low_memory": False})
    losses = add_gradients(fast, views)
    torch.testing.assert_close(losses, add_gradients(plain, views), rtol=1e-12, atol=0)
    found, wanted = ({k: w.grad for k, w in m.named_parameters()} for m in (fast, plain))
    torch.testing.assert_close(found, wanted, rtol=1e-9, atol=1e-11)
    assert sum(grad is not None and bool(grad.any()) for grad in found.values()) > 0.9 * len(found)
    torch.testing.assert_close(fast.state_dict(), plain.state_dict(), rtol=1e-12, atol=1e-14)


def numbered(holder, *indices):
    return [f"{holder}.{index}" for index in indices]


REACH = {
    "timm vit": {
        "stage2": ["patch_embed", "cls_token", "pos_embed", *numbered("blocks", 0, 1, 2, 3)],
        "stage3": numbered("blocks", 2, 3, 4, 5),
        "stage4": numbered("blocks", 4, 5, 6, 7),
    },
    "timm convnext": {
        "stage2": ["stem", *numbered("stages", 0, 1)],
        "stage3": numbered("stages", 1, 2),
        "stage4": numbered("stages", 2, 3),
    },
    "convnext": {
        "stage2": ["embeddings", *numbered("encoder.stages", 0, 1)],
        "stage3": numbered("encoder.stages", 1, 2),
        "stage4": numbered("encoder.stages", 2, 3),
    },
}


@pytest.mark.parametrize("plain_step", [False, True])
@pytest.mark.parametrize("name", REACH)
def test_each_loss_reaches_all_of_its_unit_and_nothing_else(name, plain_step):
    for loss, modules in REACH[name].items():
        model, views = model_and_views(name, plain_step=plain_step)
        for other in model.decoders.keys() - {loss}:
            model.decoders[other].register_forward_hook(lambda _, __, out: out.detach() + 0 * out)
        assert add_gradients(model, views).keys() == REACH[name].keys()
        gradients = {key: weight.grad for key, weight in model.named_parameters()}
        reached = {key for key, grad in gradients.items() if grad is not None and grad.any()}
        own = [f"encoder.model.{module}" for module in modules]
        expected = parameters_of(model, f"decoders.{loss}", *own) | (gradients.keys() & own)
        assert reached <= expected
        assert all(key.endswith("bias") for key in expected - reached)  # which a later BN undoes


@pytest.mark.parametrize("name", [*VITS, *HIERARCHICAL])
def test_the_blocks_see_the_input_that_the_source_expects(name):
    source = small_backbone(name)
    model, views = LocalLearner(recipe(), source), torch.rand(2, 3, SIZE, SIZE)
    seen = []
    [*_, last] = (m for m in model.blocks()[-1].modules() if not list(m.children()))
    last.register_forward_hook(lambda _, __, out: seen.append(out.clone()))
    nn.Sequential(*model.blocks())(views)
    whole = model.encoder if name == "resnet" else model.encoder._network
    whole(FrozenBackbone(source).prepare(views))
    torch.testing.assert_close(seen[: len(seen) // 2], seen[len(seen) // 2 :], rtol=1e-3, atol=1e-3)
    assert list(model.encoder.state_dict()) == list(source.state_dict)


def test_a_vits_decoder_is_a_copy_of_the_next_block_and_the_mlp():
    model, _ = model_and_views("timm vit", vit_stages=3)
    assert model.encoder.counts == (3, 3, 2)
    [block, mlp], [last_mlp] = model.decoders.values()
    following = model.encoder.model.blocks[6]
    for own, theirs in zip(block.parameters(), following.parameters(), strict=True):
        assert own is not theirs
        assert torch.equal(own, theirs)
    assert [sum(isinstance(x, nn.Linear) for x in part) for part in (mlp, last_mlp)] == [2, 2]


def train_for(name, steps, **settings):
    source = small_backbone(name)
    state = TrainingState(recipe(**settings), {"images": 4}, torch.device("cpu"), source)
    for _ in range(steps):
        state.update(torch.rand(8, 3, SIZE, SIZE))
    return state


@pytest.mark.parametrize("name", ["dinov2", "resnet"])
def test_the_encoder_waits_for_the_decoders(name):
    source, state = small_backbone(name), train_for(name, 0, decoder_epochs=2)
    decoders = copy.deepcopy(state.model.decoders.state_dict())
    for moved in (False, False, True):
        state.update(torch.rand(8, 3, SIZE, SIZE))
        now = state.model.encoder.state_dict()
        changed = {key for key in now if not torch.equal(now[key], source.state_dict[key])}
        assert len(changed) > len(now) / 3 if moved else not changed
        assert not any("running" in key for key in changed)
    after = state.model.decoders.state_dict()
    assert not any(torch.equal(after[k], decoders[k]) for k in after if after[k].ndim == 2)


@pytest.mark.parametrize("name", ["dinov2", "timm vit"])
def test_at_a_rate_near_zero_the_features_stay_the_sources(name):
    source, images = small_backbone(name), torch.rand(2, 3, 96, 80)

    def change(rate):
        weights = train_for(
            name, 3, decoder_epochs=0, learning_rate=rate
        ).model.encoder.state_dict()
        [before], [after] = (
            FrozenBackbone(each)(images) for each in (source, BackboneFile(weights, source.meta))
        )
        return (after - before).norm() / before.norm()

    assert change(1e-9) < 1e-5 < 1e-3 < change(1e-1)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("swin", {}, "cannot be cut into stages: in transformers' Swin"),
        ("beit with a shared bias", {}, "shared position bias"),
        ("timm vit", {"image_size": 70}, "multiple of 16"),
        ("timm vit", {"decoder": "block_no_downsampling"}, "none with arch=init"),
        ("timm vit", {"optimizer": "lars"}, "without optimizer=adamw"),
        ("timm vit", {"epochs": 2}, "decoder_epochs must be below epochs"),
    ],
)
def test_what_cannot_be_trained_is_refused_with_the_reason(name, settings, message):
    with pytest.raises(UserError, match=message):
        model_and_views(name, **settings)


def test_blocks_that_do_not_give_the_networks_features_are_refused():
    source = small_backbone("timm convnext")
    network = source.build()
    network.model.stages[2].register_forward_pre_hook(lambda _, args: args[0].flip(3))
    with pytest.raises(UserError, match=r"stages\.2\.blocks\.0 does not follow"):
        source.architecture.cut(network, SIZE, 4)


def test_the_size_that_a_norm_cancels_does_not_change_the_adapting():
    usual, moved = small_backbone("resnet"), []
    views = torch.rand(8, 3, SIZE, SIZE, generator=torch.Generator().manual_seed(0))
    for source in (usual, with_larger_convolutions(usual)):
        torch.manual_seed(0)
        state = TrainingState(recipe(decoder_epochs=0), {"images": 4}, torch.device("cpu"), source)
        before = {k: w.detach().clone() for k, w in state.model.named_parameters() if w.ndim == 4}
        state.update(views)
        after = dict(state.model.named_parameters())
        moved.append([float((after[k].detach() - w).norm() / w.norm()) for k, w in before.items()])
    assert min(moved[0]) > 0
    assert moved[1] == pytest.approx(moved[0], rel=0.05)
