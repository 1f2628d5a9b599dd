"""Limited-label splits: exact random samples of a training file's images."""

import hashlib
import json
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

from locodet.common.errors import UserError, counted, first_few
from locodet.common.files import StrPath, sha256_of
from locodet.common.ownership import format_marker, write_keeping
from locodet.common.processes.memory import no_collection
from locodet.common.progress import say
from locodet.data.annotations import SPLIT_FORMAT, SPLIT_VERSION, parse_annotations
from locodet.data.checks.findings import Findings
from locodet.data.fields import Id, Record, identifier, in_order
from locodet.data.reading import Reading, read_coco_json


def split_size(size: int | str, total: int, source: object) -> int:
    """The number of images in a size such as ``1000``, or ``"10%"`` rounded down."""
    text = str(size).strip()
    if not re.fullmatch(r"\d+|(\d+\.?\d*|\.\d+) ?%", text):
        raise UserError(f"A split's size is a number of images or a percentage, not {size!r}.")
    count = int(Fraction(text[:-1].strip()) * total / 100) if "%" in text else int(text)
    if not 1 <= count <= total:
        raise UserError(f"A split of {size} would have {count} images, and {source} has {total}.")
    return count


def draw_positions(ids: Sequence[Id], count: int, seed: int) -> list[int]:
    """The positions of the ``count`` ids with the lowest hash of seed and id.

    This depends on neither the ids' order nor a library's generator, and it puts a seed's smaller
    split inside its larger one. Changing it would change every published split.
    """
    if type(seed) is not int or seed < 0:
        raise UserError(f"A split's seed is a whole number from 0, not {seed!r}.")
    lots = [hashlib.sha256(f"{seed}:{key}".encode(errors="replace")).digest() for key in ids]
    return sorted(range(len(ids)), key=lots.__getitem__)[:count]


class Sampler:
    """Draws splits from one file. They keep its records as they are."""

    def __init__(self, path: Path, masks: bool = False, reading: Reading | None = None) -> None:
        reading = reading or Reading()
        self._path = path
        self._content, warnings = read_coco_json(path, reading.encoding)
        self.source = parse_annotations(self._content, path, masks, reading)
        self.source.warnings.extend(warnings)
        self._hash = sha256_of(path)
        self._objects = defaultdict(list)  # positions of annotations, by image id
        for annotation in self.source.annotations:
            self._objects[annotation["image_id"]].append(annotation["id"] - 1)
        # The reader drops exact repeats, so the file's own records are found by their ids.
        self._images = {identifier(image["id"], "id"): image for image in self._content["images"]}

    def count(self, size: int | str) -> int:
        return split_size(size, len(self.source.images), self._path)

    def draw(self, count: int, seed: int) -> Record:
        """A COCO file of ``count`` images, with their records as the source has them."""
        ids = [image["id"] for image in self.source.images]
        chosen = draw_positions(ids, count, seed)
        chosen.sort(key=lambda position: in_order(ids[position]))
        objects = [index for position in chosen for index in self._objects.get(ids[position], [])]
        if not objects:
            raise UserError(f"The split of {count} images with seed {seed} has no annotation.")
        origin = {"source_images": len(ids), "source_sha256": self._hash}
        return {
            **{key: self._content[key] for key in self._content if key != "images"},
            "format": SPLIT_FORMAT,
            "format_version": SPLIT_VERSION,
            "split": {"seed": seed, "size": count, **origin},
            "images": [self._images[ids[position]] for position in chosen],
            "annotations": [self._content["annotations"][index] for index in objects],
        }


def split_name(split: Record) -> str:
    return "n{size}_seed{seed}".format(**split)


def split_bytes(content: Record) -> bytes:
    return json.dumps(content, separators=(",", ":")).encode()


@no_collection()
def make_splits(
    annotations: StrPath,
    out: StrPath,
    sizes: Iterable[int | str] = (10000, 1000),
    seeds: Iterable[int] = range(5),
    *,
    overwrite: bool = False,
    reading: Mapping[str, Any] | None = None,
) -> list[Path]:
    """Write ``out/n{size}_seed{seed}.json`` for each size and seed, and return those paths.

    A size is a number of images or a percentage such as ``"10%"``. An existing file with other
    contents is replaced only with ``overwrite``. ``reading`` is as in ``check_data``. The
    splits keep the source's records, so runs on them need the same options.
    """
    source, options = Path(annotations), Reading.of(reading)
    sampler = Sampler(source, reading=options)
    if sampler.source.split:
        raise UserError(f"{source} is a split already. Draw from the whole training file.")
    counts, seeds = dict.fromkeys(map(sampler.count, sizes)), list(dict.fromkeys(seeds))
    splits = [sampler.draw(count, seed) for count in counts for seed in seeds]
    paths = [Path(out, f"{split_name(content['split'])}.json") for content in splits]
    for path, content in zip(paths, splits, strict=True):
        if path.exists() and not overwrite and path.read_bytes() != split_bytes(content):
            raise UserError(f"{path} exists with other contents. Move it, or pass --overwrite.")

    Findings().warn(source, *sampler.source.warnings)
    classes = sampler.source.used_names()
    for path, content in zip(paths, splits, strict=True):
        drawn = parse_annotations(content, path, False, options)
        write_keeping(path, split_bytes(content), format_marker("loco-split"))
        used = set(drawn.used_names())
        missing = first_few([name for name in classes if name not in used], limit=10) or "none"
        say(
            f"{path}: {counted(len(drawn.images), 'image')} ({len(drawn.without_objects())} "
            f"without annotations), {counted(len(drawn.annotations), 'instance')}. "
            f"Missing classes: {missing}."
        )
    return paths
