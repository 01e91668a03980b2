"""The short Spark suite. It needs Java 17 and the `spark` extra, and runs when ECON_TEST_SPARK=1."""

import datetime
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from spark_session import executors, local_cluster, local_session
from support import close, collected, make_panel, same_fit

import polars_econ as pe
from polars_econ.absorb import minor_effects
from polars_econ.aggregate import joined as distributed
from polars_econ.engines.session import collect
from polars_econ.engines.sources import open_source
from polars_econ.expr.tree import as_float, call, col

pytestmark = pytest.mark.skipif(os.environ.get("ECON_TEST_SPARK") != "1", reason="set ECON_TEST_SPARK=1 to run")


@pytest.fixture
def spark():
    """A session that each test must leave as it found it."""
    spark = local_session().newSession()
    before = dict(spark.conf.getAll)
    yield spark
    changed = {key for key, value in spark.conf.getAll.items() if before.get(key) != value}
    assert changed <= {"spark.sql.ansi.enabled", "spark.sql.session.timeZone"}  # set by the tests themselves
    assert not spark.sql("SHOW VIEWS").count()


@pytest.fixture
def on(spark):
    return lambda frame: pe.on(spark.createDataFrame(frame.to_arrow()))


def held(spark):
    return set(spark.sparkContext._jsc.getPersistentRDDs())


def same_column(found, expected):
    close(found.to_numpy(), expected.to_numpy(), 1e-7, 1e-9, equal_nan=True)  # dropped rows are null
    assert found.null_count() == expected.null_count()


@pytest.mark.parametrize("ansi", ["true", "false"])
def test_arithmetic_is_ieee_under_either_setting(spark, ansi):
    spark.conf.set("spark.sql.ansi.enabled", ansi)
    edges = pl.Series([0.0, -0.0, 1.5, -2.5, 1e300, -1e300, np.inf, -np.inf, np.nan, None])
    frame = edges.to_frame("a").join(edges.to_frame("b"), how="cross")
    a, b = as_float(col("a")), as_float(col("b"))
    exprs = [a / b, a / 0.0, *(call(op, a) for op in ("log", "log1p", "sqrt", "floor", "is_nan", "is_finite"))]
    found = collect(open_source(spark.createDataFrame(frame.to_arrow())), exprs)
    for ours, expected in zip(found, collect(open_source(frame), exprs), strict=True):
        same_column(ours.cast(pl.Float64), expected.cast(pl.Float64))
    assert spark.conf.get("spark.sql.ansi.enabled") == ansi


MODELS = {
    "iv": lambda econ: econ.iv("y ~ z | x ~ w + I(x ** 3)", vcov="HC1"),
    "panel": lambda econ: econ.panel("y ~ x", "id", "t", model="random"),
    "dynamic_panel": lambda econ: econ.dynamic_panel("y ~ lag(y)", "id", "t", collapse=True, steps=2),
    "logit": lambda econ: econ.logit("I(y > 1) ~ x"),
    "mle": lambda econ: econ.mle("-log(s) - ((y - b * x) / s) ** 2 / 2", {"b": 1, "s": 2}),
    "gmm": lambda econ: econ.gmm(["y - a - b * x"], {"a": 0, "b": 0}, instruments="x + z"),
    "long HAC": lambda econ: econ.reg("y ~ x", vcov=pe.HAC(3, time="t")),
    "panel HAC": lambda econ: econ.reg("y ~ lag(x)", vcov=pe.HAC(2, group="id"), entity="id", time="t"),
    "CR3": lambda econ: econ.reg("y ~ x", vcov=pe.Cluster("state", kind="CR3")),
    "wide category": lambda econ: econ.reg("y ~ x + C(id) | firm", weights="w", cluster="t"),
}


@pytest.mark.parametrize("name", MODELS)
def test_estimators_equal_polars_and_release_what_they_keep(spark, on, panel, name):
    before = held(spark)
    same_fit(MODELS[name](on(panel)), MODELS[name](panel.econ), 1e-6)
    assert held(spark) <= before


def test_an_iterated_effect_predicts(spark, on, panel):
    frame, before = panel.with_columns(pl.col("y").abs()), held(spark)
    found, expected = (econ.poisson("y ~ x | id", cluster="id") for econ in (on(frame), frame.econ))
    assert held(spark) <= before
    same_fit(found, expected, 1e-6)
    same_column(collected(found.predict())["fitted"], expected.predict().collect()["fitted"])


def test_the_sparse_reduced_system_and_its_limit(spark, on, panel, monkeypatch):
    expected = panel.econ.reg("y ~ x | id + t + firm", weights="w")
    monkeypatch.setattr(minor_effects, "DIRECT_LEVELS", 0)
    monkeypatch.setattr(minor_effects, "_DIRECT_BESIDE_SPARSE", 0)
    same_fit(on(panel).reg("y ~ x | id + t + firm", weights="w"), expected)
    monkeypatch.setattr(distributed, "_BYTES_A_PAIR", 10**12)
    before = held(spark)
    with pytest.raises(pe.EconError, match="driver's memory"):
        on(panel).reg("y ~ x | id + firm")
    assert held(spark) <= before


