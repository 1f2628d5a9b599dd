"""Tables for reading, as Markdown or LaTeX. Names stay text in each."""

import re
from dataclasses import dataclass

_LATEX = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "`": r"\textasciigrave{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",  # at the start of a row, these would be read as options of the line break
        "*": "{*}",
    }
)


@dataclass(frozen=True)
class Table:
    title: str
    labels: list[str]  # headings of the columns of names
    groups: list[tuple[str, list[str]]]  # a heading, and those of the columns of figures below it
    blocks: list[tuple[str, list[list[str]]]]  # a section's title or "", and rows
    notes: list[str]


def one_line(text: str) -> str:
    """Replace line breaks and control characters, which would end a row or reach the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]+", " ", text)


def markdown(tables: list[Table], remarks: list[str]) -> str:
    parts = []
    for table in tables:
        parts += [f"**{_in_markdown(table.title).strip()}**", _markdown_grid(table)]
        parts += map(_markdown_paragraph, table.notes)
    return "\n\n".join([*parts, *map(_markdown_paragraph, remarks)]) + "\n"


def _in_markdown(text: str) -> str:
    """Escape what Markdown would take for markup. An interval stays readable in a terminal."""
    interval = r"\[[+-][\d.]+, [+-][\d.]+\](?![(:])"  # before these, it would be a link
    markup = r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])"  # no underscore inside a word
    return re.sub(f"({interval})|{markup}", lambda hit: hit[1] or f"\\{hit[0]}", one_line(text))


def _markdown_paragraph(text: str) -> str:
    """Escape a note, so that a name at its start begins no heading or list."""
    return re.sub(r"^(\d*)([#+\-.)=])(?=\s|[#\-=])", r"\1\\\2", _in_markdown(text).strip())


def _markdown_grid(table: Table) -> str:
    names = len(table.labels)
    headings = list(table.labels)
    for group, columns in table.groups:
        prefix = f"{group}: " if len(table.groups) > 1 else ""
        headings += [name if name.startswith("vs ") else prefix + name for name in columns]
    lines = [[*map(_in_markdown, headings)]]
    for section, rows in table.blocks:
        if section:
            lines.append([f"*{section}*", *[""] * (len(headings) - 1)])
        lines += [[*map(_in_markdown, row[:names]), *row[names:]] for row in rows]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    rules = ["-" * width for width in widths[:names]]
    rules += ["-" * (width - 1) + ":" for width in widths[names:]]  # figures align right
    lines.insert(1, rules)
    aligned = (
        [
            cell.ljust(width) if index < names else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(line, widths, strict=True))
        ]
        for line in lines
    )
    return "\n".join(f"| {' | '.join(line)} |" for line in aligned)


def latex(tables: list[Table], remarks: list[str]) -> str:
    """Write the tables as LaTeX, for the package booktabs."""
    lines = []
    for table in tables:
        lines += [
            rf"\par\noindent\textbf{{{_in_latex(table.title)}}}\par\nobreak\smallskip\noindent"
        ]
        lines += [
            r"{\small\tabcolsep=4pt",
            *_tabular(table),
            r"}\par\smallskip",
            *map(_latex_note, table.notes),
            r"\par\bigskip",
        ]
    text = "\n".join([*lines, *map(_latex_note, remarks)]) + "\n"
    if re.search("[^\x00-\u017f]", text):
        return (
            f"% Names in other scripts need XeLaTeX or LuaLaTeX, and a font that has them.\n{text}"
        )
    return text


def _in_latex(text: str) -> str:
    return re.sub("-(?=-)", "-{}", one_line(text).translate(_LATEX)).replace("±", r"$\pm$")


def _latex_note(text: str) -> str:
    return rf"\par\noindent{{\footnotesize {_in_latex(text)}\par}}"


def _tabular(table: Table) -> list[str]:
    def row(cells: list[str]) -> str:
        return " & ".join(cells) + r" \\"

    names = last = len(table.labels)
    spans, rules, headings = [""] * names, [], list(table.labels)
    for group, columns in table.groups:
        spans.append(rf"\multicolumn{{{len(columns)}}}{{c}}{{{_in_latex(group)}}}")
        rules.append(rf"\cmidrule(lr){{{last + 1}-{last + len(columns)}}}")
        headings += columns
        last += len(columns)
    lines = [rf"\begin{{tabular}}{{{'l' * names}{'r' * (last - names)}}}", r"\toprule"]
    lines += [row(spans), " ".join(rules), row([*map(_in_latex, headings)])]
    for section, rows in table.blocks:
        lines.append(r"\midrule")
        if section:
            lines += [row([rf"\multicolumn{{{last}}}{{c}}{{{section}}}"]), r"\midrule"]
        for cells in rows:
            figures = [_in_latex(cell).replace("-", "$-$") for cell in cells[names:]]
            lines.append(row([*map(_in_latex, cells[:names]), *figures]))
    return [*lines, r"\bottomrule", r"\end{tabular}"]
