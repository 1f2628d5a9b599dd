import hashlib
import os
import struct
import time
from itertools import chain
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps

from locodet.common.files import sha256_of
from locodet.data.images import files
from locodet.data.images.decoding import read_rgb
from locodet.data.images.files import find_images, fingerprint
from pretrain import Recipe, UserError
from pretrain.views import batch_keys


def test_images_are_found_among_stray_files(tmp_path):
    names = ["b.JPG", "cat/a.png", "notes.txt", "._b.JPG", ".cache/c.jpg"]
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "cat/loop").symlink_to(tmp_path)
    assert find_images(tmp_path) == [tmp_path / name for name in names[:2]]


@pytest.mark.parametrize("mode", ["L", "P", "RGBA", "CMYK", "I;16"])
def test_every_mode_gives_the_same_grey(tmp_path, mode):
    image = Image.new("RGB", (8, 8), (102,) * 3)
    image = Image.new(mode, (8, 8), 102 * 257) if mode == "I;16" else image.convert(mode)
    image.save(tmp_path / "a.tiff")
    assert np.array_equal(read_rgb(tmp_path / "a.tiff"), np.full((8, 8, 3), 102))


@pytest.mark.parametrize("suffix", ["jpg", "png", "tiff"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation_is_applied_as_pillow_does(tmp_path, orientation, suffix):
    exif, path = Image.Exif(), tmp_path / f"a.{suffix}"
    exif[274] = orientation
    pixels = np.random.default_rng(0).integers(256, size=(4, 8, 3), dtype=np.uint8)
    Image.fromarray(pixels).save(path, exif=exif)
    with Image.open(path) as stored:
        assert np.array_equal(read_rgb(path), ImageOps.exif_transpose(stored))
    assert read_rgb(path).size == ((4, 8) if orientation > 4 else (8, 4))


def test_a_mistyped_exif_tag_does_no_harm(tmp_path):
    # The camera's make, which should be text, is a fraction. The orientation is a quarter turn.
    tags = struct.pack("<H HHII HHII I II", 2, 271, 5, 1, 38, 274, 3, 1, 6, 0, 1, 2)
    Image.new("RGB", (8, 4)).save(tmp_path / "a.jpg", exif=b"Exif\0\0II*\0\x08\0\0\0" + tags)
    assert read_rgb(tmp_path / "a.jpg").size == (4, 8)


def test_a_broken_image_is_named(tmp_path):
    (tmp_path / "broken.jpg").write_text("<html>")
    with pytest.raises(UserError, match=r"broken\.jpg"):
        read_rgb(tmp_path / "broken.jpg")


@given(st.integers(12, 60), st.sampled_from([1, 2, 3, 6]), st.integers(0, 5), st.integers(0, 99))
def test_batches_do_not_depend_on_processes_or_resuming(count, processes, first_step, seed):
    recipe = Recipe(batch_size=6, epochs=3, seed=seed)
    whole, steps = list(batch_keys(count, recipe, 0, 0, 1)), count // 6
    assert len(whole) == 3 * steps
    assert len({index for batch in whole[:steps] for index, _ in batch}) == 6 * steps
    assert whole[:steps] != whole[steps : 2 * steps]
    shares = [batch_keys(count, recipe, first_step, rank, processes) for rank in range(processes)]
    assert [list(chain(*parts)) for parts in zip(*shares, strict=True)] == whole[first_step:]


def test_a_slow_file_system_is_asked_for_many_files_at_once(tmp_path, monkeypatch):
    (tmp_path / "a.jpg").write_bytes(b"123")
    paths, stat = [tmp_path / "a.jpg"] * 3200, Path.stat
    expected = hashlib.sha256("\n".join(["a.jpg 3"] * 3200).encode()).hexdigest()
    monkeypatch.setattr(Path, "stat", lambda path, **kw: time.sleep(0.003) or stat(path, **kw))
    started = time.monotonic()
    assert fingerprint(paths) == expected
    assert time.monotonic() - started < 3200 * 0.003 / 4


def test_contents_are_hashed_again_only_where_a_file_was_touched(tmp_path, monkeypatch):
    paths, read = [tmp_path / f"{number}.bmp" for number in range(3)], []
    for path in paths:
        path.write_text(path.name)
    monkeypatch.setattr(files, "_CLOCK_TICK", 0)
    monkeypatch.setattr(files, "sha256_of", lambda path: read.append(path) or sha256_of(path))
    first = files.hash_contents(paths)
    assert files.hash_contents(paths) == first != files.hash_contents(paths[::-1])
    assert len(read) == 3
    time.sleep(0.02)
    stat = paths[1].stat()
    paths[1].write_text("other")
    os.utime(paths[1], ns=(stat.st_atime_ns, stat.st_mtime_ns))  # as `cp -p` does
    assert files.hash_contents(paths) != first and read[3:] == [paths[1]]
