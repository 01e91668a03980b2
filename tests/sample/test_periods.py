import datetime

import polars as pl
import pytest
from support import close, collected, same_fit

import polars_econ as pe


def joined_lag(frame, column, k):
    earlier = frame.select("id", pl.col("t") + k, earlier=column)
    return frame.join(earlier, on=["id", "t"], how="left", maintain_order="left")["earlier"]


def test_lags_match_on_periods_before_rows_are_dropped(econ, panel):
    frame = panel.with_columns(y=pl.when(pl.col("t") != 2003).then("y"))
    fit = econ(frame).reg("y ~ lag(x) + lead(z, 2) + lag(diff(w))", entity="id", time="t")
    by_hand = frame.with_columns(
        a=joined_lag(frame, "x", 1),
        b=joined_lag(frame, "z", -2),
        c=joined_lag(frame, "w", 1) - joined_lag(frame, "w", 2),
    )
    expected = by_hand.econ.reg("y ~ a + b + c")
    same_fit(fit, expected)
    close(collected(fit.predict())["fitted"], collected(expected.predict())["fitted"], equal_nan=True)
    close(
        collected(fit.predict(frame.reverse()))["fitted"],
        collected(expected.predict())["fitted"].reverse(),
        equal_nan=True,
    )


MONTH = pl.date(1969, 1, 1).dt.offset_by(pl.format("{}mo", pl.col("t") - 1993))


@pytest.mark.parametrize(
    ("time", "every"),
    [
        (pl.col("t") * 5 - 10_020, None),
        (pl.col("t").cast(pl.Float32), None),
        (pl.col("t").cast(pl.UInt16), 1),
        (pl.col("t") + 2**60, None),
        (pl.col("t") / 4, 0.25),
        (pl.col("t") ** 2, "observed"),
        (MONTH, None),
        (MONTH.dt.offset_by(pl.format("{}d", pl.col("id") % 20)), "1mo"),
        (pl.date(1969, 12, 1) + pl.duration(weeks=pl.col("t") - 2000), "1w"),
        (pl.datetime(1969, 12, 31, 20) + pl.duration(hours=pl.col("t") - 2000), "1h"),
    ],
)
def test_every_kind_of_time_gives_the_same_periods(econ, panel, time, every):
    fit = econ(panel.with_columns(t=time)).reg("y ~ lag(x)", entity="id", time="t", every=every, vcov=pe.HAC(2))
    same_fit(fit, panel.econ.reg("y ~ lag(x)", entity="id", time="t", vcov=pe.HAC(2)))


def test_periods_absent_for_everyone_warn(econ, panel):
    frame = panel.with_columns(t=MONTH.dt.year() * 100 + MONTH.dt.month())
    with pytest.warns(pe.EconWarning, match="every='observed'"):
        econ(frame).reg("y ~ lag(x)", entity="id", time="t")
    with pytest.warns(pe.EconWarning, match="every='1mo'"):
        econ(panel.filter(pl.col("t") != 2003).with_columns(t=MONTH)).reg("y ~ lag(x)", entity="id", time="t")


def test_row_order_serves_only_polars_frames(econ, engine, panel):
    if engine in ("duckdb", "spark"):
        with pytest.raises(pe.EconError, match="time="):
            econ(panel).reg("y ~ lag(x)")
        return
    panel = panel.drop("t")
    same_fit(econ(panel).reg("y ~ lag(x)"), panel.with_columns(pl.col("x").shift()).econ.reg("y ~ x"))
    same_fit(
        econ(panel).reg("y ~ lag(x)", entity="id"), panel.with_columns(pl.col("x").shift().over("id")).econ.reg("y ~ x")
    )