def test_names_levels_and_dropped_rows(spark, panel):
    frame = panel.select(
        "y",
        pl.col("x").alias("a.`b"),
        pl.col("z").alias("Y"),
        pl.col("g").replace({"a": "it's \\ {0}", "b": "${spark.app.name} econ_source_1"}),
        pl.col("id").cast(pl.Int8),
        pl.when(pl.col("w") > 0.6).then("w"),
    )
    source, formula = spark.createDataFrame(frame.to_arrow()), "y ~ log(Y) + g + I(1 / (id - 3)) | id"
    with pytest.warns(pe.EconWarning, match="collinear"):
        found, expected = (econ.reg(formula, weights="w") for econ in (pe.on(source), frame.econ))
    same_fit(found, expected)
    assert found.dropped == expected.dropped
    rows, wanted = found.augment(), expected.augment().collect()
    assert type(rows) is type(source)
    assert collected(rows).drop("fitted", "resid").equals(frame)
    same_column(collected(rows)["resid"], wanted["resid"])
    same_column(collected(expected.predict(source))["fitted"], wanted["fitted"])
    same_column(found.predict(frame).collect()["fitted"], wanted["fitted"])
    plain = frame.econ.reg("w ~ g | id")
    same_column(collected(source.selectExpr(plain.predict_sql("spark")))[:, 0], plain.predict().collect()["fitted"])


def test_times_without_a_zone_ignore_the_sessions(spark, panel):
    from pyspark.sql.pandas.types import from_arrow_schema

    spark.conf.set("spark.sql.session.timeZone", "America/New_York")
    rows = panel.with_columns(t=datetime.datetime(2021, 3, 14) + pl.duration(hours=pl.col("t") - 2000)).to_arrow()
    source = spark.createDataFrame(rows, from_arrow_schema(rows.schema, prefer_timestamp_ntz=True))
    found, expected = (pe.on(data).reg("y ~ lag(x) | t", entity="id", time="t", every="1h") for data in (source, rows))
    same_fit(found, expected)


def test_the_users_cache_survives(spark, panel):
    source = spark.createDataFrame(panel.to_arrow()).cache()
    pe.on(source).reg("y ~ x")
    assert source.storageLevel.useMemory
    source.unpersist()


def test_sources_that_are_refused(spark):
    with pytest.raises(pe.EconError, match="two columns named 'id'"):
        pe.on(spark.range(3).select("id", "id")).reg("id ~ 1")
    with pytest.raises(pe.EconError, match="streaming"):
        pe.on(spark.readStream.format("rate").load()).reg("value ~ 1")


def test_on_two_executor_processes(tmp_path):
    paths = os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    command, environment = [sys.executable, __file__, tmp_path], os.environ | {"PYTHONPATH": paths}
    done = subprocess.run(command, capture_output=True, text=True, timeout=240, env=environment)
    assert done.returncode == 0, done.stderr[-3000:]


def fit_on_a_cluster(folder):
    """With Spark's default planner and code generation, which the local session turns off."""
    frame, fetched = make_panel(entities=5000), []
    for i, part in enumerate(frame.iter_slices(10_000)):
        part.write_parquet(f"{folder}/{i}.parquet")
    with local_cluster() as spark:
        source = spark.read.parquet(folder)
        to_arrow = type(source).toArrow
        type(source).toArrow = lambda self: fetched.append(to_arrow(self)) or fetched[-1]
        found, expected = (pe.on(rows).reg("y ~ x + z | id + t", cluster=["id", "firm"]) for rows in (source, frame))
        same_fit(found, expected)
        assert 0 < sum(table.num_rows * table.num_columns for table in fetched) < 1000
        close(found.augment().selectExpr("sum(resid * resid)").first()[0], expected.stats["ssr"])
        assert not held(spark)
        assert [executor.totalShuffleWrite() > 0 for executor in executors(spark)] == [True, True]


if __name__ == "__main__":
    fit_on_a_cluster(sys.argv[1])


def test_collations_and_the_timestamp_type_change_nothing(spark, panel):
    frame = panel.with_columns(pl.col("g").replace("b", "A"), day=pl.date("t", 1, 1))
    source = spark.createDataFrame(frame.to_arrow()).selectExpr("x", "y", "id", "day", "collate(g, 'UTF8_LCASE') AS g")
    formula, keywords = "y ~ lag(x) + C(g)", {"entity": "id", "time": "day"}
    spark.conf.set("spark.sql.timestampType", "TIMESTAMP_NTZ")
    try:
        same_fit(pe.on(source).reg(formula, **keywords), frame.econ.reg(formula, **keywords))
    finally:
        spark.conf.unset("spark.sql.timestampType")
