import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pycocotools import mask as coco_mask

from locodet.data.fields import run_lengths_of
from locodet.data.tiling import ScaleRule, Tiling

SIDES, SHARES = st.integers(1, 6000), st.floats(0, 1)
RULE = ScaleRule(least_object=16, most_object=24, most_zoom=1.5, least_side=256)


@given(SIDES, SIDES, st.floats(0.2, 2), st.tuples(SHARES, SHARES, SHARES, SHARES), SHARES)
def test_every_object_is_whole_in_a_view_of_bounded_size(width, height, zoom, corners, shrink):
    (x1, x2), (y1, y2) = sorted(corners[:2]), sorted(corners[2:])
    x2, y2 = x1 + (x2 - x1) * shrink**3, y1 + (y2 - y1) * shrink**3
    box = np.array([[x1 * width, y1 * height, x2 * width + 1e-6, y2 * height + 1e-6]])
    views = Tiling(tile=384, zoom=zoom).views(width, height)
    [own, *_] = [view for view in views if view.answers_for(box)[0]]
    inside = own.to_view(box)
    assert (inside > -1e-3).all() and (inside < np.array(own.size * 2) + 1e-3).all()
    assert own.to_image(inside) == pytest.approx(box)
    assert all(np.prod(view.size) <= 1.51 * 384**2 and max(view.size) <= 768 for view in views)


def test_a_tile_at_the_images_own_scale_has_its_very_pixels():
    image = np.random.default_rng(0).integers(256, size=(700, 1000, 3), dtype=np.uint8)
    *tiles, overview = Tiling(tile=384, short_side=700).views(1000, 700)
    assert (len(tiles), overview.box, overview.size) == (12, (0, 0, 1000, 700), (562, 393))
    for tile in tiles:
        left, top, right, bottom = map(int, tile.box)
        assert np.array_equal(tile.cut(image), image[top:bottom, left:right])


@pytest.mark.parametrize(
    ("size", "side", "short_side", "reason"),
    [
        (5, 1000, 1500, "1.5 times at most"),
        (12.5, 1000, 1280, "to about 16"),
        (20, 1000, 1000, "keep their size"),
        (47, 1000, 512, "to about 24"),
        (400, 1000, 256, "the least"),
        (5, 100, 256, "the least"),
    ],
)
def test_the_scale_follows_the_small_objects(size, side, short_side, reason):
    tiling, said = RULE.choose([size, size, 3 * size, 9 * size], [side] * 4, [side], 384)
    assert (tiling.short_side, tiling.zoom) == (short_side, None) and reason in said


def test_crops_of_any_size_under_one_microscope_get_one_zoom():
    sides = [300, 600, 1200, 2400, 4800]
    assert RULE.choose([47] * 5, sides, [300], 384)[0] == Tiling(tile=384, zoom=0.51)
    assert RULE.choose([side / 16 for side in sides], sides, [300], 384)[0].short_side == 384


def test_whole_scenes_are_seen_at_the_scale_of_the_crops_that_were_trained_on():
    tiling, reason = RULE.choose([15, 30], [256, 256], [2048], 384)
    assert tiling == Tiling(tile=384, zoom=1) and "pass --image-size" in reason


@given(st.integers(0, 1000))
def test_compressed_runs_are_read_as_pycocotools_wrote_them(seed):
    chance = np.random.default_rng(seed)
    mask = (chance.random((50, 90)) < chance.random() ** 4).astype(np.uint8, order="F")
    runs = run_lengths_of({"counts": coco_mask.encode(mask)["counts"].decode()})
    assert np.array_equal(np.repeat(np.arange(len(runs)) % 2, runs), mask.ravel("F"))
