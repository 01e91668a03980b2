"""`binscatter` against one dense regression on the bins and the centred controls."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from support import close, dataset, dummies

import polars_econ as pe
from polars_econ.aggregate import quantiles

N = 600


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(4)
    x, z, noise = rng.normal(size=(3, N))
    firm, year = rng.integers(0, 40, N), rng.integers(0, 4, N)
    firm[0] = 40  # a singleton
    y = np.sin(x) + z + firm / 20 + year + noise * (1 + abs(x))
    columns = {"y": y, "x": (x + z / 2).round(2), "z": z, "firm": [f"f{i}" for i in firm], "year": year}
    extras = {"w": rng.uniform(0.5, 2, N), "f": rng.integers(1, 4, N), "town": rng.integers(0, 25, N)}
    return pl.DataFrame(columns | extras)


def dense(rows, bins, effects, covariance):
    x, w = rows["x"].to_numpy(), rows["w"].to_numpy()
    edges = np.sort(x)[[-(-j * N // bins) - 1 for j in range(1, bins)]]
    flags = dummies(pl.DataFrame({"bin": (x[:, None] > edges).sum(axis=1)}), "bin")
    controls = np.column_stack([rows["z"], *(dummies(rows, name)[:, 1:] for name in effects)])
    model = sm.WLS(rows["y"].to_numpy(), np.column_stack([flags, controls - np.average(controls, 0, w)]), w)
    if covariance in ("iid", "HC0", "HC1"):
        fit = model.fit(cov_type=covariance.replace("iid", "nonrobust"))
    else:
        fit = model.fit(cov_type="cluster", cov_kwds={"groups": rows[covariance].rank("dense").to_numpy()})
    count = flags.shape[1]
    return np.column_stack([x @ flags / flags.sum(0), fit.params[:count], fit.bse[:count], flags.sum(0)])


def check(source, rows, bins, effects, covariance):
    formula = "y ~ x + z" + (" | " + " + ".join(effects) if effects else "")
    keywords = {"cluster": covariance} if covariance in rows else {"vcov": covariance}
    result = source.binscatter(formula, bins, weights="w", **keywords)
    close(result.select("x", "fit", "std_error", "n"), dense(rows, bins, effects, covariance), 1e-7, 1e-12)
    close(result["conf_high"] - result["fit"], 1.959963985 * result["std_error"])


@pytest.mark.parametrize(
    ("bins", "effects", "covariance"), [(30, [], "HC1"), (5, ["firm"], "town"), (30, ["firm", "year"], "town")]
)
def test_levels_and_errors_on_every_engine(econ, rows, bins, effects, covariance):
    check(econ(rows), rows, bins, effects, covariance)


@pytest.mark.parametrize("covariance", ["iid", "HC0", "HC1", "firm"])
@pytest.mark.parametrize(("bins", "effects"), [(8, []), (8, ["firm", "year"]), (30, ["firm"])])
def test_covariances(rows, bins, effects, covariance):
    check(rows.econ, rows, bins, effects, covariance)


def test_frequencies_are_repeated_rows(rows):
    repeated = rows[np.repeat(np.arange(N), rows["f"])]
    for bins in (None, 30):
        weighted = rows.econ.binscatter("y ~ x + z | year", bins, weights="f", weights_type="frequency")
        close(weighted, repeated.econ.binscatter("y ~ x + z | year", bins))


def test_the_default_number_of_bins_is_binsregs():
    """binsreg 3.2.1, with binsmethod="rot"."""
    assert dataset("wooldridge", "wage2").econ.binscatter("lwage ~ I(IQ + KWW / 7) + educ").height == 10


def test_ties_merge_bins():
    frame = pl.DataFrame({"x": [1, 1, 1, 1, 2, 2, 3, 3, 3, 3], "y": [1.0, 2, 3, 6, 4, 6, 7, 8, 9, 8]})
    result = frame.econ.binscatter("y ~ x", bins=10)
    close(result.select("x", "fit", "n"), [[1, 3, 4], [2, 5, 2], [3, 8, 4]])


def test_many_edges_are_exact_when_they_take_several_scans(econ, monkeypatch):
    monkeypatch.setattr(quantiles, "_LAST_ROWS", 20)
    monkeypatch.setattr(quantiles, "_BINS", 50)
    rng = np.random.default_rng(0)
    x = np.sort(rng.lognormal(0, 1.5, 3000))
    result = econ(pl.DataFrame({"x": x, "y": rng.normal(size=3000)}).sort("y")).binscatter("y ~ x", bins=30)
    close(result["x"], x.reshape(30, 100).mean(axis=1))


def test_the_chart_has_points_and_intervals(rows):
    chart = pe.curveplot(rows.econ.binscatter("y ~ x", bins=6))
    assert [layer.mark.type for layer in chart.layer] == ["rule", "point"]
    assert chart.data.height == 6


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("y ~ firm", {}, "numeric variable first"),
        ("y ~ 1", {}, "numeric variable first"),
        ("y ~ I(0 * x)", {}, "is constant"),
        ("y ~ x + x:z", {}, "cannot also be in a control"),
        ("y ~ year | year", {"bins": 4}, "determine some bins"),
        ("y ~ x", {"bins": 1}, "at least 2"),
        ("y ~ x", {"bins": 1001}, "at most 1,000"),
        ("y ~ z", {"bins": N}, "Too few rows"),
        ("y ~ x | year", {"vcov": "HC3"}, "leverage"),
    ],
)
def test_bad_input(rows, formula, keywords, message):
    with pytest.raises(pe.EconError, match=message):
        rows.econ.binscatter(formula, **keywords)
