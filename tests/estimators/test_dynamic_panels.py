import json
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from support import close, collected, dataset, same_fit, values

import polars_econ as pe

PLM, PYDYNPD = (
    json.loads((Path(__file__).parents[1] / f"reference/panels_{name}.json").read_text()) for name in ("plm", "pydynpd")
)
EMPLOYMENT = dataset("plm", "EmplUK").with_columns(
    n=pl.col("emp").log(), w=pl.col("wage").log(), k=pl.col("capital").log(), ys=pl.col("output").log()
)
TABLE_4 = "n ~ lag(n, [1, 2]) + lag(w, [0, 1]) + lag(k, [0, 1, 2]) + lag(ys, [0, 1, 2])"


def simulate(entities, periods, rho=0.5, seed=0, kept=1.0, effect=1.0):
    """y = ρ·lag(y) + x + u + e from its stationary distribution. x is exogenous, and `state` nests `id`."""
    rng = np.random.default_rng(seed)
    u, x = effect * rng.normal(size=entities), rng.normal(size=(periods + 60, entities))
    y = np.tile(u / (1 - rho), (len(x), 1))
    for t in range(1, len(x)):
        y[t] = rho * y[t - 1] + x[t] + u + rng.normal(size=entities)
    t, entity = np.indices((periods, entities)).reshape(2, -1)
    frame = pl.DataFrame({"id": entity, "t": t, "state": entity % 30, "x": x[60:].ravel(), "y": y[60:].ravel()})
    return frame.filter(pl.Series(rng.random(len(t)) < kept)).sample(fraction=1, shuffle=True, seed=seed)


ROWS = simulate(120, 6, kept=0.9)


def serial(fit):
    return [fit.test.ar(order).statistic for order in (1, 2)]


def test_arellano_and_bonds_employment_equation(econ):
    fit = econ(EMPLOYMENT).dynamic_panel(TABLE_4, "firm", "year", {"n": (2, None)}, time_effects=True)
    close([fit.coef["lag(n, 1)"], fit.se["lag(n, 1)"]], [0.686226, 0.144594], atol=5e-7)
    assert (fit.nobs, fit.stats["n_instruments"], fit.stats["n_entities"]) == (611, 41, 140)
    assert fit.dropped == {"missing": 420}
    # Their table 4, column a1.
    close(fit.test.sargan().statistic, 65.8, atol=0.05)
    close(fit.test.ar(2).statistic, -0.516, atol=5e-4)
    assert "Hansen J test: chi2(25) = 31.38" in str(fit)


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("one step", {}),
        ("two steps", {"steps": 2, "time_effects": True}),
        ("collapsed", {"steps": 2, "collapse": True}),
    ],
)
def test_gaps_lag_ranges_and_a_predetermined_regressor_match_plm(name, keywords):
    gaps = EMPLOYMENT.filter(pl.int_range(pl.len()) % 7 != 2)
    fit = gaps.econ.dynamic_panel("n ~ lag(n) + w + k", "firm", "year", {"n": (2, 4), "w": (1, 2)}, **keywords)
    close(values(fit.coef)[:3], PLM[name]["coef"], 1e-7)
    close(values(fit.se)[:3], PLM[name]["se"], 1e-7)
    close(serial(fit), PLM[name]["ar"], 1e-7)
    if keywords:
        close(fit.test.hansen_j().statistic, PLM[name]["hansen"], 1e-7)


@pytest.mark.parametrize("options", PYDYNPD)
def test_system_gmm_matches_pydynpd(options):
    fit = EMPLOYMENT.econ.dynamic_panel(
        "n ~ lag(n, [1, 2]) + w + k",
        "firm",
        "year",
        {"n": (2, 4), "w": (1, 3)},
        method="system",
        steps=1 if "onestep" in options else 2,
        collapse="collapse" in options,
        time_effects="timedumm" in options,
    )
    expected = PYDYNPD[options]
    close(values(fit.coef), expected["coef"], 1e-6)
    close(values(fit.se), expected["se"], 1e-6)
    close(fit.test.hansen_j().statistic, expected["hansen"], 1e-6)
    if "onestep" not in options:  # there pydynpd mixes in the second step's moments; plm checks ours
        close(serial(fit), expected["ar"], 1e-6)
    assert fit.stats["n_instruments"] == expected["instruments"]


