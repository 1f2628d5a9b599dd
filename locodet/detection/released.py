"""The bundled protocols as they were released, in ``protocols.json``.

In a checkout users edit the configs themselves, and a run compared with its own config would never
depart from it. Each entry names an earlier one as its ``base``, and lists the settings to ``set``
and to ``unset`` there. Entries are only ever added.
"""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from locodet.common.errors import UserError, first_few
from locodet.common.json_files import read_json, write_json

Settings = dict[str, Any]  # by dotted name

RELEASED = Path(__file__).with_name("protocols.json")


@cache
def released_protocols() -> dict[str, Settings]:
    return expand(read_json(RELEASED))


def expand(entries: Mapping[str, Any]) -> dict[str, Settings]:
    """All the settings of each protocol, from the file's entries."""
    protocols: dict[str, Settings] = {}
    for name, entry in entries.items():
        base = protocols[entry["base"]] if entry["base"] else {}
        kept = {key: value for key, value in base.items() if key not in entry["unset"]}
        protocols[name] = {**kept, **entry["set"]}
    return protocols


def add_protocols(protocols: Mapping[str, Settings], path: Path = RELEASED) -> None:
    """Append the protocols that the file lacks. One that it has must be unchanged."""
    entries = read_json(path)
    for name, settings in protocols.items():
        earlier = expand(entries)
        if name not in earlier:
            choices = [_entry(settings, base, values) for base, values in earlier.items()]
            entries[name] = min([*choices, _entry(settings, None, {})], key=_size)
        elif settings != earlier[name]:
            change = _entry(settings, name, earlier[name])
            raise UserError(
                f"{name} is released, so it cannot change: "
                f"{first_few([*change['set'], *change['unset']])}. Use a new name."
            )
    write_json(path, entries, indent=1)
    released_protocols.cache_clear()


def _entry(settings: Settings, base: str | None, of_base: Settings) -> dict[str, Any]:
    # By their text, since 1 equals 1.0 and True, but would hash differently.
    changed = {
        key: value
        for key, value in settings.items()
        if key not in of_base or repr(value) != repr(of_base[key])
    }
    return {"base": base, "set": changed, "unset": [key for key in of_base if key not in settings]}


def _size(entry: dict[str, Any]) -> int:
    return len(entry["set"]) + len(entry["unset"])
