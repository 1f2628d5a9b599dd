"""Generated frames in Cityscapes' official layout."""

import numpy as np
from PIL import Image

ROAD, VOID, PERSON, CAR, CARAVAN = 7, 0, 24, 26, 29


def generate_frames(root, train=8, val=3):
    """Each has two cars, a person, a tiny person, a group of cars, a caravan and a void strip."""
    chance = np.random.default_rng(0)
    for role, count in (("train", train), ("val", val)):
        for index in range(count):
            ids = np.full((96, 192), ROAD, np.uint16)
            ids[88:] = VOID
            for left, key in enumerate(
                [CAR * 1000, CAR * 1000 + 1, PERSON * 1000, CAR, CARAVAN * 1000]
            ):
                top, width = chance.integers(12, 40), chance.integers(24, 36)
                ids[top : top + 40, 38 * left : 38 * left + width] = key
            ids[2:8, 2:8] = PERSON * 1000 + 1
            photo = (ids[..., None] * [3, 5, 7] + chance.integers(20, size=(96, 192, 3))) % 256
            city = ("aachen", "ulm")[index % 2]
            for part, ending, pixels in (
                ("leftImg8bit", "leftImg8bit", photo.astype(np.uint8)),
                ("gtFine", "gtFine_instanceIds", ids),
            ):
                (folder := root / part / role / city).mkdir(parents=True, exist_ok=True)
                Image.fromarray(pixels).save(folder / f"{city}_{index:06d}_000019_{ending}.png")
    return root
