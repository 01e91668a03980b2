"""Martin Marietta's CAPM beta, monthly returns for 1982-86. One month's outlier pulls least squares far up."""

import warnings
from pathlib import Path

import polars as pl

import polars_econ as pe

capm = pl.read_csv(Path(__file__).parent / "data" / "capm.csv")
formula = "I(martin_marietta - riskfree) ~ I(market - riskfree)"
beta = "I(market - riskfree)"

fits = {
    "OLS": capm.econ.reg(formula, vcov="HC1"),
    "LAD": capm.econ.quantile(formula),
    "Huber": capm.econ.robust(formula),
    "biweight": capm.econ.robust(formula, loss="biweight"),
}
# With sixty months some shapes end on a bound. The table shows them, and print(fit) says what each means.
with warnings.catch_warnings(action="ignore", category=pe.EconWarning):
    fits |= {f"adaptive {name}": capm.econ.adaptive(formula, name) for name in ("t", "ged", "gt", "skew-t", "kernel")}

shapes = ("df", "power", "skew", "loglik")
rows = [
    {"estimator": name, "beta": fit.coef[beta], "std_error": fit.se[beta], **{s: fit.stats.get(s) for s in shapes}}
    for name, fit in fits.items()
]
with pl.Config(float_precision=3):
    print(pl.DataFrame(rows))
    print("The months that Huber's loss trusts least:")
    weighted = fits["Huber"].augment().sort("robust_weight").head(3)
    print(weighted.select("month", "market", "martin_marietta", "resid", "robust_weight").collect())
