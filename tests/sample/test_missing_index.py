"""Row order stands for time only in what can be one series."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from support import Dense, close, same_fit, values

import polars_econ as pe

USES = {
    "lag": lambda econ: econ.reg("y ~ lag(x)"),
    "lag in an expression": lambda econ: econ.nls("y ~ a * diff(x)", {"a": 0}),
    "lag by group": lambda econ: econ.reg("y ~ lag(x)", by="half"),
    "HAC": lambda econ: econ.reg("y ~ x", vcov=pe.HAC(2)),
    "HAC later": lambda econ: econ.reg("y ~ x").with_vcov(pe.HAC(2)),
    "test": lambda econ: econ.reg("y ~ x").test.durbin_watson(),
    "prais": lambda econ: econ.prais("y ~ x"),
    "acf": lambda econ: econ.acf("x", 2),
}


@pytest.fixture(scope="module")
def firms():
    firm, year = np.divmod(np.arange(120), 12)
    x, y = np.random.default_rng(0).normal(size=(2, 120))
    return pl.DataFrame({"firm": firm, "half": firm % 2, "year": 2000 + year, "x": x, "y": y})


@pytest.mark.parametrize("order", ["firm", "year"])
@pytest.mark.parametrize("use", USES)
def test_row_order_on_a_panel_is_flagged(firms, use, order):
    with pytest.warns(pe.EconWarning, match="entity='firm' and time='year'"):
        USES[use](firms.sort(order, maintain_order=True).econ)


@pytest.mark.parametrize("engine", ["polars", "duckdb"])
@pytest.mark.parametrize(("effects", "cluster"), [("| firm", None), ("", "firm")])
def test_effects_and_clusters_show_a_panel_without_its_time(firms, effects, cluster, engine):
    with pytest.warns(pe.EconWarning, match="entity='firm'"):
        firms.drop("year").econ.reg(f"y ~ lag(x) {effects}", cluster=cluster, engine=engine)


def test_an_entity_serves_only_if_its_rows_are_in_order(firms):
    same_fit(firms.econ.reg("y ~ lag(x)", entity="firm"), firms.econ.reg("y ~ lag(x)", entity="firm", time="year"))
    with pytest.warns(pe.EconWarning, match="not that of 'year'"):
        firms.reverse().econ.reg("y ~ lag(x)", entity="firm")
    with pytest.warns(pe.EconWarning, match="first rows of all 'firm'"):
        firms.econ.reg("y ~ x", entity="firm", vcov=pe.HAC(2))


@pytest.mark.parametrize("kept", [["date", "season", "k"], ["year", "month"], ["month"]])
def test_a_series_with_seasonal_effects_is_not_flagged(firms, kept):
    dates = pl.date_range(date(2000, 1, 1), date(2009, 12, 1), "1mo")
    series = firms.with_columns(date=dates, year=dates.dt.year(), month=dates.dt.month(), k=dates.dt.month())
    series = series.with_columns(season="month").select("x", "y", *kept)
    expected = Dense(series.with_columns(pl.col("x").shift()).drop_nulls(), "y", ["x"], [kept[-1]])
    close(values(series.econ.reg(f"y ~ lag(x) | {kept[-1]}", vcov=pe.HAC(2)).coef), expected.coef)
