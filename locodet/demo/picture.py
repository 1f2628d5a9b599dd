"""A picture of the annotated masks beside each detector's."""

from pathlib import Path

from PIL import Image, ImageDraw, ImageFont

from locodet.common.files import atomic_path
from locodet.results.records.predictions import PANEL_WIDTH, Gallery

_GAP, _LINE = 6, 24  # pixels between panels, and for a line of text


def save_picture(gallery: Gallery, path: Path) -> None:
    """A row for each image, under the titles and above the legend."""
    columns, rows, legend = gallery.titles, gallery.rows, gallery.legend
    per_line = 2 * len(columns)
    step = PANEL_WIDTH + _GAP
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