def test_within_is_biased_and_gmm_is_not():
    frame = simulate(4000, 10, rho=0.9, effect=0.2)
    within = frame.econ.panel("y ~ lag(y) + x", "id", "t", cluster="id")
    assert within.coef["lag(y)"] < 0.9 - 0.1 < 0.9 - 20 * within.se["lag(y)"]
    for method in ("difference", "system"):
        fit = frame.econ.dynamic_panel("y ~ lag(y) + x", "id", "t", method=method, steps=2)
        assert abs(fit.coef["lag(y)"] - 0.9) < 2.5 * fit.se["lag(y)"] < 0.06
        assert fit.test.ar(1).p_value < 0.01 < min(fit.test.ar(2).p_value, fit.test.hansen_j().p_value)


class DenseGMM:
    """Difference GMM for y ~ lag(y) + x with the instrument matrix written out."""

    def __init__(self, frame, cluster="id", lags=range(2, 99), collapse=False):
        cells = {(i, t): (y, x, g) for i, t, y, x, g in frame.select("id", "t", "y", "x", g=cluster).iter_rows()}
        rows = [(i, t) for i, t in cells if (i, t - 1) in cells and (i, t - 2) in cells]
        y, x = (np.array([[cells[i, t - s][j] for s in range(3)] for i, t in rows]) for j in (0, 1))
        self.y, self.x = y[:, 0] - y[:, 1], np.column_stack([y[:, 1] - y[:, 2], x[:, 0] - x[:, 1]])
        blocks = [None] if collapse else sorted({t for _, t in rows})
        z = [[cells.get((i, t - s), [0])[0] * (b in (t, None)) for b in blocks for s in lags] for i, t in rows]
        self.z = np.column_stack([np.array(z)[:, np.any(z, axis=0)], self.x[:, 1]])
        (entity, time), groups = np.array(rows).T, np.array([cells[row][2] for row in rows])
        apart = np.abs(time[:, None] - time)
        self.h = (entity[:, None] == entity) * (2.0 * (apart == 0) - (apart == 1))
        self.same = groups[:, None] == groups
        self.first = self.influence(self.h)
        self.coef = self.first @ self.y

    def influence(self, variance):
        fitted = self.x.T @ self.z @ np.linalg.solve(self.z.T @ variance @ self.z, self.z.T)
        return np.linalg.solve(fitted @ self.x, fitted)

    def variance(self, coef):
        errors = self.y - self.x @ coef
        return np.outer(errors, errors) * self.same

    def two_steps(self):
        """The estimate, and Windmeijer's covariance with a numerical derivative."""
        second, variance = self.influence(self.variance(self.coef)), self.variance(self.coef)
        moved = [[self.influence(self.variance(self.coef + s * d)) @ self.y for d in np.eye(2)] for s in (1e-5, -1e-5)]
        d, v1, v2 = np.subtract(*moved).T / 2e-5, self.first @ variance @ self.first.T, second @ variance @ second.T
        return second @ self.y, v2 + d @ v2 + v2 @ d.T + d @ v1 @ d.T


def test_coarser_clusters_enter_the_weight_and_the_correction(econ):
    fit = econ(ROWS).dynamic_panel("y ~ lag(y) + x", "id", "t", steps=2, cluster="state")
    coef, variance = DenseGMM(ROWS, "state").two_steps()
    close(values(fit.coef), coef)
    close(fit.vcov, variance * 30 / 29, 1e-6)


