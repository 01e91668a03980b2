"""Differences: the rounding that they leave is no regressor, and a row needs no weight or cluster to be a lag."""

import numpy as np
import polars as pl
import pytest
from support import close, collected, dummies, same_fit, values

import polars_econ as pe

INDEX = {"entity": "id", "time": "t"}
ENTITIES, PERIODS = 30, 7


@pytest.fixture(scope="module")
def rows():
    """`year` is a trend in decimal years, and `size` is constant within entities but for its last digit."""
    rng = np.random.default_rng(7)
    entity, period = np.divmod(np.arange(ENTITIES * PERIODS), PERIODS)
    x, z, noise = rng.normal(size=(3, len(entity)))
    size = 1e6 * (1 + entity) / 7 * (1 + z**2) / (1 + z**2)
    columns = {"id": entity, "t": period, "state": entity // 2, "x": x, "z": z, "y": x + noise, "size": size}
    return pl.DataFrame(columns).with_columns(year=2015 + pl.col("t") / 12, w=1 + pl.col("z") ** 2)


def changes(frame, name):
    return np.diff(frame[name].to_numpy().reshape(ENTITIES, PERIODS)).ravel()


def without_first(frame, name, value=None):
    return frame.with_columns(pl.when(t=0).then(value).otherwise(name).alias(name))


@pytest.mark.parametrize("noise", ["year", "size"])
def test_first_differences_drop_what_only_rounding_moves(econ, rows, noise):
    with pytest.warns(pe.EconWarning, match=f"collinear.*'{noise}'"):
        fit = econ(rows).panel(f"y ~ x + {noise}", **INDEX, model="fd")
    close(values(fit.coef), np.polyfit(changes(rows, "x"), changes(rows, "y"), 1)[::-1])


@pytest.mark.parametrize(
    ("method", "formula", "term", "keywords"),
    [
        ("reg", "y ~ x + lag(x) + {}", "diff(year)", {}),
        ("reg", "y ~ lag(x) + {} | id", "diff(size):z", {}),
        ("reg", "y ~ t + {}", "I(year - 2015)", {}),
        ("reg", "y ~ lag(x) + {} | w ~ z", "diff(size)", {}),
        ("poisson", "w ~ lag(x) + {}", "diff(year)", {"vcov": "HC1"}),
        ("robust", "y ~ lag(x) + {}", "diff(size)", {}),
        ("dynamic_panel", "y ~ lag(y) + x + {}", "size", {"collapse": True}),
    ],
)
def test_rounding_is_no_regressor_in_any_estimator(rows, method, formula, term, keywords):
    estimator = getattr(rows.econ, method)
    with pytest.warns(pe.EconWarning, match="collinear"):
        fit = estimator(formula.format(term), **INDEX, **keywords)
    assert fit.collinear == [term]
    same_fit(fit, estimator(formula.replace(" + {}", ""), **INDEX, **keywords), 1e-6)


def test_rounding_is_no_regressor_in_groups(econ, rows):
    with pytest.warns(pe.EconWarning, match="collinear in 2 groups"):
        fits = econ(rows.with_columns(half=pl.col("id") % 2)).reg("y ~ x + diff(year)", **INDEX, by="half")
    assert [fit.terms for fit in fits.values()] == [["Intercept", "x"]] * 2


def test_small_changes_in_a_large_number_are_kept(econ, rows):
    fit = econ(rows.with_columns(far=1e6 + pl.col("x") / 1e6)).panel("y ~ far", **INDEX, model="fd")
    close(fit.coef["far"] / 1e6, np.polyfit(changes(rows, "x"), changes(rows, "y"), 1)[0], 1e-3)


@pytest.mark.parametrize(("name", "value"), [("w", None), ("w", 0.0), ("state", None)])
def test_the_first_period_needs_no_weight_or_cluster(econ, rows, name, value):
    on, later = econ(without_first(rows, name, value)), rows.filter(pl.col("t") > 0)
    with pytest.warns(pe.EconWarning, match="collinear"):
        fit = on.panel("y ~ x + C(t)", **INDEX, model="fd", weights="w", cluster="state")
    root = np.sqrt(later["w"].to_numpy())
    design = np.column_stack([changes(rows, "x"), dummies(later, "t")]) * root[:, None]
    assert fit.nobs == later.height
    close(fit.coef["x"], np.linalg.lstsq(design, root * changes(rows, "y"))[0][0])


def test_a_row_without_a_cluster_is_still_an_instrument(econ, rows):
    keywords = {**INDEX, "cluster": "state", "collapse": True}
    fit = econ(without_first(rows, "state")).dynamic_panel("y ~ lag(y) + x", **keywords)
    same_fit(fit, rows.econ.dynamic_panel("y ~ lag(y) + x", **keywords))
    last_blank = rows.with_columns(state=pl.when(pl.col("t") < PERIODS - 1).then("state"))
    expected = rows.filter(pl.col("t") < PERIODS - 1).econ.dynamic_panel("y ~ lag(y) + x", **keywords)
    same_fit(econ(last_blank).dynamic_panel("y ~ lag(y) + x", **keywords), expected)


def test_demeaning_a_constant_leaves_zeros(econ, rows):
    frame = collected(econ(rows).demean(["size", "year", "x"], by=["id", "t"]))
    assert [(frame[name] == 0).all() for name in ("size", "year", "x")] == [True, True, False]
    within = rows.select(pl.col("size", "x").econ.within("id", weights="w"))
    assert [(column == 0).all() for column in within] == [True, False]
