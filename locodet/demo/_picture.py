"""A picture of the annotated masks beside each detector's."""

from pathlib import Path

from PIL import Image, ImageDraw, ImageFont

from locodet._json_files import read_json
from locodet.data._annotations import Annotations
from locodet.results._drawing import MIN_SCORE, class_colours, with_masks
from pretrain._files import atomic_path

_ROWS = 3
_PANEL_WIDTH = 384
_GAP, _LINE = 6, 24  # pixels between panels, and for a line of text


def draw_predictions(
    truth: Annotations, image_folder: Path, predictions: dict[str, Path], path: Path
) -> None:
    """A row for each of the first annotated images, and a column for each predictions file."""
    columns = {"annotations": truth.annotations}
    for title, file in predictions.items():
        confident = [found for found in read_json(file) if found["score"] >= MIN_SCORE]
        columns[f"{title}, score {MIN_SCORE} or more"] = confident
    colours = class_colours(truth)
    annotated = {annotation["image_id"] for annotation in truth.annotations}
    images = [image for image in truth.images if image["id"] in annotated][:_ROWS]
    rows = [
        [
            with_masks(image, image_folder, objects, colours, _PANEL_WIDTH)
            for objects in columns.values()
        ]
        for image in images
    ]

    ids = {image["id"] for image in images}
    shown = {o["category_id"] for c in columns.values() for o in c if o["image_id"] in ids}
    legend = [(name, colours[key]) for name, key in truth.categories.items() if key in shown]
    per_line = 2 * len(columns)
    step = _PANEL_WIDTH + _GAP
    height = sum(row[0].height + _GAP for row in rows) + _LINE * (2 + (len(legend) - 1) // per_line)
    sheet = Image.new("RGB", (len(columns) * step + _GAP, height), "white")
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(14)
    for column, title in enumerate(columns):
        draw.text((_GAP + column * step, 4), title, fill="black", font=font)
    top = _LINE
    for row in rows:
        for column, panel in enumerate(row):
            sheet.paste(panel, (_GAP + column * step, top))
        top += row[0].height + _GAP
    for index, (name, colour) in enumerate(legend):
        x, y = _GAP + index % per_line * step // 2, top + index // per_line * _LINE
        draw.rectangle((x, y + 2, x + 13, y + 15), fill=colour)
        draw.text((x + 18, y), " ".join(name.split())[:27], fill="black", font=font)
    with atomic_path(path) as temporary:
        sheet.save(temporary, "PNG")