def test_other_covariances_after_one_step(econ):
    fit, dense = econ(ROWS).dynamic_panel("y ~ lag(y) + x", "id", "t"), DenseGMM(ROWS, "state")
    clustered = fit.with_vcov(pe.Cluster("state", adjust="none"))
    close(clustered.vcov, dense.first @ dense.variance(dense.coef) @ dense.first.T)
    variance = np.square(dense.y - dense.x @ dense.coef).sum() / (2 * (fit.nobs - 2))
    close(fit.with_vcov("iid").vcov, variance * dense.first @ dense.h @ dense.first.T)
    scores = collected(fit.scores()).to_numpy()
    assert len(scores) == fit.stats["n_entities"]
    bread = dense.first @ dense.h @ dense.first.T
    close(bread @ scores.T @ scores @ bread, fit.vcov)


@pytest.mark.parametrize(("span", "collapse"), [((2, 5), True), ((2, 2), False)])
def test_a_long_panel(span, collapse):
    frame = simulate(45, 36, kept=0.95)
    fit = frame.econ.dynamic_panel("y ~ lag(y) + x", "id", "t", {"y": span}, steps=2, collapse=collapse)
    coef, variance = DenseGMM(frame, lags=range(span[0], span[1] + 1), collapse=collapse).two_steps()
    close(values(fit.coef), coef)
    close(fit.vcov, variance, 1e-5)


def test_anderson_hsiao_is_two_stage_least_squares_on_differences(econ):
    fit = econ(ROWS).dynamic_panel("y ~ lag(y, [1, 2]) + x", "id", "t", method="anderson-hsiao")
    formula = "diff(y) ~ 0 + lag(diff(y), 2) + diff(x) | lag(diff(y)) ~ lag(y, 2)"
    expected = ROWS.econ.reg(formula, entity="id", time="t", vcov=pe.Cluster("id", adjust="none"))
    order = ["lag(diff(y))", "lag(diff(y), 2)", "diff(x)"]
    close([values(fit.coef), values(fit.se)], [values(expected.coef, order), values(expected.se, order)])
    with pytest.raises(pe.EconError, match="exactly identified"):
        fit.test.hansen_j()


def test_outside_instruments_are_differenced():
    frame = ROWS.with_columns(z=pl.col("x") + pl.col("id").sin() * pl.col("t").cos())
    fit = frame.econ.dynamic_panel("y ~ 1 | x ~ z", "id", "t", {})
    formula, vcov = "diff(y) ~ 0 | diff(x) ~ diff(z)", pe.Cluster("id", adjust="none")
    same_fit(fit, frame.econ.reg(formula, entity="id", time="t", vcov=vcov))


@pytest.mark.parametrize("method", ["difference", "system"])
def test_row_order_units_dates_and_missing_rows_do_not_matter(econ, method):
    def fit(source, **keywords):
        return source.dynamic_panel("y ~ lag(y) + x", "id", "t", method=method, steps=2, time_effects=True, **keywords)

    blank = ROWS.select("id").unique().join(ROWS.select("t").unique(), how="cross")
    changed = (
        blank.join(ROWS, on=["id", "t"], how="left")
        .with_columns(pl.col("y").fill_null(np.inf), pl.col("x").fill_null(np.nan) * 1e9)
        .with_columns(pl.format("firm {}", "id").alias("id"), t=pl.date(2020, pl.col("t") + 1, 28))
    )
    found, expected = fit(econ(changed), every="1mo"), fit(ROWS.econ)
    scale = np.array([1e9 if term == "x" else 1 for term in found.terms])
    close([values(found.coef) * scale, values(found.se) * scale], [values(expected.coef), values(expected.se)])
    assert found.terms[-1] == f"C(t)[T.{date(2020, 6, 28)}]"
    assert found.nobs + found.dropped["missing"] == changed.height


def test_entities_too_short_for_an_equation_change_nothing(econ):
    short = ROWS.filter(pl.col("t") < 1 + pl.col("id") % 2).with_columns(pl.col("id") + 1000)
    fits = [f.dynamic_panel("y ~ lag(y) + x", "id", "t", cluster="id") for f in (econ(ROWS.vstack(short)), ROWS.econ)]
    same_fit(*fits)
    assert fits[0].stats["n_entities"] == fits[1].stats["n_entities"]


