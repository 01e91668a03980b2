"""A stochastic discount factor m = a - b * market for monthly returns, 1982-86, by GMM with HAC weights.

m prices the risk-free asset, E[m (1 + riskfree)] = 1, and each excess return, E[m (r - riskfree)] = 0.
"""

from pathlib import Path

import polars as pl

import polars_econ as pe

capm = pl.scan_csv(Path(__file__).parent / "data" / "capm.csv")

m = "(a - b * market)"
moments = [f"{m} * (1 + riskfree) - 1"]
moments += [f"{m} * ({asset} - riskfree)" for asset in ("market", "american_can", "martin_marietta")]

fit = capm.econ.gmm(moments, start={"a": 1, "b": 0}, method="iterated", vcov=pe.HAC(3, time="t"))
print(fit)
print(fit.test.hansen_j())

updated = capm.econ.gmm(moments, start=fit.coef, method="cue", vcov=pe.HAC(3, time="t"))
print(updated.tidy())
print(updated.test.hansen_j())
