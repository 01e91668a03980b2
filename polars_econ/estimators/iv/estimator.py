"""`iv()`, for the methods with a closed form: the k-class, and GMM in one, two or more steps. Each starts from 2SLS."""

from __future__ import annotations

from collections.abc import Callable

from polars_econ.absorb.design import prepare_linear
from polars_econ.covariance.kinds import Vcov
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.iv.k_class import fuller_kappa, k_class_model, liml_kappa, two_stage_model
from polars_econ.estimators.iv.linear_gmm import linear_gmm, one_step_gmm
from polars_econ.estimators.iv.model import InstrumentedModel
from polars_econ.estimators.iv.reduced_form import reduced_form
from polars_econ.formula.language import Formula
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options

_TITLES = {
    "2sls": "2SLS",
    "liml": "LIML",
    "fuller": "Fuller",
    "kclass": "k-class",
    "gmm": "Two-step GMM",
    "iterated": "Iterated GMM",
}
#: How each member of the k-class, other than 2SLS itself, chooses κ from the 2SLS fit and its own setting.
_KAPPA_RULES: dict[str, Callable[..., float]] = {
    "liml": liml_kappa,
    "fuller": fuller_kappa,
    "kclass": lambda two_stage, kappa: kappa,
}


def linear_iv(
    source: Source,
    formula: Formula,
    options: Options,
    kind: Vcov,
    method: str,
    *,
    weight: object = None,
    **setting: float,
) -> Estimate:
    if method != "2sls" and kind.corrects_leverage:
        raise EconError("HC2, HC3, CR2 and CR3 are for least squares and 2SLS. Use vcov='HC1' or cluster= here.")
    start = two_stage_model(reduced_form(*prepare_linear(source, formula, options)))
    if weight is not None:
        return one_step_gmm(start, weight).estimate(kind, "One-step GMM")
    model: InstrumentedModel
    if method == "2sls":
        model = start
    elif method in _KAPPA_RULES:
        model = k_class_model(start, _KAPPA_RULES[method](start, **setting), _TITLES[method])
    else:
        model = linear_gmm(start, kind, iterate=method == "iterated")
    return model.estimate(kind, _TITLES[method])


def two_stage(source: Source, formula: Formula, options: Options, kind: Vcov) -> Estimate:
    """`reg()`, for a formula with instruments."""
    return linear_iv(source, formula, options, kind, "2sls")
