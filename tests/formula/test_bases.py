"""`poly`, `bs`, `ns`, `scale`, `cut`, `asinh` and `factor`, against columns built outside the package."""

import re

import duckdb
import numpy as np
import patsy
import polars as pl
import pytest
from support import close, collected, same_fit, values

import polars_econ as pe


def poly(x, degree):
    q, r = np.linalg.qr(np.vander(x - x.mean(), degree + 1, increasing=True))
    return (q * np.sign(np.diag(r)))[:, 1:]


def bs(x, **options):
    return np.asarray(patsy.bs(x, **options))


def natural(x, knots):
    """The truncated powers of Hastie, Tibshirani and Friedman (5.4), which span the natural splines."""
    d = [(np.maximum(x - k, 0) ** 3 - np.maximum(x - knots[-1], 0) ** 3) / (knots[-1] - k) for k in knots[:-1]]
    return np.column_stack([x, *(each - d[-1] for each in d[:-1])])


def scale(x):
    return ((x - x.mean()) / x.std(ddof=1))[:, None]


def with_columns(frame, matrix):
    """The frame with the matrix's columns, and their sum as a formula writes it."""
    added = pl.DataFrame(matrix, schema=[f"b{j}" for j in range(matrix.shape[1])], orient="row")
    return frame.hstack(added), f"({' + '.join(added.columns)})"


def fitted(fit, new):
    return collected(fit.predict(new))["fitted"].to_numpy()


BASES = {
    "poly(x, 4)": lambda x: poly(x, 4),
    "bs(x, df=6)": lambda x: bs(x, df=6),
    "bs(x, knots=[0, 1], degree=1)": lambda x: bs(x, knots=[0, 1], degree=1),
    "scale(x)": scale,
    "asinh(x)": lambda x: np.arcsinh(x)[:, None],
}


@pytest.mark.parametrize("term", BASES)
def test_a_basis_is_learnt_from_the_final_sample_without_analytic_weights(econ, panel, term):
    lone = panel.head(1).with_columns(id=pl.lit(999, pl.Int64), x=50.0)
    incomplete = panel.head(2).with_columns(x=-40.0, y=pl.Series([None, np.nan]))
    fit = econ(pl.concat([panel, lone, incomplete])).reg(f"y ~ {term} * h + z | id", weights="w")
    built, columns = with_columns(panel, BASES[term](panel["x"].to_numpy()))
    same_fit(fit, built.econ.reg(f"y ~ {columns} * h + z | id", weights="w"))


def test_frequencies_count_as_rows(econ, panel):
    formula = "scale(y) ~ poly(x, 2) + bs(z, df=5) + scale(w) + ns(t, df=2)"
    repeated = panel[np.repeat(np.arange(panel.height), panel["f"])]
    same_fit(econ(panel).reg(formula, weights="f", weights_type="frequency"), repeated.econ.reg(formula))


def test_natural_splines_are_linear_beyond_the_sample(econ, panel):
    knots = np.quantile(panel["x"], np.linspace(0, 1, 5))
    new = pl.DataFrame({"x": np.linspace(-9, 9, 13)})
    built, columns = with_columns(panel, natural(panel["x"].to_numpy(), knots))
    expected = fitted(built.econ.reg(f"y ~ {columns}"), with_columns(new, natural(new["x"].to_numpy(), knots))[0])
    close(fitted(econ(panel).reg("y ~ ns(x, df=4)"), new), expected)


def test_the_end_pieces_of_b_splines_extend(panel):
    def powers(frame):
        x = frame["x"].to_numpy()
        return with_columns(frame, np.column_stack([x, x**2, x**3, np.maximum(x - panel["x"].median(), 0) ** 3]))

    new = pl.DataFrame({"x": np.linspace(-9, 9, 13)})
    built, columns = powers(panel)
    expected = fitted(built.econ.reg(f"y ~ {columns}"), powers(new)[0])
    close(fitted(panel.econ.reg("y ~ bs(x, df=4)"), new), expected)


