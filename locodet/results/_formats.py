"""Writing a table as Markdown, LaTeX, CSV or JSON. Names stay text in each."""

import csv
import io
import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # at the start of a row, these would be read as options of the line break
    "*": "{*}",
}


@dataclass(frozen=True)
class Table:
    headings: dict[str, str]  # by column key
    rows: list[dict[str, Any]]  # each has every column key, and "note"

    def for_reading(self, escape: Callable[[str], str]) -> tuple[list[list[str]], list[str]]:
        """Cells, headings first, with AP to one decimal; and the footnotes that they refer to."""
        notes = list(dict.fromkeys(row["note"] for row in self.rows if row["note"]))
        lines = [[*self.headings.values(), *(["Note"] if notes else [])]]
        for row in self.rows:
            lines.append([escape(_cell(row[key])) for key in self.headings])
            if notes:
                lines[-1].append(f"({notes.index(row['note']) + 1})" if row["note"] else "")
        return lines, [f"({n}) {escape(_cell(note))}" for n, note in enumerate(notes, start=1)]

    def is_numeric(self) -> list[bool]:
        """For each column and then the notes."""
        texts = [any(isinstance(row[key], str) for row in self.rows) for key in self.headings]
        return [*(not text for text in texts), False]


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.1f}"
    # Line breaks would end the row, and control characters would reach the terminal.
    return "-" if value is None else re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", str(value))


def _escape_markdown(text: str) -> str:
    # An underscore inside a word is plain text already.
    return re.sub(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)


def _markdown(table: Table) -> str:
    lines, notes = table.for_reading(_escape_markdown)
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    columns = list(zip(widths, table.is_numeric(), strict=False))
    lines.insert(1, ["-" * (width - 1) + (":" if right else "-") for width, right in columns])
    rows = [
        " | ".join(
            cell.rjust(width) if right else cell.ljust(width)
            for cell, (width, right) in zip(line, columns, strict=True)
        )
        for line in lines
    ]
    return "".join(f"| {row} |\n" for row in rows) + "".join(f"\n{note}\n" for note in notes)


def _latex(table: Table) -> str:
    lines, notes = table.for_reading(lambda text: text.translate(str.maketrans(_LATEX)))
    alignment = "".join("r" if right else "l" for right in table.is_numeric()[: len(lines[0])])
    head, *body = (" & ".join(line) + r" \\" for line in lines)
    tabular = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", head, r"\midrule", *body]
    tabular += [r"\bottomrule", r"\end{tabular}"]
    return "\n".join([*tabular, *(rf"\par{{\footnotesize {note}}}" for note in notes)]) + "\n"


def _csv(table: Table) -> str:
    def inert(value: Any) -> Any:  # a spreadsheet would run these as formulas
        return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+\-@]", value) else value

    text = io.StringIO()
    writer = csv.DictWriter(text, [*table.headings, "note"], lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: inert(value) for key, value in row.items()} for row in table.rows)
    return text.getvalue()


def _json(table: Table) -> str:
    return json.dumps({"rows": table.rows}, indent=2) + "\n"


FORMATS: dict[str, Callable[[Table], str]] = {
    "md": _markdown,
    "latex": _latex,
    "csv": _csv,
    "json": _json,
}
