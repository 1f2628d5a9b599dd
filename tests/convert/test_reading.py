"""File formats, damaged files and hostile ones."""

import gzip
import io
import pickle
import struct
import tarfile
import zipfile

import numpy as np
import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st

from locodet import UserError
from locodet.backbones.resnet import ResNet
from locodet.convert import convert
from locodet.convert.checkpoints.containers import read_contents
from tests.convert.support import assert_holds, small
from tests.support import Trap

WEIGHTS = small(0)


def saved(content, **options):
    buffer = io.BytesIO()
    torch.save(content, buffer, **options)
    return buffer.getvalue()


def in_tar(content):
    """PyTorch's first format, which it still reads but no longer writes."""
    tensors = []

    class Pickler(pickle.Pickler):
        def persistent_id(self, item):
            if isinstance(item, torch.Tensor):
                tensors.append(item)
                return str(2 * len(tensors) - 1)

    Pickler(main := io.BytesIO(), 2).dump(content)
    storages, views = ([pickle.dumps(len(tensors), 2)] for _ in range(2))
    for index, t in enumerate(tensors):
        kind = torch.FloatStorage if t.is_floating_point() else torch.LongStorage
        storages += [pickle.dumps((2 * index, "cpu", kind), 2), struct.pack("<q", t.numel())]
        storages.append(t.numpy().tobytes())
        views.append(pickle.dumps((2 * index + 1, 2 * index, None), 2))
        views.append(struct.pack(f"<{2 * t.ndim + 2}q", t.ndim, *t.shape, *t.stride(), 0))
    parts = {
        "storages": b"".join([*storages, pickle.dumps([], 2)]),
        "tensors": b"".join(views),
        "pickle": main.getvalue(),
    }
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        for name, data in parts.items():
            info = tarfile.TarInfo(name)
            info.size = len(data)
            archive.addfile(info, io.BytesIO(data))
    return buffer.getvalue()


def as_arrays(content):
    return pickle.dumps({k: v.numpy() if torch.is_tensor(v) else v for k, v in content.items()})


WRITERS = {
    "zip": saved,
    "legacy": lambda content: saved(content, _use_new_zipfile_serialization=False),
    "tar": in_tar,
    "pickle": as_arrays,
    "safetensors": safetensors.torch.save,
}
FILES = {name: write(WEIGHTS) for name, write in WRITERS.items()}


@pytest.mark.filterwarnings("ignore:TypedStorage")
def test_torch_accepts_the_tar_files_of_these_tests(tmp_path):
    (tmp_path / "a.pth").write_bytes(FILES["tar"])
    torch.testing.assert_close(torch.load(tmp_path / "a.pth", weights_only=False), WEIGHTS)


@pytest.mark.parametrize("name", ["zip", "legacy", "tar", "pickle"])
def test_a_checkpoint_converts_and_its_code_does_not_run(tmp_path, name):
    content = WRITERS[name]({**WEIGHTS, "trap": Trap(tmp_path / "ran")})
    (tmp_path / "a.pth").write_bytes(content)
    convert(tmp_path / "a.pth", tmp_path / "b.pth")
    assert_holds(tmp_path / "b.pth", WEIGHTS)
    assert not (tmp_path / "ran").exists()


def test_nothing_that_a_pickle_names_is_imported(tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "a.pkl").write_bytes(b"cplanted\nthing\n)R)R.")
    assert read_contents(tmp_path / "a.pkl").pickled == {"planted.thing"}
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("options", [{}, {"_use_new_zipfile_serialization": False}])
@pytest.mark.parametrize("protocol", [2, 4])
def test_views_parameters_arrays_and_loops_read_as_torch_wrote_them(tmp_path, options, protocol):
    base = torch.arange(120.0).view(2, 3, 4, 5)
    tagged = base.clone()
    tagged.note = "an attribute"
    tensors = {
        "slice": base[1, 1:, ::2],
        "turned": base.permute(3, 0, 2, 1),
        "channels_last": base.contiguous(memory_format=torch.channels_last),
        "parameter": torch.nn.Parameter(base[0]),
        "tagged": tagged,
        "empty": torch.zeros(0, 3),
        "flags": base > 7,
    }
    array = np.asfortranarray(base.numpy()).astype(">f8")
    content = {**tensors, "array": array, "others": [{1, 2}, np.float32(1), np.array(["a"]), b"x"]}
    content["itself"] = content
    (tmp_path / "a.pth").write_bytes(saved(content, pickle_protocol=protocol, **options))
    expected = {**tensors, "array": base.double()}
    torch.testing.assert_close(read_contents(tmp_path / "a.pth").tensors, expected, rtol=0, atol=0)