def test_functions_of_lags_and_categories_equal_their_columns(econ):
    frame = ROWS.with_columns(g=pl.when(pl.col("x") > 1).then(pl.lit("b")).when(pl.col("x") > -2).then(pl.lit("a")))
    before = pl.col("x").econ.lag(1, time="t", entity="id")
    made = frame.with_columns(b=pl.col("g") == "b", c=(before > 0), d=pl.col("x") - before)
    fit = econ(frame).dynamic_panel("y ~ lag(y) * g + I(lag(x) > 0) + diff(x)", "id", "t", method="system")
    same_fit(fit, made.econ.dynamic_panel("y ~ lag(y) * b + c + d", "id", "t", method="system"))


def test_terms_that_the_effects_explain_are_dropped(econ):
    with pytest.warns(pe.EconWarning, match="'state', 't'"):
        fit = econ(ROWS).dynamic_panel("y ~ state + t + lag(y) + x", "id", "t", steps=2, time_effects=True)
    expected = ROWS.econ.dynamic_panel("y ~ lag(y) + x", "id", "t", steps=2, time_effects=True)
    same_fit(fit, expected)
    assert fit.test.hansen_j().df == expected.test.hansen_j().df


@pytest.mark.parametrize("method", ["difference", "system"])
def test_residuals_are_orthogonal_to_the_time_effects_when_exactly_identified(econ, method):
    fit = econ(ROWS).dynamic_panel("y ~ x", "id", "t", {}, method=method, time_effects=True)
    rows = collected(fit.augment()).drop_nulls("resid")
    assert rows.height == fit.nobs
    new = collected(fit.predict(ROWS.with_columns(pl.col("t") + 1).sort("t")))["fitted"]
    assert new[-1] is None and new.count()
    if method == "difference":
        close(rows.group_by("t").agg(pl.sum("resid"))["resid"], 0, atol=1e-9)
    else:
        effects = np.array([fit.coef.get(f"C(t)[T.{t}]", 0) for t in rows["t"]])
        close(rows["fitted"], fit.coef["Intercept"] + fit.coef["x"] * rows["x"] + effects)


def test_more_instruments_than_entities():
    with pytest.warns(pe.EconWarning, match="29 instruments outnumber the 20 entities"):
        fit = simulate(20, 9).econ.dynamic_panel("y ~ lag(y) + x", "id", "t", steps=2)
    with pytest.raises(pe.EconError, match="collapse=True"):
        fit.test.hansen_j()


def test_a_lagged_outcome_never_instruments_itself():
    fit = ROWS.econ.dynamic_panel("y ~ lag(y) + x", "id", "t", {"x": (0, 2)}, collapse=True)
    assert fit.stats["n_instruments"] == 3


def test_tests_need_enough_periods_and_the_same_source():
    scale = [1.0]
    fit = (
        ROWS.lazy()
        .map_batches(lambda rows: rows.with_columns(pl.col("y") * scale[0]))
        .econ.dynamic_panel("y ~ lag(y) + x", "id", "t")
    )
    assert 0 < fit.test.ar(3).p_value < 1
    with pytest.raises(pe.EconError, match="Too few periods"):
        fit.test.ar(4)
    scale[0] = 2.0
    with pytest.raises(pe.EconError, match="different rows"):
        fit.with_vcov(cluster="state")


