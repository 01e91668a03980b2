import duckdb
import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support import Dense, close, dataset, same_fit, values

import polars_econ as pe
from polars_econ.covariance.kinds import hac
from polars_econ.covariance.scores import Deferred
from polars_econ.engines.sql import duckdb_history, history
from polars_econ.engines.sql.query import Query


def test_petersens_published_errors(econ):
    # Petersen (2009), test data: the slope's error by firm, by year and by both.
    fit = econ(dataset("sandwich", "PetersenCL")).reg("y ~ x", cluster="firm")
    both = fit.with_vcov(pe.Cluster("firm", "year", adjust="each"))
    close([fit.se["x"], fit.with_vcov(cluster="year").se["x"], both.se["x"]], [0.050596, 0.033389, 0.053558], 2e-5)


@pytest.mark.parametrize("adjust", ["stata", "each", "groups", "none"])
def test_three_way_clustering(econ, panel, adjust):
    dense = Dense(panel, "y", ["x"], weights="w")
    subsets = [("id",), ("t",), ("firm",), ("id", "t"), ("id", "firm"), ("t", "firm"), ("id", "t", "firm")]
    counts = np.array([panel.n_unique(list(keys)) for keys in subsets])
    own = counts / (counts - 1) if adjust == "each" else np.full(7, 1 if adjust == "none" else 8 / 7)
    expected = sum((-1) ** (len(keys) + 1) * c * dense.cr0(*keys) for keys, c in zip(subsets, own, strict=True))
    expected *= (dense.n - 1) / (dense.n - 2) if adjust in ("stata", "each") else 1
    fit = econ(panel).reg("y ~ x", weights="w", vcov=pe.Cluster("id", "t", "firm", adjust=adjust))
    close(fit.vcov, expected)
    close(values(fit.p), 2 * stats.t.sf(np.abs(dense.coef) / np.sqrt(np.diag(expected)), 7), 1e-6)


def test_clustering_on_a_pair(econ, panel):
    fit = econ(panel).reg("y ~ x", vcov=pe.Cluster("g^state", adjust="none"))
    close(fit.vcov, Dense(panel, "y", ["x"]).cr0("g", "state"))


def test_several_nested_effects_count_once(econ, panel):
    fit = econ(panel).reg("y ~ x | id + state^h + t", cluster="state")
    dense = Dense(panel, "y", ["x"], ["id", "state^h", "t"])
    close(fit.vcov, dense.cr0("state") * 7 / 6 * (dense.n - 1) / (dense.n - 1 - 8))


def test_negative_eigenvalues_are_clipped_with_a_warning(econ, panel):
    dense = Dense(panel, "y", ["x", "z", "w", "f"])
    eigenvalues, vectors = np.linalg.eigh(dense.cr0("g") + dense.cr0("h") - dense.cr0("g", "h"))
    with pytest.warns(pe.EconWarning, match="negative eigenvalues"):
        fit = econ(panel).reg("y ~ x + z + w + f", vcov=pe.Cluster("g", "h", adjust="none"))
    close(fit.vcov, vectors * np.maximum(eigenvalues, 0) @ vectors.T, atol=1e-12)


def test_newey_west_matches_statsmodels_in_any_row_order(econ, panel):
    series = panel.with_row_index("time")
    peer = smf.ols("y ~ x + z", series.to_pandas()).fit(
        cov_type="HAC", cov_kwds={"maxlags": int(4 * (series.height / 100) ** (2 / 9)), "use_correction": True}
    )
    fit = econ(series.sort("x")).reg("y ~ x + z", vcov=pe.HAC(time="time"))
    close(fit.vcov, peer.cov_params())


