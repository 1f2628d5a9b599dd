import re

import pytest
import torch
import torchvision

from locodet.backbones.resnet import ResNet
from pretrain import Recipe, stage_costs
from pretrain.recipe import architecture_of
from pretrain.state import TrainingState
from tests.pretrain.support import applied_gradients
from tests.support import ROOT, randomise_norms

ARCHS = ["resnet", "shufflenet", "presnet"]


def parameter_count(arch):
    return sum(
        weight.numel() for weight in architecture_of(Recipe(arch=arch)).build_encoder().parameters()
    )


def column(arch, key):
    return [stage[key] for stage in stage_costs(Recipe(arch=arch))]


@pytest.mark.parametrize("depth", [18, 34, 50, 101, 152])
def test_resnet_has_torchvisions_tensors(depth):
    with torch.device("meta"):
        ours, theirs = (
            ResNet(depth, 64).build_encoder(),
            torchvision.models.get_model(f"resnet{depth}"),
        )
    expected = {k: v.shape for k, v in theirs.state_dict().items() if not k.startswith("fc.")}
    assert {key: value.shape for key, value in ours.state_dict().items()} == expected


# Published multiply-adds include a classifier of 2048 x 1000.
def test_resnet50_size():
    published = torchvision.models.ResNet50_Weights.IMAGENET1K_V1.meta
    assert parameter_count("resnet") + 2049 * 1000 == published["num_params"]
    assert round((sum(column("resnet", "multiply_adds")) + 2048e3) / 1e9, 3) == published["_ops"]


def test_shufflenet_size():
    assert parameter_count("shufflenet") == 14_524_534
    assert round((sum(column("shufflenet", "multiply_adds")) + 2048e3) / 1e9, 3) == 2.304
    expected = [[244, 56, 56], [488, 28, 28], [976, 14, 14], [2048, 7, 7]]
    assert column("shufflenet", "output") == expected


def test_presnet_size():
    millions = [round(adds / 1e6) for adds in column("presnet", "multiply_adds")]
    assert millions == [558, 607, 601, 598, 559, 829]
    sizes = zip([56, 96, 576, 1024, 2048, 4096], [56, 36, 24, 16, 12, 8], strict=True)
    assert column("presnet", "output") == [[channels, side, side] for channels, side in sizes]


def test_the_page_on_methods_has_the_counted_multiply_adds():
    page = (ROOT / "docs/methods.md").read_text()
    for arch in ARCHS:
        (shown,) = re.findall(rf"(?m)^\| `{arch}` \|.*\| (\S+) G\b", page)
        assert shown == f"{sum(column(arch, 'multiply_adds')) / 1e9:.2f}"
    papers_percents = [13.50, 14.63, 14.77, 16.62, 20.45, 20.04]  # of 4.16 G, in its Table 6
    rows = {
        "Ours": column("presnet", "multiply_adds"),
        "Implied by the paper's Table 6": [4.16e9 * percent / 100 for percent in papers_percents],
    }
    for name, counts in rows.items():
        assert f"| {name} | {' | '.join(f'{count / 1e6:.0f}' for count in counts)} |" in page


def test_activation_memory_of_a_stage_counted_by_hand():
    # ResNet-18's last stage keeps two convolution and two ReLU outputs a block, and its shortcut's.
    stage = stage_costs(Recipe(depth=18))[-1]
    assert stage["activation_bytes"] == (2 * 4 + 1) * 512 * 7 * 7 * 4


@pytest.mark.parametrize("arch", ARCHS)
@pytest.mark.parametrize("width", [3, 8, 16])
@pytest.mark.parametrize(("stem", "size"), [("imagenet", (10, 18)), ("cifar", (40, 72))])
def test_narrow_variants_take_any_image_size(arch, width, stem, size):
    encoder = architecture_of(Recipe(arch=arch, width=width, stem=stem)).build_encoder()
    outputs = encoder(torch.rand(2, 3, 40, 72))
    assert [output.shape[1] for output in outputs] == encoder.channels
    assert outputs[0].shape[2:] == size


@pytest.mark.parametrize("arch", ARCHS)
@pytest.mark.parametrize("method", ["simclr", "gim", "loco"])
def test_a_full_size_step_at_224_pixels(arch, method):
    recipe = Recipe(arch=arch, method=method, batch_size=2)
    state = TrainingState(recipe, {"images": 2}, torch.device("cpu"))
    randomise_norms(state.model)
    convolutions = [w for w in state.model.encoder.parameters() if w.ndim == 4]
    before, gradients = [weight.clone() for weight in convolutions], applied_gradients(state)

    state.update(torch.rand(4, 3, 224, 224))
    [(_, _, losses)] = state.report()

    stages = 6 if arch == "presnet" else 4
    assert len(losses) == {"simclr": 1, "gim": stages, "loco": stages - 1}[method]
    assert all(weight.isfinite().all() for weight in state.model.parameters())
    assert sum(grad.ndim == 4 and bool(grad.any()) for grad in gradients.values()) >= len(before)
    assert not any(map(torch.equal, before, convolutions))
