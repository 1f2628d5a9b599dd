from random import Random

import numpy as np
import pytest
import torch
from scipy import stats
from torchvision.transforms import v2

from locodet.common.images import ImageList, find_images
from pretrain import Recipe
from pretrain.augmentation import crop_box, draw_parameters, finish_batch, finish_one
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
