"""How DuckDB divides its work into scans, and reuses its own database. None of it may change a number."""

import os
import re

import duckdb
import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from support import close, same_fit

import polars_econ as pe
from polars_econ.aggregate.totals import totals
from polars_econ.engines.session import session
from polars_econ.engines.sources import open_source
from polars_econ.engines.sql import duckdb_connection, duckdb_grouping, duckdb_scans
from polars_econ.expr.tree import as_float, col, count, sum_of
from polars_econ.plan.tables import Check, Checked


@pytest.fixture(scope="module")
def visits():
    rng, n = np.random.default_rng(0), 6000
    keys = {"user": rng.integers(0, 2500, n).astype(str), "day": rng.integers(0, 5, n)}
    values = {name: rng.normal(size=n) for name in ("y", "x", "z", "u", "v")}
    values["x"][[3, 77]] = np.nan
    return pl.DataFrame(keys | values, nan_to_null=True)


@pytest.fixture(params=["relation", "frame"])
def reg(request, visits):
    if request.param == "frame":
        return lambda formula, **keywords: visits.econ.reg(formula, engine="duckdb", **keywords)
    return pe.on(duckdb.connect().from_arrow(visits.to_arrow())).reg


def test_a_large_grouping_in_passes_gives_the_same_fit(visits, reg, monkeypatch):
    assert "INSERT" not in reg("y ~ x | user + day", cluster="user").explain()
    monkeypatch.setattr(duckdb_grouping, "_SMALL_TABLES", 0)
    monkeypatch.setattr(duckdb_grouping, "_SAMPLED_ROWS", 500)
    fit = reg("y ~ x | user + day", cluster="user")
    assert "INSERT" in fit.explain()
    same_fit(fit, visits.econ.reg("y ~ x | user + day", cluster="user"))


def test_many_sums_in_several_scans_give_the_fit_with_dummies(visits, reg, monkeypatch):
    in_one_scan = reg("y ~ x + z + u + v | day")
    monkeypatch.setattr(duckdb_scans, "_SUMS_A_SCAN", 4)
    fit = reg("y ~ x + z + u + v | day")
    dense = smf.ols("y ~ x + z + u + v + C(day)", visits.to_pandas()).fit()
    assert fit.explain().count("-- query") > in_one_scan.explain().count("-- query")
    close([fit.coef["x"], fit.se["x"]], [dense.params["x"], dense.bse["x"]])


def test_totals_added_up_from_a_few_levels_give_the_same_fit(visits):
    frame = visits.with_columns(y=pl.col("y") > 0, half=pl.col("u") > 0)
    fit = frame.econ.logit("y ~ x | day + half", engine="duckdb")
    assert re.search(r"sum\((sum_\w+)\), 0e0\) AS \1\b", fit.explain())
    same_fit(fit, frame.econ.logit("y ~ x | day + half"))


def test_a_sample_without_its_singletons_is_the_same_copied_or_not(visits, reg, monkeypatch):
    copied = reg("y ~ x | user + day", vcov="HC1")
    monkeypatch.setattr(duckdb_scans, "_MAX_COPY_BYTES", 0)
    joined = reg("y ~ x | user + day", vcov="HC1")
    assert copied.explain().count(" JOIN ") < joined.explain().count(" JOIN ")
    same_fit(copied, joined)
    same_fit(copied, visits.econ.reg("y ~ x | user + day", vcov="HC1"))


def test_the_database_that_serves_the_next_fit_is_empty(visits):
    visits.econ.reg("y ~ x | user", engine="duckdb")
    (database,) = duckdb_connection._idle_databases[os.getpid()]
    visits.econ.reg("y ~ x | user + day", engine="duckdb")
    assert duckdb_connection._idle_databases[os.getpid()] == [database]
    held = "SELECT sum(memory_usage_bytes) FROM duckdb_memory() WHERE tag = 'IN_MEMORY_TABLE'"
    assert database.sql(held).fetchall() == [(0,)]


def test_a_copy_of_the_sample_does_not_hide_a_changed_source(visits):
    connection = duckdb.connect()
    connection.from_arrow(visits.to_arrow()).create("visits")
    source = open_source(connection.table("visits"))
    x, z = (as_float(col(name)) for name in "xz")
    stage = source.stage(col("x"), col("user"))
    users = stage.group(col("user")).stage()
    rows = stage.filter(users.lookup(count()) > 1.5)
    with session(source) as engine:
        height, total = totals(rows, [count(), sum_of(x)])
        sample = Checked(rows, int(height), (Check(sum_of(x), total, 1e-9),))
        engine.verified.add(sample)
        close(totals(sample, [sum_of(x)]), [total])
        connection.execute("UPDATE visits SET x = x + 1")
        with pytest.raises(pe.EconError, match="different rows"):
            totals(sample, [sum_of(z)])