@pytest.mark.parametrize("group", [None, "id", "state"])
@pytest.mark.parametrize("lags", [0, 2, 60])
def test_panel_hac_matches_periods_not_rows(econ, panel, group, lags):
    frame = panel.with_columns(t=pl.when(pl.col("t") > 2004).then(pl.col("t") + 50 * (lags > 2) + 1).otherwise("t"))
    fit = econ(frame).reg("y ~ x + z | firm", weights="w", time="t", every=1, vcov=pe.HAC(lags, group=group))
    dense, time = Dense(frame, "y", ["x", "z"], ["firm"], "w"), frame["t"].to_numpy()
    kernel = np.maximum(1 - np.abs(time[:, None] - time) / (lags + 1), 0) * (dense.same(group) if group else 1)
    close(fit.vcov, dense.sandwich(kernel) * dense.n / (dense.n - dense.k))
    assert fit.wald("x").df == (1, dense.n - dense.k if group else 7)
    assert ("Driscoll–Kraay" in str(fit)) == (group is None)


@pytest.mark.parametrize("group", [None, "id", "state"])
@pytest.mark.parametrize(("lags", "effects"), [(0, ["id"]), (2, ["id", "t"]), (11, ["id"]), (3, [])])
def test_hac_of_a_wide_category_is_a_mean_of_clustered_meats(econ, panel, monkeypatch, group, lags, effects):
    gapped = pl.when(pl.col("t") > 2004).then(pl.col("t") + 1).otherwise("t") - 2003
    frame = panel.with_columns(k=np.random.default_rng(2).integers(0, 28, panel.height), t=gapped)
    frame = frame.with_columns((pl.col("k") == k).cast(pl.Float64).alias(f"d{k}") for k in range(1, 28))
    monkeypatch.setattr(hac, "_PRODUCTS_A_CUT", 0)
    if effects and group == "id":  # other groups go the dense way when memory is short
        monkeypatch.setattr(Deferred, "__getitem__", lambda *_: pytest.fail("the dense scores were read"))
    formula = f"y ~ x + i(k, ref=0) | {' + '.join(effects)}".rstrip("| ")
    vcov = pe.HAC(lags, group=group, adjust=False)
    fit = econ(frame).reg(formula, weights="w", time="t", every=1, vcov=vcov)
    dense, time = Dense(frame, "y", ["x", *(f"d{k}" for k in range(1, 28))], effects, "w"), frame["t"].to_numpy()
    kernel = np.maximum(1 - np.abs(time[:, None] - time) / (lags + 1), 0) * (dense.same(group) if group else 1)
    close(fit.vcov, dense.sandwich(kernel))


