"""Fixed against random effects for the investment of ten US firms, 1935-54 (Grunfeld 1958)."""

from pathlib import Path

import polars as pl

import polars_econ as pe

grunfeld = pl.scan_csv(Path(__file__).parent / "data" / "Grunfeld.csv")

fixed = grunfeld.econ.panel("inv ~ value + capital", "firm", "year", model="within")
random = grunfeld.econ.panel("inv ~ value + capital", "firm", "year", model="random")
print(fixed, random, sep="\n\n", end="\n\n")

# Are there firm effects at all?
print(fixed.test.effects())
print(random.test.effects())

# Are they correlated with the regressors? Hausman's test needs iid errors, and Mundlak's does not.
print(pe.hausman(fixed, random))
print(random.test.mundlak())

# The errors are serially correlated, so cluster them.
print(fixed.test.wooldridge())
print(random.with_vcov(cluster="firm").tidy())
