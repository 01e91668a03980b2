"""The likelihood-ratio test."""

from __future__ import annotations

import math

from polars_econ.covariance.absorbed import counted
from polars_econ.diagnostics.comparable import is_not_nested, sample_difference, weights_differ
from polars_econ.errors import EconError, warn
from polars_econ.estimators.estimate import Estimate
from polars_econ.numerics.inference import Test, chi2_test

#: The density behind each method that has a known one.
_DENSITIES = {
    "OLS": "normal",
    "WLS": "normal",
    "Nonlinear least squares": "normal",
    "Logit": "logit",
    "Probit": "probit",
    "Poisson": "poisson",
}
_ROUNDING = 1e-10  # of |log-likelihood| + N


def lr_test(full: Estimate, restricted: Estimate) -> Test:
    """Twice the gain in log-likelihood, χ² in the number of further parameters."""
    _require_comparable(full, restricted)
    df = _parameter_count(full) - _parameter_count(restricted)
    if df <= 0:
        raise EconError("The first fit must have more parameters than the second: lr_test(full, restricted).")
    gain = full.stats["loglik"] - restricted.stats["loglik"]
    if gain < -_ROUNDING * (abs(full.stats["loglik"]) + full.nobs):
        raise EconError(
            "The restricted fit has the higher likelihood, so it is not nested in the full one, or that stopped at a "
            "local maximum. Start the full model from the restricted estimates."
        )
    _warn_of_differences(full, restricted)
    if full.covariance and not full.covariance.kind.is_model_based:
        warn("The likelihood ratio is χ² only for a correct density and independent rows. wald() uses the fit's vcov.")
    factor = _bartlett_factor(full, df)
    name = "Likelihood-ratio test"
    if factor != 1:
        name += f" (times {factor:.4g} for the absorbed levels)"
    return chi2_test(name, 2 * factor * max(gain, 0.0), df, "the restricted model holds")


def _require_comparable(full: Estimate, restricted: Estimate) -> None:
    for estimate in (full, restricted):
        if not math.isfinite(estimate.stats.get("loglik", math.nan)):
            raise EconError(f"lr_test() compares likelihoods, and this {estimate.method} fit has none. Use wald().")
    if full.nobs != restricted.nobs:
        raise EconError(
            f"The fits use different rows: {full.nobs:,} and {restricted.nobs:,} observations. Filter the data to "
            "the rows that both can use, and fit again."
        )
    if full.outcome and restricted.outcome and full.outcome != restricted.outcome:
        raise EconError(f"The fits have different outcomes, {full.outcome!r} and {restricted.outcome!r}.")
    if len({_DENSITIES[fit.method] for fit in (full, restricted) if fit.method in _DENSITIES}) > 1:
        raise EconError(f"{restricted.method} is not nested in {full.method}. Compare their AIC or BIC.")
    if full.weighting != restricted.weighting:
        raise EconError("The fits are weighted differently, so their likelihoods cannot be compared.")


def _warn_of_differences(full: Estimate, restricted: Estimate) -> None:
    """What only the rows can tell."""
    consequence = "so their likelihood ratio is not χ²."
    if difference := sample_difference(full, restricted):
        warn(f"{difference} Their likelihood ratio means nothing: filter the data to the rows that both can use.")
    elif weights_differ(full, restricted, up_to_scale=_is_least_squares(full) and _is_least_squares(restricted)):
        warn(f"The fits are weighted differently, {consequence} Give both the same weights, or use wald().")
    elif is_not_nested(full, restricted):
        warn(f"The restricted fit has terms that the full one does not span, {consequence} Compare their AIC or BIC.")


def _is_least_squares(estimate: Estimate) -> bool:
    return "ssr" in estimate.stats


def _bartlett_factor(full: Estimate, df: int) -> float:
    """Least squares' ratio is N·log(SSR₀/SSR₁), and many absorbed levels make N far more than the variance rests on."""
    if _is_least_squares(full) and counted(full.absorbed_rank, full.nobs):
        return (full.df_resid + df / 2 - 1) / full.nobs
    return 1.0


def _parameter_count(estimate: Estimate) -> int:
    """As the AIC counts them, and the variance that least squares leaves out of it."""
    stats = estimate.stats
    in_aic = round(stats["aic"] / 2 + stats["loglik"]) if "aic" in stats else estimate.nobs - estimate.df_resid
    return in_aic + 1 if _is_least_squares(estimate) else in_aic