@pytest.fixture(scope="module")
def long_series():
    """Three series with gaps, on both sides of time zero."""
    rng, n = np.random.default_rng(5), 900
    time = np.concatenate([rng.choice(np.arange(-250, 250), n // 3, replace=False) for _ in range(3)])
    keys = {"id": np.repeat(["a", "B", "c"], n // 3), "t": time}
    return pl.DataFrame(keys | {name: rng.normal(size=n) for name in "xy"})


def dense_hac(frame, lags):
    dense, time = Dense(frame, "y", ["x"]), frame["t"].to_numpy()
    kernel = np.maximum(1 - np.abs(time[:, None] - time) / (lags + 1), 0) * dense.same("id")
    return dense.sandwich(kernel) * dense.n / (dense.n - dense.k)


@pytest.mark.parametrize("lags", [7, 48, 49, 130])
def test_hac_reaches_across_blocks_of_periods(econ, long_series, lags):
    dates = long_series.with_columns(pl.col("t").cast(pl.Date))
    fit = econ(dates).reg("y ~ x", time="t", every="1d", vcov=pe.HAC(lags, group="id"))
    close(fit.vcov, dense_hac(long_series, lags))


@pytest.mark.parametrize("lags", [49, 130])
def test_duckdb_shifts_long_lags_when_a_self_join_would_spill(long_series, monkeypatch, lags):
    monkeypatch.setattr(duckdb_history, "_BYTES_A_JOINED_VALUE", 10**9)
    monkeypatch.setattr(history, "by_join", lambda *_: pytest.fail("the rows were joined"))
    with pe.Config(memory_limit="1GB"):
        fit = long_series.econ.reg("y ~ x", time="t", every=1, vcov=pe.HAC(lags, group="id"), engine="duckdb")
    close(fit.vcov, dense_hac(long_series, lags))


@pytest.mark.parametrize(
    "setting", ["default_order = 'DESC'", "preserve_insertion_order = false", "default_collation = 'nocase'"]
)
def test_hac_ignores_how_a_connection_sorts(long_series, setting):
    connection = duckdb.connect()
    connection.execute(f"SET {setting}")
    rows = pe.on(connection.from_arrow(long_series.to_arrow()))
    close(rows.reg("y ~ x", time="t", every=1, vcov=pe.HAC(7, group="id")).vcov, dense_hac(long_series, 7))


def test_hac_refuses_rows_that_duckdb_has_left_unsorted(long_series, monkeypatch):
    text = Query.text
    monkeypatch.setattr(Query, "text", lambda self, final: text(self, final).replace("ASC", "DESC"))
    with pytest.raises(pe.EconError, match="did not keep sorted rows in order"):
        long_series.econ.reg("y ~ x", time="t", every=1, vcov=pe.HAC(7, group="id"), engine="duckdb")


@pytest.mark.parametrize("vcov", ["robust", "hc0", pe.Cluster("firm", "id"), pe.HAC(1, "t", "id")], ids=str)
def test_with_vcov_equals_fitting_again(econ, panel, vcov):
    formula = "y ~ x + lag(z) | id + t"
    first = econ(panel).reg(formula, entity="id", time="t")
    same_fit(first.with_vcov(vcov), panel.econ.reg(formula, entity="id", time="t", vcov=vcov))


def test_with_vcov_cannot_change_the_sample(econ, panel):
    fit = econ(panel.with_columns(c=pl.when(pl.col("id") > 0).then("state"))).reg("y ~ x")
    with pytest.raises(pe.EconError, match="'c' is missing"):
        fit.with_vcov(cluster="c")


def test_more_restrictions_than_clusters_allow(econ, panel):
    with pytest.raises(pe.EconError, match="rank 2"):
        econ(panel).reg("y ~ x + z + w", cluster="g").wald()


@pytest.mark.filterwarnings("ignore:.*negative eigenvalues")
@pytest.mark.parametrize("scale", [1e8, 1e12])
def test_clipping_keeps_the_error_of_a_term_in_large_units(panel, scale):
    def error(scale, formula):
        return panel.with_columns(pl.col("x") * scale).econ.reg(formula, cluster=["state", "t"]).se["x"] * scale

    close(error(scale, "y ~ x + z + C(t)"), error(1e5, "y ~ z + C(t) + x"), 1e-6)


def test_row_order_counts_within_hac_groups(panel):
    frame = panel.sort("t", "id").with_columns(step=pl.int_range(pl.len()).over("id"))
    expected = frame.econ.reg("y ~ x", vcov=pe.HAC(time="step", group="id"))
    same_fit(frame.econ.reg("y ~ x", vcov=pe.HAC(group="id")), expected)
    with pytest.raises(pe.EconError, match="Pass time="):
        frame.econ.reg("y ~ x", vcov=pe.HAC(2), weights="f", weights_type="frequency")


@pytest.mark.parametrize("weights", [None, "w"])
def test_clusters_that_nest_the_largest_effect_need_no_dense_scores(econ, panel, monkeypatch, weights):
    frame = panel.with_columns(k=np.random.default_rng(2).integers(0, 8, panel.height))
    frame = frame.with_columns((pl.col("k") == k).cast(pl.Float64).alias(f"d{k}") for k in range(1, 8))
    monkeypatch.setattr(Deferred, "__getitem__", lambda *_: pytest.fail("the dense scores were read"))
    fit = econ(frame).reg("y ~ x + i(k, ref=0) | id + t", weights=weights, vcov=pe.Cluster("state", adjust="none"))
    dense = Dense(frame, "y", ["x", *(f"d{k}" for k in range(1, 8))], ["id", "t"], weights)
    close(fit.vcov, dense.sandwich(dense.same("state")))
