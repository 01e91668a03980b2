"""A user's script. `mypy --strict` checks what an editor would show; each `type: ignore` is a mistake it must see."""

from typing import assert_type

import altair as alt
import duckdb
import polars as pl
from great_tables import GT

import polars_econ as pe

frame = pl.read_csv("examples/data/Grunfeld.csv")
relation = duckdb.read_csv("examples/data/Grunfeld.csv")
econ = pe.on(frame)

fit = econ.reg("inv ~ value", cluster="firm")
assert_type(fit, pe.Fit[pl.LazyFrame])
assert_type(econ.reg("inv ~ value", by="firm"), pe.Fits[pl.LazyFrame])
assert_type(econ.reg("inv ~ value", by="firm")[1], pe.Fit[pl.LazyFrame])
assert_type(econ.quantile("inv ~ value"), pe.Fit[pl.LazyFrame])
assert_type(econ.quantile("inv ~ value", [0.25, 0.75]), pe.Fits[pl.LazyFrame])
assert_type(econ.panel("inv ~ value", "firm", "year", "random", vcov="HC1"), pe.Fit[pl.LazyFrame])
assert_type(econ.demean("inv", by="firm"), pl.LazyFrame)

assert_type(fit.coef["value"], float)
assert_type(fit.test.white(), pe.Test)
assert_type(fit.with_vcov(pe.HAC(2, time="year")), pe.Fit[pl.LazyFrame])
assert_type(pe.joint({"a": fit}), pe.Fit[pl.LazyFrame])

in_duckdb = pe.on(relation).poisson("inv ~ value", vcov="HC1")
assert_type(fit.augment(), pl.LazyFrame)
assert_type(fit.augment(relation), duckdb.DuckDBPyRelation)
assert_type(in_duckdb.predict(), duckdb.DuckDBPyRelation)
assert_type(in_duckdb.predict(frame, interval="confidence"), pl.LazyFrame)

assert_type(pe.table(fit, in_duckdb, format="latex"), str)
assert_type(pe.table([fit], format="gt"), GT)
assert_type(fit.plot("residuals"), alt.HConcatChart)
assert_type(pe.coefplot({"OLS": fit}), alt.LayerChart)


def slope(any_fit: pe.Fit) -> float:
    return any_fit.coef["value"]


slope(fit)
slope(in_duckdb)


def mistakes() -> None:
    econ.iv("inv ~ 1 | value ~ capital", method="3sls")  # type: ignore[call-overload]
    econ.logit("inv ~ value", vcov="HC9")  # type: ignore[call-overload]
    econ.logit("inv ~ value", clusters="firm")  # type: ignore[call-overload]
    econ.ols("inv ~ value")  # type: ignore[attr-defined]
    print(fit.params)  # type: ignore[attr-defined]
