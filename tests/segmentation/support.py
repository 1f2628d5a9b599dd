"""Generated images in which the colour tells the class, in ADE20K's layout."""

import numpy as np
from PIL import Image

from locodet.segmentation import segment

TINY = {
    "quick": {"steps": 60, "batch_size": 128, "short_side": 96, "learning_rate": 0.03},
    "linear": {
        **{"steps": 30, "batch_size": 4, "warmup_steps": 2, "learning_rate": 0.03},
        **{"short_side": 96, "crop": 64, "window_stride": 48, "workers": 0, "save_interval": 5},
    },
}
COLOURS = np.array([[128, 128, 128], [220, 30, 30], [30, 220, 30], [30, 30, 220]])


def generate_stripes(root, train=8, val=3):
    """Each image has two colours side by side, and a strip of ignored pixels."""
    chance = np.random.default_rng(0)
    for role, count in (("training", train), ("validation", val)):
        for index in range(count):
            labels = np.full((100, 150 + index), 1 + index % 3, np.uint8)
            labels[:, chance.integers(50, 100) :] = 1 + (index + 1) % 3
            labels[:6] = 0
            photo = COLOURS[labels] + chance.integers(-20, 20, (*labels.shape, 3))
            for part, ending, pixels in (("images", "jpg", photo), ("annotations", "png", labels)):
                (folder := root / part / role).mkdir(parents=True, exist_ok=True)
                Image.fromarray(pixels.astype(np.uint8)).save(folder / f"{index:03d}.{ending}")
    names = ["red, crimson", "<b>green", "blue", "unused"]
    lines = [f"{number}\t0.1\t1\t1\t{name}" for number, name in enumerate(names, start=1)]
    (root / "objectInfo150.txt").write_text("\n".join(["Idx\tRatio\tTrain\tVal\tName", *lines]))
    return root


def tiny_probe(protocol, data, folder, changes=None, **keywords):
    keywords = {"backbone": "random:resnet18-w8", **keywords}
    settings = {**TINY[protocol], **(changes or {})}
    return segment(protocol, data_root=data, work_dir=folder, settings=settings, **keywords)
