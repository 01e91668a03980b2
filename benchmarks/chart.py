"""Draw docs/speed.svg from the first table of docs/performance.md: python -m benchmarks.chart"""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib import rcParams
from matplotlib.figure import Figure

from benchmarks.jobs import JOBS

DOCS = Path(__file__).parent.parent / "docs"
BARS = {"time on Polars": "#1f5fa8", "time on DuckDB": "#7fb2e5", "memory on Polars": "#d9731a"}


def shares(page: str, job: str) -> list[float]:
    line = next(line for line in page.splitlines() if line.startswith(f"| {job} |"))
    return [float(cell) for cell in line.strip("| ").split("|")[-len(BARS) :]]


def main() -> None:
    rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "speed", "font.size": 9})
    page = (DOCS / "performance.md").read_text(encoding="utf-8")
    measured, places = np.array([shares(page, job) for job in JOBS]), np.arange(len(JOBS))
    figure = Figure(figsize=(7.5, 5), layout="constrained")
    axes = figure.subplots()
    for i, (label, colour) in enumerate(BARS.items()):
        bars = axes.barh(places + 0.27 * i, measured[:, i], 0.27, color=colour, label=label)
        axes.bar_label(bars, fmt="%.2f", fontsize=7, padding=2)
    axes.axvline(1, color="#555555", linewidth=0.8, zorder=0)
    axes.set(yticks=places + 0.27, yticklabels=list(JOBS), ylim=(len(JOBS) - 0.2, -0.3))
    axes.set_xlabel("share of fereg's figure; less is better")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=len(BARS), frameon=False)
    figure.savefig(DOCS / "speed.svg", metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    main()
