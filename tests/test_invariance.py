"""Units, row order, the type of a key and session settings change nothing that they should not.

The calls are in `cases.py`. Two things depend on units by definition, and warn: a likelihood's iid
errors under analytic weights, and a covariance whose negative eigenvalues are clipped. The cases avoid both.
"""

import re
import warnings
from functools import cache

import duckdb
import numpy as np
import polars as pl
import pytest
from cases import CASES, case_rows
from support import close

import polars_econ as pe

#: Searches stop within about this share of a standard error, so two of them may differ by as much.
TOLERANCE = 1e-5
UNITLESS_STATS = ("r2", "adj_r2", "r2_within", "r2_between", "r2_overall", "rho", "theta", "first_stage_f")
KEYS = ("id", "pair", "firm", "g")


every_case = pytest.mark.parametrize("name", CASES)


@cache
def rows():
    return case_rows(entities=30)


def power(case, name, column):
    """Of the column, in the units of a term."""
    if name in case.units:
        return case.units[name].get(column, 0)
    return (column == "y") - re.findall(r"\w+", name).count(column)


def results(case, data, column=None, factor=1.0):
    """What a fit reports, in the original units, when `column` of the data has been multiplied by `factor`."""
    keywords = {
        name: value * factor ** power(case, name, column) if name in case.units else value
        for name, value in case.keywords.items()
    }
    if "start" in keywords:
        keywords["start"] = {name: at * factor ** power(case, name, column) for name, at in keywords["start"].items()}
    with warnings.catch_warnings(action="ignore", category=pe.EconWarning):
        fit = getattr(pe.on(data), case.method)(case.model, **keywords)
        statistics = {name: getattr(fit.test, name)().statistic for name in case.tests.split()}
    table = fit.tidy()
    scales = np.array([factor ** power(case, term, column) for term in fit.terms])
    return {
        "estimate": table["estimate"].to_numpy() / scales,
        "std_error": table["std_error"].to_numpy() / scales,
        "counts": [fit.nobs, fit.df_resid],
        **{name: fit.stats[name] for name in UNITLESS_STATS if name in fit.stats},
        **statistics,
    }


@cache
def original(name):
    return results(CASES[name], rows())


def assert_unchanged(name, found):
    expected = original(name)
    assert list(found) == list(expected)
    for what, value in expected.items():
        slack = TOLERANCE * np.nan_to_num(expected["std_error"]).min() if what == "estimate" else 0
        np.testing.assert_allclose(found[what], value, rtol=TOLERANCE, atol=slack, err_msg=what)


@pytest.mark.parametrize("factor", [1e6, 1e-6])
@pytest.mark.parametrize(
    ("name", "column"),
    [
        (name, column)
        for name, case in CASES.items()
        for column in (*case.columns.split(), *filter(None, [case.keywords.get("weights")]))
    ],
)
def test_units(name, column, factor):
    assert_unchanged(name, results(CASES[name], rows().with_columns(pl.col(column) * factor), column, factor))


@every_case
def test_row_order_and_polars_settings(name):
    with pl.Config(engine_affinity="in-memory", streaming_chunk_size=50, float_precision=1, fmt_str_lengths=2):
        assert_unchanged(name, results(CASES[name], rows().sort("y").lazy()))


def as_text(frame):
    """Text sorts otherwise than the numbers did, and dates stand for the years."""
    return frame.with_columns(
        ("k" + pl.col("id", "pair", "firm").cast(pl.String)).name.keep(),
        g=pl.col("g").cast(pl.Enum(["a", "b", "c"])),
        t=pl.date("t", 1, 1),
        first=pl.date("first", 1, 1),
    )


def as_unusual(frame):
    return frame.with_columns(
        id=(pl.col("id") - 20) * 4 * 10**17,
        pair=pl.col("pair") / 7,
        firm=pl.col("firm").cast(pl.String).cast(pl.Categorical),
        g=pl.col("g").cast(pl.Categorical),
        t=(pl.col("t") - 2000).cast(pl.UInt8),
        first=(pl.col("first") - 2000).cast(pl.UInt8),
    )


@pytest.mark.parametrize("recoded", [as_text, as_unusual])
@pytest.mark.parametrize(
    "name", [name for name, case in CASES.items() if re.search(rf"\b({'|'.join(KEYS)})\b", str(case))]
)
def test_types_of_keys(name, recoded):
    assert_unchanged(name, results(CASES[name], recoded(rows())))


#: Their many queries differ from those of "gmm", "el" and "huber" only in arithmetic.
SAME_SQL_AS_ANOTHER = ("iterated", "cue", "et", "biweight")
DUCKDB_SETTINGS = {
    "default_order": "DESC",
    "default_null_order": "NULLS_FIRST",
    "default_collation": "nocase",
    "integer_division": True,
    "ieee_floating_point_ops": False,
    "preserve_insertion_order": False,
    "preserve_identifier_case": False,
    "TimeZone": "Pacific/Kiritimati",
}


@pytest.fixture(scope="module")
def unusual_connection():
    with duckdb.connect() as connection:
        connection.from_arrow(as_text(rows()).to_arrow()).create("panel")
        for name, value in DUCKDB_SETTINGS.items():
            connection.execute(f"SET {name} = {value!r}")
        yield connection


@pytest.mark.parametrize("name", [name for name in CASES if name not in SAME_SQL_AS_ANOTHER])
def test_duckdb_settings(name, unusual_connection):
    assert_unchanged(name, results(CASES[name], unusual_connection.table("panel")))


def test_the_net_notices_a_change():
    """An outcome in other units, without saying so."""
    found = results(CASES["reg"], rows().with_columns(pl.col("y") * 1.001))
    close(found["estimate"], original("reg")["estimate"] * 1.001)
    with pytest.raises(AssertionError, match="estimate"):
        assert_unchanged("reg", found)
