"""Heckman's selection model: y = x′β + σ·u is seen where z′γ + v > 0, for standard normal u and v of correlation ρ."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from polars_econ.absorb.design import Design
from polars_econ.covariance.kinds import Vcov
from polars_econ.errors import warn
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.likelihood.base import Equation, Likelihood, Limits, Parameter, Row
from polars_econ.estimators.likelihood.index_model import fit_design, require_plain_terms
from polars_econ.estimators.limited.selected_sample import SELECTION_PREFIX, selected_sample
from polars_econ.estimators.limited.two_step import TwoStep, two_step_estimate
from polars_econ.expr.special import expit, norm_logcdf, norm_logpdf
from polars_econ.expr.tree import Expr, exp, log, sqrt, where
from polars_econ.formula.language import Formula
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options

_LARGEST_RHO = 0.9999
_EXTREME_RHO = 0.99
_LARGEST_FIRST_RHO = 0.9
_RHO_AT_ONE = (
    "rho runs to 1 or −1: the outcome's error alone seems to decide the selection, so the likelihood has no regular "
    "maximum. Add to selection= a term that the outcome does not depend on. If rows are selected by the outcome "
    "itself, use tobit()."
)
_NO_EXCLUSION = "The selection has no term that the outcome lacks, so only the errors' normality identifies the model."


@dataclass(frozen=True, eq=False)
class Heckman(Likelihood):
    #: The search starts from its estimates.
    first: TwoStep

    name = "Heckman selection (maximum likelihood)"
    separated = "are all selected, or all unselected"

    def equations(self, design: Design) -> list[Equation]:
        selection = self.first.rows.selection
        return [
            Equation(design.coding.exogenous, target=self.first.outcome_index),
            Equation(selection.coding.exogenous, SELECTION_PREFIX, self.first.selection_index, sample=selection.sample),
        ]

    def parameters(self, design: Design) -> list[Parameter]:
        rho = float(np.clip(self.first.rho, -_LARGEST_FIRST_RHO, _LARGEST_FIRST_RHO))
        limits = Limits(-math.atanh(_LARGEST_RHO), math.atanh(_LARGEST_RHO), _RHO_AT_ONE)
        return [
            Parameter("sigma", start=math.log(self.first.sigma), transform=exp),
            Parameter("rho", start=math.atanh(rho), transform=_tanh, limits=limits),
        ]

    def log_density(self, row: Row) -> Expr:
        outcome_index, selection_index = row.indices
        sigma, rho = row.parameters
        is_selected = self.first.rows.is_selected
        error = where(is_selected, (row.outcome - outcome_index) / sigma, 0.0)
        given_error = (selection_index + rho * error) / sqrt(1.0 - rho * rho)
        of_selection = norm_logcdf(where(is_selected, given_error, -selection_index))
        return of_selection + where(is_selected, norm_logpdf(error) - log(sigma), 0.0)

    def mean(self, row: Row) -> Expr:
        return row.index


def _tanh(x: Expr) -> Expr:
    return 2.0 * expit(2.0 * x) - 1.0


def heckman(
    source: Source, formula: Formula, options: Options, kind: Vcov, selection: Formula, method: str
) -> Estimate:
    for equation in (formula, selection):
        require_plain_terms("heckman()", equation, kind)
    rows = selected_sample(source, formula, selection, options)
    first = TwoStep(rows)
    notes = [f"Selection: {selection.text}"]
    if set(selection.terms) <= set(formula.terms):
        notes.append(_NO_EXCLUSION)
    if method == "twostep":
        estimate = two_step_estimate(first, kind, notes)
    else:
        estimate = fit_design(rows.outcome, kind, Heckman(first), sample=rows.selection.sample, notes=notes)
    stats = {**estimate.stats, "n_selected": rows.outcome.sample.nobs}
    return replace(estimate, stats=stats, notes=(*estimate.notes, *_rho_notes(stats["rho"])))


def _rho_notes(rho: float) -> list[str]:
    if abs(rho) <= _EXTREME_RHO:
        return []
    if abs(rho) < 1:
        fault = "so near the end of its range that the standard errors cannot be trusted"
    else:
        fault = "which no correlation can be; the iid errors take it as ±1"
    note = (
        f"rho is {rho:.4g}, {fault}. The selection is poorly identified, or the model is wrong. Add to selection= a "
        "term that the outcome does not depend on."
    )
    warn(note)
    return [note]
