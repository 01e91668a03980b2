"""What goes by the position of rows says so when the source's plan leaves their order open."""

import duckdb
import numpy as np
import polars as pl
import pytest
from support import close, collected

import polars_econ as pe

MEANS = pl.col("x", "y").mean()
STATES = pl.LazyFrame({"state": range(7)})
UNORDERED = {
    "unique": lambda rows: rows.unique(),
    "group_by": lambda rows: rows.group_by("id", "t").agg(MEANS).filter(pl.col("id") > 0),
    "join": lambda rows: rows.join(STATES, on="state", how="left"),
    "kept after lost": lambda rows: rows.unique().join(STATES, on="state", maintain_order="left"),
    "concat": lambda rows: pl.concat([rows.head(9), rows.slice(9).unique()]),
    "sorted with ties": lambda rows: rows.unique().sort("id"),
}
ORDERED = {
    "unique": lambda rows: rows.unique(maintain_order=True),
    "group_by": lambda rows: rows.group_by("id", "t", maintain_order=True).agg(MEANS),
    "join": lambda rows: rows.join(STATES.unique(), on="state", maintain_order="left"),
    "sorted": lambda rows: rows.unique().sort("id", "t").with_columns(one=1),
    "sorted twice": lambda rows: rows.unique().sort("t").sort("id", maintain_order=True),
    "collected": lambda rows: rows.unique().collect(),
}
BY_POSITION = {
    "lag": lambda rows: rows.econ.reg("y ~ lag(x)", entity="id"),
    "hac": lambda rows: rows.econ.reg("y ~ x", vcov=pe.HAC(2)),
    "prais": lambda rows: rows.econ.prais("y ~ x"),
    "serial test": lambda rows: rows.econ.reg("y ~ x").test.ljung_box(2),
    "gls": lambda rows: rows.econ.gls("y ~ x", sigma=np.ones(rows.collect().height)),
    "predict": lambda rows: rows.econ.reg("y ~ x").predict(),
    "predict new": lambda rows: rows.collect().econ.reg("y ~ x").predict(rows),
    "scores": lambda rows: rows.econ.reg("y ~ x").scores(),
}


@pytest.mark.parametrize("use", BY_POSITION)
def test_each_use_of_position_warns(panel, use):
    with pytest.warns(pe.EconWarning, match="no set order"):
        BY_POSITION[use](panel.drop("t").lazy().unique())


@pytest.mark.parametrize("plan", UNORDERED)
def test_plans_that_leave_the_order_open(panel, plan):
    fit = UNORDERED[plan](panel.lazy()).econ.reg("y ~ lag(x)", entity="id", time="t")
    assert "id" in fit.augment().collect_schema()
    with pytest.warns(pe.EconWarning, match="no set order"):
        fit.predict()


@pytest.mark.parametrize("plan", ORDERED)
def test_plans_that_set_the_order(panel, plan):
    rows = ORDERED[plan](panel.lazy())
    fit = rows.econ.reg("y ~ x")
    close(fit.predict().collect()["fitted"], fit.coef["Intercept"] + fit.coef["x"] * rows.lazy().collect()["x"])


def test_duckdb_queries(panel):
    rows = duckdb.from_arrow(panel.to_arrow()).distinct()
    with pytest.warns(pe.EconWarning, match="no set order.*ORDER BY"):
        pe.on(rows).reg("y ~ x").predict()
    expected = panel.sort("id", "t").econ.reg("y ~ x").predict().collect()
    close(collected(pe.on(rows.order("id, t")).reg("y ~ x").predict()), expected)