def test_polynomials_keep_their_digits_far_from_zero(panel):
    close(
        values(panel.with_columns(pl.col("t") * 1e100).econ.reg("y ~ poly(t, 7)").coef),
        values(panel.with_columns(pl.col("t") - 2003).econ.reg("y ~ poly(t, 7)").coef),
    )


def test_bins_are_those_of_polars(econ, panel):
    frame = panel.with_columns(x=pl.when(pl.col("id") > 1).then(pl.col("x").round(1)).otherwise(np.nan))
    fit = econ(frame).reg("y ~ cut(x, [-50, 0, 0.5]) + factor(f)")
    assert fit.terms[1:4] == [
        "cut(x, [-50, 0, 0.5])[T.(0, 0.5]]",
        "cut(x, [-50, 0, 0.5])[T.(0.5, inf]]",
        "factor(f)[T.2]",
    ]
    bins = (pl.col("x") > 0).cast(pl.Int8) + (pl.col("x") > 0.5)
    same_fit(fit, frame.drop_nans("x").with_columns(bin=bins).econ.reg("y ~ C(bin) + C(f)"))
    unseen_bin = pl.DataFrame({"x": [-60.0, 0.0], "f": 1})
    assert collected(fit.predict(unseen_bin))["fitted"].to_list() == [None, pytest.approx(fit.coef["Intercept"])]


def test_an_effect_may_be_written_as_a_factor(panel):
    same_fit(panel.econ.reg("y ~ x | factor(id)"), panel.econ.reg("y ~ x | id"))


def test_bins_take_a_base_and_slopes(panel):
    fit = panel.econ.reg("y ~ C(cut(x, [0]), ref='(0, inf]') + i(cut(x, [0]), z)")
    assert fit.terms[1:] == [
        "C(cut(x, [0]), ref='(0, inf]')[T.(-inf, 0]]",
        "cut(x, [0])::(-inf, 0]:z",
        "cut(x, [0])::(0, inf]:z",
    ]


def test_what_was_learnt_is_frozen(panel, tmp_path):
    fit = panel.econ.reg("y ~ poly(x, 3):h + bs(z, df=5) + ns(w, df=3) + scale(t) + cut(id, [10, 20]) + asinh(firm)")
    new = panel.head(5).with_columns(z=pl.when(pl.int_range(5) > 0).then("z"))
    expected = np.append(np.nan, collected(fit.predict())["fitted"][1:5])
    fit.save(tmp_path / "fit.json")
    close(fitted(fit, new), expected, equal_nan=True)
    close(fitted(pe.load(tmp_path / "fit.json"), new), expected, equal_nan=True)
    in_sql = duckdb.sql(f"SELECT {fit.predict_sql()} FROM new").pl().to_series()
    close(in_sql.to_numpy(), expected, equal_nan=True)


def test_a_whole_basis_is_tested_by_its_name(panel):
    fit = panel.econ.reg("y ~ poly(x, 3) * h + bs(z, df=4) + cut(t, [2002, 2004]) + factor(f)")
    for typed, prefix, count in [
        ("poly(x,3)", r"poly\S* 3\)\[\d\]$", 3),
        ("x", r"poly\S* 3\)\[\d\]$", 3),
        ("h:poly(x, 3)", r"poly.*:h", 3),
        ("bs(z, 4)", "bs", 4),
        ("cut(t, [2002, 2004])", "cut", 2),
        ("f", "factor", 2),
    ]:
        rows = np.eye(len(fit.terms))[[bool(re.match(prefix, term)) for term in fit.terms]]
        assert len(rows) == count
        close(fit.wald(typed).statistic, fit.wald(R=rows).statistic)
    close(fit.wald("poly(x, 3)[2] = 0").statistic, (fit.coef["poly(x, 3)[2]"] / fit.se["poly(x, 3)[2]"]) ** 2)


PANEL = {"entity": "id", "time": "t"}


