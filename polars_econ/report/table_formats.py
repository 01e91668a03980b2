"""A grid of cells as text, Markdown, LaTeX or HTML. Every name is escaped for its format."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from html import escape
from itertools import accumulate
from typing import Any, NamedTuple

import polars as pl

from polars_econ.report.extras import require
from polars_econ.report.text import Text

_COLUMN_GAP = 2
_LATEX_ESCAPES = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    **{char: f"{{{char}}}" for char in "[]*"},  # after \\ these would be read as its options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': "''",
    "²": "$^2$",
    "–": "--",
    "−": "$-$",
}


class Cell(NamedTuple):
    text: str
    is_number: bool = False
    stars: int = 0


class Row(NamedTuple):
    label: str
    cells: Sequence[Cell]

    @property
    def is_empty(self) -> bool:
        return not any(cell.text for cell in self.cells)


class Grid(NamedTuple):
    names: Sequence[str]
    outcomes: Sequence[str]
    sections: Sequence[Sequence[Row]]
    note: str
    title: str | None

    @property
    def blocks(self) -> list[Sequence[Row]]:
        """The heading and then the sections: what rules go between."""
        heading = [Row("", [Cell(text) for text in line]) for line in (self.names, self.outcomes)]
        return [heading, *self.sections]

    @property
    def most_stars(self) -> int:
        return max((cell.stars for rows in self.sections for row in rows for cell in row.cells), default=0)


def _one_line(text: str) -> str:
    return " ".join(text.split())


def as_text(grid: Grid) -> Text:
    margin = max(grid.most_stars, 1)
    blocks = [[_text_cells(row, margin) for row in rows] for rows in grid.blocks]
    every_row = [cells for block in blocks for cells in block]
    label_width, *widths = (max(map(len, column)) for column in zip(*every_row, strict=True))
    rule = "-" * (label_width + sum(width + _COLUMN_GAP for width in widths))

    lines = [grid.title, rule] if grid.title else [rule]
    for block in blocks:
        for label, *cells in block:
            numbers = "".join(cell.rjust(width + _COLUMN_GAP) for cell, width in zip(cells, widths, strict=True))
            lines.append((label.ljust(label_width) + numbers).rstrip())
        lines.append(rule)
    if grid.note:
        lines.append(grid.note)
    return Text("\n".join(lines))


def _text_cells(row: Row, margin: int) -> list[str]:
    """Digits line up: stars and a closing bracket hang in the margin to their right."""
    texts = [_one_line(row.label)]
    for cell in row.cells:
        room = margin - 1 if cell.is_number and cell.text.endswith(")") else margin
        texts.append(_one_line(cell.text) + ("*" * cell.stars).ljust(room))
    return texts


def as_markdown(grid: Grid) -> Text:
    header, *lines = (_markdown_row(row) for rows in grid.blocks for row in rows)
    alignment = "| :-- |" + " --: |" * len(grid.names)
    paragraphs = ["\n".join([header, alignment, *lines])]
    if grid.title:
        paragraphs.insert(0, f"**{_markdown(grid.title)}**")
    if grid.note:
        paragraphs.append(_markdown(grid.note))
    return Text("\n\n".join(paragraphs))


def _markdown_row(row: Row) -> str:
    texts = [row.label, *(cell.text + "*" * cell.stars for cell in row.cells)]
    return f"| {' | '.join(map(_markdown, texts))} |"


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|$~#])", r"\\\1", escape(_one_line(text), quote=False))


def as_latex(grid: Grid) -> Text:
    column = r"c@{\hspace{2em}}" if grid.most_stars else "c"  # stars take no width, so they need room
    blocks = ("\n".join(map(_latex_row, rows)) for rows in grid.blocks)
    lines = [
        rf"\begin{{tabular}}{{l{column * len(grid.names)}}}",
        r"\toprule",
        "\n\\midrule\n".join(blocks),
        r"\bottomrule",
    ]
    if grid.note:
        lines.append(rf"\multicolumn{{{len(grid.names) + 1}}}{{l}}{{\footnotesize {_latex(grid.note)}}} \\")
    lines.append(r"\end{tabular}")
    if grid.title:
        lines = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{_latex(grid.title)}}}", *lines, r"\end{table}"]
    return Text("\n".join(lines))


def _latex_row(row: Row) -> str:
    return " & ".join([_latex(row.label), *map(_latex_cell, row.cells)]) + r" \\"


def _latex_cell(cell: Cell) -> str:
    if not cell.is_number:
        return _latex(cell.text)
    number = re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", cell.text)
    number = number.replace(",", "{,}").replace("inf", r"\infty")
    stars = rf"\rlap{{$^{{{'*' * cell.stars}}}$}}" if cell.stars else ""
    return f"${number}${stars}"


def _latex(text: str) -> str:
    return "".join(_LATEX_ESCAPES.get(char, char) for char in _one_line(text))


def as_great_table(grid: Grid) -> Any:
    gt = require("great_tables", "tables")
    columns = [f"model{i}" for i in range(len(grid.names))]
    cells = [[escape(row.label), *map(_html_cell, row.cells)] for rows in grid.sections for row in rows]
    headings = {
        column: gt.html(f"{escape(name)}<br>{escape(outcome)}")
        for column, name, outcome in zip(columns, grid.names, grid.outcomes, strict=True)
    }
    section_starts = list(accumulate(map(len, grid.sections[:-1])))
    table = (
        gt.GT(pl.DataFrame(cells, ["label", *columns], orient="row"))
        .fmt(str)  # the cells are HTML already
        .cols_label(label="", **headings)
        .cols_align("center", columns)
        .tab_options(table_body_hlines_style="none", data_row_padding="2px", data_row_padding_horizontal="20px")
        .tab_style(gt.style.borders(sides="top", color="#d3d3d3"), gt.loc.body(rows=section_starts))
    )
    if grid.title:
        table = table.tab_header(gt.html(escape(grid.title)))
    if grid.note:
        table = table.tab_source_note(gt.html(escape(grid.note)))
    return table


def _html_cell(cell: Cell) -> str:
    text = cell.text.replace("-", "−") if cell.is_number else escape(cell.text)
    return f'{text}<sup style="position:absolute">{"*" * cell.stars}</sup>' if cell.stars else text


def as_html(grid: Grid) -> Text:
    html = as_great_table(grid).as_raw_html()
    return Text(html, html)


FORMATS: dict[str, Callable[[Grid], Any]] = {
    "text": as_text,
    "markdown": as_markdown,
    "latex": as_latex,
    "html": as_html,
    "gt": as_great_table,
}