@pytest.mark.parametrize(
    ("frame", "formula", "keywords", "message"),
    [
        (ROWS, "y ~ lag(y)", {"gmm": {"y": (1, None)}}, "Start at lag 2"),
        (ROWS, "y ~ lag(y)", {"gmm": {"y": (3, 2)}}, "last lag of 'y'"),
        (ROWS, "y ~ lag(y)", {"gmm": {"y": 2}}, "first and last lag"),
        (ROWS, "y ~ lag(y)", {"gmm": ["y"]}, "first and last lag"),
        (ROWS, "y ~ lag(y)", {"gmm": {"yy": (2, 3)}}, "no column 'yy'"),
        (ROWS, "y ~ lag(y)", {"gmm": {"y": (9, None)}}, "not identified"),
        (ROWS, "y ~ lag(y)", {"steps": 3}, "1 or 2"),
        (ROWS, "y ~ lag(y)", {"weights": "x"}, "does not take weights="),
        (ROWS, "y ~ lag(y)", {"vcov": "HC1"}, "robust by entity already"),
        (ROWS, "y ~ lag(y)", {"vcov": pe.HAC(1)}, "robust by entity already"),
        (ROWS, "y ~ lag(y)", {"vcov": "iid", "steps": 2}, "one step on differences"),
        (ROWS, "y ~ lag(y)", {"cluster": "t"}, "'t' changes within 'id'"),
        (ROWS, "y ~ lag(y)", {"method": "anderson-hsiao", "steps": 2}, "takes no gmm="),
        (ROWS, "y ~ x", {"method": "anderson-hsiao"}, "Add lag"),
        (ROWS, "y ~ lag(y) | state", {}, "absorbs no effects"),
        (ROWS, "y ~ 1", {}, "no term that changes"),
        (ROWS, "state ~ x", {"gmm": {}}, "zero or fitted exactly"),
        (ROWS, "y ~ lag(y) + I(x * 1e100)", {}, "too large"),
        (ROWS.cast({"state": pl.String}), "y ~ lag(y) + C(lag(state))", {}, "cannot lag the category"),
        (ROWS.filter(pl.col("t") < 2), "y ~ lag(y)", {}, "Too few periods"),
        (ROWS.vstack(ROWS[:1]), "y ~ lag(y)", {}, "More than one row has id ="),
        (simulate(2, 201), "y ~ lag(y)", {}, "more than 200 periods"),
        (simulate(2, 50), "y ~ lag(y)", {}, "1,176 instruments, and the limit"),
        (simulate(90, 52, kept=0.9), "y ~ lag(y)", {"collapse": True}, "sums of products"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input(frame, formula, keywords, message):
    with pytest.raises(pe.EconError, match=message):
        frame.econ.dynamic_panel(formula, "id", "t", **keywords)


def test_a_saved_fit_predicts_with_its_time_effects(tmp_path):
    frame = ROWS.with_columns(t=pl.date(2000 + pl.col("t"), 1, 1))
    fit = frame.econ.dynamic_panel("y ~ lag(y) + x", "id", "t", time_effects=True)
    fit.save(tmp_path / "fit.json")
    predicted = pe.load(tmp_path / "fit.json").predict(frame).collect()["fitted"]
    assert predicted.count() == fit.nobs
    close(predicted, fit.predict().collect()["fitted"], equal_nan=True)


THIN = {
    "formula": "log(emp) ~ lag(log(emp), 1) + lag(log(wage), [0, 1])",
    "entity": "firm",
    "time": "year",
    "time_effects": True,
}


def test_a_period_with_one_or_two_entities_matches_plm():
    # The values are plm::pgmm's, with effect = "twoways".
    rows, later = dataset("plm", "EmplUK"), pl.col("year") > 1976
    with pytest.warns(pe.EconWarning):
        one_step = rows.filter(later | (pl.col("firm") == 5)).econ.dynamic_panel(**THIN)
        two_steps = rows.filter(later | pl.col("firm").is_in([5, 6])).econ.dynamic_panel(**THIN, steps=2)
    close(values(one_step.coef)[0], 0.494016, 1e-5)
    close(values(two_steps.coef)[:3], [0.4157, -0.3743, 0.1485], 0, atol=5e-5)


@pytest.mark.filterwarnings("ignore::polars_econ.EconWarning")
@pytest.mark.parametrize(("collapse", "count", "rank"), [(False, 37, 30), (True, 16, 14)])
def test_instruments_are_counted_as_in_plm_and_tests_use_their_rank(collapse, count, rank):
    fit = dataset("plm", "EmplUK").filter(pl.col("firm") <= 100).econ.dynamic_panel(**THIN, collapse=collapse)
    assert (fit.stats["n_instruments"], fit.stats["instrument_rank"]) == (count, rank)
    assert fit.test.hansen_j().df == rank - len(fit.terms)
