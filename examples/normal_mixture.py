"""Monthly market returns, 1982-86, as a mixture of a wide and a narrow normal, by maximum likelihood."""

from pathlib import Path

import polars as pl

import polars_econ  # noqa: F401  (registers .econ)

capm = pl.scan_csv(Path(__file__).parent / "data" / "capm.csv")

wide = "norm_pdf((market - mean_1) / sd_1) / sd_1"
narrow = "norm_pdf((market - mean_2) / sd_2) / sd_2"
fit = capm.econ.mle(
    f"log(share * {wide} + (1 - share) * {narrow})",
    start={"share": 0.8, "mean_1": 0, "sd_1": 0.05, "mean_2": 0.01, "sd_2": 0.01},
    # A component that shrinks onto one return has an unbounded likelihood.
    bounds={"share": (0, 1), "sd_1": (0.002, None), "sd_2": (0.002, None)},
)
print(fit)

# In a correct model the three agree in large samples.
kinds = {"hessian": "iid", "outer_product": "opg", "sandwich": "HC0"}
errors = {name: fit.with_vcov(kind).tidy()["std_error"] for name, kind in kinds.items()}
print(fit.tidy().select("term", "estimate", **errors))

# One normal is on the edge of this model, where the likelihood ratio is not chi-squared, so compare by AIC.
normal = capm.econ.mle("log(norm_pdf((market - mean) / sd) / sd)", start={"mean": 0, "sd": 0.1})
print(f"AIC: mixture {fit.stats['aic']:.1f}, one normal {normal.stats['aic']:.1f}")
