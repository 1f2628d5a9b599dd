"""Pascal VOC: an XML file for each image, with a box for each object."""

import re
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from locodet.common.errors import UserError
from locodet.data.importing import objects
from locodet.data.importing.pairing import (
    find_labels,
    find_pictures,
    leave_out,
    new_samples,
    pair_files,
    require_size,
    to_read,
)
from locodet.data.importing.records import Account, ImportRequest, Sample, SourceData
from locodet.data.importing.splitting import apply_image_sets
from locodet.data.reading import read_text

_DECLARED = re.compile(rb"<\?xml[^>]*encoding=[\"'](?!utf)([\w-]+)", re.IGNORECASE)
_FLAGS = {"": False, "0": False, "false": False, "unspecified": False, "1": True, "true": True}


class Box(NamedTuple):
    sample: Sample
    where: str
    name: str
    corners: list[float]  # xmin, ymin, xmax, ymax, as written
    is_difficult: bool
    rotation: float  # in degrees


def read_voc(request: ImportRequest, account: Account) -> SourceData:
    images = [
        path for path in find_pictures(request) if not path.parent.name.startswith("Segmentation")
    ]
    pairs, unlabelled = pair_files(images, find_labels(request, {".xml"}), request, account)
    leave_out(unlabelled, account)
    samples, boxes = new_samples(pairs, request), []
    for sample, label in to_read(samples):
        root = _parse(label, request.encoding)
        width, height = (
            objects.number(root.findtext(f"size/{side}") or 0, f"{label}, <{side}>")
            for side in ("width", "height")
        )
        if width and height:  # labelImg writes 0 for a size that it does not know
            require_size(sample, width, height, label)
        for number, element in enumerate(root.iter("object"), start=1):
            boxes.append(_box(element, sample, f"{label}, object {number}", account))

    offset = _first_pixel(boxes, account)
    for sample, where, name, (left, top, right, bottom), is_difficult, degrees in boxes:
        corners = [left - offset, top - offset, right, bottom]
        if degrees:
            corners = objects.turned(corners, degrees)
        if record := objects.from_corners(corners, sample, where, account):
            sample.objects.append({**record, "name": name, "iscrowd": int(is_difficult)})
    if difficult := sum(box.is_difficult for box in boxes):
        account.note(
            f"Objects marked difficult ({difficult}) become crowd regions: neither trained on nor "
            "scored."
        )
    apply_image_sets(samples, "Main", request, account)
    return SourceData(samples, objects.number_classes(samples, request.classes, account))


def _parse(path: Path, encoding: str | None) -> ElementTree.Element:
    if encoding is None and (declared := _DECLARED.match(path.read_bytes().lstrip())):
        encoding = declared[1].decode()
    text = read_text(path, encoding).strip()
    if "\0" in text:
        raise UserError(f"{path} is not text, or is UTF-16 with no byte-order mark. Save as UTF-8.")
    if "<!DOCTYPE" in text:  # the only place where entities can be defined
        raise UserError(f"{path} has a DOCTYPE, which VOC files do not have. Remove it.")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise UserError(f"{path} is not valid XML: {error}. Repair or remove it.") from error
    if root.tag != "annotation":
        raise UserError(
            f"{path} is not a VOC file: it starts with <{root.tag}>, not <annotation>. Name the "
            "folder of the VOC files with --labels."
        )
    return root


def _box(element: ElementTree.Element, sample: Sample, where: str, account: Account) -> Box:
    corners = []
    for tag in ("xmin", "ymin", "xmax", "ymax"):
        text = element.findtext(f"bndbox/{tag}")
        if text is None:
            raise UserError(f"{where} has no <bndbox> with <{tag}>. Export upright boxes.")
        corners.append(objects.number(text, f"{where}, <{tag}>"))
    if len(element.findall("bndbox")) > 1:
        raise UserError(f"{where} has more than one <bndbox>. Give each box its own <object>.")
    if corners[2] < corners[0] or corners[3] < corners[1]:
        raise UserError(
            f"{where}: xmax or ymax is below xmin or ymin. The corners may be swapped, or be a "
            "width and a height. Correct them."
        )
    if element.find("polygon") is not None:
        account.warn("polygons are no part of VOC, so only their boxes were imported", where)
    flag = (element.findtext("difficult") or "").strip().lower()
    if flag not in _FLAGS:
        raise UserError(f"{where}: <difficult> is {flag!r}, not 0 or 1. Correct it.")
    if element.find("part") is not None:
        account.warn("objects have parts, which were not imported", where)
    if element.find("robndbox") is not None:
        account.warn("objects have a rotated <robndbox>, and only <bndbox> was imported", where)
    attributes = {child.tag: child.text for child in [*element, *element.findall("bndbox/*")]}
    for attribute in element.findall("attributes/attribute"):  # CVAT's
        attributes[(attribute.findtext("name") or "").strip()] = attribute.findtext("value")
    name = objects.clean_name(element.findtext("name"), where)
    rotation = objects.rotation_of(attributes, where, account)
    return Box(sample, where, name, corners, _FLAGS[flag], rotation)


def _first_pixel(boxes: list[Box], account: Account) -> int:
    """The number of the first pixel: 1 by VOC's rule, but 0 in the files of many tools."""
    if boxes and all(max(box.corners) <= 1 for box in boxes):
        raise UserError(
            f"{boxes[0].where}: all coordinates run from 0 to 1, and VOC's are pixels. Export them "
            "in pixels."
        )
    if any(box.rotation for box in boxes):
        account.note("Corners are read as edges that count from 0, as CVAT writes rotated boxes.")
        return 0
    for box in boxes:
        if min(box.corners) < 1:
            account.note(
                f"Corners are read as edges that count from 0, since one is below 1 ({box.where})."
            )
            return 0
    account.note("Corners are read by VOC's rule: pixels count from 1, and both ends are included.")
    return 1
