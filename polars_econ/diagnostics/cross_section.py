"""Pesaran's test of correlation between a panel's entities.

Entities that are seen in the same periods have one *pattern*. All pairs from two patterns share the same periods, so
their correlations add up to a product of two sums of standardised residuals. The work is rows times patterns.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.arrays import tabulated
from polars_econ.aggregate.totals import totals
from polars_econ.diagnostics.residuals import pearson, with_residuals
from polars_econ.engines.session import collect
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.linear.least_squares import LinearModel
from polars_econ.estimators.panel.static_models import MeansModel
from polars_econ.expr.tree import Expr, call, count, is_null, min_of, sqrt, sum_of, where
from polars_econ.numerics.inference import Test, z_test
from polars_econ.plan.tables import Checked, Join, Table, other
from polars_econ.sample.sample import Sample

_MAX_PRODUCTS = 2e8  # of a row and a pattern that has its period
_MAX_PERIODS = 100_000
_EXACT_SUMS = 2**53  # whole numbers below this add up without rounding
#: Relative to the residuals' sum of squares: a smaller sum about their mean is rounding, and they are constant.
_CONSTANT = 1e-13
#: Relative to the whole fit's mean square: residuals with a smaller sum of squares are zero.
_ZERO = 1e-20


class _Panel(NamedTuple):
    rows: Table
    entity: tuple[Expr, ...]
    period: Expr
    pattern: Expr
    residual: Expr
    #: A row for each pattern and each of its periods.
    cells: Table


def pesaran_cd(estimate: Estimate) -> Test:
    model = _row_model(estimate)
    _require_panel(model.sample)
    panel = _with_patterns(model.sample, pearson(model))
    correlations, pairs = _sums_over_pairs(panel)
    if not pairs:
        raise EconError("No two entities share two periods, so pesaran_cd() has no correlation. Check entity and time.")
    test = z_test("Pesaran's CD test", correlations / math.sqrt(pairs), "errors are uncorrelated across entities")
    return replace(test, details={"pairs": pairs})


def _row_model(estimate: Estimate) -> LinearModel:
    """Random effects' residuals are quasi-demeaned, which changes no correlation."""
    model = estimate.model
    if isinstance(model, MeansModel) and model.name == "random":
        return model.regression
    return with_residuals(estimate, "pesaran_cd", instruments=True)


def _require_panel(sample: Sample) -> None:
    index = sample.timeline.index
    if set(index.entity) <= set(index.by):
        raise EconError("pesaran_cd() compares the entities of a panel. Fit the model with entity= and time=.")
    if sample.is_frequency:
        raise EconError(
            "pesaran_cd() does not take frequency weights: a row that is repeated has no one place in the panel. "
            "Use weights_type='analytic'."
        )
    sample.timeline.require_unique(sample.table)
    sample.verify()


def _with_patterns(sample: Sample, residual: Expr) -> _Panel:
    """Each period gets a random whole number, and a pattern is known by the sum of its periods' numbers."""
    entity = sample.timeline.entity
    period = sample.timeline.period
    staged = sample.table.stage(*entity, period, residual)
    periods = np.sort(collect(staged.group(period), [period], _MAX_PERIODS + 1).to_series().to_numpy())
    if len(periods) > _MAX_PERIODS:
        raise EconError(f"pesaran_cd() takes at most {_MAX_PERIODS:,} periods. Use a coarser time column.")

    rng = np.random.default_rng(0)
    while True:
        numbers = rng.integers(_EXACT_SUMS // len(periods), size=len(periods)).astype(float)
        (number,) = tabulated([period], [periods], [numbers])
        entities = staged.group(*entity).stage(sum_of(number), count())
        pattern = entities.lookup(sum_of(number))
        rows = staged.stage(*entity, period, residual, pattern)
        cells = rows.group(pattern, period).stage(count())
        # If two patterns had one sum by chance, together they would have more periods than the shorter has.
        (expected_cells,) = totals(entities.group(sum_of(number)), [sum_of(min_of(count()))])
        if totals(cells, [count()])[0] == expected_cells:
            return _Panel(rows, entity, period, pattern, residual, cells)


def _against_patterns(panel: _Panel) -> Table:
    """Each row, once for each pattern that has its period."""
    patterns_in_period = count()
    rows_in_period = sum_of(count())
    (products,) = totals(panel.cells.group(panel.period), [sum_of(patterns_in_period * rows_in_period)])
    if products > _MAX_PRODUCTS:
        raise EconError(
            f"The entities are seen in so many different sets of periods that pesaran_cd() needs {products:.2g} "
            f"products; the limit is {_MAX_PRODUCTS:.0g}. Test a balanced part of the panel, or a sample of entities."
        )
    return Checked(Join(panel.rows, panel.cells, (panel.period,), (panel.period,)), round(products), ())


def _sums_over_pairs(panel: _Panel) -> tuple[float, int]:
    """Σ √T·r over the pairs of entities that have a correlation, and their number."""
    joined = _against_patterns(panel)
    residual = panel.residual
    partner = other(panel.pattern)

    # Each entity's residuals over the T periods that it shares with each pattern
    squares = sum_of(residual * residual)
    mean = sum_of(residual) / count()
    about_mean = squares - mean * sum_of(residual)
    varies = (count() >= 2.0) & (about_mean > _CONSTANT * squares + _ZERO)
    scale = where(varies, sqrt(sqrt(count()) / where(varies, about_mean, 1.0)))
    overlaps = joined.group(*panel.entity, partner).stage(mean, scale, count())

    # Summed over shared periods, a pair's products are √T·r for the first of these, and 1 for the second.
    standardised = (residual - overlaps.lookup(mean)) * overlaps.lookup(scale)
    unit = 1.0 / sqrt(overlaps.lookup(count()))

    def pair_products(value: Expr) -> Expr:
        """Within one period and one pair of patterns."""
        of_lower = sum_of(where(panel.pattern <= partner, value, 0.0))
        of_higher = sum_of(where(panel.pattern > partner, value, 0.0))
        return where(lower.eq(higher), 0.5 * (of_lower * of_lower - sum_of(value * value)), of_lower * of_higher)

    lower = call("least", panel.pattern, partner)
    higher = call("greatest", panel.pattern, partner)
    sums = joined.filter(~is_null(standardised)).group(lower, higher, panel.period)
    correlations, pairs = totals(sums, [sum_of(pair_products(standardised)), sum_of(pair_products(unit))])
    return float(correlations), round(pairs)
