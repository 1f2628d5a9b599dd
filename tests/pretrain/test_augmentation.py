from random import Random

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage, stats
from torch.nn import functional
from torchvision.transforms import v2

from locodet.data.images.files import ImageList, find_images
from pretrain import Recipe
from pretrain.augmentation import (
    ViewParameters,
    crop,
    crop_box,
    draw_parameters,
    finish_batch,
    finish_one,
)
from pretrain.views import Batches

CPU = torch.device("cpu")


def test_a_batch_equals_torchvision_view_by_view():
    views = torch.randint(256, (200, 3, 44, 44), generator=torch.manual_seed(0)).byte()
    views[:, :, :4] = views[:, :1, :4]  # grey pixels have no hue
    views[:, 1, 4:8] = views[:, 2, 4:8]
    parameters = [draw_parameters(Recipe(), Random(seed)) for seed in range(len(views))]
    expected = torch.stack(list(map(finish_one, views, parameters)))
    found = finish_batch(views, parameters)
    torch.testing.assert_close(found, expected, rtol=0, atol=2e-5)


@pytest.mark.parametrize(("width", "height"), [(500, 375), (32, 32), (40, 900)])
def test_crops_are_distributed_as_torchvisions(width, height):
    torch.manual_seed(0)
    image, random = torch.empty(1, height, width), Random(0)
    theirs = [v2.RandomResizedCrop(8).make_params([image]) for _ in range(1500)]
    theirs = [(p["left"], p["top"], p["left"] + p["width"], p["top"] + p["height"]) for p in theirs]
    ours = [crop_box(width, height, Recipe(), random) for _ in range(1500)]
    assert stats.ks_2samp(ours, theirs, method="asymp").pvalue.min() > 0.002


def test_parameters_have_simclrs_chances_and_ranges():
    random = Random(0)
    drawn = [draw_parameters(Recipe(), random) for _ in range(5000)]
    applied = np.array([[bool(v.jitter_order), v.grey, v.blur_sigma > 0] for v in drawn])
    assert applied.mean(0) == pytest.approx([0.8, 0.2, 0.5], abs=0.02)
    amounts = np.array([[v.brightness, v.contrast, v.saturation, v.hue] for v in drawn])
    assert amounts.max(0) == pytest.approx([1.8, 1.8, 1.8, 0.2], abs=0.01)
    assert amounts.min(0) == pytest.approx([0.2, 0.2, 0.2, -0.2], abs=0.01)
    assert max(view.blur_sigma for view in drawn) == pytest.approx(2, abs=0.01)
    assert len({view.jitter_order for view in drawn}) == 1 + 24


def test_each_view_follows_its_own_seed_on_either_path(scenes):
    images = ImageList(find_images(scenes / "train"))
    fast, plain = (Batches(images, Recipe(batched_augmentation=on)) for on in (True, False))
    views = fast[[(0, 5), (0, 6)]].finished(CPU)
    assert views.shape == (4, 3, 224, 224)
    assert 0 <= views.min() < views.max() <= 1 + 1e-6
    assert len(views.flatten(1).unique(dim=0)) == 4
    torch.testing.assert_close(plain[[(0, 5), (0, 6)]].finished(CPU), views, rtol=0, atol=2e-5)
    # The loss pairs row i with row i + N.
    torch.testing.assert_close(fast[[(0, 6)]].finished(CPU), views[1::2])


def test_a_view_is_a_bicubic_antialiased_crop_that_is_flipped_half_of_the_time():
    pixels = torch.randint(64, 192, (3, 90, 120), generator=torch.manual_seed(0)).byte()
    image, recipe, flips = v2.functional.to_pil_image(pixels), Recipe(image_size=40), []
    for seed in range(400):
        left, top, right, bottom = crop_box(120, 90, recipe, Random(seed))
        part = pixels[None, :, top:bottom, left:right].float()
        expected = functional.interpolate(part, 40, mode="bicubic", antialias=True)[0]
        found = v2.functional.pil_to_tensor(crop(image, recipe, Random(seed)))
        errors = [(found - view).abs().max() for view in (expected, expected.flip(2))]
        assert min(errors) < 1.5  # Pillow rounds to bytes after each direction
        flips.append(errors[1] < errors[0])
    assert np.mean(flips) == pytest.approx(0.5, abs=0.07)


@pytest.mark.parametrize("batched", [True, False])
def test_the_blur_of_a_224_pixel_view_is_a_gaussian_of_23_pixels(batched):
    """The sigma is wider than any that is drawn, so that the kernel's ends show."""
    view = torch.randint(256, (3, 224, 224), generator=torch.manual_seed(0)).byte()
    blur = ViewParameters((), 1, 1, 1, 0, False, blur_sigma=6)
    found = finish_batch(view[None], [blur])[0] if batched else finish_one(view, blur)
    expected = ndimage.gaussian_filter(view.numpy() / 255, 6, mode="mirror", radius=11, axes=(1, 2))
    assert found.numpy() == pytest.approx(expected, abs=1e-5)


def test_the_views_of_a_batch_are_flipped_too(tmp_path):
    ramp = np.broadcast_to(np.arange(256, dtype=np.uint8), (256, 256))
    Image.fromarray(ramp).save(tmp_path / "ramp.png")
    batches = Batches(ImageList(find_images(tmp_path)), Recipe(image_size=16, jitter_strength=0))
    views = batches[[(0, seed) for seed in range(200)]].finished(CPU)
    brighter_on_the_left = views[:, 0, 0, 0] > views[:, 0, 0, -1]
    assert brighter_on_the_left.float().mean() == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize(
    ("views", "orientations", "shades", "hues"),
    [
        ("photo", 2, False, True),
        ("aerial", 8, False, False),
        ("grey", 2, True, True),
        ("microscopy", 8, True, True),
    ],
)
def test_the_views_suit_their_kind_of_image(views, orientations, shades, hues):
    recipe = Recipe(views=views, image_size=16, min_crop_area=1)
    corners = np.kron([[40, 90], [140, 190]], np.ones((8, 8))).astype(np.uint8)
    image = Image.fromarray(corners).convert("RGB")
    seen = np.array([crop(image, recipe, Random(seed)) for seed in range(99)])[:, ::15, ::15, 0]
    assert len({tuple(view.ravel().argsort()) for view in seen}) == orientations
    assert (len(np.unique(seen)) > 20) == shades
    drawn = [draw_parameters(recipe, Random(seed)) for seed in range(99)]
    assert any(view.hue for view in drawn) == any(view.grey for view in drawn) == hues
