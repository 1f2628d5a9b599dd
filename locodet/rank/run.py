"""``loco rank``."""

import shlex
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import yaml

from locodet.common.backbone_request import Layer, as_source_text, layer_text, parse_layer
from locodet.common.errors import UserError
from locodet.common.files import StrPath, write_atomically
from locodet.common.json_files import digest, json_text
from locodet.common.ownership import require_replaceable, set_aside
from locodet.common.plain_data import as_plain
from locodet.common.processes.devices import gpu_count
from locodet.common.progress import say
from locodet.data.groups.stated import is_table
from locodet.data.importing.importer import import_data
from locodet.data.importing.recognise import recognise_format
from locodet.data.layout import list_splits
from locodet.data.reading import Reading
from locodet.rank.contests import Contests
from locodet.results.comparison.ranking_text import describe_rankings
from locodet.results.records.result import RANKING_FIGURES
from locodet.results.report.page import render_report
from locodet.runs.contract import Choice
from locodet.runs.request import each_evaluation
from locodet.sweep.check import CellGroup, expand_plan
from locodet.sweep.folder import (
    RANKING_TABLE,
    REPORT,
    only_ranking,
    require_free_summaries,
    write_summaries,
)
from locodet.sweep.plan import BackboneEntry, Plan, ProtocolEntry, parse_plan, read_plan
from locodet.sweep.sweep import carry_out

_FORMAT = {"format": "loco-ranking", "format_version": 1}
_PLAN, _DATA = "plan.yaml", "data"
# Options that do not depend on the protocol. Any other is a setting of one protocol.
_GENERAL_OPTIONS = ("reading", "max_detections", "steps", "image_size", "train_images")
_HEADER = """\
# Written by `loco rank`. After editing it, run `loco rank --plan` with this file.
# It is a plan of `loco sweep`, and docs/sweeps.md lists its keys.
"""


def rank_backbones(
    sources: Sequence[StrPath],
    data_root: StrPath,
    out: StrPath | None = None,
    *,
    seeds: Sequence[int] | None = None,
    protocol: str | None = None,
    processes: int | None = None,
    options: Mapping[str, Any] | None = None,
    layer: Layer | None = None,
    groups: StrPath | None = None,
    finetune: bool = False,
    dry_run: bool = False,
) -> list[dict[str, Any]]:
    """Evaluate each of the frozen ``sources`` on a data set, and rank them as ``rank_plan`` does.

    Labels of another format are imported into ``out``. The task comes from the data and the
    ``protocol`` from the device, unless it is given. ``seeds`` default to 0, 1 and 2.
    ``processes``, ``options``, ``layer`` and ``groups`` are as in a plan, which is saved in
    ``out``. With ``finetune``, the backbones are tuned. Called again, this continues where it
    stopped.
    """
    _require_rivals(1 if isinstance(sources, str | Path) else len(sources))
    root = Path(data_root).expanduser().absolute()
    if not root.exists():
        raise UserError(f"The data folder {root} does not exist.")
    name = (root if root.is_dir() else root.parent).resolve().name
    folder = Path(out or Path("runs", "rank", name)).expanduser()
    backbones = backbone_entries(sources)
    if _needs_import(root, protocol, options or {}):
        with only_ranking(folder):
            root = _imported(root, folder.absolute() / _DATA / name, options or {}, groups)
        if groups is not None and is_table(str(groups)):  # the import has kept it, by its names
            groups = None
    if protocol is None:
        protocol = choose_protocol(root, options or {}, gpu_count(), folder, finetune)
    elif finetune and not protocol.endswith("_finetune"):
        raise UserError(f"--finetune picks its own protocol, so leave out --protocol {protocol}.")
    values: dict[str, object] = {
        "format_version": 1,
        "backbones": backbones,
        "protocols": [{"config": protocol}],
        "data_root": str(root),
        "seeds": [0, 1, 2] if seeds is None else list(seeds),
        "processes": 1 if processes is None else processes,
        "options": dict(options or {}),
        "out": str(folder.absolute()),
    }
    if (layers := parse_layer(layer)) is not None:
        values["layer"] = layer_text(layers) if isinstance(layers, list) else layers
    if groups is not None:
        text = str(groups)
        values["groups"] = str(Path(text).expanduser().absolute()) if is_table(text) else text
    try:
        content = (_HEADER + yaml.safe_dump(values, sort_keys=False, allow_unicode=True)).encode()
    except yaml.YAMLError as error:
        raise UserError(f"A plan holds only plain numbers, text and lists: {error}.") from error
    plan = parse_plan(content, folder / _PLAN, folder)
    expanded = expand_plan(plan)  # first: a misspelt protocol must not replace a good plan
    with only_ranking(folder):
        _save_plan(content, folder / _PLAN)
        return _rank(plan, expanded, dry_run)


def rank_plan(
    plan: StrPath, *, out: StrPath | None = None, dry_run: bool = False
) -> list[dict[str, Any]]:
    """Run a sweep's plan, and return a ranking of its backbones for each of its protocols.

    The sweep's folder also gets ``ranking.json``, ``ranking.md`` and ``report.html``. A ``dry_run``
    only says what would be done, and returns no ranking.
    """
    chosen = read_plan(plan, out)
    _require_rivals(len(chosen.backbones))
    with nullcontext() if dry_run else only_ranking(Path(str(chosen.out))):
        return _rank(chosen, expand_plan(chosen), dry_run)


