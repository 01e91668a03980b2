"""Rolling, Fama–MacBeth and expression regressions, against least squares on each window, period or group."""

import datetime
from fractions import Fraction

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import collected

import polars_econ as pe


@pytest.fixture(scope="module")
def stocks():
    """Shuffled, with gaps, repeated periods, missing values, zero weights and a stretch where z is constant."""
    rng = np.random.default_rng(0)
    n = 150
    x, z, noise = rng.normal(size=(3, n))
    t = rng.integers(-8, 22, n)
    stock = rng.choice(["a", "b", "c'"], n)
    z[(stock == "a") & (t < 6)] = 0.3
    y = 1 + x - z + noise
    y[rng.random(n) < 0.1] = np.nan
    frame = pl.DataFrame({"stock": stock, "t": t, "y": y, "x": x, "z": z, "w": rng.integers(0, 5, n) / 2})
    return frame.with_columns(x=pl.when(pl.int_range(n) % 17 > 0).then("x"))


def complete(rows, weights=None):
    rows = rows.drop_nulls().drop_nans()
    return rows.filter(pl.col(weights) > 0) if weights else rows


def peer(rows, x, intercept=True, weights=None):
    """The fit of complete rows, or None if there is none."""
    design = np.column_stack([np.ones(rows.height)] * intercept + [rows[name].to_numpy() for name in x])
    if rows.height <= design.shape[1] or np.linalg.matrix_rank(design) < design.shape[1]:
        return None
    w = rows[weights].to_numpy() if weights else 1.0
    return sm.WLS(rows["y"].to_numpy(), design, weights=w, hasconst=intercept).fit()


def assert_estimates(values, fit):
    if fit is None:
        assert set(values) == {None}
    else:
        assert_allclose(values, [fit.rsquared, *fit.params, *fit.bse], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("window", "by", "min_periods", "weights", "intercept"),
    [
        (7, "stock", 4, "w", True),
        (None, "stock", None, None, False),
        (3, None, None, None, True),
        (1, None, 1, "w", False),
    ],
)
def test_rolling_equals_a_fit_on_each_window(econ, stocks, window, by, min_periods, weights, intercept):
    formula = "y ~ x + z" if intercept else "y ~ 0 + x + z"
    result = collected(econ(stocks).rolling(formula, window, "t", by, min_periods, weights=weights, every=1))
    keys = [by, "t"] if by else ["t"]
    assert result.select(keys).sort(keys).equals(stocks.select(keys).unique().sort(keys))
    assert result["r2"].count() > 10
    for row in result.iter_rows(named=True):
        rows = complete(stocks, weights).filter(pl.col("t").is_between(row["t"] - (window or 99) + 1, row["t"]))
        rows = rows.filter(stock=row[by]) if by else rows
        has_periods = rows["t"].n_unique() >= (min_periods or window or 1)
        nobs, *estimates = list(row.values())[len(keys) :]
        assert nobs == rows.height
        assert_estimates(estimates, peer(rows, "xz", intercept, weights) if has_periods else None)


def exact(rows, intercept):
    """Coefficients and errors of y on x and z, in rational arithmetic."""
    data = np.array([[Fraction(v) for v in (1, *row)] for row in rows.select("x", "z", "y").rows()])[:, 1 - intercept :]
    swept = data.T @ data
    size = len(swept) - 1
    for j in range(size):
        pivot, column = swept[j, j], swept[:, j].copy()
        swept -= np.outer(column, column) / pivot
        swept[j] = swept[:, j] = column / pivot
        swept[j, j] = -1 / pivot
    variances = -np.diag(swept)[:size] * swept[-1, -1] / (len(data) - size)
    return [*map(float, swept[:size, -1]), *np.sqrt(variances.astype(float))]


@pytest.fixture(scope="module")
def far_from_zero():
    x, z, noise = np.random.default_rng(1).normal(size=(3, 40))
    return pl.DataFrame({"t": range(40), "x": x + 1e6, "z": z - 2e6, "y": 2 * (x + 1e6) + z + noise})


@pytest.mark.parametrize("intercept", [True, False])
def test_rolling_keeps_its_digits_far_from_zero_and_after_outliers(econ, far_from_zero, intercept):
    outliers = [0, 9, 20]  # the first and the last rows of blocks, which are origins
    frame = far_from_zero.with_columns(pl.col("x", "y") * pl.when(pl.col("t").is_in(outliers)).then(1e9).otherwise(1))
    result = collected(econ(frame).rolling("y ~ x + z" if intercept else "y ~ 0 + x + z", 10, "t")).sort("t")
    for t in [19, *range(30, 40)]:
        assert_allclose(result.row(t)[3:], exact(frame[t - 9 : t + 1], intercept), rtol=1e-9)


