"""Three models of investment side by side, as text and as LaTeX, and a fit that is saved and loaded again."""

import tempfile
from pathlib import Path

import polars as pl

import polars_econ as pe

grunfeld = pl.read_csv(Path(__file__).parent / "data" / "Grunfeld.csv")
effects = {"Pooled": "", "Within": "| firm", "Two-way": "| firm + year"}
fits = {name: grunfeld.econ.reg(f"inv ~ value + capital {part}", cluster="firm") for name, part in effects.items()}
labels = {"inv": "Investment", "value": "Market value", "capital": "Capital stock", "firm": "Firm", "year": "Year"}

print(pe.table(fits, labels=labels, drop="Intercept", stars=True))
print(pe.table(fits, labels=labels, drop="Intercept", format="latex"))

with tempfile.TemporaryDirectory() as folder:
    fits["Two-way"].save(Path(folder) / "fit.json")
    print(pe.load(Path(folder) / "fit.json").predict(grunfeld.tail(2)).collect())
