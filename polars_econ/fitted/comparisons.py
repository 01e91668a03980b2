"""Inference across fits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from polars_econ.covariance.kinds import HC0, VcovLike, read_vcov
from polars_econ.diagnostics.hausman import hausman as hausman_test
from polars_econ.diagnostics.likelihood_ratio import lr_test as likelihood_ratio_test
from polars_econ.errors import EconError
from polars_econ.estimators.joint import joint as joint_estimate
from polars_econ.fitted.fit import Fit, estimate_of
from polars_econ.fitted.types import Frame
from polars_econ.numerics.inference import Test


def joint(
    fits: Mapping[str, Fit[Frame]], vcov: VcovLike | None = None, *, cluster: str | Sequence[str] | None = None
) -> Fit[Frame]:
    """Several fits as one, with their cross-covariances: each fit's influence B·s is stacked, zero outside its sample.

    Parameters
    ----------
    fits
        Fits to the same source, by name.
    vcov, cluster
        The covariance of the stacked influences. The default is ``"HC0"``.

    Returns
    -------
    Fit
        With the terms `name.term`.

    Raises
    ------
    EconError
        If the fits have different sources, or one has no scores.

    References
    ----------
    Weesie (1999), Stata Technical Bulletin 52.

    Examples
    --------
    >>> fits = {"wls": grunfeld.econ.reg("inv ~ value", weights="capital"), "ols": grunfeld.econ.reg("inv ~ value")}
    >>> pe.joint(fits, cluster="firm").wald("wls.value = ols.value").df
    1
    """
    if not isinstance(fits, Mapping) or not fits:
        raise EconError("joint() takes fits by name, as in pe.joint({'a': fit_a, 'b': fit_b}).")
    estimates = {str(name): estimate_of(fit) for name, fit in fits.items()}
    columns = next(iter(estimates.values())).model.sample.columns
    return Fit(joint_estimate(estimates, read_vcov(vcov, cluster, HC0).resolved(columns)))


def hausman(consistent: Fit[Any], efficient: Fit[Any]) -> Test:
    """Hausman's test on the common slopes: d′(V_c − V_e)⁺d for their difference d.

    Parameters
    ----------
    consistent
        The fit that holds under the alternative too, such as fixed effects.
    efficient
        The fit that is efficient under the null, such as random effects.

    Returns
    -------
    Test
        χ², with the rank of V_c − V_e.

    Raises
    ------
    EconError
        If the fits share no slope.

    References
    ----------
    Hausman (1978), Econometrica 46.

    Examples
    --------
    >>> fits = [grunfeld.econ.panel("inv ~ value + capital", "firm", "year", model=m) for m in ("within", "random")]
    >>> round(pe.hausman(*fits).statistic, 2)
    2.33
    """
    return hausman_test(estimate_of(consistent), estimate_of(efficient))


def lr_test(full: Fit[Any], restricted: Fit[Any]) -> Test:
    """The likelihood-ratio test, 2(ℓ_full − ℓ_restricted).

    Parameters
    ----------
    full, restricted
        Fits to the same rows, the second nested in the first.

    Returns
    -------
    Test
        χ², with the number of parameters lost.

    Raises
    ------
    EconError
        If a fit has no likelihood, the samples differ, or `restricted` does not have fewer parameters.

    References
    ----------
    Wilks (1938), Annals of Mathematical Statistics 9.

    Examples
    --------
    >>> pe.lr_test(grunfeld.econ.reg("inv ~ value + capital"), grunfeld.econ.reg("inv ~ value")).df
    1
    """
    return likelihood_ratio_test(estimate_of(full), estimate_of(restricted))
