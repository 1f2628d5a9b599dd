"""Masks inside their boxes agree with pycocotools, and cost what their boxes do."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from pycocotools import mask as coco_mask

from locodet.data.masks import as_object, encode_in_box, mask_in_box

parts = arrays(bool, st.tuples(st.integers(1, 5), st.integers(1, 5)))


@given(parts, st.tuples(*[st.integers(0, 2)] * 4))
def test_both_ways_equal_pycocotools(part, margins):
    top, bottom, left, right = margins
    whole = np.pad(part, [(top, bottom), (left, right)])
    encoded = encode_in_box(part, top, left, *whole.shape)
    assert encoded == coco_mask.encode(np.asfortranarray(whole, np.uint8))
    window, found = mask_in_box(encoded)
    assert np.array_equal(whole[window], found) and found.sum() == whole.sum()


def test_many_objects_in_a_gigapixel_image():
    """Drawn whole, these would take an hour."""
    part = np.ones((5, 4), bool)
    for place in range(0, 30_000, 20):
        encoded = encode_in_box(part, place, place, 31_000, 31_000)
        assert as_object(encoded)["bbox"] == [place, place, 4, 5]
        assert mask_in_box(encoded)[1].shape == part.shape
