"""Every type that pandas and Arrow hand over: as an unused column, a key, a category, a number and a time."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from support import close, collected, same_fit

import polars_econ as pe

PANDAS_KEYS = {
    "mixed": lambda key: key.map(lambda k: k if k % 2 else f"k{k}"),
    "tuples": lambda key: key.map(lambda k: (k, "a")),
    "lists": lambda key: key.map(lambda k: [k, "a"]),
    "huge": lambda key: key.map(lambda k: 2**70 + k),
    "sparse": lambda key: key.astype("Sparse[int]"),
    "big-endian": lambda key: pd.Series(key.to_numpy().astype(">i4")),
    "intervals": lambda key: pd.Series(pd.IntervalIndex.from_arrays(key, key + 1)),
    "periods": lambda key: pd.Series(pd.PeriodIndex.from_ordinals(key, freq="W")),
    "offset": lambda key: pd.to_datetime(key, unit="h", utc=True).dt.tz_convert("+05:30"),
    "category of dates": lambda key: pd.to_datetime(key, unit="D").astype("category"),
    "category of mixed": lambda key: key.map(lambda k: k if k % 2 else f"k{k}").astype("category"),
}
ARROW_KEYS = {
    "runs": pc.run_end_encode,
    "decimal256": lambda key: key.cast(pa.decimal256(50, 2)),
    "json": lambda key: key.cast(pa.string()).cast(pa.json_()),
    "interval": lambda key: pa.array([(k, 0, 0) for k in key.to_pylist()], pa.month_day_nano_interval()),
    "offset": lambda key: key.cast(pa.timestamp("s", "+05:30")),
    "periods": lambda key: pa.array(pd.PeriodIndex.from_ordinals(key.to_numpy(), freq="M").to_series()),
}


def check_as_key(data, panel):
    same_fit(pe.on(data).reg("y ~ x"), panel.econ.reg("y ~ x"))
    fit, expected = (pe.on(source).reg("y ~ x | id + firm", cluster="firm") for source in (data, panel))
    same_fit(fit, expected)
    close(collected(fit.predict(data))["fitted"], collected(expected.predict())["fitted"])
    close(pe.on(data).reg("y ~ x + C(firm)").se["x"], panel.econ.reg("y ~ x | firm").se["x"])


@pytest.mark.parametrize("kind", PANDAS_KEYS)
def test_pandas_types_as_keys(panel, kind):
    frame = panel.to_pandas()
    check_as_key(frame.assign(firm=PANDAS_KEYS[kind](frame["firm"])), panel)


@pytest.mark.parametrize("kind", ARROW_KEYS)
def test_arrow_types_as_keys(panel, kind):
    check_as_key(panel.drop("firm").to_arrow().append_column("firm", ARROW_KEYS[kind](panel["firm"].to_arrow())), panel)


@pytest.mark.parametrize("change", [lambda x: x.astype("Sparse[float]"), lambda x: x.astype(np.longdouble)])
def test_pandas_types_as_numbers(panel, change):
    frame = panel.to_pandas()
    same_fit(pe.on(frame.assign(x=change(frame["x"]))).reg("y ~ x"), panel.econ.reg("y ~ x"))


def test_columns_that_are_no_numbers_are_refused_only_when_used(panel):
    frame = panel.to_pandas().assign(root=lambda d: d["x"] * 1j, pay=lambda d: [*d["x"][1:], "late"])
    same_fit(pe.on(frame).reg("y ~ x"), panel.econ.reg("y ~ x"))
    for name in ("root", "pay"):
        with pytest.raises(pe.EconError, match=f"'{name}'"):
            pe.on(frame).reg(f"y ~ {name}")


@pytest.mark.parametrize("through_arrow", [False, True])
@pytest.mark.parametrize("engine", ["polars", "duckdb"])
def test_an_ordered_category_has_dummies_and_keeps_its_base(panel, through_arrow, engine):
    frame = panel.to_pandas()
    frame["f"] = pd.Categorical(frame["f"], [9, 3, 1, 2], ordered=True)
    frame["g"] = pd.Categorical(frame["g"], ["c", "a", "b"], ordered=True)
    fit = pe.on(pa.table(frame) if through_arrow else frame).reg("y ~ f + g", engine=engine)
    assert list(fit.terms) == ["Intercept", "f[T.1]", "f[T.2]", "g[T.a]", "g[T.b]"]
    same_fit(fit, panel.econ.reg("y ~ C(f, ref=3) + C(g, ref='c')"))


def test_a_category_of_numbers_is_a_number_where_one_is_needed(panel):
    frame = panel.to_pandas().astype({"f": "category", "t": "category", "state": "category"})
    formula, keywords = "f ~ lag(x) + I(state * 2)", {"entity": "id", "time": "t", "weights": "t"}
    same_fit(pe.on(frame).reg(formula, **keywords), panel.econ.reg(formula, **keywords))


def test_bins_are_levels_in_their_own_order(panel):
    frame = panel.to_pandas().assign(bin=lambda d: pd.cut(d["x"] * 10, [-20, 2, 10, 100]))
    fit = pe.on(frame).reg("y ~ bin")
    assert list(fit.terms) == ["Intercept", "bin[T.(2, 10]]", "bin[T.(10, 100]]"]
    same_fit(fit, panel.filter(pl.col("x") > -2).econ.reg("y ~ I(0.2 < x <= 1) + I(x > 1)"))


@pytest.mark.parametrize("length", ["Y", "Y-JUN", "Q", "M", "W-WED", "D", "h"])
def test_periods_as_time_keep_their_gaps(panel, length):
    gapped = panel.filter(pl.col("t") != 2003)
    frame = gapped.to_pandas().assign(t=lambda d: pd.PeriodIndex.from_ordinals(d["t"] - 2004, freq=length))
    fit = pe.on(frame.set_index(["id", "t"])).reg("y ~ lag(x)", entity="id", time="t")
    same_fit(fit, gapped.econ.reg("y ~ lag(x)", entity="id", time="t", every=1))


def test_repeated_names_are_refused(panel):
    with pytest.raises(pe.EconError, match="More than one column is named 'x'"):
        pe.on(panel.to_pandas().rename(columns={"z": "x"}))
