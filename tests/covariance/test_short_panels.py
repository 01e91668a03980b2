"""Absorbed levels that grow with the sample. With two periods, first differences give every right value."""

import numpy as np
import polars as pl
import pytest
from support import close

import polars_econ as pe

OVERIDENTIFIED = "y ~ 1 | id | d ~ z + v + q"


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(3)
    entity, period = np.divmod(np.arange(1200), 2)
    z, v, q, error, other = rng.normal(size=(5, len(entity)))
    d = z + v + q + error + other
    y = d + error + rng.normal(size=600)[entity]
    counts = rng.poisson(np.exp(2 + z / 3))
    return pl.DataFrame(
        {"id": entity, "t": period, "row": np.arange(1200), "z": z, "v": v, "q": q, "d": d, "y": y}
    ).with_columns(k=counts)


@pytest.fixture(scope="module")
def differences(rows):
    return rows.group_by("id").agg(pl.col("y", "d", "z", "v", "q").diff().last())


def robust_error(differences, instrument):
    y, d, z = differences.select("y", "d", pl.col(instrument).alias("instrument")).to_numpy().T
    return np.linalg.norm(z * (y - d * (z @ y) / (z @ d))) / abs(z @ d)


@pytest.mark.parametrize(
    "keywords", [{}, {"vcov": "HC1"}, {"cluster": "row"}, {"cluster": "id"}, {"vcov": pe.HAC(0, "t", "id")}]
)
def test_gmm_errors_count_the_levels_that_clusters_do_not_nest(econ, rows, differences, keywords):
    fit = econ(rows).iv("y ~ 1 | id | d ~ z", method="gmm", **keywords)
    close(fit.se["d"], robust_error(differences, "z"), 2e-3)


@pytest.mark.parametrize("method", ["gmm", "iterated", "cue", "el", "et"])
def test_every_moment_estimator_agrees_with_first_differences(rows, differences, method):
    fit = rows.econ.iv(OVERIDENTIFIED, method=method)
    expected = differences.econ.iv("y ~ 0 | d ~ z + v + q", method=method, vcov="HC1")
    close([fit.se["d"], fit.with_vcov(cluster="id").with_vcov("HC0").se["d"]], expected.se["d"], 2e-3)
    close([fit.test.hansen_j().statistic, fit.stats["hansen_j"]], expected.stats["hansen_j"], 1e-5)
    close(fit.test.wu_hausman().statistic, expected.test.wu_hausman().statistic)
    close(fit.test.anderson_rubin(1).statistic, expected.test.anderson_rubin(1).statistic)
    close(fit.stats["first_stage_f"], expected.stats["first_stage_f"])
    for kind in ("lr", "lm", "j") if method in ("el", "et") else ():
        close(fit.test.overidentification(kind).statistic, expected.test.overidentification(kind).statistic, 1e-5)


@pytest.mark.parametrize("keywords", [{"vcov": "HC0"}, {"vcov": "HC1"}, {"cluster": "row"}, {"cluster": "id"}])
def test_hansens_j_after_two_stage_least_squares(econ, rows, differences, keywords):
    y, d, *z = differences.select("y", "d", "z", "v", "q").to_numpy().T
    z = np.column_stack(z)
    fitted = z @ np.linalg.lstsq(z, d)[0]
    moments = z * (y - d * (fitted @ y) / (fitted @ d))[:, None]
    root = np.linalg.inv(np.linalg.cholesky(moments.T @ moments))
    expected = np.linalg.lstsq((root @ z.T @ d)[:, None], root @ z.T @ y)[1][0]
    close(econ(rows).reg(OVERIDENTIFIED, **keywords).test.hansen_j().statistic, expected)


def test_joint_fits_count_each_ones_levels(econ, rows, differences):
    on = econ(rows)
    both = pe.joint({"ols": on.reg("y ~ d | id"), "iv": on.reg("y ~ 1 | id | d ~ z")})
    expected = [robust_error(differences, "d"), robust_error(differences, "z")]
    for fit in (both, both.with_vcov("HC1"), both.with_vcov(cluster="id"), both.with_vcov(cluster="row")):
        close(list(fit.se.values()), expected, 2e-3)
    with pytest.warns(pe.EconWarning, match="covariances between them are too small"):
        pe.joint({"within": on.reg("y ~ d | id"), "pooled": on.reg("y ~ d")})


def test_the_likelihood_ratio_is_near_the_exact_test(rows):
    full = rows.econ.reg("k ~ z + v + q | id")
    close(pe.lr_test(full, rows.econ.reg("k ~ z | id")).p_value, full.wald("v", "q").p_value, 1e-4)


def test_a_likelihoods_robust_errors_warn_unless_clustered(rows):
    fit = rows.econ.poisson("k ~ z | id", cluster="id")
    with pytest.warns(pe.EconWarning, match="600 absorbed levels.*too small. Cluster on 'id'"):
        fit.with_vcov("HC1")
