"""Variance components, and the quasi-demeaned regression that they imply."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from polars_econ.absorb.design import Design
from polars_econ.absorb.projection import Projection
from polars_econ.absorb.space import build_space
from polars_econ.aggregate.products import gram
from polars_econ.aggregate.totals import totals
from polars_econ.errors import EconError, warn
from polars_econ.estimators.linear.least_squares import LinearModel, least_squares
from polars_econ.estimators.panel.means import Means, unexplained
from polars_econ.expr.tree import ONE, ZERO, Expr, max_of, min_of, sqrt, sum_of
from polars_econ.formula.coding import Column
from polars_econ.formula.factors import Factor

_EXACT_FIT = 1e-25  # of the outcome's sum of squares


def random_effects(design: Design, means: Means, components: str) -> tuple[LinearModel, dict[str, float]]:
    """Least squares on z − θ·z̄, where θ = 1 − σₑ/√(σₑ² + T·σᵤ²), and the components as statistics."""
    idiosyncratic = _within_variance(design, means)
    effect_variance = _from_pooled if components == "pooled" else _swamy_arora
    individual = effect_variance(design, means, idiosyncratic)
    if individual < 0:
        warn(
            f"The variance of the entity effects was estimated at {individual:.4g} and set to zero, so random effects "
            "equal pooled least squares."
        )
        individual = 0.0
    theta = 1.0 - 1.0 / sqrt(1.0 + means.size * (individual / idiosyncratic))
    summed, least, most = totals(means.table, [sum_of(theta), min_of(theta), max_of(theta)])
    stats = {
        "sigma_u": math.sqrt(individual),
        "sigma_e": math.sqrt(idiosyncratic),
        "theta": float(summed / means.count),
    }
    if least < most:
        stats |= {"theta_min": float(least), "theta_max": float(most)}
    return _quasi_demeaned(design, means, theta), stats


def _within_variance(design: Design, means: Means) -> float:
    """σₑ², from the within regression."""
    ssr, rank = unexplained(means.within)
    nobs = design.sample.nobs
    if means.count < 2:
        raise EconError("The sample has only one entity, and random effects need several. Use reg().")
    if nobs <= rank:
        raise EconError(
            f"Too few periods: {nobs:,} observations of {means.count:,} entities leave nothing to estimate the "
            "variance within entities from. Use model='pooled', or more periods."
        )
    if ssr <= _EXACT_FIT * means.within.first.raw_gram[-1, -1]:
        raise EconError(
            f"The outcome {design.outcome.name!r} has no unexplained variation within entities, so random effects are "
            "not defined. Use model='between'."
        )
    return ssr / (nobs - rank)


def _swamy_arora(design: Design, means: Means, idiosyncratic: float) -> float:
    """Equate the size-weighted between residuals to their expectation (Baltagi and Chang, 1994)."""
    space = means.between(design.columns, means.size)
    ssr, rank = unexplained(space)
    if means.count <= rank:
        raise EconError(
            f"Too few entities: the regression of {means.count:,} entity means on {rank:,} terms leaves no residual "
            "to estimate the effects' variance from. Use fewer terms, or components='pooled'."
        )
    basis = space.to_working[:, :rank]
    trace = np.trace(basis.T @ gram(means.table, space.working.columns, means.size * means.size) @ basis)
    return float((ssr - (means.count - rank) * idiosyncratic) / (means.total_weight - trace))


def _from_pooled(design: Design, means: Means, idiosyncratic: float) -> float:
    """The pooled regression's variance, less σₑ²."""
    nobs = design.sample.nobs
    ssr, rank = unexplained(design.space())
    return float((ssr / (nobs - rank) - idiosyncratic) * nobs / means.total_weight)


def _quasi_demeaned(design: Design, means: Means, theta: Expr) -> LinearModel:
    sample = design.sample
    within = means.within.first
    averages = [means.mean(column.expr) for column in design.columns]
    columns = [
        Column(name, expr if theta is ZERO else expr - means.table.lookup(theta * mean))
        for (name, expr), mean in zip(design.columns, averages, strict=True)
    ]
    # The Gram matrix is the within one plus (1 − θ)² of the between one, so the rows are not summed again.
    products = gram(means.table, averages, means.size * (ONE - theta) ** 2.0)
    squares = products.copy()
    varying = slice(len(columns) - len(within.columns), None)  # all but the intercept
    products[varying, varying] += within.gram
    squares[varying, varying] = within.raw_gram
    first = Projection(sample.table, tuple(column.expr for column in columns), sample.weight, products, squares)
    transformed = Design(
        replace(design.formula, outcome=Factor(*columns[-1])),
        sample,
        replace(design.coding, exogenous=tuple(columns[:-1])),
    )
    return least_squares(transformed, build_space(sample.table, columns, sample.weight, None, first))