@pytest.mark.parametrize(
    ("method", "formula", "keywords"),
    [
        ("iv", "y ~ {} | z ~ w + I(t + z)", {}),
        ("iv", "y ~ 1 | z ~ {}", {"method": "liml"}),
        ("logit", "I(y > 2) ~ {}", {}),
        ("poisson", "f ~ {} | state", {}),
        ("quantile", "y ~ {}", {}),
        ("robust", "y ~ {}", {}),
        ("ridge", "y ~ {}", {"penalty": 0.1}),
        ("fgls", "y ~ {}", {"variance": "z"}),
        ("prais", "y ~ {}", {**PANEL}),
        ("partial_linear", "y ~ {}", {"smooth": "z"}),
        ("dynamic_panel", "y ~ lag(y) + {}", {**PANEL, "gmm": {"y": (2, 3)}, "collapse": True}),
        *(("panel", "y ~ {}", {**PANEL, "model": model}) for model in ("within", "random", "between", "fd")),
    ],
)
def test_other_estimators_take_bases(panel, method, formula, keywords):
    built, columns = with_columns(panel, bs(panel["x"].to_numpy(), knots=[0.5]))
    estimator = getattr(built.econ, method)
    fit = estimator(formula.format("bs(x, knots=[0.5])"), **keywords)
    expected = estimator(formula.format(columns), **keywords)
    if method == "dynamic_panel":  # whose sample lacks first periods, and so may have other extremes
        close(fit.coef["lag(y)"], expected.coef["lag(y)"], 1e-6)
    else:
        close(values(fit.coef), values(expected.coef), 1e-6)


@pytest.mark.parametrize("model", ["within", "random", "between"])
def test_the_outcome_can_be_standardised(panel, model):
    built = panel.with_columns(s=scale(panel["y"].to_numpy())[:, 0])
    same_fit(built.econ.panel("scale(y) ~ x", model=model, **PANEL), built.econ.panel("s ~ x", model=model, **PANEL))


def test_each_group_learns_its_own(panel):
    fits = panel.econ.reg("y ~ poly(x, 2) + scale(z)", by="h")
    same_fit(fits["v"], panel.filter(h="v").econ.reg("y ~ poly(x, 2) + scale(z)"))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ bs(f, df=6)", "needs 7 distinct values of 'f', but the sample has 3"),
        ("y ~ poly(f, 3)", "needs 4 distinct values"),
        ("y ~ scale(I(t > 0))", "is constant in the sample"),
        ("y ~ ns(where(x > 1, x, 0), df=3)", "coincide there"),
        ("y ~ bs(x, knots=[0, 90])", "the knot 90 is not inside"),
        ("y ~ bs(x, df=2)", "from 3 to 50"),
        ("y ~ bs(x, df=5, knots=[0])", "both df and knots"),
        ("y ~ poly(x, z)", "degree must be a whole number"),
        ("y ~ poly(x, 2, raw=True)", "I(x ** 2)"),
        ("y ~ poly(g, 2)", "is text"),
        ("y ~ cut(x, 3)", "must be a list"),
        ("y ~ cut(x, c(0, 1))", "are a list"),
        ("y ~ cut(x, [1, 1])", "repeated"),
        ("y ~ I(scale(x) ** 2)", "learns from the sample"),
        ("poly(y, 2) ~ x", "must be one number"),
    ],
)
def test_refusals(panel, formula, message):
    with pytest.raises(pe.EconError, match=re.escape(message)):
        panel.econ.reg(formula)


def test_models_without_a_place_for_a_basis_refuse_it(panel):
    with pytest.raises(pe.EconError, match="standardise it in the data"):
        panel.econ.poisson("scale(f) ~ x")
    with pytest.raises(pe.EconError, match="standardise it in the data"):
        panel.econ.panel("scale(y) ~ x", model="fd", **PANEL)
    with pytest.raises(pe.EconError, match="Write x alone"):
        panel.econ.kernreg("y ~ poly(x, 2)")
