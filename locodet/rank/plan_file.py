"""The plan that ``loco rank`` saves, so that its user can edit it."""

import itertools
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from locodet.common.backbone_request import is_remote, random_label
from locodet.common.errors import UserError
from locodet.common.files import StrPath, write_atomically
from locodet.common.json_files import digest
from locodet.common.progress import say
from locodet.sweep.plan import BackboneEntry

PLAN = "plan.yaml"

_HEADER = """\
# Written by `loco rank`. After editing it, run `loco rank --plan` with this file.
# It is a plan of `loco sweep`, and docs/sweeps.md lists its keys.
"""


def backbone_entries(sources: Sequence[StrPath]) -> list[Any]:
    """The plan's backbones. Files get absolute paths, and sources that share a name get others."""
    texts = [_as_text(source) for source in sources]
    if repeated := [text for text, count in Counter(texts).items() if count > 1]:
        raise UserError(f"{repeated[0]} is given twice.")
    folders = [BackboneEntry(source=text).folder for text in texts]
    uses = Counter(folder.casefold() for folder in folders)
    entries: list[Any] = []
    for text, folder in zip(texts, folders, strict=True):
        if uses[folder.casefold()] > 1:
            entries.append({"source": text, "name": f"{folder[:50]}-{digest(text)[:6]}"})
        else:
            entries.append(text)
    return entries


def _as_text(source: StrPath) -> str:
    if is_remote(source) or random_label(source) is not None:
        return str(source)
    return str(Path(source).expanduser().absolute())


def save_plan(plan: dict[str, Any], folder: Path) -> Path:
    """Write the plan into ``folder``. An earlier one may hold edits, so it is renamed."""
    path = folder / PLAN
    content = (_HEADER + yaml.safe_dump(plan, sort_keys=False, allow_unicode=True)).encode()
    if path.exists() and path.read_bytes() != content:
        names = (folder / f"plan.{number}.yaml" for number in itertools.count(1))
        kept = path.rename(next(name for name in names if not name.exists()))
        say(f"The folder had another plan, which is now {kept}. To run that one, pass --plan.")
    write_atomically(path, content)
    return path
