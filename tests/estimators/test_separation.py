import warnings

import numpy as np
import polars as pl
import pytest
from scipy.optimize import linprog
from scipy.special import expit
from support import close, collected, dummies, make_panel, same_fit

import polars_econ as pe


@pytest.fixture(scope="module")
def data():
    rng, frame = np.random.default_rng(4), make_panel(entities=20)
    index = 0.5 * frame["x"].to_numpy()
    return frame.with_columns(d=1 * (index + rng.logistic(size=len(index)) > 0), n=rng.poisson(np.exp(index + 1)))


@pytest.mark.parametrize(("family", "outcome"), [("logit", "d"), ("probit", "d"), ("poisson", "n")])
def test_a_dummy_that_gives_the_outcome_away(econ, data, family, outcome):
    data = data.with_columns(pl.col(outcome) * (pl.col("g") != "b"))
    with pytest.warns(pe.EconWarning, match=r"separated rows.*'g\[T.b\]'"):
        fit = getattr(econ(data), family)(f"{outcome} ~ x + g", cluster="id")
    same_fit(fit, getattr(data.filter(pl.col("g") != "b").econ, family)(f"{outcome} ~ x + g", cluster="id"), 1e-7)
    assert (fit.dropped, fit.collinear) == ({"separated": (data["g"] == "b").sum()}, ["g[T.b]"])
    assert (collected(fit.predict())["fitted"].is_null() == (data["g"] == "b")).all()


def test_levels_of_an_effect(econ, data):
    data = data.with_columns(d=pl.when(pl.col("state") < 2).then("state").otherwise("d"))
    with pytest.warns(pe.EconWarning, match="always 0 or always 1 in 2 levels of 'state'"):
        fit = econ(data).logit("d ~ x | state")
    same_fit(fit, data.filter(pl.col("state") >= 2).econ.logit("d ~ x | state"))
    assert fit.fixef()["state"].height == 5


@pytest.mark.parametrize("family", ["logit", "probit"])
def test_complete_separation_raises(data, family):
    with pytest.raises(pe.EconError, match=r"completely separated.*'x'"):
        getattr(data.econ, family)("I(x > 0.3) ~ z + x")
    with pytest.raises(pe.EconError, match="No rows are left"):
        getattr(data.econ, family)("I(state > 2) ~ x | id")


@pytest.mark.parametrize("family", ["logit", "probit", "poisson"])
def test_an_outlier_is_not_separation(data, family):
    far = data.head(1).with_columns(x=-1e9, d=pl.col("d") * 0)
    fit, plain = (getattr(frame.econ, family)("d ~ x") for frame in (pl.concat([data, far]), data))
    assert not fit.dropped
    close([fit.coef["x"], fit.se["x"]], [plain.coef["x"], plain.se["x"]], 1e-7)


def separated_rows(design, sides):
    """By linear programming: the most rows that one direction can move towards their outcomes."""
    edge, size = np.flatnonzero(sides), design.shape[1]
    upper = np.hstack([-sides[edge, None] * design[edge], np.eye(len(edge))])
    level = np.hstack([design[sides == 0], np.zeros((len(sides) - len(edge), len(edge)))])
    cost, bounds = [0] * size + [-1] * len(edge), [(None, None)] * size + [(0, 1)] * len(edge)
    return round(-linprog(cost, upper, np.zeros(len(upper)), level, np.zeros(len(level)), bounds).fun)


@pytest.mark.parametrize("seed", range(36))
def test_against_linear_programming(seed):
    rng, family = np.random.default_rng(seed), ["logit", "probit", "poisson"][seed % 3]
    n, effects = rng.integers(25, 70), [[], ["a"], ["a", "b"]][seed // 3 % 3]
    x = rng.normal(size=(n, 4)) * (rng.random((n, 4)) < [1, 0.3, 0.12, 0.08])
    x[:, 2] += x[:, 0] * (seed % 2)
    y = rng.poisson(np.exp(x[:, 0] - 1)) if family == "poisson" else 1 * (x[:, 0] + rng.logistic(size=n) > 0.5)
    frame = pl.DataFrame(x, schema=list("pqrs")).with_columns(y=y, a=rng.integers(0, 7, n), b=rng.integers(0, 5, n))
    design = np.hstack([np.ones((n, 1)), x, *(dummies(frame, effect) for effect in effects)])
    expected = separated_rows(design, -1.0 * (y == 0) if family == "poisson" else 2.0 * y - 1)
    formula = "y ~ p + q + r + s" + f" | {' + '.join(effects)}" * bool(effects)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pe.EconWarning)
        try:
            found = getattr(frame.econ, family)(formula, singletons="keep").dropped.get("separated", 0)
        except pe.EconError as error:
            if "Too few rows" in str(error):
                assert n - expected <= np.linalg.matrix_rank(design)
                return
            assert "perfectly on" in str(error)
            found = n
    assert found == expected


@pytest.mark.parametrize("family", ["logit", "probit"])
def test_rows_that_run_off_at_different_speeds(econ, family):
    """Three effects separate 14 rows, some of which lose all weight before the others have settled."""
    rng = np.random.default_rng(35)
    n = int(rng.choice([60, 150, 300]))
    sizes = [n // int(rng.choice([4, 6, 10])) for _ in range(3)]
    keys = {name: rng.integers(0, size, n) for name, size in zip("abc", sizes, strict=True)}
    x, d = rng.normal(size=n), 1.0 * (rng.random(n) < 0.1)
    effects = sum(0.7 * rng.normal(size=size)[key] for size, key in zip(sizes, keys.values(), strict=True))
    y = 1 * (rng.random(n) < expit(0.7 * x + 0.5 * d - 0.5 + effects))
    frame = pl.DataFrame({"y": y, "x": x, "d": d, **keys})
    design = np.column_stack([x, d, *(dummies(frame, name) for name in keys)])
    with pytest.warns(pe.EconWarning, match="separated rows"):
        fit = getattr(econ(frame), family)("y ~ x + d | a + b + c", singletons="keep")
    assert fit.dropped["separated"] == separated_rows(design, 2.0 * y - 1) == 14
    assert collected(fit.predict())["fitted"].null_count() == 14


@pytest.mark.parametrize("terms", ["x + g", "x + g | state", "x + i(g, ref='a') | state"])
def test_a_separated_base_level_is_announced(data, terms):
    data = data.with_columns(pl.col("n") * (pl.col("g") != "a"))
    with pytest.warns(pe.EconWarning, match=r"do not identify [^x]*b[^x]*base level.*relative to 'g.*c"):
        data.econ.poisson(f"n ~ {terms}")


def test_errors_say_that_separation_took_the_rows(data):
    few = pl.DataFrame({"y": [0] * 6 + [2, 5], "d": [1, 2, 1, 3, 2, 1, 0, 0], "x": [1, 4, 2, 0, 3, 1, 1, 2]})
    with pytest.raises(pe.EconError, match=r"Too few rows: 2 .*6 separated"):
        few.econ.poisson("y ~ x + d")
    with pytest.raises(pe.EconError, match=r"not in the sample.*separated"):
        data.with_columns(pl.col("n") * (pl.col("g") != "a")).econ.poisson("n ~ i(g, x, ref='a') | g")
