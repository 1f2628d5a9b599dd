import re
from dataclasses import replace

import pytest

from pretrain import Recipe, UserError, load_recipe
from pretrain.recipe import _RECIPES, method_label


def test_the_papers_recipe():
    recipe = load_recipe("loco_r50_800ep")
    assert (recipe.depth, recipe.width, recipe.epochs, recipe.warmup_epochs) == (50, 64, 800, 10)
    assert (recipe.batch_size, recipe.learning_rate, recipe.temperature) == (4096, 4.8, 0.1)


def test_each_recipe_is_what_its_name_says():
    recipes = {file.stem: load_recipe(file.stem) for file in _RECIPES.glob("*.yaml")}
    archs = {"r50": "resnet", "sh50": "shufflenet", "pr50": "presnet"}
    for name, recipe in recipes.items():
        if match := re.fullmatch(r"(\w+)_(\w+)_(\d+)ep", name):
            assert recipe == Recipe(method=match[1], arch=archs[match[2]], epochs=int(match[3]))
        elif name.endswith("_cifar"):
            assert recipe == replace(recipes["loco_cifar"], method=name.removesuffix("_cifar"))
        elif name.endswith("_adapt"):
            assert recipe == replace(recipes["loco_adapt"], method=name.removesuffix("_adapt"))
    ablations = {method_label(r) for name, r in recipes.items() if name.startswith("table")}
    assert len(ablations - {"simclr", "gim", "loco"}) == 15
    assert method_label(recipes["table5_soft_1e-4"]) == "loco (sharing=soft, tying=0.0001)"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_with_overrides(tmp_path, encoding):
    (tmp_path / "r.yaml").write_bytes("depth: 34\r\nweight_decay: 1e-4\r\n".encode(encoding))
    found = load_recipe(tmp_path / "r.yaml", {"epochs": "3"})
    assert found == Recipe(depth=34, weight_decay=0.0001, epochs=3)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"epoch": 1}, "Did you mean 'epochs'"),
        ({"epochs": "1.5"}, "whole number"),
        ({"epochs": True}, "whole number"),
        ({"learning_rate": "nan"}, "must be a number"),
        ({"depth": 20}, "18, 34, 50"),
        ({"sharing": "one_blok"}, "Did you mean 'one_block'"),
        ({"method": "gim", "sharing": "stage"}, "auto except for LoCo"),
        ({"method": "simclr", "res2_loss": "true"}, "res2_loss must be false"),
        ({"res2_loss": "maybe"}, "true or false"),
        ({"tying": 0.1}, "without sharing=soft"),
        ({"arch": "presnet"}, "depth must be 50"),
        ({"plain_step": True, "low_memory": True}, "plain_step must be false"),
        ({"batch_size": 1}, "at least 2"),
        ({"min_crop_area": 0.9}, "max_crop_area"),
    ],
)
def test_bad_settings_are_refused(overrides, message):
    with pytest.raises(UserError, match=message):
        load_recipe("loco_quick", overrides)


def test_an_unknown_recipe_names_the_nearest():
    with pytest.raises(UserError, match="Did you mean 'loco_quick'"):
        load_recipe("loco_quik")
