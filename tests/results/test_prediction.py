"""What a prediction may rest on: only what the sample identifies, the fit's periods, and its own degrees of freedom."""

import datetime as dt
import pickle
import warnings

import duckdb
import numpy as np
import polars as pl
import pytest
from scipy import stats
from support import close, collected, dummies

import polars_econ as pe
from polars_econ.results import intervals

PANEL = {"entity": "id", "time": "t"}


def quietly(fit_model, *args, **keywords):
    with warnings.catch_warnings(action="ignore", category=pe.EconWarning):
        return fit_model(*args, **keywords)


def in_row_space(matrix, sample):
    """By the book: a prediction is identified where its row is a combination of the sample's rows."""
    projector = np.linalg.pinv(matrix[sample], rcond=1e-10) @ matrix[sample]
    return np.abs(matrix @ projector - matrix).max(axis=1) < 1e-8


def every_route(fit, frame):
    """The fitted values of the fit's own source, as each call gives them."""
    return [
        collected(fit.predict())["fitted"],
        collected(fit.augment(frame))["fitted"],
        collected(pickle.loads(pickle.dumps(fit)).predict(duckdb.from_arrow(frame.to_arrow())))["fitted"],
        duckdb.from_arrow(frame.to_arrow()).project(fit.predict_sql()).pl().to_series(),
    ]


@pytest.fixture(scope="module")
def grid():
    """Every combination of four keys. Tests choose a sample by blanking the outcome elsewhere."""
    a, b, c, half = (key.ravel() for key in np.indices((6, 4, 9, 2)))
    rng = np.random.default_rng(0)
    x, z, noise = rng.normal(size=(3, len(a)))
    y = rng.poisson(np.exp(2 + 0.3 * x)).astype(float)
    return pl.DataFrame({"a": a, "b": b, "c": c, "half": half, "x": x, "z": z + x, "noise": noise, "y": y})


A, B, C = pl.col("a"), pl.col("b"), pl.col("c")
SAMPLES = {
    "two sets": (["a", "b"], A % 2 == B % 2),
    "one set": (["a", "b"], (A + B) % 3 > 0),
    "age, period, cohort": (["a", "b", "c"], C == A + B),
    "linked only in pairs": (["a", "b", "c"], A % 2 == B % 2),
    "three connected": (["a", "b", "c"], (A + B + C) % 4 > 0),
}


@pytest.mark.parametrize("name", ["two sets", "age, period, cohort"])
def test_sums_of_effects_are_null_unless_identified(econ, grid, name):
    effects, inside = SAMPLES[name]
    frame = grid.with_columns(y=pl.when(inside).then("y"))
    sample = frame["y"].is_not_null().to_numpy()
    matrix = np.column_stack([frame["x"], *(dummies(frame, effect) for effect in effects)])
    identified = in_row_space(matrix, sample)
    expected = matrix @ np.linalg.lstsq(matrix[sample], frame["y"].drop_nulls(), rcond=1e-10)[0]
    for fitted in every_route(econ(frame).reg("y ~ x", absorb=effects), frame):
        assert fitted.is_not_null().to_list() == identified.tolist()
        close(fitted.drop_nulls(), expected[identified])


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize(("method", "terms"), [("poisson", "y ~ x | {}"), ("iv", "y ~ 1 | {} | x ~ z"), ("sparse", "")])
def test_effects_of_other_estimators_and_the_iterative_solver(grid, name, method, terms, monkeypatch):
    if method == "sparse":
        monkeypatch.setattr("polars_econ.absorb.minor_effects.DIRECT_LEVELS", 0)
        monkeypatch.setattr("polars_econ.absorb.minor_effects._DIRECT_BESIDE_SPARSE", 0)
        method, terms = "reg", "y ~ x | {}"
    effects, inside = SAMPLES[name]
    frame = grid.with_columns(y=pl.when(inside).then("y"))
    fit = getattr(frame.econ, method)(terms.format(" + ".join(effects)))
    matrix = np.hstack([dummies(frame, effect) for effect in effects])
    identified = in_row_space(matrix, frame["y"].is_not_null().to_numpy())
    assert fit.predict(frame).collect()["fitted"].is_not_null().to_list() == identified.tolist()


def test_effects_that_only_sum_to_something_are_flagged(grid):
    with pytest.warns(pe.EconWarning, match="Only their sums are identified"):
        grid.filter(C == A + B).econ.reg("y ~ x | a + b + c").fixef()
    assert len(grid.filter(A % 2 == C % 2).econ.reg("y ~ x | a + b + c").fixef()) == 3


