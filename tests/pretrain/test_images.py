import numpy as np
import pytest
import torch
from PIL import Image

from pretrain import UserError, load_recipe
from pretrain._images import ViewPairs, find_images, read_rgb


def test_images_are_found_among_stray_files(tmp_path):
    names = ["b.JPG", "cat/a.png", "notes.txt", "._b.JPG", ".cache/c.jpg"]
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert find_images(tmp_path) == [tmp_path / name for name in names[:2]]


@pytest.mark.parametrize("mode", ["L", "P", "RGBA", "CMYK", "I;16"])
def test_every_mode_gives_the_same_grey(tmp_path, mode):
    image = Image.new("RGB", (8, 8), (102,) * 3)
    image = Image.new(mode, (8, 8), 102 * 257) if mode == "I;16" else image.convert(mode)
    image.save(tmp_path / "a.tiff")
    assert np.array_equal(read_rgb(tmp_path / "a.tiff"), np.full((8, 8, 3), 102))


def test_exif_rotation_is_applied(tmp_path):
    exif = Image.Exif()
    exif[274] = 6
    Image.new("RGB", (8, 4)).save(tmp_path / "a.jpg", exif=exif)
    assert read_rgb(tmp_path / "a.jpg").size == (4, 8)


def test_a_broken_image_is_named(tmp_path):
    (tmp_path / "broken.jpg").write_text("<html>")
    with pytest.raises(UserError, match=r"broken\.jpg"):
        read_rgb(tmp_path / "broken.jpg")


def test_views_differ_and_follow_their_seed(scenes):
    pairs = ViewPairs(find_images(scenes / "train"), load_recipe("loco_r50_800ep"))
    views = pairs[0, 5]
    assert views.shape == (2, 3, 224, 224)
    assert 0 <= views.min() < views.max() <= 1 + 1e-6
    assert not torch.equal(views[0], views[1])
    assert torch.equal(views, pairs[0, 5])
    assert not torch.equal(views, pairs[0, 6])


def test_epochs_have_full_batches_of_distinct_images():
    pairs = ViewPairs([None] * 11, load_recipe("loco_quick"))
    first, second = (pairs.batches(4, seed=0, epoch=epoch) for epoch in (0, 1))
    assert [len(batch) for batch in first] == [4, 4]
    assert len({index for batch in first for index, _ in batch}) == 8
    assert first != second
