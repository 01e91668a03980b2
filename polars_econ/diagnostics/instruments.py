"""Tests of whether the instruments identify a model at all, and of whether they are weak."""

from __future__ import annotations

import math
from dataclasses import replace
from numbers import Real

import numpy as np

from polars_econ.covariance.base import Vcov
from polars_econ.covariance.compute import covariance
from polars_econ.errors import EconError, choice, listing
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.iv.model import InstrumentedModel
from polars_econ.estimators.iv.reduced_form import ReducedForm
from polars_econ.estimators.linear.auxiliary import Auxiliary
from polars_econ.expr.tree import Array
from polars_econ.numerics.inference import Test, chi2_test, wald_statistic

_SIZE = 0.05  # of the test whose critical value is reported


def kleibergen_paap(estimate: Estimate, kind: str) -> Test:
    """The first stage of the least explained combination of terms, outside the stronger ones' directions."""
    is_lm = choice("kind", kind, ("lm", "wald")) == "lm"
    form = _reduced_form(estimate, "kleibergen_paap")
    vcov = estimate.errors.kind
    terms = len(form.endogenous)
    weakest = form.canonical.endogenous_variates[:, -1]
    stage = form.on_instruments(weakest)
    contrasts = form.canonical.instrument_variates[:, terms - 1 :].T @ _to_orthonormal(form, stage)

    if is_lm and vcov.is_iid:
        statistic = (form.design.sample.nobs - form.space.first.rank) * form.canonical.correlations[-1] ** 2
    elif is_lm:  # under the null, the instruments explain none of it
        statistic = _wald(form, replace(stage, residual=weakest), contrasts, vcov.unadjusted())
    else:
        statistic = _wald(form, stage, contrasts, vcov)
    name = f"Kleibergen–Paap rk {'LM' if is_lm else 'Wald'} test"
    return chi2_test(name, statistic, len(contrasts), null=f"underidentified: the first stages have rank {terms - 1}")


def _wald(form: ReducedForm, stage: Auxiliary, contrasts: Array, vcov: Vcov) -> float:
    if not stage.ssr:
        return math.inf
    errors = covariance(vcov, stage.scores_of_last(len(form.instruments)))
    if len(contrasts) > errors.max_rank:
        raise EconError(
            f"This covariance can test {errors.max_rank:.0f} restrictions jointly, and kleibergen_paap() has "
            f"{len(contrasts)}. Use fewer instruments, or more clusters."
        )
    return wald_statistic(contrasts @ stage.coef, contrasts @ errors.root)


def effective_f(estimate: Estimate, tau: float) -> Test:
    """With orthonormal instruments Q is the identity, so the eigenvalues of VQ are those of V."""
    from scipy.stats import ncx2

    if not isinstance(tau, Real) or not 0 < float(tau) < 1:
        raise EconError(f"tau is a share of the worst-case bias, between 0 and 1, such as 0.1; got {tau!r}.")
    form = _reduced_form(estimate, "effective_f")
    if len(form.endogenous) > 1:
        raise EconError(
            f"effective_f() is for one endogenous term, and this fit has {listing(form.names)}. "
            "Use test.kleibergen_paap() or test.weak_iv()."
        )
    stage = form.on_instruments(form.treatments[:, 0])
    if not stage.ssr:
        raise EconError(f"The instruments explain {form.names[0]!r} exactly, so they are not weak. Use reg().")
    contrasts = _to_orthonormal(form, stage)
    errors = covariance(estimate.errors.kind, stage.scores_of_last(len(form.instruments)))
    variances = np.linalg.svd(contrasts @ errors.root, compute_uv=False) ** 2
    if not variances.any():
        raise EconError("The first stage has no variance under this covariance, so there is no F. Use another vcov.")

    statistic = float(np.square(contrasts @ stage.coef).sum() / variances.sum())
    shares = variances / variances.sum()
    df = float((1 + 2 / tau) / (shares @ shares + 2 / tau * shares.max()))
    under_null = ncx2(df, df / tau)
    return Test(
        name="Montiel Olea–Pflueger test",
        statistic=statistic,
        df=df,
        p_value=float(under_null.sf(df * statistic)),
        null=f"weak instruments: the bias may pass {100 * tau:g}% of the worst case",
        symbol="effective F",
        details={"critical_value": float(under_null.isf(_SIZE) / df), "tau": tau},
    )


def _reduced_form(estimate: Estimate, test: str) -> ReducedForm:
    model = estimate.model
    if not isinstance(model, InstrumentedModel):
        raise EconError(f"{test}() is for instrumental variables, and this fit is {estimate.method}.")
    return model.form


def _to_orthonormal(form: ReducedForm, stage: Auxiliary) -> Array:
    """From a first stage's coefficients to those of orthonormal excluded instruments, net of the exogenous terms."""
    return stage.regressors[len(form.exogenous) : form.moment_count]
