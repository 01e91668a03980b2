"""How many bins there are, and where they end."""

from __future__ import annotations

import math

import numpy as np

from polars_econ.absorb.design import Design
from polars_econ.absorb.space import build_space
from polars_econ.aggregate.totals import totals
from polars_econ.covariance.base import Vcov
from polars_econ.errors import warn
from polars_econ.estimators.causal.spread import Spread
from polars_econ.expr.special import norm_pdf
from polars_econ.expr.tree import Array, call, count
from polars_econ.formula.coding import Column
from polars_econ.numerics.matrices import left_inverse

MAX_BINS = 1000
_TAIL = 1.959963984540054  # beyond this many deviations, the normal density is taken as level


def inner_edges(spread: Spread, bins: int) -> Array:
    """Where each bin but the last ends. Bins that ties leave empty have no edge."""
    nobs = spread.sample.nobs
    ranks = sorted({-(-j * nobs // bins) for j in range(1, bins)})
    edges = np.unique(spread.smallest(ranks))
    return edges[edges < spread.high]


def rule_of_thumb(design: Design, spread: Spread, kind: Vcov) -> int:
    """The number that minimises the integrated squared error, if x is normal and its effect quadratic."""
    sample = design.sample
    groupings = [(spread.value,), *(sample.columns.key(name).exprs for name in kind.cluster_columns)]
    units = min(totals(sample.table.group(*keys), [count()]).item() for keys in groupings)
    bins = (2 * units * max(1.0, _bias_over_variance(design, spread))) ** (1 / 3)
    if bins > MAX_BINS:
        warn(f"The rule of thumb asks for more bins than the limit, so {MAX_BINS:,} are used. Pass bins= to choose.")
    return math.ceil(min(bins, MAX_BINS))


def _bias_over_variance(design: Design, spread: Spread) -> float:
    sample = design.sample
    z = (spread.value - spread.mean) / spread.deviation
    columns = [*design.coding.exogenous, Column("x", z), Column("x squared", z * z), design.outcome]
    space = build_space(sample.table, columns, sample.repeats, sample.effects)
    is_kept = space.independent[:-1]
    regressors = space.coordinates[:, :-1][:, is_kept]
    outcome = space.coordinates[:, -1]
    coef = np.zeros(len(is_kept))
    if is_kept.any():
        coef[is_kept] = left_inverse(regressors) @ outcome
    squared_errors = np.square(outcome - regressors @ coef[is_kept]).sum()

    linear, quadratic = coef[-2:]
    slope_by_rank = (linear + 2 * quadratic * z) / norm_pdf(call("least", abs(z), _TAIL))
    (squared_slopes,) = sample.sums(sample.repeats * slope_by_rank**2)
    return squared_slopes / 12 / squared_errors if squared_errors else math.inf
