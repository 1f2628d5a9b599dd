"""A program written against a release keeps working. Never regenerate a release's JSON file."""

import json
import re
from pathlib import Path

import pytest

from locodet.backbones import Architecture
from tests.releases.interface import bundled_names, commands, public_names
from tests.support import ROOT

RELEASES = ["d545f58", "1573f36"]  # not found by a search, which would pass over a deleted file
# The manual gives these in a sentence below its table.
ALSO_IN_PRETRAIN = ["probe", "plot_losses", "plot_tsne", "RunError", "UserError"]


@pytest.fixture(params=RELEASES)
def released(request):
    return json.loads(Path(__file__).with_name(f"{request.param}.json").read_text())


def test_no_release_is_left_out():
    assert {file.stem for file in Path(__file__).parent.glob("*.json")} == set(RELEASES)


def test_every_name_keeps_its_arguments_and_new_ones_are_optional(released):
    def positional(arguments):
        return [item for item in arguments if item.startswith("positional")]

    now = public_names()
    for name, before in released["names"].items():
        assert set(before) <= set(now[name]), name
        assert positional(now[name])[: len(positional(before))] == positional(before), name
        assert all("=" in item for item in set(now[name]) - set(before)), name


def test_a_family_keeps_its_members_and_new_ones_are_optional():
    """``Architecture`` takes no arguments, so a release's file says only that it exists."""
    optional = {
        *("strides", "pad_multiple", "stages", "tunable", "encodes_alone", "fast_paths"),
        *("signature", "heads", "from_weights", "unproved_fields", "build_reference"),
        *("from_label", "build_untrained", "at_layer", "mmdet_options"),
    }
    assert optional <= set(dir(Architecture))
    assert Architecture.__abstractmethods__ == {"label", "channels", "build"}


def test_every_command_keeps_its_flags_and_new_ones_are_optional(released):
    def positional(flags):
        return [name for name in flags if not name.startswith("-")]

    now = commands()
    for command, flags in released["commands"].items():
        assert positional(now[command]) == positional(flags), command
        for name, before in flags.items():
            found = now[command][name]
            assert {**found, "choices": []} == {**before, "choices": []}, (command, name)
            if found["choices"]:
                assert before["choices"], (command, name)
                assert set(before["choices"]) <= set(found["choices"]), (command, name)
        assert not any(now[command][name]["required"] for name in now[command].keys() - flags)


def test_every_config_recipe_plan_script_and_registered_type_is_still_there(released):
    assert set(released["bundled"]) <= set(bundled_names())


def names_in_the_manual():
    """The first column of the API's table. A bare name is in the package named before it."""
    page = (ROOT / "docs/architecture.md").read_text()
    section = page.partition("\n## Python API\n")[2].partition("\n## ")[0]
    names = set()
    for cell in re.findall(r"(?m)^\| (`[^|]+) \|", section):
        package = ""
        for written in re.findall(r"`([\w.]+)`", cell):
            prefix, _, name = written.rpartition(".")
            package = prefix or package
            names.add(f"{package}.{name}")
    return names


def test_the_manual_lists_every_public_name_and_no_other():
    outside_the_table = {"locodet.__version__", *(f"pretrain.{name}" for name in ALSO_IN_PRETRAIN)}
    assert names_in_the_manual() | outside_the_table == set(public_names())
