"""A Polars chain that ends in one regression for each firm, and goes on with the results as a frame."""

from pathlib import Path

import polars as pl

import polars_econ as pe

slopes = (
    pl.scan_csv(Path(__file__).parent / "data" / "Grunfeld.csv")
    .with_columns(rate=pl.col("inv") / (pl.col("capital") + 100), q=pl.col("value") / (pl.col("capital") + 100))
    .filter(pl.col("year") > 1936)
    .econ.reg("rate ~ q + lag(rate)", by="firm", vcov=pe.HAC(2, time="year"))
    .tidy()
    .filter(pl.col("term") == "q")
    .sort("estimate", descending=True)
)
print(slopes)
