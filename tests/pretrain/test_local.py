import copy

import pytest
import torch
from torch import nn

from benchmarks.measure import Flops
from pretrain import Recipe
from pretrain.fast_step import with_recomputation
from pretrain.learner import LocalLearner
from pretrain.state import add_gradients
from pretrain.step import info_nce
from tests.support import randomise_norms

# What each loss trains in a ResNet-50, besides its decoder. Written out from the paper.
RES2 = ("conv1", "bn1", "layer1")
LOCO = {"res3": (*RES2, "layer2"), "res4": ("layer2", "layer3"), "res5": ("layer3", "layer4")}
GIM = {"res2": RES2, "res3": ("layer2",), "res4": ("layer3",), "res5": ("layer4",)}
UPPER = {"res3": RES2, "res4": ("layer2",), "res5": ("layer3", "layer4")}
SIMCLR = {"res5": (*RES2, "layer2", "layer3", "layer4")}
DECODERS = ["none", "block", "block_no_downsampling", "two_blocks", "stage", "full"]
REACH = [
    ({"method": "simclr"}, SIMCLR),
    ({"method": "simclr", "decoder": "block"}, SIMCLR),
    *(({"method": "gim", "decoder": decoder}, GIM) for decoder in DECODERS),
    ({"method": "gim", "mlp_layers": 4}, GIM),
    ({}, LOCO),
    ({"decoder": "full", "mlp_layers": 4}, LOCO),
    ({"res2_loss": True}, {"res2": RES2, **LOCO}),
    ({"sharing": "none"}, GIM),
    ({"sharing": "upper_only"}, UPPER),
    ({"sharing": "upper_only", "res2_loss": True}, {"res2": RES2, **UPPER}),
    ({"sharing": "soft"}, UPPER),  # the copy of the upper stage is in the decoder
    (
        {"sharing": "one_block"},
        {
            "res3_block1": (*RES2, "layer2.0"),
            "res4_block1": ("layer2", "layer3.0"),
            "res5_block1": ("layer3", "layer4.0"),
            "res5": ("layer4",),
        },
    ),
    (
        {"sharing": "two_blocks"},
        {
            "res3_block2": (*RES2, "layer2.0", "layer2.1"),
            "res4_block2": ("layer2", "layer3.0", "layer3.1"),
            "res5_block2": ("layer3", "layer4.0", "layer4.1"),
            "res5": ("layer4",),
        },
    ),
]
OTHER_NETWORKS = [
    {"depth": 18},
    {"depth": 18, "stem": "cifar", "sharing": "two_blocks"},
    {"arch": "shufflenet"},
    {"arch": "shufflenet", "sharing": "one_block"},
    {"arch": "shufflenet", "sharing": "soft", "res2_loss": True},
    {"arch": "presnet"},
    {"recompute_stem": False, "channels_last": False},
    {"low_memory": True},
    {"low_memory": True, "method": "simclr"},
    {"low_memory": True, "arch": "shufflenet", "sharing": "one_block"},
    {"low_memory": True, "arch": "presnet"},
    {"arch": "presnet", "method": "gim", "decoder": "full"},
]


def label(settings):
    return ",".join(f"{key}={value}" for key, value in settings.items()) or "loco"


def model_and_views(**settings):
    torch.manual_seed(0)
    model = LocalLearner(Recipe(width=4, projection_dim=8, temperature=0.5, **settings))
    return randomise_norms(model).double(), torch.rand(8, 3, 64, 48, dtype=torch.float64)


def reached_by(model, views, loss):
    """Other losses still flow through the step, with gradients of zero."""
    model.zero_grad()
    hooks = [
        decoder.register_forward_hook(lambda _, __, out: out.detach() + 0 * out)
        for name, decoder in model.decoders.items()
        if name != loss
    ]
    losses = add_gradients(model, views)
    for hook in hooks:
        hook.remove()
    return losses, {name for name, weight in model.named_parameters() if weight.grad.any()}


def parameters_of(model, *modules):
    prefixes = tuple(f"{module}." for module in modules)
    return {name for name, _ in model.named_parameters() if name.startswith(prefixes)}


def assert_equal_gradients(model, reference):
    pairs = zip(model.named_parameters(), reference.parameters(), strict=True)
    for (name, found), wanted in pairs:
        assert (found.grad - wanted.grad).norm() <= 1e-11 * max(1, wanted.grad.norm()), name
        assert found.ndim == 1 or found.grad.norm() > 1e-6, name


