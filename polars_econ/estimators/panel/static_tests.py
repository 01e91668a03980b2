"""Tests of a static panel's specification. They use every complete row, whichever model was fitted."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polars_econ.absorb.design import Design, prepare_linear
from polars_econ.absorb.space import Space
from polars_econ.aggregate.products import gram_with
from polars_econ.aggregate.totals import sums
from polars_econ.covariance.compute import covariance
from polars_econ.errors import EconError
from polars_econ.estimators.linear.least_squares import LinearModel
from polars_econ.estimators.linear.terms import require_rows
from polars_econ.estimators.panel.means import judged_space, unexplained
from polars_econ.estimators.panel.specification import Panel, cluster_on
from polars_econ.expr.tree import count, is_null, sum_of
from polars_econ.formula.coding import Column
from polars_econ.formula.expressions import lag
from polars_econ.formula.language import Formula
from polars_econ.numerics.inference import Test, chi2_test, f_test, wald_statistic
from polars_econ.numerics.matrices import left_inverse
from polars_econ.plan.tables import Lagged

_NO_EFFECTS = "there are no entity effects"
_SLOPE_IF_IID = -0.5  # of a differenced error on its lag


def _prepare(panel: Panel, formula: Formula) -> tuple[Design, Space]:
    return prepare_linear(panel.source, formula, replace(panel.options, keep_singletons=True))


def _auxiliary(design: Design, space: Space) -> LinearModel:
    """Least squares that drops collinear columns in silence: they are the test's, and not the user's."""
    places = np.flatnonzero(space.independent[:-1]).tolist()
    require_rows(design, space, len(places))
    influence = left_inverse(space.coordinates[:, places])
    outcome = space.coordinates[:, -1]
    residual = np.where(np.arange(len(outcome)) < len(places), 0.0, outcome)
    if not residual.any():
        raise EconError("The fit is exact, so its errors cannot be tested.")
    return LinearModel(design, space, tuple(places), influence, influence @ outcome, residual)


def fixed_effects_test(panel: Panel, within: LinearModel) -> Test:
    """F = (SSR_pooled − SSR_within)/(df_pooled − df_within) / (SSR_within/df_within)."""
    design, space = _prepare(panel, replace(panel.pooled, intercept=True))
    pooled_ssr, pooled_rank = unexplained(space)
    ssr, rank = unexplained(within.space)
    df = within.sample.nobs - rank
    restrictions = design.sample.nobs - pooled_rank - df
    if restrictions < 1 or not ssr:
        raise EconError("There is nothing to test: the fit is exact, or the other terms already span the entities.")
    return f_test("F test for effects", (pooled_ssr - ssr) / restrictions / (ssr / df), restrictions, df, _NO_EFFECTS)


def random_effects_test(panel: Panel) -> Test:
    """LM = (Σᵢ(Σₜ w·e)²/σ̂² − Σ T)² / 2(Σ T² − (Σ T)²/N), for pooled residuals e and T = Σₜ w."""
    model = _auxiliary(*_prepare(panel, panel.pooled))
    sample = model.sample
    size = sum_of(sample.weight)
    summed = sum_of(sample.weight * model.error)
    entities, total, squared_sizes, squared_sums = sums(
        sample.table.group(*panel.entity.exprs), [1.0, size, size * size, summed * summed]
    )
    if not 1 < entities < sample.nobs:
        raise EconError("The test for effects needs several entities, and some with more than one row.")
    score = squared_sums * sample.nobs / model.ssr - total
    statistic = score**2 / (2 * (squared_sizes - total**2 / sample.nobs))
    return chi2_test("Breusch–Pagan LM test for effects", statistic, 1, _NO_EFFECTS)


def mundlak_test(panel: Panel) -> Test:
    """Add the regressors' entity means to the pooled regression, and test them with errors clustered by entity."""
    design, pooled = _prepare(panel, replace(panel.pooled, intercept=True))
    sample = design.sample
    weight = sample.weight
    regressors = design.coding.exogenous
    entities = sample.table.group(*panel.entity.exprs).stage()
    means = [Column(name, entities.lookup(sum_of(weight * expr) / sum_of(weight))) for name, expr in regressors]
    design = replace(design, coding=replace(design.coding, exogenous=(*regressors, *means)))
    *squares, of_outcome = np.diag(pooled.first.raw_gram)
    space = judged_space(sample.table, design.columns, weight, [*squares, *squares, of_outcome], sample.effects)
    model = _auxiliary(design, space)
    tested = np.array(model.places) >= len(regressors)
    if not tested.any():
        raise EconError("Mundlak's test needs a regressor that varies both within and between entities.")
    errors = covariance(cluster_on(panel.entity.columns, "stata"), model.scores())
    restrictions = int(tested.sum())
    if restrictions > errors.max_rank:
        raise EconError(f"Too few entities to test {restrictions} means with clustered errors. Use fewer terms.")
    statistic = wald_statistic(model.coef[tested], errors.root[tested]) / restrictions
    null = "the entity effects are uncorrelated with the regressors"
    return f_test("Mundlak test", statistic, restrictions, float(errors.df), null)


def wooldridge_test(panel: Panel) -> Test:
    """Regress first-difference residuals on their lag, and test the slope against −0.5, clustering by entity."""
    if panel.options.frequency:
        raise EconError("With frequency weights a period is repeated, so serial correlation is not defined.")
    design, space = _prepare(panel, replace(panel.differenced(panel.coding()), intercept=False))
    sample = design.sample
    entity = panel.entity.exprs
    has_terms = space.independent[:-1].any() or sample.effects
    error = _auxiliary(design, space).error if has_terms else design.outcome.expr

    # A cell is one row. As a table of its own, it can be lagged though the residuals have lags inside them.
    period = sample.timeline.period
    weight = sum_of(sample.weight)
    now = sum_of(error)
    before = lag(now, 1)
    cells = sample.table.group(*entity, period).stage(weight, now)
    pairs = Lagged(cells, entity, period).filter(~is_null(before))
    columns = [sum_of(weight * before * now), sum_of(weight * before * before)]
    products, (entities, covariation, variation) = gram_with(
        pairs.group(*entity), columns, [count(), *map(sum_of, columns)]
    )
    if entities < 2:
        raise EconError("Too few periods: Wooldridge's test needs at least two entities with three consecutive ones.")
    slope = covariation / variation
    contrast = np.array([1.0, -slope]) / variation
    variance = contrast @ products @ contrast * entities / (entities - 1)
    null = "the errors have no first-order serial correlation"
    test = f_test("Wooldridge test", (slope - _SLOPE_IF_IID) ** 2 / variance, 1, entities - 1, null)
    return replace(test, details={"slope": float(slope)})
