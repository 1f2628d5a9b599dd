"""Large files are read up to the stated limits, and past those refused by name."""

import struct
import warnings
import zlib
from types import SimpleNamespace

import psutil
import pytest
from PIL import Image

from locodet import UserError
from locodet.common import cache, limits
from locodet.common.processes.memory import usable_cores
from locodet.common.settings import parse_yaml, read_yaml
from locodet.data.images.decoding import read_header, read_rgb
from locodet.data.images.files import ImageList


def header_of(path, side):
    """A PNG file that states a size, and lacks the pixels."""
    Image.new("L", (1, 1)).save(path)
    content = bytearray(path.read_bytes())
    content[16:24] = struct.pack(">II", side, side)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    path.write_bytes(content)
    return path


def test_an_aerial_image_is_ordinary(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert read_header(header_of(tmp_path / "a.png", 20_000)).width == 20_000


@pytest.mark.filterwarnings("ignore::PIL.Image.DecompressionBombWarning")
@pytest.mark.parametrize("side", [32_000, 100_000])
def test_a_larger_one_is_refused_by_its_size_and_never_passed_over(tmp_path, side):
    path = header_of(tmp_path / "a.png", side)
    with pytest.raises(UserError, match=r"a\.png.* above the limit of 1,000 megapixels"):
        ImageList([path]).read(0)


def test_an_image_that_memory_cannot_hold_is_refused_before_it_is_decoded(tmp_path, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=10**9))
    with pytest.raises(UserError, match=r"a\.png needs 3\.2 GB of memory, and 1\.0 GB are free"):
        read_rgb(header_of(tmp_path / "a.png", 20_000))


@pytest.mark.parametrize("as_text", [False, True])
def test_aliases_that_multiply_and_repeated_keys_are_refused(tmp_path, as_text):
    lines = ["a0: &a0 [x, x]", *(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]" for n in range(1, 60))]
    for text in ("\n".join(lines), "a: &a [*a]"):
        with pytest.raises(UserError, match="aliases expand past the limit"):
            parse_yaml(text, tmp_path, as_text)
    assert parse_yaml("\n".join(lines[:2]), tmp_path, as_text)["a1"] == [["x", "x"]] * 2
    with pytest.raises(UserError, match="1 is set twice"):
        parse_yaml("names: {0: cat, 1: dog, 1: fox}", tmp_path, as_text)


def test_a_file_past_its_limit_is_not_read(tmp_path):
    with (tmp_path / "a.yaml").open("wb") as file:
        file.truncate(limits.MOST_BYTES["YAML"] + 2**20)
    with pytest.raises(UserError, match=r"17\.0 MiB, and the limit for YAML is 16 MiB"):
        read_yaml(tmp_path / "a.yaml")


def test_a_job_keeps_to_its_own_cores(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "1")
    assert usable_cores() == 1


def test_the_cache_stays_small_in_a_clusters_home_folder(tmp_path, monkeypatch):
    kinds = {"/": "xfs", str(tmp_path): "nfs4"}
    mounts = [SimpleNamespace(mountpoint=place, fstype=kind) for place, kind in kinds.items()]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: mounts)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("LOCO_CACHE_GB", raising=False)
    monkeypatch.delenv("LOCO_CACHE")
    assert cache.size_limit() == 2e9
    monkeypatch.setenv("LOCO_CACHE", str(tmp_path / "scratch"))
    assert cache.size_limit() == 20e9
