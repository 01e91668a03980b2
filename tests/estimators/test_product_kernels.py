"""Kernel densities and regressions in several variables."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from support import close

import polars_econ as pe
from polars_econ.numerics.smoothing import KERNELS

POINTS = np.array([[0.0, 0.5, 1.0], [1.0, -0.5, 1.5]])


@pytest.mark.parametrize("names", [["x", "z"], ["x", "z", "w"]])
def test_defaults_are_those_of_statsmodels(econ, panel, names):
    size = len(names)
    data, at = panel.select(names).to_numpy(), POINTS[:, :size]
    widths = 1.06 * data.std(axis=0, ddof=1) * len(data) ** (-1 / (4 + size))
    density = econ(panel).kde(names, points=at)
    close(density["density"], sm.nonparametric.KDEMultivariate(data, "c" * size, bw=widths, rng=0).pdf(at))
    close(density["bandwidth_z"], widths[1])
    for degree, kind in enumerate(["lc", "ll"]):
        peer = sm.nonparametric.KernelReg(panel["y"].to_numpy(), data, "c" * size, reg_type=kind, bw=widths, rng=0)
        close(econ(panel).kernreg(f"y ~ {' + '.join(names)}", points=at, degree=degree)["fit"], peer.fit(at)[0])


@pytest.mark.parametrize("kernel", KERNELS)
def test_weighted_estimates_and_errors_by_the_book(econ, panel, kernel):
    y, w = panel["y"].to_numpy(), panel["w"].to_numpy()
    u = (panel.select("x", "z").to_numpy() - [0, 0.5]) / [1, 2]
    k = (KERNELS[kernel].shape(u) * (np.abs(u) <= KERNELS[kernel].reach)).prod(axis=1)
    with_gap = pl.concat([panel, panel.head(1).with_columns(z=None)], how="vertical_relaxed")
    options = {"points": [(0, 0.5), (900, 0)], "bandwidth": [1, 2], "kernel": kernel, "weights": "w"}

    density = econ(with_gap).kde(["x", "z"], **options)
    mean = np.average(k / 2, weights=w)
    close(density.row(0)[2:4], [mean, np.linalg.norm(w * (k / 2 - mean)) / w.sum()])
    curve = econ(with_gap).kernreg("y ~ x + z", degree=1, **options)
    peer = sm.WLS(y[k > 0], sm.add_constant(u)[k > 0], (w * k)[k > 0]).fit(cov_type="HC0")
    n = (w * k).sum() ** 2 / np.square(w * k).sum()
    close(curve.row(0)[2:4], [peer.params[0], peer.bse[0] * np.sqrt(n / (n - 3))])
    assert (density.row(1)[2:4], curve.row(1)[2:4]) == ((0, None), (None, None))


def test_the_grid_covers_the_density(panel):
    grid = panel.econ.kde(["x", "z"], bandwidth=1)
    cell = np.prod([np.ptp(grid[name].to_numpy()) / 9 for name in "xz"])
    close(grid["density"].sum() * cell, 1, 1e-3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bandwidth": "cv"}, "one regressor"),
        ({"bandwidth": [1]}, "each of the 2"),
        ({"points": [1, 2]}, "list of points"),
    ],
)
def test_refusals(panel, keywords, message):
    with pytest.raises(pe.EconError, match=message):
        panel.econ.kernreg("y ~ x + z", **keywords)
