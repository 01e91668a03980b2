"""`gls` with instruments."""

import numpy as np
import polars as pl
from support import close, same_fit


def test_gls_with_instruments_is_2sls_on_whitened_rows(econ):
    x, z1, z2, u, v = np.random.default_rng(3).normal(size=(5, 150))
    d = z1 + z2 + 0.5 * u + v
    rows = pl.DataFrame({"y": 1 + x - d + u, "x": x, "d": d, "z1": z1, "z2": z2, "one": 1.0})
    sigma = 3 * 0.5 ** np.abs(np.subtract.outer(np.arange(150), np.arange(150)))
    whitened = pl.DataFrame(np.linalg.solve(np.linalg.cholesky(sigma), rows.to_numpy()), schema=rows.columns)
    expected = whitened.econ.iv("y ~ 0 + one + x | d ~ z1 + z2")
    fit = econ(rows).gls("y ~ x | d ~ z1 + z2", sigma)
    same_fit(fit, expected)
    close(fit.stats["first_stage_f"], expected.stats["first_stage_f"])
    close(fit.test.weak_iv()["d"].statistic, expected.test.weak_iv()["d"].statistic)
    for name in ("sargan", "wu_hausman", "anderson_rubin"):
        close(getattr(fit.test, name)().statistic, getattr(expected.test, name)().statistic)
    close(fit.test.anderson_rubin().confidence_set, expected.test.anderson_rubin().confidence_set)