@pytest.mark.parametrize("settings", [*(s for s, _ in REACH), *OTHER_NETWORKS], ids=label)
def test_the_fast_step_equals_the_plain_one(settings):
    fast, views = model_and_views(**settings)
    plain, _ = model_and_views(**{**settings, "plain_step": True, "low_memory": False})
    losses = add_gradients(fast, views)
    torch.testing.assert_close(losses, add_gradients(plain, views), rtol=1e-12, atol=0)
    assert_equal_gradients(fast, plain)
    torch.testing.assert_close(fast.state_dict(), plain.state_dict(), rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("settings", [s for s, _ in REACH if "decoder" not in s], ids=label)
def test_the_plain_step_equals_training_each_unit_alone_on_a_detached_input(settings):
    model, views = model_and_views(**settings, plain_step=True)
    alone = copy.deepcopy(model)
    blocks, expected = alone.blocks(), {}
    for unit in alone.units:
        with torch.no_grad():
            x = nn.Sequential(*blocks[: unit.blocks.start])(views)
        decoder = alone.decoders[unit.name]
        expected[unit.name] = info_nce(
            nn.Sequential(*(blocks[i] for i in unit.blocks), decoder)(x), 0.5
        )
        trained = nn.Sequential(*(blocks[i] for i in unit.trained), decoder)
        expected[unit.name].backward(inputs=list(trained.parameters()))
    if settings.get("sharing") == "soft":
        expected["tying"] = alone.tying_penalty()
        expected["tying"].backward()

    torch.testing.assert_close(add_gradients(model, views), expected, rtol=1e-12, atol=0)
    assert_equal_gradients(model, alone)


@pytest.mark.parametrize(("settings", "reach"), REACH, ids=[label(s) for s, _ in REACH])
def test_each_loss_reaches_all_of_its_unit_and_nothing_else(settings, reach):
    untied = {"tying": 0} if settings.get("sharing") == "soft" else {}
    model, views = model_and_views(**settings, **untied)
    for loss, modules in reach.items():
        losses, reached = reached_by(model, views, loss)
        assert losses.keys() - {"tying"} == reach.keys()
        assert reached == parameters_of(
            model, f"decoders.{loss}", *(f"encoder.{m}" for m in modules)
        )


def test_soft_sharing_starts_from_equal_copies_and_pulls_both_together():
    model = LocalLearner(Recipe(width=4, sharing="soft", tying=0.01)).double()
    views = torch.rand(4, 3, 32, 32, dtype=torch.float64)
    assert add_gradients(model, views)["tying"] == 0
    original, twin = model.encoder.layer3[1].conv1.weight, model.decoders["res4"][0][1].conv1.weight
    twin.data += 0.5

    losses, reached = reached_by(model, views, "tying")

    assert reached == {"encoder.layer3.1.conv1.weight", "decoders.res4.0.1.conv1.weight"}
    assert losses["tying"].item() == pytest.approx(0.01 * 0.25 * twin.numel())
    torch.testing.assert_close(twin.grad, torch.full_like(twin, 0.01))
    torch.testing.assert_close(original.grad, -twin.grad)


@pytest.mark.parametrize(
    ("settings", "blocks", "pooled", "linears"),
    [
        ({"decoder": "none"}, 0, (32, 8, 6), 2),
        ({"decoder": "block"}, 1, (64, 4, 3), 2),
        ({"decoder": "block_no_downsampling"}, 1, (64, 8, 6), 2),
        ({"decoder": "two_blocks"}, 2, (64, 4, 3), 2),
        ({"decoder": "stage"}, 6, (64, 4, 3), 2),
        ({"decoder": "full"}, 9, (128, 2, 2), 2),
        ({"mlp_layers": 4}, 0, (32, 8, 6), 4),
    ],
    ids=str,
)
def test_the_shape_of_the_res3_decoder(settings, blocks, pooled, linears):
    model, views = model_and_views(method="gim", **settings)
    decoder = model.decoders["res3"]
    assert len(decoder) - 1 == blocks
    assert decoder[:-1](model.encoder(views)[1]).shape[1:] == pooled
    assert sum(isinstance(layer, nn.Linear) for layer in decoder[-1]) == linears
    assert len(model.decoders["res5"]) == 1  # the final decoder is the MLP alone


@pytest.mark.parametrize(
    "settings", [{"low_memory": True}, *(s for s, _ in REACH if "decoder" not in s)], ids=label
)
def test_norm_statistics_update_once_a_step(settings):
    model, views = model_and_views(channels_last=False, **settings)
    once = copy.deepcopy(model.encoder)
    once(views)
    add_gradients(model, views)
    torch.testing.assert_close(model.encoder.state_dict(), once.state_dict(), rtol=0, atol=0)
    counts = [v.item() for k, v in model.state_dict().items() if k.endswith("num_batches_tracked")]
    assert set(counts) == {1}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "gflop"),
    [
        ({"method": "simclr"}, 24.5),
        ({"method": "gim"}, 23.3),
        ({}, 33.2),
        ({"plain_step": True}, 38.0),
    ],
    ids=str,
)
def test_the_counted_cost_of_a_resnet50_view(settings, gflop):
    """The plain step makes two full backward passes through the shared stages."""
    model = LocalLearner(Recipe(**settings))
    with Flops() as counter:
        add_gradients(model, torch.rand(2, 3, 224, 224))
    assert counter.total / 2e9 == pytest.approx(gflop, abs=0.1)


def test_recomputing_keeps_fewer_activations():
    def kept(**settings):
        model, views = model_and_views(method="simclr", **settings)
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: sizes.append(x.numel()) or x, lambda x: x
        ):
            nn.Sequential(*with_recomputation(model.blocks(), model.recipe))(views)
        return sum(sizes)

    assert kept(recompute_stem=False) > 1.05 * kept() > 4 * kept(low_memory=True)


@pytest.mark.parametrize(
    "settings",
    [
        {"width": 4},
        {"width": 8},
        {"width": 16},
        {"arch": "shufflenet", "depth": 50},
        {"arch": "presnet", "depth": 50},
    ],
    ids=label,
)
def test_channels_last_gives_the_same_gradients_in_single_precision(settings):
    """float64 does not reach oneDNN, which has faults in this format."""
    gradients = []
    for on in (False, True):
        torch.manual_seed(0)
        model = LocalLearner(
            Recipe(**{"depth": 18, "width": 16, **settings}, method="gim", channels_last=on)
        )
        add_gradients(randomise_norms(model), torch.rand(8, 3, 160, 160))
        gradients.append([weight.grad for weight in model.parameters() if weight.ndim == 4])
    for plain, fast in zip(*gradients, strict=True):
        assert (fast - plain).norm() < 0.1 * plain.norm()
