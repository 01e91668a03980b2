"""Draw docs/speed.svg from the tables in docs/performance.md: python -m benchmarks.chart"""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
from matplotlib import rcParams
from matplotlib.figure import Figure

from benchmarks.regressions import MODELS

DOCS = Path(__file__).parent.parent / "docs"
COLOURS = {"Polars": "#1f5fa8", "DuckDB": "#7fb2e5", "fereg": "#d9731a", "pyfixest": "#999999"}


def measured(page: str, library: str) -> np.ndarray:
    """Seconds and gigabytes for each model, from the first table with a column for the library."""
    for block in re.findall(r"(?:^\|.*\n)+", page, re.MULTILINE):
        header, _, *rows = ([cell.strip() for cell in re.split(r"(?<!\\)\|", line)] for line in block.splitlines())
        if library in header and len(rows) == len(MODELS):
            cells = (row[header.index(library)].replace(",", "").split() for row in rows)
            return np.array([(float(s), float(size) / (1000 if unit == "MB" else 1)) for s, _, size, unit, *_ in cells])
    raise ValueError(f"no table has {library}")


if __name__ == "__main__":
    rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "speed", "font.size": 9})
    figure, page = (
        Figure(figsize=(8.5, 3.8), layout="constrained"),
        (DOCS / "performance.md").read_text(encoding="utf-8"),
    )
    for j, (axes, title) in enumerate(
        zip(figure.subplots(1, 2, sharey=True), ("seconds", "peak memory, GB"), strict=True)
    ):
        for i, (library, colour) in enumerate(COLOURS.items()):
            name = f"polars-econ on {library}" if i < 2 else library
            bars = axes.barh(
                0.2 * i + np.arange(len(MODELS)), measured(page, library)[:, j], 0.2, color=colour, label=name
            )
            axes.bar_label(bars, fmt="%.1f", fontsize=7, padding=2)
        axes.set(title=title, yticks=0.3 + np.arange(len(MODELS)), yticklabels=[name for name, *_ in MODELS])
        axes.set(ylim=(len(MODELS) - 0.2, -0.2))
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(DOCS / "speed.svg", metadata={"Date": None, "Creator": None})
