import copy
import math

import pytest
import torch
import torchvision
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import flop_registry

from pretrain._loco import LoCo, info_nce
from pretrain.backbones._resnet import ResNet
from tests.support import randomise_norms

# Each loss, and the modules of its two stages.
UNITS = {
    "res3": {"conv1", "bn1", "layer1", "layer2"},
    "res4": {"layer2", "layer3"},
    "res5": {"layer3", "layer4"},
}


def model_and_views(depth):
    torch.manual_seed(0)
    model = LoCo(ResNet(depth, width=4), projection_dim=8, temperature=0.5)
    return randomise_norms(model).double(), torch.rand(8, 3, 64, 48, dtype=torch.float64)


@pytest.mark.parametrize("depth", [18, 50])
def test_local_step_equals_one_forward_and_backward_pass_for_each_unit(depth):
    model, views = model_and_views(depth)
    plain = copy.deepcopy(model)
    stages = plain.encoder.stages()
    expected = {}
    for first, name in enumerate(UNITS):
        x = views
        with torch.no_grad():
            for stage in stages[:first]:
                x = stage(x)
        expected[name] = info_nce(plain.decoders[name](stages[first + 1](stages[first](x))), 0.5)
        expected[name].backward()

    losses = model.local_step(views)

    torch.testing.assert_close(losses, expected, rtol=1e-12, atol=0)
    for (name, found), wanted in zip(model.named_parameters(), plain.parameters(), strict=True):
        assert wanted.grad.norm() > 0, name
        assert (found.grad - wanted.grad).norm() <= 1e-11 * max(1, wanted.grad.norm()), name


@pytest.mark.parametrize("depth", [18, 50])
@pytest.mark.parametrize("unit", UNITS)
def test_a_loss_reaches_all_of_its_unit_and_nothing_else(depth, unit):
    model, views = model_and_views(depth)
    for name, decoder in model.decoders.items():
        if name != unit:  # this loss still flows through the step, with a gradient of zero
            decoder.register_forward_hook(lambda _, __, out: out.detach() + 0 * out)

    model.local_step(views)

    reached = {name for name, weight in model.named_parameters() if weight.grad.any()}
    members = {*UNITS[unit], unit}
    assert reached == {n for n, _ in model.named_parameters() if n.split(".")[1] in members}


def test_norm_statistics_update_once_a_step():
    model, views = model_and_views(18)
    model.local_step(views)
    counts = [v.item() for k, v in model.state_dict().items() if k.endswith("num_batches_tracked")]
    assert set(counts) == {1}


def test_resnet50_step_costs_33_gflop_a_view():
    """Two full backward passes through the shared stages would cost 38."""

    class Counter(TorchDispatchMode):
        total = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            out = func(*args, **(kwargs or {}))
            if formula := flop_registry.get(func.overloadpacket):
                self.total += formula(*args, **(kwargs or {}), out_val=out)
            return out

    model = LoCo(ResNet(50), 128, 0.1)
    with Counter() as counter:
        model.local_step(torch.rand(2, 3, 224, 224))
    assert counter.total / 2e9 == pytest.approx(33.0, abs=0.1)


def test_info_nce_on_a_worked_example():
    # Partners are parallel and the two images are orthogonal; lengths must not matter.
    rows = torch.tensor([[1.0, 0], [0, 2], [3, 0], [0, 4]])
    one_direction = -math.log(math.exp(2) / (math.exp(2) + 2))
    assert info_nce(rows, temperature=0.5).item() == pytest.approx(2 * one_direction)


@pytest.mark.parametrize("depth", [18, 34, 50, 101, 152])
def test_resnet_has_torchvisions_tensors(depth):
    with torch.device("meta"):
        ours, theirs = ResNet(depth), torchvision.models.get_model(f"resnet{depth}")
    expected = {k: v.shape for k, v in theirs.state_dict().items() if not k.startswith("fc.")}
    assert {key: value.shape for key, value in ours.state_dict().items()} == expected
