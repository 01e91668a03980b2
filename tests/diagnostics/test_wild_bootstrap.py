"""The wild bootstrap for several restrictions, two-way clusters and 2SLS, against refitting every draw."""

from itertools import product

import numpy as np
import polars as pl
import pytest
from support import close, dummies

pytestmark = pytest.mark.filterwarnings("ignore:.*(positive semi-definite|draws were discarded)")


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(5)
    n = 140
    a, b = rng.integers(0, 7, n), rng.integers(0, 9, n)
    x, z1, z2, u, v = rng.normal(size=(5, n))
    u = (u + rng.normal(size=7)[a] * x + rng.normal(size=9)[b] * z1) / 2
    d = 2 * z1 + z2 + u + v
    columns = {"y": x + d + u, "x": x, "d": d, "z1": z1, "z2": z2, "w": rng.uniform(0.5, 2, n)}
    return pl.DataFrame({**columns, "a": [f"k{each}" for each in a], "b": b})


def by_refitting(rows, matrix, target, *, effects, ways, by, instrumented):
    """The p-value over all Rademacher draws, for restrictions on the coefficients of x and d."""
    root = np.sqrt(rows["w"].to_numpy())[:, None]
    fixed = np.hstack([np.ones((rows.height, 1)), *(dummies(rows, key)[:, 1:] for key in effects)]) * root
    y, x, d, z1, z2 = (rows.select("y", "x", "d", "z1", "z2").to_numpy() * root).T
    z = np.column_stack([x, z1, z2, fixed] if instrumented else [x, d, fixed])
    projection = z @ np.linalg.pinv(z)
    matrix = np.pad(matrix, ((0, 0), (0, fixed.shape[1])))
    pairs = np.max([dummies(rows, way) @ dummies(rows, way).T for way in ways], axis=0)

    def fit(y, d):
        regressors = np.column_stack([x, d, fixed])
        influence = np.linalg.pinv(projection @ regressors)
        coef = influence @ y
        scores = matrix @ influence * (y - regressors @ coef)
        variance, gap = scores @ pairs @ scores.T, matrix @ coef - target
        wald = gap @ np.linalg.solve(variance, gap) if np.linalg.eigvalsh(variance)[0] > 0 else np.nan
        restricted = coef - influence @ np.linalg.pinv(matrix @ influence) @ gap
        return wald, restricted, y - regressors @ restricted

    observed, coef, residual = fit(y, d)
    first_stage = z @ np.linalg.lstsq(np.column_stack([z, residual]), d)[0][:-1]
    members = dummies(rows, by)
    drawn = []
    for signs in product([-1, 1], repeat=members.shape[1]):
        weight = members @ signs
        new_d = first_stage + weight * (d - first_stage) if instrumented else d
        drawn.append(fit(np.column_stack([x, new_d, fixed]) @ coef + weight * residual, new_d)[0])
    drawn = np.array(drawn)
    return np.mean(drawn[~np.isnan(drawn)] >= observed * (1 - 1e-8))


@pytest.mark.parametrize("instrumented", [False, True])
@pytest.mark.parametrize(
    ("effects", "ways", "by"), [([], ["a"], None), (["a", "b"], ["b", "a"], None), (["a"], ["a", "b"], "b")]
)
def test_it_equals_refitting_every_draw(econ, rows, instrumented, effects, ways, by):
    absorbed = f" | {' + '.join(effects)}" if effects else ""
    formula = f"y ~ x{absorbed} | d ~ z1 + z2" if instrumented else f"y ~ x + d{absorbed}"
    fit = econ(rows).reg(formula, cluster=ways, weights="w")
    design = {"effects": effects, "ways": ways, "by": by or "a", "instrumented": instrumented}

    joint = fit.test.wild_bootstrap(["x = 0.8", "d = 1.1"], bootstrap_by=by)
    close(joint.p_value, by_refitting(rows, np.eye(2), [0.8, 1.1], **design))
    single = fit.test.wild_bootstrap("d = 1.1", bootstrap_by=by, level=0.8)
    close(single.p_value, by_refitting(rows, [[0, 1]], [1.1], **design))
    if len(ways) == 1:
        close(joint.statistic, fit.wald("x = 0.8, d = 1.1").statistic)
        close(single.statistic, (fit.coef["d"] - 1.1) / fit.se["d"])
    if by is None:
        ((low, high),) = single.confidence_set
        for end, outwards in ((low, -1e-4), (high, 1e-4)):
            inside, outside = (by_refitting(rows, [[0, 1]], [end + side * outwards], **design) for side in (-1, 1))
            assert outside <= 0.2 < inside


def test_frequency_weights_and_a_seed_give_the_draws_of_repeated_rows(rows):
    counted = rows.with_columns(n=pl.col("b") % 3 + 1)
    repeated = counted[np.repeat(np.arange(rows.height), counted["n"])]
    formula = "y ~ x | d ~ z1 + z2"
    fits = (
        counted.econ.iv(formula, cluster="a", weights="n", weights_type="frequency"),
        repeated.econ.iv(formula, cluster="a"),
    )
    weighted, plain = (fit.test.wild_bootstrap("d = 1.1", reps=199, seed=1, bootstrap_by="a^b") for fit in fits)
    close([weighted.statistic, weighted.p_value], [plain.statistic, plain.p_value])
    assert 0 < plain.p_value < 1
