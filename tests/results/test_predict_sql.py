import sqlite3

import duckdb
import numpy as np
import polars as pl
import pytest
import sqlglot
from support import close, collected

import polars_econ as pe
from polars_econ.results import prediction_sql

FORMULAS = [
    "y ~ x + log(z) + sqrt(x) + I(1 / f) + I(z ** 3) + I(x ** 0.5 * z) + log1p(w) + exp(-w) + I(x > 0.5)",
    "y ~ x * g + i(h, z) + C(id) + I(g == 'a'):z",
    "y ~ x | id + t + g^h",
    "y ~ z | state",
]


@pytest.fixture(scope="module")
def new(panel):
    """Rows with unseen levels, missing values and values outside the functions' domains."""
    row = pl.int_range(pl.len())
    return panel.with_columns(
        x=pl.when(row == 1).then(np.nan).when(row == 2).then(np.inf).when(row != 3).then("x"),
        g=pl.when(row % 17 == 4).then(pl.lit("other")).when(row != 5).then("g"),
        id=pl.when(row % 19 == 6).then(999).otherwise("id"),
        state=pl.when(row != 7).then("state"),
        f=pl.col("f") - (row % 5 == 0),
    )


def scored(fit, frame):
    return duckdb.from_arrow(frame.to_arrow()).project(fit.predict_sql()).pl().to_series()


def same_predictions(found, expected):
    assert found.is_null().to_list() == expected.is_null().to_list()
    assert expected.null_count() < len(expected)
    close(found.drop_nulls(), expected.drop_nulls(), 1e-10, 1e-12)


@pytest.mark.parametrize("formula", FORMULAS)
def test_equals_predict(econ, panel, new, formula):
    fit = econ(panel).reg(formula)
    expected = collected(fit.predict(new))["fitted"]
    assert expected.null_count()
    same_predictions(scored(fit, new), expected)


@pytest.mark.parametrize("formula", FORMULAS)
def test_other_dialects(panel, new, formula):
    fit = panel.econ.reg(formula)
    database = sqlite3.connect(":memory:")
    database.execute(f"CREATE TABLE new ({', '.join(new.columns)})")
    database.executemany(f"INSERT INTO new VALUES ({', '.join('?' * new.width)})", new.rows())
    found = pl.Series([row[0] for row in database.execute(f"SELECT {fit.predict_sql('SQLite')} FROM new")], dtype=float)
    database.close()
    same_predictions(found, fit.predict(new).collect()["fitted"])
    for dialect in ("postgres", "bigquery", "snowflake", "mysql", "tsql", "trino", "spark"):
        tree = sqlglot.parse_one(fit.predict_sql(dialect), dialect)
        assert {"x", "z"} & {column.name for column in tree.find_all(sqlglot.exp.Column)}


def test_names_and_levels_stay_text_and_keep_their_types(panel):
    name = 'a "b"; --'
    frame = panel.with_columns(
        pl.col("x").alias(name),
        g=pl.col("g").replace({"a": "it's \\", "b": "${x}'); --"}),
        day=pl.date(pl.col("t"), 1, 1),
        moment=pl.datetime(2000, 1, 1, pl.col("state"), microsecond=5, time_zone="Asia/Tokyo"),
        flag=pl.col("h") == "u",
        tenth=(pl.col("f") / 10).cast(pl.Float32),
        price=(pl.col("firm") / 4).cast(pl.Decimal(6, 2)),
    )
    fit = frame.econ.reg(f"y ~ `{name}` + g + flag + C(moment) + C(tenth) | day + price")
    same_predictions(scored(fit, frame), fit.predict().collect()["fitted"])