def test_rolling_takes_dates_lags_categories_and_frequencies(econ):
    rng = np.random.default_rng(2)
    months = pl.date_range(datetime.date(1969, 1, 1), datetime.date(1971, 6, 1), "1mo", eager=True)
    frame = pl.DataFrame({"month": months}).join(pl.DataFrame({"id": [1, 2]}), how="cross")
    frame = frame.with_columns(y=rng.normal(size=60), g=rng.choice(["u", "v"], 60), n=rng.integers(1, 4, 60))
    frame = frame.filter(pl.col("month") != datetime.date(1971, 1, 1))
    keywords = {"weights": "n", "weights_type": "frequency"}
    result = collected(econ(frame).rolling("y ~ lag(y) + g", 20, "month", "id", 10, every="1mo", **keywords))
    last = result.filter(id=2, month=months[-1]).row(0, named=True)

    lagged = frame.with_columns(before=pl.col("y").econ.lag(time="month", entity="id", every="1mo"))
    fit = lagged.filter(pl.col("month") >= months[-20], id=2).econ.reg("y ~ before + g", **keywords)
    assert last["nobs"] == fit.nobs
    assert_allclose(list(last.values())[3:], [fit.stats["r2"], *fit.coef.values(), *fit.se.values()], rtol=1e-9)
    assert {"coef_lag(y)", "se_g[T.v]"} <= last.keys()


def test_rolling_is_lazy_and_keeps_the_types_of_keys(stocks):
    frame = stocks.cast({"stock": pl.Enum(["c'", "b", "a"]), "t": pl.Int16})
    result = frame.econ.rolling("y ~ 1", 5, "t", "stock", every=1)
    assert isinstance(result, pl.LazyFrame)
    assert result.collect().schema.dtypes()[:3] == [frame["stock"].dtype, pl.Int16, pl.Int64]


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("y ~ x | stock", {}, "absorbs no effects"),
        ("y ~ x", {"min_periods": 6}, "more than window"),
        ("y ~ x", {"by": "t"}, "both time= and in by="),
        ("y ~ x", {"weights": "z"}, "negative"),
        ("y ~ x", {"cluster": "stock"}, "iid"),
        ("y ~ C(t)", {}, "up to 16 terms"),
    ],
)
def test_rolling_refuses(stocks, formula, keywords, message):
    with pytest.raises(pe.EconError, match=message):
        stocks.econ.rolling(formula, 5, "t", every=1, **keywords)


@pytest.mark.parametrize(("lags", "weights"), [(0, None), (3, "w")])
def test_fama_macbeth_equals_the_dense_formula(econ, stocks, lags, weights):
    frame = stocks.filter(pl.col("t") != 4)
    fit = econ(frame).fama_macbeth("y ~ x + z", "t", lags, weights=weights, every=1 if lags else None)

    fits = {}
    for (t,), rows in complete(frame, weights).group_by("t"):
        design = np.column_stack([np.ones(rows.height), rows["x"], rows["z"]])
        if np.linalg.matrix_rank(design) == 3:
            fits[t] = sm.WLS(rows["y"].to_numpy(), design, weights=rows[weights].to_numpy() if weights else 1.0).fit()
    times = np.array(list(fits))
    estimates = np.array([each.params for each in fits.values()])
    centred = estimates - estimates.mean(axis=0)
    kernel = np.maximum(1 - abs(times[:, None] - times) / (lags + 1), 0)
    covariance = centred.T @ kernel @ centred / (len(times) * (len(times) - 1))

    assert_allclose(list(fit.coef.values()), estimates.mean(axis=0), rtol=1e-9)
    assert_allclose(list(fit.se.values()), np.sqrt(np.diag(covariance)), rtol=1e-9)
    assert fit.stats["n_periods"] == len(times) == fit.df_resid + 1
    assert fit.stats["r2"] == pytest.approx(np.mean([each.rsquared for each in fits.values()]))
    assert fit.nobs == sum(each.nobs for each in fits.values()) == frame.height - sum(fit.dropped.values())
    assert fit.dropped["skipped_period"] > 0