def _needs_import(root: Path, protocol: str | None, options: Mapping[str, Any]) -> bool:
    """Whether no evaluation reads the labels as they are."""
    if root.is_file():
        return True
    if (root / "gtFine").is_dir() or (list_splits(root, "train") and list_splits(root, "val")):
        return False
    for evaluation in each_evaluation():
        with suppress(UserError):  # it has found no labels
            if evaluation.choose_protocol(root, Reading.of_settings(options), gpus=0):
                return False
    if protocol is None and not any("_dataloader" in str(key) for key in options):
        return True
    return recognise_format(root) not in (None, "coco")  # the user may have named COCO files


def _imported(source: Path, out: Path, options: Mapping[str, Any], groups: StrPath | None) -> Path:
    """Import the source, at every start, so that the runs follow any change to its labels."""
    encoding = Reading.of_settings(options).encoding
    try:
        return import_data(source, out, encoding=encoding, groups=groups, overwrite=True)
    except UserError as error:
        raise UserError(
            f"{source} is in no layout that can be ranked as it is, and importing it failed. "
            f"{error}\nThose options are for `loco import-data {shlex.quote(str(source))} --out "
            "DIR`. Then rank with --data-root DIR."
        ) from error


def choose_protocol(
    root: Path, options: Mapping[str, Any], gpus: int, folder: Path, finetune: bool = False
) -> str:
    """Take the protocol of the first evaluation that the labels suit, and say why."""
    for evaluation in each_evaluation():
        if choice := evaluation.choose_protocol(root, Reading.of_settings(options), gpus):
            protocol, reason = choice.protocol, choice.reason
            if finetune and choice.tuned is None:
                raise UserError(
                    f"--finetune is for boxes and masks, and the task is {choice.task}."
                )
            if finetune and choice.tuned:
                protocol = choice.tuned
            elif kept := _earlier_protocol(choice, options, folder):
                protocol, reason = kept
                reason += f". A new ranking is better made with --protocol {choice.protocol}"
            say(f"Task: {choice.task}.\nProtocol: {protocol}, because {reason}.")
            return protocol
    raise UserError(f"No protocol suits the labels in {root}. Name one with --protocol.")


def _earlier_protocol(
    choice: Choice, options: Mapping[str, Any], folder: Path
) -> tuple[str, str] | None:
    """The protocol that a release picked, and why, if the folder or the options are for it."""

    def has_runs(protocol: str) -> bool:
        return any((folder / ProtocolEntry(config=protocol).folder).glob("*/*seed*"))

    if not choice.earlier or has_runs(choice.protocol):
        return None
    for protocol in choice.earlier:
        if has_runs(protocol):
            return protocol, f"{folder} holds a ranking that was begun with it"
    for key in options:
        if str(key).partition(".")[0] not in _GENERAL_OPTIONS:
            return choice.earlier[0], f"the option {key} is taken to be one of its settings"
    return None


def _rank(plan: Plan, expanded: list[CellGroup], dry_run: bool) -> list[dict[str, Any]]:
    folder, contests = Path(str(plan.out)), Contests(plan, expanded)
    require_free_summaries(folder, [RANKING_FIGURES, RANKING_TABLE, REPORT])
    result = carry_out(plan, expanded, None, dry_run, contests.admit, contests.show_provisional)
    if dry_run:
        say(result.text.rstrip())
        return []
    ranked = contests.rank(result.runs)
    rankings = [ranking for ranking, _ in ranked]
    firsts = [min(own[0].runs, key=lambda run: run.seeds).folder for _, own in ranked]
    winners = [first.absolute().relative_to(folder.absolute()).as_posix() for first in firsts]
    figures = json_text({**_FORMAT, "rankings": as_plain(rankings), "winners": winners}, indent=2)
    write_summaries(folder, {RANKING_FIGURES: figures, RANKING_TABLE: describe_rankings(rankings)})
    # Without a baseline: a second set of intervals would not allow for the number of comparisons.
    summaries = [summary for _, own in ranked for summary in own]
    roots = {entry.data_root for entry in plan.protocols}
    root = roots.pop() if len(roots) == 1 else None
    page = render_report(summaries, result.remarks, rankings=ranked, data_root=root)
    write_summaries(folder, {REPORT: page})
    say(f"Report: {folder / REPORT}")
    return as_plain(rankings)


def _require_rivals(backbones: int) -> None:
    if backbones < 2:
        raise UserError("A ranking needs two backbones or more. `random` is an untrained one.")


def backbone_entries(sources: Sequence[StrPath]) -> list[Any]:
    """The plan's backbones. Files get absolute paths, and sources that share a name get others."""
    texts = [as_source_text(source) for source in sources]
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


def _save_plan(content: bytes, path: Path) -> None:
    """Write the plan, for its user to edit. An earlier one may hold edits, so it is renamed."""
    require_replaceable(path, r"Written by `loco rank`|(?m:^\W*backbones:)")
    if path.exists() and path.read_bytes() != content:
        kept = set_aside(path)
        say(f"The folder had another plan, which is now {kept}. To run that one, pass --plan.")
    write_atomically(path, content)
    say(f"Plan: {path}")