@pytest.mark.parametrize(
    ("time", "keywords", "message"),
    [
        (pl.col("t") // 2, {}, r"More than one row has id = \d+, t = \d+"),
        (MONTH.dt.strftime("%d/%m/%Y"), {}, "is text"),
        (pl.col("t") / 4, {}, "every=0.25"),
        (pl.col("t"), {"every": 2}, "whole number of steps"),
        (pl.col("t"), {"every": "1mo"}, "does not suit"),
        (MONTH, {"every": 1}, "does not suit"),
    ],
)
def test_unusable_times_are_named(econ, panel, time, keywords, message):
    with pytest.raises(pe.EconError, match=message):
        econ(panel.with_columns(t=time)).reg("y ~ lag(x)", entity="id", time="t", **keywords)


def test_lag_and_diff_expressions(panel):
    x = pl.col("x").econ
    result = (
        panel.lazy()
        .select(a=x.lag(2, time="t", entity="id"), b=x.diff(time="t", entity="id"), c=x.lead(time="t", entity="id"))
        .collect()
    )
    assert result["a"].equals(joined_lag(panel, "x", 2))
    assert result["b"].equals(panel["x"] - joined_lag(panel, "x", 1))
    assert result["c"].equals(joined_lag(panel, "x", -1))
    with pytest.raises(pe.EconError, match="repeated"):
        panel.select(x.lag(time="t"))


def test_a_lag_of_dates_skips_a_gap_only_when_told():
    frame = pl.DataFrame({"d": [datetime.date(2020, month, 1) for month in (1, 2, 4)], "x": [1, 2, 3]})
    assert frame.select(pl.col("x").econ.lag(time="d", every="1mo"))["x"].to_list() == [None, 1, None]
    assert frame.select(pl.col("x").econ.lag(time="d", every="observed"))["x"].to_list() == [None, 1, 2]


def test_within_and_between_expressions():
    frame = pl.DataFrame({"g": [1, 1, 1, 2, None], "x": [1.0, 4.0, float("nan"), 5.0, 6.0], "w": [2, 1, 9, 1, 1]})
    result = frame.select(a=pl.col("x").econ.within("g"), b=pl.col("x").econ.between("g", weights="w"))
    assert result.to_dict(as_series=False) == {"a": [-1.5, 1.5, None, 0.0, None], "b": [2.0, 2.0, 2.0, 5.0, None]}


def test_expressions_take_missing_keys_as_the_estimators_do():
    keys = [1.0, 1.0, *[float("nan"), float("inf"), None] * 3]
    frame, x = pl.DataFrame({"g": keys, "t": [1, 2, *[1] * 3, *[2] * 6], "x": range(11)}), pl.col("x").econ
    for expr, known in [
        (x.between("g"), [0.5, 0.5]),
        (x.within("g", weights="t"), [-2 / 3, 1 / 3]),
        (x.lag(entity="g"), [None, 0]),
        (x.lead(entity="g"), [1, None]),
        (x.diff(entity="g"), [None, 1]),
        (x.lag(entity="g", time="t"), [None, 0]),
    ]:
        assert frame.lazy().select(expr).collect()["x"].to_list() == pytest.approx([*known, *[None] * 9])
    assert frame.select(x.between(pl.col("g").cast(pl.String)))["x"][2] == 5  # the text "NaN" is a value


@pytest.fixture(params=[31, 2], ids=["every day", "two cohorts"])
def staggered(request, panel):
    """Monthly, but each entity on its own day of the month, so that the distinct dates are evenly spaced."""
    entity, cohorts = pl.col("id"), request.param
    return panel.with_columns(
        day=pl.date(2020, 1, 1) + pl.duration(days=(pl.col("t") - 2000) * cohorts + entity % cohorts)
    )


def test_staggered_dates_warn(econ, staggered):
    on, message = econ(staggered), r"rows of the same 'id' are then [\d.]+ periods apart.*every='1mo'"
    with pytest.warns(pe.EconWarning, match=message):
        on.reg("y ~ x", vcov=pe.HAC(3, time="day", group="id"))
    with pytest.warns(pe.EconWarning, match=message), pytest.raises(pe.EconError, match="No rows"):
        on.reg("y ~ lag(x)", entity="id", time="day")
    with pytest.warns(pe.EconWarning, match=message):
        assert staggered.select(pl.col("x").econ.lag(entity="id", time="day"))["x"].is_null().all()


def test_every_mends_staggered_dates(econ, panel):
    frame = panel.with_columns(day=MONTH + pl.duration(days=pl.col("id") % 28))
    keywords = {"formula": "y ~ lag(x)", "entity": "id", "vcov": pe.HAC(2, group="id")}
    same_fit(econ(frame).reg(time="day", every="1mo", **keywords), panel.econ.reg(time="t", **keywords))


def test_a_long_absence_is_not_staggering(econ, panel):
    frame = panel.with_columns(t=pl.col("t") + pl.when(pl.col("t") > 2003).then(pl.col("id")).otherwise(0))
    keywords = {"formula": "y ~ lag(x)", "entity": "id", "time": "t", "vcov": pe.HAC(2, group="id")}
    same_fit(econ(frame.cast({"t": pl.Date})).reg(**keywords), frame.econ.reg(**keywords))


def test_hac_warns_when_no_rows_are_within_its_lags(econ, panel):
    on = econ(panel.with_columns(t=pl.col("t") * 5 + pl.col("id") % 5))
    with pytest.warns(pe.EconWarning, match="No two rows of the same 'id' are within.*every="):
        fit = on.reg("y ~ x", vcov=pe.HAC(4, time="t", group="id"), time="t", every=1)
    same_fit(fit, panel.econ.reg("y ~ x", vcov="HC1"))
    with pytest.warns(pe.EconWarning, match="In some by= groups, no two rows"):
        on.reg("y ~ x", vcov=pe.HAC(4, group="id"), time="t", every=1, by="h")
    assert on.reg("y ~ x", vcov=pe.HAC(5, group="id"), time="t", every=1).se != fit.se