def test_fama_macbeth_far_from_zero(econ, far_from_zero):
    fit = econ(far_from_zero.with_columns(pl.col("t") // 10)).fama_macbeth("y ~ x + z", "t")
    expected = np.mean([exact(rows, intercept=True)[:3] for rows in far_from_zero.iter_slices(10)], axis=0)
    assert_allclose(list(fit.coef.values()), expected, rtol=1e-8)


def test_fama_macbeth_by_group_saves_and_predicts(panel, tmp_path):
    frame = panel.with_columns(half=pl.col("id") % 2, label=pl.format("q{}", "t"))
    fit = frame.filter(half=1).econ.fama_macbeth("y ~ x", "label")
    assert frame.econ.fama_macbeth("y ~ x", "t", by="half")[1].se == pytest.approx(fit.se)
    fit.save(tmp_path / "fit.json")
    loaded = pe.load(tmp_path / "fit.json")
    assert str(loaded.summary()) == str(fit.summary())
    assert "Fama–MacBeth" in str(pe.table(loaded))
    assert_allclose(loaded.predict(frame).collect()["fitted"], fit.coef["Intercept"] + fit.coef["x"] * frame["x"])
    with pytest.raises(pe.EconError, match="lags="):
        fit.with_vcov("HC1")
    with pytest.raises(pe.EconError, match="constant within periods"):
        frame.econ.fama_macbeth("y ~ x + I(2 * t)", "t")


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("weights", [None, "w"])
def test_expressions_equal_a_fit_on_each_group(stocks, intercept, weights):
    frame = stocks.with_columns(era=pl.col("t") // 5).with_row_index()
    keywords = {"intercept": intercept, "weights": weights}
    estimates = pl.col("y").econ.reg("x", "z", **keywords)
    fits = frame.lazy().group_by("stock", "era").agg(estimates).unnest("y").collect()
    rows = frame.with_columns(
        fit=estimates.over("stock", "era"), e=pl.col("y").econ.resid(["x", "z"], **keywords).over("stock", "era")
    )
    assert 0 < fits["r2"].null_count() < fits.height
    for stock, era, nobs, *values in fits.rows():
        used = complete(frame.filter(stock=stock, era=era), weights)
        fit = peer(used, "xz", intercept, weights)
        group = rows.filter(stock=stock, era=era)
        assert nobs == used.height
        assert_estimates(values, fit)
        assert_estimates(list(group["fit"][0].values())[1:], fit)
        assert_allclose(group["e"].drop_nulls(), [] if fit is None else fit.resid, atol=1e-10)


@pytest.mark.parametrize("intercept", [True, False])
def test_expressions_keep_their_digits_far_from_zero(far_from_zero, intercept):
    row = far_from_zero.select(pl.col("y").econ.reg("x", "z", intercept=intercept)).unnest("y").row(0)
    assert_allclose(row[2:], exact(far_from_zero, intercept), rtol=1e-9)


def test_eight_regressors_need_no_python_and_nine_are_refused():
    names = list("abcdefgh")
    frame = pl.DataFrame(np.random.default_rng(3).normal(size=(30, 9)), schema=[*names, "y"])
    query = frame.lazy().select(pl.col("y").econ.reg(*names), e=pl.col("y").econ.resid(*names))
    assert "python" not in query.explain().lower()
    assert_estimates(list(query.collect()["y"][0].values())[1:], peer(frame, names))
    with pytest.raises(pe.EconError, match="up to 8"):
        pl.col("y").econ.reg(*names, "i")


def test_expressions_at_the_edges(far_from_zero):
    def fit(frame, *x, **keywords):
        return frame.select(pl.col("y").econ.reg(*x, **keywords)).item()

    assert fit(far_from_zero.clear(), "x")["nobs"] == 0
    assert fit(far_from_zero, "x", weights=pl.col("t") - 3)["coef_x"] is None
    assert fit(far_from_zero, "x", (pl.col("x") / 3 + 1).alias("third"))["coef_x"] is None
    assert fit(far_from_zero.with_columns(y=0.1), "x")["r2"] is None
    # A constant of the user's own is collinear about the means, and not about zero.
    own_constant = fit(far_from_zero, pl.lit(1).alias("Intercept"), "x", intercept=False)
    assert own_constant["se_Intercept"] == pytest.approx(fit(far_from_zero, "x")["se_Intercept"], rel=1e-9)
    with pytest.raises(pe.EconError, match="alias"):
        pl.col("y").econ.reg("x", pl.col("x") ** 2)
    with pytest.raises(pe.EconError, match="several columns"):
        pl.col("y").econ.reg(pl.col("x", "z"))
