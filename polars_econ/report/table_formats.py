"""A grid of cells as text, Markdown, LaTeX or HTML. Every name is escaped for its format."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from html import escape
from typing import Any, NamedTuple

import polars as pl

from polars_econ.report.extras import require
from polars_econ.report.summary import Text

_LATEX = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    **{char: f"{{{char}}}" for char in "[]*"},  # after \\ these would be read as its options
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}", '"': "''", "²": "$^2$", "–": "--",
    "−": "$-$",
}  # fmt: skip


class Cell(NamedTuple):
    text: str
    is_number: bool = False
    stars: int = 0


class Row(NamedTuple):
    label: str
    cells: Sequence[Cell]


class Grid(NamedTuple):
    names: Sequence[str]
    outcomes: Sequence[str]
    sections: Sequence[Sequence[Row]]
    note: str
    title: str | None

    @property
    def heading(self) -> list[Row]:
        return [Row("", list(map(Cell, line))) for line in (self.names, self.outcomes)]


def _one_line(text: str) -> str:
    return " ".join(text.split())


def as_text(grid: Grid) -> Text:
    margin = max((cell.stars for row in grid.sections[0] for cell in row.cells), default=0) or 1

    def shown(cell: Cell) -> str:
        # Digits line up: stars and a closing bracket hang to their right.
        closes = cell.is_number and cell.text.endswith(")")
        return _one_line(cell.text) + ("*" * cell.stars).ljust(margin - closes)

    blocks = [
        [[_one_line(row.label), *map(shown, row.cells)] for row in rows] for rows in (grid.heading, *grid.sections)
    ]
    widths = [max(map(len, column)) for column in zip(*(line for block in blocks for line in block), strict=True)]
    rule = "-" * (sum(widths) + 2 * len(grid.names))
    lines = [*filter(None, [grid.title]), rule]
    for block in blocks:
        for label, *cells in block:
            lines.append(
                (
                    label.ljust(widths[0]) + "".join(c.rjust(w + 2) for c, w in zip(cells, widths[1:], strict=True))
                ).rstrip()
            )
        lines.append(rule)
    return Text("\n".join([*lines, *filter(None, [grid.note])]))


def as_markdown(grid: Grid) -> Text:
    def escaped(text: str) -> str:
        return re.sub(r"([\\`*_\[\]|$~#])", r"\\\1", escape(_one_line(text), quote=False))

    def line(row: Row) -> str:
        return (
            "| " + " | ".join(map(escaped, [row.label, *(cell.text + "*" * cell.stars for cell in row.cells)])) + " |"
        )

    first, *rest = (line(row) for rows in (grid.heading, *grid.sections) for row in rows)
    body = "\n".join([first, "| :-- |" + " --: |" * len(grid.names), *rest])
    return Text("\n\n".join(filter(None, [grid.title and f"**{escaped(grid.title)}**", body, escaped(grid.note)])))


def as_latex(grid: Grid) -> Text:
    def escaped(text: str) -> str:
        return "".join(_LATEX.get(char, char) for char in _one_line(text))

    def shown(cell: Cell) -> str:
        if not cell.is_number:
            return escaped(cell.text)
        text = re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", cell.text).replace(",", "{,}").replace("inf", r"\infty")
        return f"${text}$" + f"\\rlap{{$^{{{'*' * cell.stars}}}$}}" * bool(cell.stars)

    blocks = (
        "\n".join(" & ".join([escaped(row.label), *map(shown, row.cells)]) + r" \\" for row in rows)
        for rows in (grid.heading, *grid.sections)
    )
    room = r"@{\hspace{2em}}" * any(cell.stars for row in grid.sections[0] for cell in row.cells)
    lines = [
        f"\\begin{{tabular}}{{l{f'c{room}' * len(grid.names)}}}",
        r"\toprule",
        "\n\\midrule\n".join(blocks),
        r"\bottomrule",
    ]
    lines += [f"\\multicolumn{{{len(grid.names) + 1}}}{{l}}{{\\footnotesize {escaped(grid.note)}}} \\\\"] * bool(
        grid.note
    )
    lines.append(r"\end{tabular}")
    if grid.title:
        lines = [r"\begin{table}[htbp]", r"\centering", f"\\caption{{{escaped(grid.title)}}}", *lines, r"\end{table}"]
    return Text("\n".join(lines))


def as_great_table(grid: Grid) -> Any:
    tables = require("great_tables", "tables")

    def shown(cell: Cell) -> str:
        text = cell.text.replace("-", "−") if cell.is_number else escape(cell.text)
        return text + f'<sup style="position:absolute">{"*" * cell.stars}</sup>' * bool(cell.stars)

    rows = [row for section in grid.sections for row in section]
    columns = [f"model{i}" for i in range(len(grid.names))]
    cells = [[escape(row.label), *map(shown, row.cells)] for row in rows]
    headings = (tables.html(f"{escape(a)}<br>{escape(b)}") for a, b in zip(grid.names, grid.outcomes, strict=True))
    starts = [sum(map(len, grid.sections[:i])) for i in range(1, len(grid.sections))]
    result = (
        tables.GT(pl.DataFrame(cells, ["label", *columns], orient="row"))
        .fmt(str)  # the cells are HTML already
        .cols_label(label="", **dict(zip(columns, headings, strict=True)))
        .cols_align("center", columns)
        .tab_options(table_body_hlines_style="none", data_row_padding="2px", data_row_padding_horizontal="20px")
        .tab_style(tables.style.borders(sides="top", color="#d3d3d3"), tables.loc.body(rows=starts))
    )
    result = result.tab_header(tables.html(escape(grid.title))) if grid.title else result
    return result.tab_source_note(tables.html(escape(grid.note))) if grid.note else result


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
