import numpy as np
import pytest
from PIL import Image

COLOURS = {"blue": (0, 0, 200), "green $x^": (0, 200, 0), "red": (200, 0, 0)}


@pytest.fixture(scope="module")
def colours(tmp_path_factory):
    root, noise = tmp_path_factory.mktemp("colours"), np.random.default_rng(0)
    for split, count in (("train", 24), ("test", 4)):
        for name, colour in COLOURS.items():
            (root / split / name).mkdir(parents=True)
            for index in range(count):
                pixels = (colour + noise.integers(8, size=(36, 40, 3))).astype(np.uint8)
                Image.fromarray(pixels).save(root / split / name / f"{index}.png")
    return root
