"""A formula means what it plainly says, or else is flagged."""

import re

import numpy as np
import polars as pl
import pytest
from support import Dense, close, same_fit, values

import polars_econ as pe

x, z, g, b = map(pl.col, "xzgb")


@pytest.fixture(scope="module")
def frame(panel):
    treated = pl.col("id") % 2
    return panel.with_columns(b=pl.col("w") > 1, treated=treated, arm=pl.format("arm {}", treated))


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("x > 0 & b", (x > 0) & b),
        ("b | x > 0", b | (x > 0)),
        ("x > 0 & z < 0 | g == 'a'", (x > 0) & (z < 0) | (g == "a")),
        ("x > 0 and b | z > 1", (x > 0) & b | (z > 1)),
        ("-1 < x <= 1", x.is_between(-1, 1, closed="right")),
        ("~x > 0", x <= 0),
        ("(~b) > x", (~b).cast(pl.Float64) > x),
        ("~b & x > 0", ~b & (x > 0)),
        ("where(x > 0 & b, -z^2, 2^x)", pl.when((x > 0) & b).then(-(z**2)).otherwise(2**x)),
        ("~" * 80 + "b", b),
    ],
    ids=lambda value: str(value)[:30],
)
def test_conditions_bind_as_they_read(econ, frame, text, meant):
    expected = Dense(frame.with_columns(v=meant.cast(pl.Float64)), "y", ["v"])
    close(values(econ(frame).reg(f"y ~ I({text})").coef), expected.coef)


def test_conditions_are_named_with_their_brackets(frame):
    fit = frame.econ.reg("y ~ I(x > 0 & b) + I((x > 0) | (z > 0)) + I(z > 0 and b)")
    assert fit.terms[1:] == ["I((x > 0) & b)", "I((x > 0) | (z > 0))", "I(z > 0 and b)"]


def test_a_comment_ends_with_its_line(frame):
    fit = frame.econ.nls("y ~ a + c * x  # the slope\n + d * z", start={"a": 0, "c": 0, "d": 0})
    close(values(fit.coef), Dense(frame, "y", ["x", "z"]).coef, 1e-6)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ C(t, ref=2002):treated | id + t",
        "y ~ arm:C(t, ref=2002) | id + t",
        "y ~ C(id) + C(t) + C(t, ref=2002):treated",
        "y ~ i(t, 2002):treated | id + t",
    ],
)
def test_an_event_study_has_the_base_it_names(econ, frame, formula):
    years = [2000, 2001, *range(2003, 2008)]
    events = frame.with_columns(((pl.col("t") == year) * pl.col("treated")).alias(str(year)) for year in years)
    expected = Dense(events, "y", list(map(str, years)), ["id", "t"])
    close(values(econ(frame).reg(formula).coef)[-len(years) :], expected.coef)


@pytest.mark.parametrize("right", ["C(g, ref='b'):x", "0 + C(g, ref='b')", "C(g, ref='b'):x | id"])
def test_a_base_level_that_cannot_apply_is_flagged(frame, right):
    with pytest.warns(pe.EconWarning, match="ref= has no effect"):
        fit = frame.econ.reg(f"y ~ {right}")
    same_fit(fit, frame.econ.reg("y ~ " + right.replace("C(g, ref='b')", "g")))


@pytest.mark.parametrize(("key", "base"), [("I(t - 2003)", "-1"), ("f", "1"), ("g", "'b'"), ("t", "[2001, 2002]")])
def test_a_constant_in_i_is_the_base_level(frame, key, base):
    assert frame.econ.reg(f"y ~ i({key}, {base})").coef == frame.econ.reg(f"y ~ i({key}, ref={base})").coef


@pytest.mark.parametrize("formula", ["y ~ 0 + [x ~ 1 + z]", "y ~ -1 | x ~ z + 1"])
def test_the_constant_can_be_an_excluded_instrument(econ, frame, formula):
    data = frame.with_columns(x=x + 2)
    instruments = np.column_stack([np.ones(data.height), data["z"]])
    first = np.linalg.lstsq(instruments, data["x"].to_numpy())[0]
    fitted = instruments @ first
    fit = econ(data).reg(formula)
    close(values(fit.coef), [fitted @ data["y"].to_numpy() / (fitted @ fitted)])
    close(values(fit.first_stages()["x"].coef), first)


