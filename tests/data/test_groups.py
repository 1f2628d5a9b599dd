import json
import random
import shutil
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageEnhance, ImageOps

from locodet import UserError
from locodet.cli import main
from locodet.data import check_data
from locodet.data.groups import copies
from locodet.data.groups.finding import ListedImage, find_groups
from locodet.data.groups.names import sources_by_name
from locodet.data.images.files import find_images
from locodet.data.scenes import generate_scenes


def landscape(seed):
    """A picture with detail at several scales, as a photo has."""
    rng, pixels = np.random.default_rng(seed), np.zeros((240, 320, 3))
    for cells in (5, 12, 30):
        noise = rng.integers(80, size=(cells, cells, 1)) + rng.integers(10, size=(cells, cells, 3))
        pixels += Image.fromarray(noise.astype(np.uint8)).resize((320, 240), Image.BICUBIC)
    return Image.fromarray(pixels.clip(0, 255).astype(np.uint8))


def next_frame(image):
    """The camera has moved a little, something has entered, and the noise is new."""
    pixels = np.array(image.crop((5, 3, 320, 240)), float)
    pixels[100:140, 200:240] = 255
    noise = np.random.default_rng(0).normal(0, 5, pixels.shape)
    return Image.fromarray((pixels + noise).clip(0, 255).astype(np.uint8))


def saved(folder, pictures, **options):
    images = []
    for name, picture in pictures.items():
        picture.save(folder / name, **options)
        images.append(ListedImage("", name, folder / name))
    return images


def names_in(groups):
    return sorted(sorted(image.name for image in own) for own in groups.members())


COPIES = {
    "resized": lambda image: image.resize((100, 130)),
    "re-encoded": lambda image: image,
    "mirrored": ImageOps.mirror,
    "upside down": ImageOps.flip,
    "brightened": lambda image: ImageEnhance.Brightness(image).enhance(1.4),
    "darkened": lambda image: image.point(lambda value: 255 * (value / 255) ** 2),
    "recoloured": lambda image: Image.merge("RGB", image.split()[::-1]),
    "grey": lambda image: image.convert("L"),
    "next frame": next_frame,
}


@pytest.mark.parametrize("kind", COPIES)
def test_each_kind_of_copy_is_found_and_nothing_else(kind, tmp_path):
    images = saved(tmp_path, {f"img{n:03d}.png": landscape(n) for n in range(8)})
    made = {f"other{n}.jpg": COPIES[kind](landscape(n)) for n in (2, 5)}
    images += saved(tmp_path, made, quality=30)
    expected = [["img002.png", "other2.jpg"], ["img005.png", "other5.jpg"]]
    assert names_in(find_groups(images)) == expected


def test_a_copy_of_twelve_bits_and_many_equal_copies_are_found(tmp_path):
    deep = Image.fromarray(np.array(landscape(0).convert("L")).astype(np.uint16) * 16)
    pictures = {"deep.png": deep, **{f"{n}.png": landscape(0) for n in range(12)}}
    [group] = find_groups(saved(tmp_path, pictures)).members()
    assert len(group) == 13


def test_dark_blank_and_broken_images_are_no_group(tmp_path):
    y, x = np.mgrid[-1:1:96j, -1:1:128j]
    kinds = {
        "black": 0 * x,
        "white": 0 * x + 255,
        "vignette": 60 - 25 * (x**2 + y**2),
        "letterbox": np.where(abs(y) < 0.6, 90, 0),
        "spot": np.where((x - 0.3) ** 2 + y**2 < 0.02, 200, 4),
        "lens": np.where(x**2 + y**2 < 0.8, 30, 0),
        "padded": np.where((x < 0.5) & (y < 0.4), 120, 0),
    }
    rng, pictures = np.random.default_rng(0), {}
    for name, pixels in kinds.items():
        for letter in "abc":
            noisy = (pixels + rng.normal(0, 2, pixels.shape)).clip(0, 255)
            pictures[f"{name}{letter}.png"] = Image.fromarray(noisy.astype(np.uint8))
    images = saved(tmp_path, pictures)
    for name in ("broken.png", "cut.png"):
        (tmp_path / name).write_bytes(b"no image")
        images.append(ListedImage("", name, tmp_path / name))
    assert names_in(find_groups(images)) == []