@pytest.mark.parametrize(("effects", "units"), [("", 1e-9), ("| a + b", 1e9)])
def test_a_row_that_breaks_a_collinearity_is_null(econ, grid, effects, units):
    """`twin` follows x, and the effects if there are any, on all the sample and on some other rows."""
    broken = (pl.col("half") == 1) & (C > 4)
    twin = 2 * pl.col("x") + 1 + (A * A if effects else 0) + broken * 0.01
    frame = grid.with_columns(twin=twin * units, y=pl.when(pl.col("half") == 0).then("y"))
    expected = frame.econ.reg(f"y ~ x {effects}").augment().select(pl.when(~broken).then("fitted")).collect()
    for fitted in every_route(quietly(econ(frame).reg, f"y ~ x + twin {effects}"), frame):
        close(fitted.to_numpy(), expected.to_series().to_numpy(), equal_nan=True)


@pytest.mark.parametrize("empty", [(0, 0), (2, 1)], ids=["base cell", "other cell"])
@pytest.mark.parametrize(
    ("method", "formula", "keywords"),
    [
        *((method, "y ~ x + C(b) * half", {}) for method in ("reg", "poisson", "quantile", "robust", "prais")),
        ("probit", "I(noise + 0 * log(y + 1) > 0) ~ x + C(b) * half", {}),
        ("partial_linear", "y ~ x + C(b) * half", {"smooth": "z", "bandwidth": 1.0}),
        ("iv", "y ~ C(b) * half | x ~ z", {"method": "gmm"}),
        ("fgls", "y ~ x + C(b) * half", {"variance": "z", "link": "exp"}),
        ("panel", "y ~ x + C(b) * half", {"model": "random", "entity": "a", "time": "row"}),
    ],
)
def test_a_cell_that_the_sample_lacks_is_null(grid, method, formula, keywords, empty):
    is_empty = (empty[0] == B) & (pl.col("half") == empty[1])
    frame = grid.with_columns(is_empty=is_empty, y=pl.col("y") + pl.col("noise").abs()).with_row_index("row")
    fit = quietly(getattr(frame.filter(~is_empty).econ, method), formula, **keywords)
    assert fit.predict(frame).collect()["fitted"].is_null().equals(frame["is_empty"])


def test_a_dropped_term_is_flagged_where_it_cannot_be_checked(grid, tmp_path):
    frame, path = grid.with_columns(twin=2 * pl.col("x")), tmp_path / "rows.parquet"
    frame.write_parquet(path)
    fit = quietly(pl.scan_parquet(path).econ.reg, "y ~ x + twin")
    path.unlink()
    with pytest.warns(pe.EconWarning, match="cannot be read.*'twin', dropped as collinear"):
        close(fit.predict(frame).collect(), frame.econ.reg("y ~ x").predict().collect())
    between = quietly(grid.filter(b=0, half=0).econ.panel, "y ~ x + c", "a", "c", model="between")
    with pytest.warns(pe.EconWarning, match="'c', dropped as collinear"):
        between.predict(grid)


def test_margins_that_need_an_empty_cell_are_null(econ, grid):
    frame = grid.filter((B != 2) | (pl.col("half") == 0)).with_columns(pl.col("half").cast(bool))
    fit = quietly(econ(frame).poisson, "y ~ x + C(b) * half")
    with pytest.warns(pe.EconWarning, match="marginal effects of 'C.b..T.2.', 'half' are null"):
        margins = fit.margins()
    assert margins.filter(pl.col("estimate").is_null())["term"].to_list() == ["C(b)[T.2]", "half"]
    assert margins["std_error"].null_count() == 2


@pytest.mark.parametrize("every", [None, "observed"])
def test_lags_in_new_data_count_the_fits_periods(econ, panel, every):
    days = [dt.date(2024, 1, day) for day in (3, 4, 5, 8, 9, 10, 11, 12, 15, 16)]
    times = [101, 102, 103, 201, 202, 203, 301, 302, 303, 401] if every else days
    frame = panel.with_columns(pl.col("t").replace_strict(range(2000, 2010), times))
    fit = econ(frame).reg("y ~ lag(x)", **PANEL, every=every)
    new = pl.DataFrame({"id": 0, "t": [times[i] for i in (0, 2, 3, 8, 9)], "x": [1.0, 2, 3, 4, 5]})
    start, slope = fit.coef.values()
    expected = [np.nan, np.nan, start + 2 * slope, np.nan, start + 4 * slope]
    for own in (fit, pickle.loads(pickle.dumps(fit))):
        for data in (new, duckdb.from_arrow(new.to_arrow())):
            close(collected(own.predict(data))["fitted"].to_numpy(), expected, equal_nan=True)