def test_a_constant_instrument_takes_the_place_of_a_dummy(frame):
    data = frame.with_columns(x=x + 2)
    same_fit(data.econ.iv("y ~ 0 + [x ~ 1 + g]", method="gmm"), data.econ.iv("y ~ 0 + [x ~ g]", method="gmm"))


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x + x:x", r"I\(x \*\* 2\)"),
        ("x * x", "not its square"),
        ("x * (x + z)", "not its square"),
        ("lag(x, [0, 1])^2", "no powers"),
        ("x - z", r"I\(a - b\)"),
        ("-x", "removes nothing"),
        ("x + x:y", "both sides"),
        ("x + I(y ** 2)", "both sides"),
        ("x + diff(y)", "both sides"),
        ("x | z ~ t - 1", "no effect"),
        ("x + [z ~ 0 + t]", "no effect"),
    ],
)
def test_what_may_not_be_meant_is_flagged(frame, right, message):
    with pytest.warns(pe.EconWarning, match=message):
        frame.econ.reg(f"y ~ {right}", entity="id", time="t")


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        ("lag(x, [0, 1, 2]) - lag(x)", ["x", "lag(x, 2)"]),
        ("x * z - z:x", ["x", "z"]),
        ("x + z - (z - 1 + 0)", ["x"]),
        ("diff(lag(x, [0, 1]))", ["diff(x)", "diff(lag(x, 1))"]),
        ("lag(y) + b:b", ["lag(y)", "b"]),
    ],
)
def test_terms_are_added_and_removed_by_meaning(frame, right, terms):
    assert frame.econ.reg(f"y ~ {right}", entity="id", time="t").terms == ["Intercept", *terms]


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("I(f == 1 | 2)", "not a condition"),
        ("I(x = 1)", "write =="),
        ("(1 + x)^2", "I(x ** 2)"),
        ("i(t, 1, ref=2002)", "slope is a constant"),
        ("0 + [1 + x ~ z]", "cannot be endogenous"),
        ("1 | x ~ z + .", "the dot"),
        ("1 | x ~ z + [w ~ f]", "not expected"),
        ("f:(t + [x ~ z])", "not expected"),
        ("lag(" * 12 + "x" + ", [1, 2, 3, 4, 5])" * 12, "2,000 terms"),
        ("L.x", "lag(x)"),
        ("L2D.x + f.z", "lag(diff(x), 2). For f.z, write lead(z)"),
        ("D2.x", "diff(diff(x))"),
        ("L(1/3).x", "lag(x, [1, 2, 3])"),
        ("l(x, 1:3)", "lag(x, [1, 2, 3])"),
        ("d(x)", "diff(x)"),
        ("i.g", "C(g)"),
        ("ib2.f", "C(f, ref=2)"),
        ("c.x##c.z", "a:b"),
        ("as.factor(f)", "C(g)"),
        ("C(g, Treatment('b'))", "ref="),
        ("ln(w)", "log(x)"),
        ("I(!b)", "negated with ~"),
        ("x + EntityEffects", "| firm"),
        ("x (z = w)", "| d ~ z"),
        ("x | id | (z ~ w) | state", "cluster="),
    ],
    ids=lambda value: value[:30],
)
def test_a_refusal_names_our_spelling(frame, right, message):
    with pytest.raises(pe.EconError, match=re.escape(message)):
        frame.econ.reg(f"y ~ {right}", entity="id", time="t")


def test_a_column_may_be_named_as_stata_names_a_lag(frame):
    dotted = frame.rename({"z": "L.x"})
    assert dotted.econ.reg("y ~ L.x").terms == ["Intercept", "L.x"]
    with pytest.raises(pe.EconError, match="Did you mean 'state'"):
        dotted.econ.reg("y ~ L.x + statee")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"offset": "~log(w)"}, "offset='log(w)'"), ({"weights": "~w"}, "weights='w'"), ({"weights": "w#f"}, "a:b")],
)
def test_a_keyword_in_another_spelling_is_not_misread(frame, keywords, message):
    with pytest.raises(pe.EconError, match=re.escape(message)):
        frame.econ.poisson("f ~ x", **keywords)
