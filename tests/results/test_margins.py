"""Marginal effects against differences of predictions, and against the same model with dummies."""

import numpy as np
import polars as pl
import pytest
from cases import CASES, case_rows
from scipy import stats
from support import close, values

import polars_econ as pe

STEP = 1e-4
LINEAR = {"reg", "iv", "fgls", "prais", "panel", "dynamic_panel", "quantile", "robust", "lasso", "partial_linear"}


@pytest.fixture(scope="module")
def rows():
    return case_rows(40).with_columns(flag=pl.col("z") > 0)


def numbers(frame):
    return frame.select("estimate", "std_error").to_numpy()


def by_prediction(fit, frame, term):
    """Each row's effect, from the fit's own predictions on changed data."""

    def fitted(**changes):
        return fit.predict(frame.with_columns(**changes)).collect()["fitted"].to_numpy()

    if "[" in term:
        return fitted(g=pl.lit(term[-2])) - fitted(g=pl.lit("a"))
    if term == "flag":
        return fitted(flag=True) - fitted(flag=False)
    return (fitted(**{term: pl.col(term) + STEP}) - fitted(**{term: pl.col(term) - STEP})) / (2 * STEP)


@pytest.mark.parametrize("method", ["reg", "poisson"])
def test_at_and_by_match_differences_of_predictions(econ, rows, method):
    formula = "k ~ poly(x, 2) * g + flag * z + ns(a, df=3)"
    fit = getattr(econ(rows), method)(formula, weights="w", cluster="id")
    margins = fit.margins(at={"x": [0, 1.5], "g": "b"}, by="h")
    assert margins.columns[:4] == ["x", "g", "h", "term"]
    assert margins["term"].to_list() == ["x", "g[T.b]", "g[T.c]", "flag", "z", "a"] * 4
    assert margins.select("x", "h").unique(maintain_order=True).rows() == [(0, "u"), (0, "v"), (1.5, "u"), (1.5, "v")]
    for x, g, h, term, estimate, *_ in margins[6:18].iter_rows():
        frame = rows.filter(h=h).with_columns(x=x, g=pl.lit(g))
        close(estimate, np.average(by_prediction(fit, frame, term), weights=frame["w"]), 1e-6)


@pytest.mark.parametrize("vcov", ["iid", pe.Cluster("state"), pe.Cluster("state", kind="CR2")], ids=str)
def test_a_linear_margin_is_a_contrast_with_the_fits_degrees_of_freedom(rows, vcov):
    fit = rows.econ.reg("y ~ x * z + I(x**2) | id", vcov=vcov)
    expected = fit.estimate(f"x + {rows['z'].mean()!r} * x:z + 4 * I(x**2)")
    close(fit.margins(at={"x": 2})[0, 2:], expected[:, 1:])


def test_errors_at_values_follow_the_dense_delta_method(rows):
    fit = rows.econ.probit("d ~ x * z + g", vcov="HC1")
    x, g = rows["x"].to_numpy(), rows["g"].to_numpy()

    def average(coef):
        b = dict(zip(fit.terms, coef, strict=True))
        index = b["Intercept"] + b["z"] + (b["x"] + b["x:z"]) * x + b["g[T.b]"] * (g == "b") + b["g[T.c]"] * (g == "c")
        return np.mean(stats.norm.pdf(index) * (b["x"] + b["x:z"]))

    coef = values(fit.coef)
    slope = np.array([average(coef + h) - average(coef - h) for h in STEP * np.eye(len(coef))]) / (2 * STEP)
    margin = fit.margins(at={"z": 1}).filter(term="x")
    close(numbers(margin)[0], [average(coef), np.sqrt(slope @ fit.vcov @ slope)], 1e-6)


@pytest.mark.parametrize("keywords", [{}, {"cluster": "t"}], ids=str)
def test_absorbed_effects_count_as_their_dummies_do(econ, rows, keywords):
    rows = rows.with_columns(pl.col("k") + 1)
    asked = {"at": {"z": [-1, 1], "w": 1}, "by": "h"}
    absorbed = econ(rows).poisson("k ~ x * z | id", offset="log(w)", **keywords).margins(**asked)
    dummies = rows.econ.poisson("k ~ x * z + C(id)", offset="log(w)", **keywords).margins(**asked)
    close(numbers(absorbed), numbers(dummies.filter(pl.col("term").is_in(["x", "z"]))), 1e-6)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.method in LINEAR and name != "bases"])
