import os
import signal
import threading
import time
from collections import namedtuple
from pathlib import Path

import pytest
import torch
from torch import nn

from locodet import UserError
from locodet.backbones import store as module
from locodet.backbones.families import architecture_from_label
from locodet.backbones.store import FeatureStore, why_not_stored
from locodet.cli import main
from locodet.common import cache

IMAGES = torch.rand(4, 3, 16, 24, generator=torch.Generator().manual_seed(0))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("LOCO_CACHE", str(tmp_path))
    return tmp_path


def make_store(seed=0, settings="layer 1", warn=pytest.fail, scale=1):
    torch.manual_seed(seed)
    network = nn.Conv2d(3, 64, 3).requires_grad_(False)
    return FeatureStore(lambda x: [scale * network(x)], network, "a net", settings, warn), network


def stored_files(folder):
    return [path for path in folder.glob("features/*/[!.]*") if path.name != cache.LABEL_FILE]


def test_a_stored_feature_equals_a_fresh_one_in_any_batch():
    (first, network), (second, _) = make_store(), make_store()
    [fresh], [stored] = first(IMAGES), second(IMAGES.flip(0))
    assert torch.equal(fresh, stored.flip(0))
    torch.testing.assert_close(fresh, network(IMAGES))
    assert (first.counts(), second.counts()) == (
        {"read": 0, "computed": 4},
        {"read": 4, "computed": 0},
    )


def test_the_missing_features_can_be_computed_in_one_batch():
    (store, network), sizes = make_store(), []
    store(IMAGES[1:2])
    store.in_batches, store.hits = True, 1  # past the hit that is computed again
    network.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    [features] = store(IMAGES)
    assert sizes == [3] and torch.equal(features, make_store()[0](IMAGES)[0])
    torch.testing.assert_close(features, network(IMAGES))


def test_one_image_reaches_the_network_with_its_own_strides():
    (store, network), strides = make_store(), []
    network.register_forward_pre_hook(lambda _, inputs: strides.append(inputs[0].stride()))
    image = torch.rand(16, 24, 3).permute(2, 0, 1)[None]  # as a decoded photo is laid out
    store(image)
    assert strides == [image.stride()]


def one_pixel_changed(image):
    image = image.clone()
    image[0, 2, -1, -1] += 1 / 255
    return image


@pytest.mark.parametrize(
    "change",
    [
        one_pixel_changed,
        lambda image: image.flip(1),  # decoding
        lambda image: image.flip(3),
        lambda image: nn.functional.interpolate(image, scale_factor=2),
        lambda image: nn.functional.pad(image, (0, 8)),
        lambda image: image.view(1, 3, 24, 16),
    ],
)
def test_another_input_is_a_miss(change):
    store, _ = make_store()
    store(IMAGES[:1])
    store(change(IMAGES[:1]))
    assert store.counts() == {"read": 0, "computed": 2}


def test_other_weights_settings_versions_or_precision_are_a_miss(monkeypatch):
    store, network = make_store()
    store(IMAGES)
    others = [make_store(seed=1)[0], make_store(settings="layer 2")[0]]
    for other in others:
        other(IMAGES)
    with torch.autocast("cpu", torch.bfloat16):
        assert store(IMAGES)[0].dtype == torch.bfloat16
    with torch.no_grad():
        network.bias[0] += 1
    store(IMAGES)
    monkeypatch.setattr(module, "versions", lambda: {"timm": "newer"})
    others.append(make_store()[0])
    others[-1](IMAGES)
    assert [each.hits for each in (store, *others)] == [0] * 4


def test_a_wrong_feature_is_noticed_and_the_store_is_left(folder):
    make_store(scale=1.01)[0](IMAGES)
    warnings = []
    store, network = make_store(warn=warnings.append)
    torch.testing.assert_close(store(IMAGES)[0], network(IMAGES))
    assert warnings == ["a stored feature differs from a fresh one, after 0 had been used"]
    assert not stored_files(folder)


