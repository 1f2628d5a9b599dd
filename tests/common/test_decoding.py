import struct
import zlib

import cv2
import numpy as np
import pytest
from PIL import Image

from locodet import UserError
from locodet.data.images.decoding import read_header, read_rgb, read_values
from locodet.data.images.pixel_range import choose_range, range_for_training

PIXELS = np.random.default_rng(0).integers(256, size=(4, 8, 3), dtype=np.uint8)
PIXELS[0, 0] = [0, 255, 255]


def write(path, values):
    # By default, OpenCV 4.11 compresses a TIFF of float colours with loss.
    exact = [cv2.IMWRITE_TIFF_COMPRESSION, 1] if path.suffix == ".tiff" else []
    assert cv2.imwrite(str(path), values[..., ::-1] if values.ndim == 3 else values, exact)
    return path


def exif_of(orientation):
    exif = Image.Exif()
    exif[274] = orientation
    return exif


@pytest.mark.parametrize("colour", [True, False])
@pytest.mark.parametrize(
    ("suffix", "store", "expected"),
    [
        ("png", lambda v: v.astype(np.uint16) * 16, (0, 4095)),
        ("tiff", lambda v: v.astype(np.uint16) * 4, (0, 1023)),
        ("png", lambda v: v.astype(np.uint16), (0, 255)),
        ("png", lambda v: v.astype(np.uint16) * 257, None),
        ("tiff", lambda v: v.astype(np.float32) / 255, (0, 1)),
        ("tiff", lambda v: v.astype(np.float32) * 4 - 20, (-20, 1000)),
        ("tiff", lambda v: v.astype(np.int16) - 100, (-100, 155)),
    ],
)
def test_any_depth_gives_the_8_bit_image(tmp_path, suffix, store, expected, colour):
    pixels = PIXELS if colour else PIXELS.reshape(4, 24)
    path = write(tmp_path / f"a.{suffix}", store(pixels))
    pixel_range = choose_range([path])
    assert pixel_range == expected
    found = np.asarray(read_rgb(path, pixel_range))
    assert np.array_equal(found if colour else found[..., 1], pixels)
    assert read_header(path) == (pixels.shape[1], 4, True)


def test_one_range_serves_the_whole_set_and_spares_8_bit_images(tmp_path, capsys):
    grey = PIXELS.reshape(4, 24)
    paths = [write(tmp_path / f"{n}.png", grey.astype(np.uint16) * n) for n in (8, 16)]
    paths.append(write(tmp_path / "shallow.png", grey))
    pixel_range = range_for_training(paths)
    assert "0 to 4095 is read as black to white" in capsys.readouterr().err
    assert [np.asarray(read_rgb(path, pixel_range)).max() for path in paths] == [127, 255, 255]
    assert range_for_training(paths[2:]) is None
    assert capsys.readouterr().err == ""


def test_a_range_that_does_not_suit_the_images_is_a_warning(tmp_path, capsys):
    values = np.tile(PIXELS[..., 0].astype(np.uint16), (10, 10))
    values[0, 0] = 65535  # a hot pixel
    paths = [write(tmp_path / "a.png", values)]
    range_for_training(paths)
    assert "nearly black" in capsys.readouterr().err
    assert range_for_training(paths, [0, 100.0]) == (0, 100)
    assert "values outside" in capsys.readouterr().err
    range_for_training([write(tmp_path / "offset.png", PIXELS.astype(np.uint16) + 32768)])
    assert "flat" in capsys.readouterr().err
    with pytest.raises(UserError, match="two rising numbers"):
        choose_range(paths, [5, 5])


@pytest.mark.parametrize("suffix", ["jpg", "png", "tiff", "webp"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_the_header_tells_the_size_that_is_decoded(tmp_path, suffix, orientation):
    Image.fromarray(PIXELS).save(path := tmp_path / f"a.{suffix}", exif=exif_of(orientation))
    assert read_header(path)[:2] == read_rgb(path).size == ((4, 8) if orientation > 4 else (8, 4))
    assert np.array_equal(read_values(path), read_rgb(path))


@pytest.mark.parametrize("factor", [np.uint8(1), np.uint16(257)])
def test_a_pngs_rotation_may_follow_its_pixels(tmp_path, factor):
    data = write(tmp_path / "a.png", PIXELS * factor).read_bytes()
    chunk = b"eXIf" + exif_of(6).tobytes()[6:]
    chunk = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    (tmp_path / "a.png").write_bytes(data[:-12] + chunk + data[-12:])
    assert read_header(tmp_path / "a.png")[:2] == (4, 8)
    assert np.array_equal(read_rgb(tmp_path / "a.png"), np.rot90(PIXELS, -1))