KEY = pl.col("state")
EXACT_KEYS = {
    "nanoseconds": (KEY * 7 + 16 * 10**17).cast(pl.Datetime("ns")),
    "nanoseconds in a zone": (KEY * 7 + 16 * 10**17).cast(pl.Datetime("ns", "Asia/Tokyo")),
    "nanoseconds before 1970": (-KEY * 7 - 10**17).cast(pl.Datetime("ns")),
    "whole microseconds": (KEY * 1000 + 16 * 10**17).cast(pl.Datetime("ns")),
    "milliseconds": (KEY + 16 * 10**11).cast(pl.Datetime("ms")),
    "a repeated hour": (KEY * 1800 * 10**6 + 1_635_638_400 * 10**6).cast(pl.Datetime("us", "Europe/Paris")),
    "time of day": (KEY * 1001).cast(pl.Time),
    "early dates": pl.date(KEY + 1, 1, 1),
    "past 2**53": KEY + 2**62,
    "negative": -KEY - 2**62,
    "unsigned": KEY.cast(pl.UInt64) + pl.lit(2**63, pl.UInt64),
    "long decimals": pl.format("1234567890123456789012345.00000000{}", KEY).cast(pl.Decimal(38, 9)),
    "small decimals": pl.format("-0.00000000000{}", KEY).cast(pl.Decimal(20, 12)),
    "neighbouring floats": 1 + KEY * 2.0**-52,
    "bytes": pl.format("'{}", KEY).cast(pl.Binary),
    "text": pl.format("é\n\\n%_{}", KEY),
}


@pytest.mark.parametrize("kind", EXACT_KEYS)
@pytest.mark.parametrize("formula", ["y ~ x | key", "y ~ x + C(key)"])
def test_levels_keep_every_digit(panel, formula, kind):
    frame = panel.with_columns(key=EXACT_KEYS[kind])
    same_predictions(
        scored(frame.econ.reg(formula), frame), panel.econ.reg("y ~ x | state").predict().collect()["fitted"]
    )


def test_what_a_dialect_would_misread(panel):
    with pytest.raises(pe.EconError, match="nanoseconds, which have no literal in postgres"):
        panel.with_columns(key=EXACT_KEYS["nanoseconds"]).econ.reg("y ~ x | key").predict_sql("postgres")
    fit = panel.rename({"x": "${x}"}).econ.reg("y", x=["${x}"])
    assert '"${x}"' in fit.predict_sql()
    for dialect in ("spark", "hive", "Databricks"):
        with pytest.raises(pe.EconError, match="substitute a variable"):
            fit.predict_sql(dialect)
    fit = panel.rename({"z": "X"}).econ.reg("y ~ x + X")
    assert '"X"' in fit.predict_sql("postgres")
    with pytest.warns(pe.EconWarning, match="'x', 'X', and duckdb ignores letter case"):
        fit.predict_sql()
    fit = panel.with_columns(pl.col("g").replace({"b": "A", "c": "ж"})).econ.reg("y ~ C(g)")
    with pytest.warns(pe.EconWarning, match="'A', 'a', which tsql takes as equal"):
        assert "N'ж'" in fit.predict_sql("tsql")


def test_polars_arithmetic_is_translated(panel, new):
    fit = panel.econ.reg("y", x=[(pl.col("x") / pl.col("w")).alias("ratio"), pl.col("z").log()])
    same_predictions(scored(fit, new), fit.predict(new).collect()["fitted"])


@pytest.mark.parametrize("method", ["logit", "probit", "poisson"])
def test_responses_of_likelihoods(panel, new, method):
    fit = getattr(panel.with_columns(b=pl.col("y") > 1.5).econ, method)("b ~ x + g | state")
    same_predictions(scored(fit, new), fit.predict(new).collect()["fitted"])


def test_a_loaded_fit(panel, new, tmp_path):
    fit = panel.econ.reg("y ~ log(z) + g | id + t")
    fit.save(tmp_path / "fit.json")
    same_predictions(scored(pe.load(tmp_path / "fit.json"), new), fit.predict(new).collect()["fitted"])


def test_refusals(panel, monkeypatch):
    with pytest.raises(pe.EconError, match="lag, lead or difference of 'x'"):
        panel.econ.reg("y ~ diff(x)", entity="id", time="t").predict_sql()
    with pytest.raises(pe.EconError, match="'r' is a Polars expression"):
        panel.econ.reg("y", x=[pl.col("x").rank().alias("r")]).predict_sql()
    with pytest.raises(pe.EconError, match="too long"):
        panel.econ.reg("y ~ " + "log1p(" * 12 + "w" + ")" * 12).predict_sql()
    fit = panel.econ.reg("y ~ x | id")
    with pytest.raises(pe.EconError, match="Did you mean 'postgres'"):
        fit.predict_sql("postgresql")
    monkeypatch.setattr(prediction_sql, "MAX_CASE_LEVELS", 39)
    with pytest.raises(pe.EconError, match="'id' has more than 39 levels"):
        fit.predict_sql()
