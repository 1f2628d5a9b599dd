"""A program written against a release keeps working. Never regenerate a release's JSON file."""

import json
from pathlib import Path

import pytest

from tests.releases.interface import bundled_names, commands, public_names
from tests.support import ROOT


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*.json")), ids=lambda file: file.stem)
def released(request):
    return json.loads(request.param.read_text())


def test_every_name_keeps_its_arguments_and_new_ones_are_optional(released):
    def positional(arguments):
        return [item for item in arguments if item.startswith("positional")]

    now = public_names()
    for name, before in released["names"].items():
        assert set(before) <= set(now[name]), name
        assert positional(now[name])[: len(positional(before))] == positional(before), name
        assert all("=" in item for item in set(now[name]) - set(before)), name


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


def test_the_manual_lists_every_public_name():
    manual = (ROOT / "docs/architecture.md").read_text()
    for name in public_names().keys() - {"locodet.__version__"}:
        assert f"{name.rpartition('.')[2]}`" in manual, name