def test_the_result_is_cached_until_a_file_changes(tmp_path, monkeypatch):
    images = saved(tmp_path, {"a.png": landscape(0), "b.png": landscape(0), "c.png": landscape(1)})
    assert names_in(find_groups(images)) == [["a.png", "b.png"]]
    with monkeypatch.context() as patch:
        patch.delattr(copies, "read_thumbnail")
        assert names_in(find_groups(images)) == [["a.png", "b.png"]]
    landscape(1).save(tmp_path / "b.png")
    assert names_in(find_groups(images)) == [["b.png", "c.png"]]


@pytest.mark.parametrize(
    "form",
    [
        "photo{source}_jpg.rf.{part}abc{source}.jpg",
        "harbour{source}_frame_{part:04d}.png",
        "IMG_857{source}_MOV-{part}_jpg.rf.f00{source}{part}.jpg",
        "video{source}_{part}00.jpg",
        "Seq {source}/{part:06d}.jpg",
        "walk{source}/frame{part}.jpg",
        "TCGA-{source}A_tile_{part}_7.tif",
        "area{source}_x{part}024_y512.png",
        "P000{source}__1__{part}24___0.png",
        "IMG_07{source}_scaled_{part}.jpg",
        "s{source}_{part}_0.png",
    ],
)
def test_the_usual_names_give_their_source(form):
    names = [form.format(source=source, part=part) for source in range(5) for part in range(3)]
    sources = sources_by_name(names)
    assert None not in sources and len({*sources}) == 5
    assert all(len({*sources[start : start + 3]}) == 1 for start in range(0, 15, 3))


@pytest.mark.parametrize(
    "name",
    [
        lambda n: f"img{n:03d}.jpg",
        lambda n: f"frame_{n:06d}.png",
        lambda n: f"my_data_tile_{n}.png",
        lambda n: f"{'train' if n % 2 else 'val'}_frame_{n}.png",
        lambda n: f"scene_{n:03d}.jpg",
        lambda n: f"COCO_{'train' if n % 2 else 'val'}2014_{n:012d}.jpg",
        lambda n: f"{2007 + n % 6}_{37 * n + 9:06d}.jpg",
        lambda n: f"IMG_202301{n % 9:02d}_{100000 + 997 * n}.jpg",
        lambda n: f"{['cat', 'dog', 'cow', 'hen', 'fox'][n % 5]}_{n // 5}.jpg",
        lambda n: f"n0{n % 5}/n0{n % 5}_{n // 5}.jpg",
        lambda n: f"{n % 10}/{n // 10}.png",
        lambda n: f"{n}_jpg.rf.{n}f.jpg",
    ],
)
def test_plain_numbering_is_no_group(name):
    sizes = Counter(filter(None, sources_by_name([name(n) for n in range(60)])))
    assert max(sizes.values(), default=1) == 1


LISTED = [
    ListedImage(role, name, None)
    for role, name in [
        ("train", "001.jpg"),
        ("train", "Süd 2.png"),
        ("train", "c.jpg"),
        ("val", "001.jpg"),
        ("val", "d.jpg"),
    ]
]
TABLE = [("train/001.jpg", "7"), ("Süd 2.png", "7"), ("c.jpg", "8"), ("val/001.jpg", "8")]