@pytest.mark.parametrize("name", ["zip", "legacy"])
def test_a_whole_pickled_model(tmp_path, name):
    network = ResNet(18, width=4).build_encoder()
    network.load_state_dict(WEIGHTS)
    (tmp_path / "a.pth").write_bytes(WRITERS[name](torch.nn.DataParallel(network)))
    convert(tmp_path / "a.pth", tmp_path / "b.pth")
    assert_holds(tmp_path / "b.pth", WEIGHTS)


@pytest.mark.parametrize("name", FILES)
@given(share=st.floats(0, 0.999) | st.integers(0, 999).map(lambda n: n / 1000))
def test_any_truncation_gives_the_right_weights_or_an_error(tmp_path_factory, name, share):
    folder = tmp_path_factory.getbasetemp()
    (folder / "cut.pth").write_bytes(FILES[name][: int(share * len(FILES[name]))])
    try:
        convert(folder / "cut.pth", folder / "uncut.pth", overwrite=True)
    except UserError as error:
        assert any(cause in str(error) for cause in ("truncated", "empty", "not a whole"))
    else:  # a tar file ends in padding
        assert name == "tar"
        assert_holds(folder / "uncut.pth", WEIGHTS)


def test_checksums_are_checked_where_there_are_any(tmp_path):
    damaged = bytearray(FILES["zip"])
    damaged[damaged.index(WEIGHTS["conv1.weight"].numpy().tobytes())] ^= 1
    (tmp_path / "a.pth").write_bytes(damaged)
    with pytest.raises(UserError, match="damaged"):
        convert(tmp_path / "a.pth", tmp_path / "b.pth")

    torch.serialization.set_crc32_options(False)
    try:
        torch.save(WEIGHTS, tmp_path / "a.pth")
    finally:
        torch.serialization.set_crc32_options(True)
    convert(tmp_path / "a.pth", tmp_path / "b.pth")
    assert_holds(tmp_path / "b.pth", WEIGHTS)


def zipped(name):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(name, FILES["zip"])
    return buffer.getvalue()


def without(part):
    return {key: value for key, value in WEIGHTS.items() if part not in key}


BAD = {
    "empty": b"",
    "Git LFS": b"version https://git-lfs.github.com/spec/v1\n",
    "web page": b"\xef\xbb\xbf\n<!DOCTYPE html><html>",
    "gzip": gzip.compress(FILES["zip"]),
    "zip archive": zipped("release/a.pth"),
    "TorchScript": zipped("model/constants.pkl"),
    "official BYOL": b"cdill._dill\n_load_type\n)R.",
    "Caffe2": as_arrays({"res2_0_branch2a_w": torch.ones(1)}),
    "Its keys are: epoch": {"epoch": 3},
    r"missing: bn1\.running_var": without("bn1.running_var"),
    r"\(2, 2, 2, 0\) blocks": without("layer4"),
    r"\(2, 1, 2, 2\) blocks": without("layer2.1"),
    r"unexpected: conv1\.bias": {**WEIGHTS, "conv1.bias": torch.ones(4)},
    "1 channels, not 3": {**WEIGHTS, "conv1.weight": torch.ones(4, 1, 7, 7)},
    r"another shape: conv1\.weight": {**WEIGHTS, "conv1.weight": torch.ones(4, 3, 5, 5)},
    r"NaN or infinity: bn1\.bias": {**WEIGHTS, "bn1.bias": torch.full((4,), torch.nan)},
    r"infinity: bn1\.weight": {**WEIGHTS, "bn1.weight": torch.full((4,), 1e99, dtype=float)},
    "negative variance": {**WEIGHTS, "bn1.running_var": -torch.ones(4)},
    "not in floating point": {**WEIGHTS, "bn1.bias": torch.ones(4, dtype=torch.int8)},
    "both named": {**WEIGHTS, "module.bn1.bias": torch.ones(4)},
    "Upgrade": {"format": "loco-pretraining-checkpoint", "format_version": 9},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_gets_its_cause_and_no_file(tmp_path, message):
    source, content = tmp_path / "a.pth", BAD[message]
    source.write_bytes(content if isinstance(content, bytes) else saved(content))
    with pytest.raises(UserError, match=message):
        convert(source, tmp_path / "b.pth")
    assert list(tmp_path.iterdir()) == [source]