def bell_mccaffrey_interval(x, y, clusters, contrast):
    influence = np.linalg.pinv(x)
    annihilator, parts = np.eye(len(y)) - x @ influence, []
    for inside in clusters.T > 0:
        values, vectors = np.linalg.eigh(annihilator[np.ix_(inside, inside)])
        parts.append(annihilator[:, inside] @ (vectors / np.sqrt(values)) @ vectors.T @ (contrast @ influence)[inside])
    products = np.array(parts) @ np.array(parts).T
    df = np.trace(products) ** 2 / np.sum(products**2)
    margin = stats.t.ppf(0.975, df) * np.linalg.norm(np.array(parts) @ y)
    return contrast @ influence @ y + np.array([-margin, margin])


def test_cr2_intervals_have_each_rows_degrees_of_freedom(econ, panel, monkeypatch):
    frame = panel.with_columns(rare=pl.col("id") < 2).sort("id")
    fit = econ(frame).reg("y ~ log(w) + rare + h", vcov=pe.Cluster("id", kind="CR2"))
    x = np.column_stack([np.ones(frame.height), frame["w"].log(), frame["rare"], frame["h"] == "v"])
    expected = [bell_mccaffrey_interval(x, frame["y"].to_numpy(), dummies(frame, "id"), row) for row in x[[0, -1]]]
    for new in (None, frame):
        close(collected(fit.predict(new, interval="confidence"))[[0, -1], 1:], expected, 1e-7)
    with pytest.warns(pe.EconWarning, match="a loaded fit lacks the data"):
        pickle.loads(pickle.dumps(fit)).predict(frame, interval="confidence")
    monkeypatch.setattr(intervals, "MAX_DISTINCT_ROWS", 10)
    with pytest.warns(pe.EconWarning, match="more than 10 distinct values"):
        fit.predict(interval="confidence")


X = pl.col("x")
ACROSS_ROWS = {
    "diff": X.diff(),
    "pct_change": X.pct_change(),
    "rolling": X.rolling_mean(3),
    "ewm": X.ewm_mean(alpha=0.5),
    "len": X / pl.len(),
    "n_unique": X / pl.col("g").n_unique(),
    "within": X.econ.within("id"),
    "lag": X.econ.lag(**PANEL),
    "selector": pl.selectors.by_name("x", "z").as_expr().cum_sum(),
    "function": X.map_batches(lambda x: x - x.mean(), pl.Float64),
}
WITHIN_ROWS = {
    "clip": X.clip(0, 1),
    "text like a method": pl.col("g").str.contains(r"a|\.mean\(").cast(pl.Float64),
    "list": pl.concat_list("x", "z").list.mean(),
    "selector": pl.selectors.by_name("x", "z").as_expr().round(1),
    "function": X.map_batches(lambda x: x.abs(), pl.Float64),
}


@pytest.mark.parametrize("name", ACROSS_ROWS)
def test_an_expression_that_looks_across_rows_is_flagged_on_new_data(panel, name):
    fit = panel.econ.reg("y", x=[ACROSS_ROWS[name]])
    with pytest.warns(pe.EconWarning, match="depends on other rows"):
        fit.predict(panel.head(1))


@pytest.mark.parametrize("name", WITHIN_ROWS)
def test_an_expression_of_one_row_is_not(panel, name):
    fit = panel.econ.reg("y", x=[WITHIN_ROWS[name]])
    close(fit.predict(panel.head(5)).collect(), fit.predict().head(5).collect())


def test_names_that_sql_cannot_tell_apart_are_flagged(panel):
    frame = panel.with_columns(Fitted="z", g=pl.col("g").replace("c", "B"))
    source = pe.on(duckdb.from_arrow(frame.to_arrow()))
    with pytest.warns(pe.EconWarning, match="'Fitted', 'fitted', and SQL ignores letter case"):
        source.reg("y ~ x").augment()
    with pytest.warns(pe.EconWarning, match="SQL ignores letter case"):
        source.reg("y ~ 0 + C(g)").scores()
    assert frame.econ.reg("y ~ x").augment().collect().columns[-3:] == ["Fitted", "fitted", "resid"]