def test_a_term_that_stands_alone_is_its_own_margin_in_every_linear_model(rows, name):
    case = CASES[name]
    fit = getattr(rows.econ, case.method)(str(case.model).replace("*", "+"), **case.keywords)
    slopes = fit.tidy().filter(pl.col("term") != "Intercept")
    margins = fit.margins()
    assert margins["term"].to_list() == slopes["term"].to_list()
    close(margins[:, 1:].to_numpy(), slopes[:, 1:].to_numpy(), 1e-7, equal_nan=True)


def test_instrumented_and_differenced_models_follow_their_interactions(rows):
    fit = rows.econ.iv("y ~ z | x + x:z ~ a + a:z")
    close(fit.margins().filter(term="x")["estimate"], fit.coef["x"] + fit.coef["x:z"] * rows["z"].mean())
    fit = rows.econ.panel("y ~ x * g", "id", "t", model="fd")
    margins = fit.margins(at={"g": "c", "x": 2})
    assert margins["term"].to_list() == ["x", "g[T.b]", "g[T.c]"]
    close(
        margins["estimate"][:2], [fit.coef["x"] + fit.coef["x:g[T.c]"], fit.coef["g[T.b]"] + 2 * fit.coef["x:g[T.b]"]]
    )


def test_at_reaches_lags_bins_and_keys_of_any_type(econ, rows):
    rows = rows.with_columns(pl.col("g").cast(pl.Categorical), day=pl.col("f").cast(pl.Int32).cast(pl.Date))
    formula = "y ~ x + x:lag(z) + x:cut(z, [0]) + x:g + x:C(day)"
    fit = econ(rows).reg(formula, entity="id", time="t")
    margin = fit.margins(at={"z": 2, "g": "b", "day": rows["day"].max()}).filter(term="x")
    b = values(fit.coef)
    close(margin["estimate"], b[1] + 2 * b[2] + b[3] + fit.coef["x:g[T.b]"] + b[-1])


def test_frequency_weights_are_repeated_rows_and_missing_keys_are_in_no_group(rows):
    rows = rows.with_columns(h=pl.when(pl.col("z") < 1).then("h"))
    weighted = rows.econ.reg("y ~ x * z", weights="f", weights_type="frequency").margins(by="h")
    repeated = rows.select(pl.all().repeat_by("f").explode()).econ.reg("y ~ x * z").margins(by="h")
    assert weighted["h"].to_list() == ["u", "u", "v", "v"]
    close(weighted[:, 2:], repeated[:, 2:])


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"at": {"xx": 1}}, "'xx', and there is no such column. Choose from 'x'"),
        ({"at": {"a": 1}}, "does not use"),
        ({"at": {"g": "q"}}, "no fitted value at g = 'q'"),
        ({"at": {"w": [1, 0]}}, "no fitted value at w = 0"),
        ({"at": {"x": "high"}}, "values that suit 'x'"),
        ({"at": {"x": []}}, "one or more values"),
        ({"at": {"x": range(50), "w": range(1, 50)}}, "limit is 1,000"),
        ({"at": ["x"]}, "maps columns"),
        ({"by": "nope"}, "no column 'nope'"),
        ({"at": {"g": "a"}, "by": "g"}, "two columns named 'g'"),
    ],
)
def test_bad_requests_name_their_cause(rows, asked, message):
    with pytest.raises(pe.EconError, match=message):
        rows.econ.reg("y ~ x + g + log(w)").margins(**asked)


def test_varying_slopes_count_as_their_dummies_do_or_are_refused(rows):
    rows = rows.with_columns(pl.col("k") + 1)
    absorbed = rows.econ.poisson("k ~ x | g[z]", vcov="HC1")
    dummies = rows.econ.poisson("k ~ x + g * z", vcov="HC1")
    close(numbers(absorbed.margins()), numbers(dummies.margins().filter(term="x")), 1e-6)
    with pytest.warns(pe.EconWarning, match="leaves out 'z'"):
        assert rows.econ.reg("y ~ x + x:z | g[z]").margins()["term"].to_list() == ["x"]
    with pytest.raises(pe.EconError, match="cannot set 'z'"):
        rows.econ.poisson("k ~ x + x:z | g[z]").margins(at={"z": 0})
