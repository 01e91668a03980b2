"""Investment of ten US firms, 1935-54 (Grunfeld 1958), with firm and year effects and errors clustered by firm."""

from pathlib import Path

import polars as pl

import polars_econ as pe

grunfeld = pl.scan_csv(Path(__file__).parent / "data" / "Grunfeld.csv")

fit = grunfeld.econ.reg("inv ~ value + capital | firm + year", cluster="firm")
print(fit)
print(fit.wald("value = capital"))
print(fit.with_vcov(pe.HAC(3, time="year")).tidy())
print(fit.augment().head(3).collect())