def test_damaged_files_are_computed_again(folder):
    [expected] = make_store()[0](IMAGES)
    empty, cut, flipped, _ = stored_files(folder)
    empty.write_bytes(b"")
    cut.write_bytes(cut.read_bytes()[:-100])
    flipped.write_bytes(flipped.read_bytes()[:500] + b"1234" + flipped.read_bytes()[504:])
    store, _ = make_store()
    assert torch.equal(store(IMAGES)[0], expected)
    assert store.counts() == {"read": 1, "computed": 3}


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_kill_inside_a_write_leaves_nothing_that_is_read(folder):
    def die_halfway(path, content):
        with path.open("wb") as file:
            file.write(content[: len(content) // 2])
        os.kill(os.getpid(), signal.SIGKILL)

    if not (child := os.fork()):
        try:
            torch.set_num_threads(1)
            Path.write_bytes = die_halfway
            make_store()[0](IMAGES)
        finally:
            os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
    assert len(list(folder.glob("features/*/.*.tmp"))) == 1
    store, network = make_store()
    torch.testing.assert_close(store(IMAGES)[0], network(IMAGES))
    assert store.hits == 0


def test_two_writers_and_a_clearing_get_right_features():
    images, stores, found = torch.rand(60, 3, 16, 24), [make_store()[0] for _ in range(2)], []
    writers = [threading.Thread(target=lambda s=s: found.append(s(images)[0])) for s in stores]
    for writer in writers:
        writer.start()
    cache.describe_cache(clear=True)
    for writer in writers:
        writer.join()
    expected = make_store()[1](images)
    torch.testing.assert_close(found, [expected, expected])


def test_a_full_disk_only_costs_time(folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("shutil.disk_usage", lambda _: namedtuple("Usage", "free")(1e9))
        make_store()[0](IMAGES)
    write = Path.write_bytes
    monkeypatch.setattr(Path, "write_bytes", lambda _, content: write(Path("/dev/full"), content))
    store, network = make_store()
    torch.testing.assert_close(store(IMAGES)[0], network(IMAGES))
    assert not stored_files(folder)


def age_the_features(folder, seconds):
    for network in folder.glob("features/*"):
        then = network.stat().st_mtime - seconds
        os.utime(network, (then, then))


def test_two_runs_that_do_not_both_fit_keep_their_features(folder, monkeypatch):
    monkeypatch.setenv("LOCO_CACHE_GB", "0.0005")  # six images' features
    first, second = make_store(0)[0], make_store(1)[0]
    for _ in range(3):
        age_the_features(folder, 20)
        first(IMAGES)
        second(IMAGES)
    assert (first.hits, second.hits) == (8, 4)


def test_an_entry_drops_features_only_once_they_are_out_of_use(folder, monkeypatch):
    monkeypatch.setenv("LOCO_CACHE_GB", "0.00035")  # four images' features
    make_store()[0](IMAGES)
    entry = cache.Entry("annotations")
    entry.write("header", bytes(100_000))
    assert (len(stored_files(folder)), entry.read()) == (4, None)
    age_the_features(folder, 60)
    entry.write("header", bytes(100_000))
    assert (len(stored_files(folder)), entry.read()) == (0, ("header", bytes(100_000)))


def test_a_run_gets_the_room_of_one_that_has_ended(folder, monkeypatch):
    monkeypatch.setenv("LOCO_CACHE_GB", "0.00035")  # four images' features
    monkeypatch.setattr(cache, "IN_USE_SECONDS", 1.0)
    ended, going_on = make_store(0)[0], make_store(1)[0]
    ended(IMAGES)
    going_on(IMAGES)
    assert going_on.storing_seconds == 0
    time.sleep(1.1)
    going_on(IMAGES)
    going_on(IMAGES)
    assert going_on.counts() == {"read": 4, "computed": 8}


def test_the_limit_drops_the_least_recently_used_and_the_command_clears(
    folder, monkeypatch, capsys
):
    (own := folder / "features/notes.txt").parent.mkdir()
    own.write_text("the user's")
    monkeypatch.setenv("LOCO_CACHE_GB", "0.0007")  # two networks' features of four images
    stores = [make_store(seed)[0] for seed in (0, 1, 0, 2, 0, 1)]
    for store in stores:
        store(IMAGES)
        age_the_features(folder, 60)
    assert [store.hits for store in stores] == [0, 0, 4, 0, 4, 0]
    make_store(3)[0](torch.rand(20, 3, 16, 24))
    assert 0.6e6 < sum(path.stat().st_size for path in stored_files(folder)) < 0.7e6
    assert main(["cache"]) == 0
    assert "8 images  a net" in capsys.readouterr().out
    assert main(["cache", "--clear"]) == 0
    assert list(own.parent.iterdir()) == [own]
    monkeypatch.setenv("LOCO_CACHE_GB", "lots")
    with pytest.raises(UserError, match="LOCO_CACHE_GB"):
        cache.size_limit()


def test_it_steps_aside_where_it_would_not_pay():
    resnet, cpu = architecture_from_label("resnet50"), torch.device("cpu")
    assert why_not_stored(resnet, cpu, 1e8) is None
    assert "120.0 GB" in why_not_stored(resnet, cpu, 1e9)
    assert "a GPU" in why_not_stored(resnet, torch.device("cuda"), 1e8)
