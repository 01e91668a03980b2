"""What lags and base levels mean under by=. Any warning that a test does not expect fails it."""

import numpy as np
import polars as pl
import pytest
from support import close, collected, same_fit, values

import polars_econ as pe

INDEX = {"entity": "id", "time": "t"}


@pytest.mark.parametrize("vcov", ["HC1", pe.Cluster("state", kind="CR3")])
def test_groups_of_one_period_take_lags_from_the_whole_source(econ, panel, vcov):
    with pytest.warns(pe.EconWarning, match="1 of 8 groups could not be fitted"):
        fits = econ(panel).reg("y ~ lag(x)", by="t", vcov=vcov, **INDEX)
    pairs = panel.filter(t=2003).join(panel.filter(t=2002), on="id")
    close(values(fits[2003].coef), np.polyfit(pairs["x_right"], pairs["y"], 1)[::-1])
    residuals = collected(fits[2003].augment(panel)).filter(t=2003)["resid"]
    close((residuals**2).sum(), fits[2003].stats["ssr"])


def test_lags_lost_at_a_groups_edge_are_counted(econ, panel):
    frame = panel.with_columns(era=pl.when(pl.col("t") < 2004).then(pl.lit("early")).otherwise(pl.lit("late")))
    lost = panel.filter(t=2004).join(panel.filter(t=2003), on="id").height
    with pytest.warns(pe.EconWarning, match=f"so {lost} rows whose lag lies in another group of 'era'"):
        fits = econ(frame).reg("y ~ lag(x)", by="era", **INDEX)
    same_fit(fits["late"], frame.filter(era="late").econ.reg("y ~ lag(x)", **INDEX))


def test_groups_that_lose_no_lag_get_no_warning(econ, panel):
    expected = panel.filter(state=1).econ.reg("y ~ lag(x)", **INDEX)
    same_fit(econ(panel).reg("y ~ lag(x)", by="state", **INDEX)[1], expected)
    copies = pl.concat(panel.filter(state=1).with_columns(copy=copy) for copy in range(2))
    same_fit(econ(copies).reg("y ~ lag(x)", by="copy", **INDEX)[1], expected)


@pytest.mark.parametrize("terms", ["g", "i(g)", "x + x:g"])
def test_a_group_with_another_base_level_is_named(econ, panel, terms):
    frame = panel.filter((pl.col("h") == "u") | (pl.col("g") != "a"))
    with pytest.warns(pe.EconWarning, match="1 of 2 groups lack the first level"):
        fits = econ(frame).reg(f"y ~ {terms}", by="h")
    assert ["Warning" in str(fit) for fit in fits.values()] == [False, True]
    same_fit(fits["v"], frame.filter(h="v").econ.reg(f"y ~ {terms}"))


@pytest.mark.parametrize(("terms", "absent"), [("g", "c"), ("0 + g", "a"), ("C(g, ref='b')", "a")])
def test_other_absent_levels_change_no_meaning(panel, terms, absent):
    frame = panel.filter((pl.col("h") == "u") | (pl.col("g") != absent))
    same_fit(frame.econ.reg(f"y ~ {terms}", by="h")["v"], frame.filter(h="v").econ.reg(f"y ~ {terms}"))


def test_warnings_of_groups_fitted_alone_are_passed_on(panel):
    with pytest.warns(pe.EconWarning, match="2 of 2 groups gave warnings.*too small"):
        panel.econ.reg("y ~ x + I(state == 1)", by="h", vcov=pe.Cluster("state", kind="CR2"))
