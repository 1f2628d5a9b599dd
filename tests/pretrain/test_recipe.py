import pytest

from pretrain import Recipe, UserError, load_recipe


def test_the_papers_recipe():
    recipe = load_recipe("loco_r50_800ep")
    assert (recipe.depth, recipe.width, recipe.epochs, recipe.warmup_epochs) == (50, 64, 800, 10)
    assert (recipe.batch_size, recipe.learning_rate, recipe.temperature) == (4096, 4.8, 0.1)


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
