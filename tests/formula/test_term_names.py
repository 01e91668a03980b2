"""A term is found however it is spelled, and nothing else is taken for it."""

import re
import warnings

import numpy as np
import pytest
from support import Dense, close

import polars_econ as pe

INDEX = {"entity": "id", "time": "t"}


@pytest.fixture(scope="module")
def fit(panel):
    right = (
        "x + z + lag(x) + lead(z, 2) + I(x * z) + I(z^2) + log(w) + I(x > 0 & z < 1) + C(g, ref='b') * w + i(f, ref=2)"
    )
    return panel.econ.reg(f"y ~ {right}", cluster="id", **INDEX)


@pytest.mark.parametrize(
    ("typed", "term"),
    [
        ("lag(x, 1)", "lag(x)"),
        ("lag( x,k=1 )", "lag(x)"),
        ("lag(x, 0)", "x"),
        ("lag(z, -2)", "lead(z, 2)"),
        ("I(z*x)", "I(x * z)"),
        ("z:x", "I(x * z)"),
        ("I(z^2)", "I(z ** 2)"),
        ("I(z * z)", "I(z ** 2)"),
        ("np.log(`w`)", "log(w)"),
        ("I(1.0 > z and 0 < x)", "I((x > 0) & (z < 1))"),
        ('C(g, ref="b")[T.a]', "C(g, ref='b')[T.a]"),
        ("g[T.c]", "C(g, ref='b')[T.c]"),
        ("w:C(g)[T.a]", "C(g, ref='b')[T.a]:w"),
    ],
)
def test_a_term_is_found_in_any_spelling(fit, typed, term):
    row = fit.tidy().row(fit.terms.index(term), named=True)
    assert (fit.coef[typed], fit.se.get(typed), typed in fit.p) == (row["estimate"], row["std_error"], True)
    close(fit.wald(typed).statistic, row["statistic"] ** 2)
    close(fit.estimate(f"2*{typed} - f::1")["estimate"].item(), 2 * row["estimate"] - fit.coef["f::1"])
    assert pe.table(fit, keep=typed, labels={typed: "Mine"}) == pe.table(fit, keep=term, labels={term: "Mine"})
    assert pe.table(fit, drop=typed) == pe.table(fit, drop=term)


def test_other_calls_find_terms_too(panel):
    fit = panel.econ.reg("y ~ x + lag(x)", cluster="state", **INDEX)
    assert fit.test.wild_bootstrap("lag(x, 1)").p_value == fit.test.wild_bootstrap("lag(x)").p_value
    close(fit.restrict("lag(x, 1) = 2").coef["lag(x)"], 2)
    assert fit.vif()["lag(x, 1)"] == fit.vif()["lag(x)"]
    assert pe.coefplot(fit, keep="lag(x, 1)").data["term"].to_list() == ["lag(x)"]
    both = pe.joint({"a": fit, "b": panel.econ.reg("y ~ x:z + g", **INDEX)})
    close(both.estimate("a.lag(x, 1) - b.z:x")["estimate"].item(), fit.coef["lag(x)"] - both.coef["b.x:z"])
    assert both.wald("b.g").df == 2
    iv = panel.econ.iv("y ~ 1 | I(x^2) ~ I(x^2 + z)")
    assert iv.test.anderson_rubin({"I(x^2)": 1}).statistic == iv.test.anderson_rubin(1).statistic
    assert iv.test.weak_iv()["I(x^2)"].df == (1, panel.height - 2)


def test_two_spellings_share_a_row_of_a_table(panel):
    first, second = (panel.econ.reg(f"y ~ {right}", **INDEX) for right in ("lag(x) + x:z", "lag(x, 1) + z:x"))
    assert pe.table(first, second) == pe.table(first, first)


@pytest.mark.parametrize("text", ["x = 0, z = 1", "x = 0; z == 1;", "x = 0 & z = 1", "x and z = 1", "(x = 0) (z = 1)"])
def test_several_restrictions_in_one_string(panel, text):
    dense = Dense(panel, "y", ["x", "z"])
    gap = dense.coef[1:] - [0, 1]
    close(panel.econ.reg("y ~ x + z").wald(text).statistic, gap @ np.linalg.solve(dense.iid()[1:, 1:], gap) / 2)


def test_a_category_is_tested_as_all_its_dummies(fit):
    assert fit.wald("g").statistic == fit.wald("g[T.a]", "g[T.c]").statistic
    assert fit.wald("i(f)").statistic == fit.wald("f::1, f::3").statistic


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("I(x^3)", "no term 'I(x^3)'"),
        ("lag(x, 2)", "no term 'lag(x, 2)'"),
        ("x:w", "no term 'x:w'"),
        ("C(g, ref='c')[T.a]", "no term"),
        ("g[a]", "no term"),
        ("g = 1", "a term for each level"),
        ("f::2", "base level"),
        ("x > 0", "not an equation"),
        ("x >= z", "not an equation"),
        ("x != 0", "not an equation"),
        ("x # z", "a:b"),
        ("x z", "commas between"),
        ("2x = z", "* between"),
        ("L.x", "lag(x)"),
        ("_b[x] = 0", "without _b"),
        ("_cons", "Intercept"),
    ],
)
def test_what_is_no_term_is_refused(fit, text, message):
    with pytest.raises(pe.EconError, match=re.escape(message)):
        fit.wald(text)


@pytest.mark.parametrize("text", ["x * z", "z^2 = 0", "I(x / z) = 1"])
def test_arithmetic_that_looks_like_a_term_is_flagged(fit, text):
    with pytest.warns(pe.EconWarning, match="coefficients"):
        fit.wald(text)


def test_a_missing_term_is_still_a_key_error(fit):
    assert fit.coef.get("lag(x, 2)") is None
    with pytest.raises(KeyError, match="Did you mean"):
        fit.coef["lag(x, 2)"]
    with pytest.warns(pe.EconWarning, match="drop="):
        pe.table(fit, drop="tenure")


def test_hausman_pairs_two_spellings_of_a_term(panel):
    within = panel.econ.panel("y ~ x + I(x * z)", **INDEX)
    same, other = (panel.econ.panel(f"y ~ x + {term}", model="random", **INDEX) for term in ("I(x * z)", "z:x"))
    with warnings.catch_warnings(action="ignore"):  # whether the variances are in order is beside the point
        tests = [pe.hausman(within, fit) for fit in (same, other)]
    close(tests[1].statistic, tests[0].statistic)
    assert tests[1].df == 2