@given(
    separator=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    top=st.sampled_from([[], [("name", "group")], [("My videos", ""), ("", ""), ("File", "Clip")]]),
    name=st.sampled_from(
        [
            str,
            str.upper,
            lambda text: f'"{text}"',
            lambda text: text.rpartition(".")[0],
            lambda text: f"C:\\data\\{text}".replace("/", "\\"),
        ]
    ),
    swapped=st.booleans(),
    seed=st.integers(0, 9),
)
def test_a_table_reads_the_same_however_it_is_saved(
    tmp_path_factory, separator, encoding, ending, top, name, swapped, seed
):
    rows = [(name(image), f"{group}.0" if image == "c.jpg" else group) for image, group in TABLE]
    rows += [("of_the_test_split.jpg", "7"), ("", "")]
    random.Random(seed).shuffle(rows)
    lines = [separator.join(row[::-1] if swapped else row) for row in [*top, *rows]]
    path = tmp_path_factory.mktemp("table") / "groups.csv"
    path.write_bytes(ending.join(lines).encode(encoding))
    assert find_groups(LISTED, path).numbers == [0, 0, 1, 1, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x.jpg,1", "names none of the images"),
        ("", "names none of the images"),
        ("c.jpg,1\nc.jpg,2", "lines 1 and 2, put train/c.jpg in two groups"),
        ("001.jpg,1\n001.jpg,2", "add their folders"),
        ("c.jpg,1,x\nd.jpg,2,y", "the heading `group`"),
        ("c.jpg\nd.jpg", "0 columns"),
        ("c.jpg,NA", "gives no image a group"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(text, message, tmp_path):
    (tmp_path / "groups.csv").write_text(text)
    with pytest.raises(UserError, match=message):
        find_groups(LISTED, tmp_path / "groups.csv")


def test_a_group_is_one_however_it_is_typed(tmp_path):
    (tmp_path / "groups.csv").write_text("c.jpg,Süd  1\nd.jpg, SU\u0308D \uff11.", "utf-8")
    assert find_groups(LISTED, tmp_path / "groups.csv").numbers == [0, 1, 2, 3, 2]


def test_a_pattern_and_none_replace_the_guess(capsys):
    assert find_groups(LISTED, r"\.(jpg)").numbers == [0, 1, 0, 0, 0]
    assert "no group to 1 of the 5 images" in capsys.readouterr().err
    assert find_groups(LISTED, "none").numbers == [0, 1, 2, 3, 4]
    for stated, message in [("(", "neither"), ("zzz", "finds nothing"), ("a.csv", "not a file")]:
        with pytest.raises(UserError, match=message):
            find_groups(LISTED, stated)


def test_a_set_whose_validation_images_are_brightened_copies_does_not_pass(tmp_path, capsys):
    generate_scenes(root := tmp_path / "data", train=6, val=4)
    assert check_data(root).endswith("belong together, by their names and content.\nNo faults.")
    for train, val in zip(find_images(root / "train"), find_images(root / "val"), strict=False):
        ImageEnhance.Brightness(Image.open(train)).enhance(1.2).save(val, quality=60)

    assert main(["check-data", str(root), "--show", str(tmp_path / "shown")]) == 0

    printed = capsys.readouterr()
    assert "8 of the 10 images lie in 4 groups" in printed.out and "No faults" not in printed.out
    assert "4 of the 4 validation images share a group with a training image" in printed.err
    assert len(list((tmp_path / "shown").glob("group*.jpg"))) == 4
    assert check_data(root, groups="none").endswith("No faults.")


def test_few_groups_are_a_warning(tmp_path, capsys):
    generate_scenes(tmp_path, train=2, val=20)
    file = tmp_path / "annotations/instances_val.json"
    content = json.loads(file.read_text())
    for at, image in enumerate(content["images"]):
        old, image["file_name"] = image["file_name"], f"video{at % 2}_frame{at}.jpg"
        shutil.move(tmp_path / "val" / old, tmp_path / "val" / image["file_name"])
    file.write_text(json.dumps(content))
    assert "1 warning" in check_data(tmp_path)
    assert "form only 2 groups" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("pattern", "shared"),
    [
        ("facades/*/*.jpg", 40),
        ("aquarium/*/images/*", 21),
        ("coco-mini/*2017/*.jpg", None),
        ("nuclei/images/*/*", None),
        ("leaves/images/*/*", None),
    ],
)
def test_real_sets_have_their_shared_shots_and_no_false_alarm(real_data, pattern, shared):
    paths = sorted(real_data.glob(pattern))
    roles = ["train" if "train" in str(path.relative_to(real_data)) else "val" for path in paths]
    groups = find_groups([ListedImage(r, p.name, p) for r, p in zip(roles, paths, strict=True)])
    assert len(paths) >= 300
    if shared is None:
        assert groups.members() == []
    else:
        assert shared <= len(groups.shared()) <= shared + 2  # by name, and any by content
