"""Durbin and Watson's d = e′Ae/e′e, where A = D′D and D takes the difference of each pair of adjacent rows.

Under normal errors its exact mean and variance come from the traces of MA and (MA)², for M the residual maker. The
p-value is that of the beta distribution on (0, 4) with the same two moments.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polars_econ.absorb.effect_leverage import effect_directions
from polars_econ.aggregate.families import combination
from polars_econ.aggregate.products import gram_with
from polars_econ.diagnostics.autocorrelation import require_pairs
from polars_econ.diagnostics.residuals import fitted_basis, pearson, with_residuals
from polars_econ.diagnostics.serial import OTHER_MODELS, adjacent_pairs
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.linear.least_squares import LinearModel
from polars_econ.expr.tree import ONE, Expr, sqrt, sum_of, total
from polars_econ.numerics.inference import Test
from polars_econ.sample.effects import Effect
from polars_econ.sample.lags import SampleLags, lag_or_zero
from polars_econ.sample.sample import Sample

_MAX_LEVELS = 150  # of effects that enter the traces as dummies
_NO_VARIANCE = 1e-12  # of 1/df, which is the order of the statistic's variance


class _Sums(NamedTuple):
    #: e′Ae, for residuals scaled to e′e = N.
    squared_changes: float
    #: tr MA.
    trace: float
    #: tr (MA)².
    trace_of_square: float


def durbin_watson(estimate: Estimate) -> Test:
    model = with_residuals(estimate, "durbin_watson", hint=OTHER_MODELS)
    df = estimate.df_resid
    if df < 2:
        raise EconError("durbin_watson() needs at least two residual degrees of freedom. Use more rows.")
    summed = _sum_changes(model)
    statistic = float(summed.squared_changes / model.sample.nobs)
    mean = float(summed.trace / df)
    variance = float(2 * (summed.trace_of_square - summed.trace * mean) / (df * (df + 2)))
    if not variance > _NO_VARIANCE / df:
        raise EconError("The statistic cannot vary in this design, as with two periods and entity effects: no test.")
    return Test(
        name="Durbin–Watson test",
        statistic=statistic,
        df=None,
        p_value=_beta_probability(statistic, mean, variance),
        null="no first-order serial correlation, against positive",
        symbol="d",
        details={"mean": mean, "variance": variance},
    )


def _sum_changes(model: LinearModel) -> _Sums:
    """With U an orthonormal basis of the fitted values, tr MA = tr A − tr U′AU, and likewise for the square."""
    sample = model.sample
    basis = [sqrt(sample.weight) * column for column in (*fitted_basis(model), *_changing_effects(sample))]
    rows = SampleLags(sample, "durbin_watson()", [pearson(model), *basis])
    residual, *basis = rows.values
    is_pair = rows.has(1)
    is_triple = rows.has(1) * rows.has(2)

    residual_change = is_pair * (residual - lag_or_zero(residual, 1))
    changes = [is_pair * (column - lag_or_zero(column, 1)) for column in basis]
    earlier_changes = [is_triple * (lag_or_zero(column, 1) - lag_or_zero(column, 2)) for column in basis]
    successive = total(now * before for now, before in zip(changes, earlier_changes, strict=True))
    aggregates = [sum_of(residual_change * residual_change), sum_of(is_pair), sum_of(is_triple), sum_of(successive)]
    uau, (squared_changes, pairs, triples, successive_products) = gram_with(rows.table, changes, aggregates)
    require_pairs(np.array([pairs]))

    trace_a = 2 * pairs
    trace_aa = 4 * pairs + 2 * triples
    trace_uaau = 2 * (np.trace(uau) - successive_products)
    return _Sums(
        squared_changes=squared_changes,
        trace=trace_a - np.trace(uau),
        trace_of_square=trace_aa - 2 * trace_uaau + np.square(uau).sum(),
    )


def _beta_probability(statistic: float, mean: float, variance: float) -> float:
    from scipy.special import betainc

    shape = mean * (4 - mean) / variance - 1
    return float(betainc(shape * mean / 4, shape * (1 - mean / 4), min(statistic / 4, 1.0)))


def _changing_effects(sample: Sample) -> list[Expr]:
    """An orthonormal basis for the effects that differences do not remove."""
    if sample.effects is None:
        return []
    plain = tuple(effect for effect in sample.effects.all if not effect.slopes)
    removed = _constant_between_rows(sample, plain) if sample.weight is ONE else []
    cause = "In durbin_watson(), effects that change between adjacent rows (with weights or slopes, all)"
    changing = effect_directions(sample, removed, _MAX_LEVELS, cause, "Use wooldridge() after panel().")
    return [combination(changing.demeaned, vector) for vector in changing.to_basis.T]


def _constant_between_rows(sample: Sample, effects: tuple[Effect, ...]) -> list[Effect]:
    """The effects whose level is the same in every pair of adjacent rows. The entity's need no scan."""
    constant = [effect for effect in effects if set(effect.exprs) <= set(sample.timeline.entity)]
    if others := [effect for effect in effects if effect not in constant]:
        pairs, sharing = adjacent_pairs(SampleLags(sample, "durbin_watson()", [ONE]), others)
        constant += [effect for effect, count in zip(others, sharing, strict=True) if count == pairs]
    return constant
