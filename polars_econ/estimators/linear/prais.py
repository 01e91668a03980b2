"""Regression with AR(1) errors, by quasi-differencing.

One scan sums the columns with their lags. Every iteration for ρ then works on those sums alone.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from polars_econ.absorb.design import Design, prepare_linear
from polars_econ.absorb.space import build_space
from polars_econ.aggregate.totals import totals
from polars_econ.covariance.kinds import Vcov
from polars_econ.errors import EconError, warn
from polars_econ.estimators.estimate import Estimate, Predictor, weighting_of
from polars_econ.estimators.linear.gls import plain_predictor
from polars_econ.estimators.linear.least_squares import LinearModel, least_squares, outcome_variation, summarise
from polars_econ.expr.tree import ONE, Array, coalesce, col, count_if, is_null, log, sqrt, sum_of, where
from polars_econ.formula.coding import Column
from polars_econ.formula.expressions import lag
from polars_econ.formula.factors import Factor
from polars_econ.formula.language import Formula
from polars_econ.numerics.matrices import independent_columns, left_inverse
from polars_econ.plan.tables import Checked, Source
from polars_econ.sample.selection import Options

_MAX_ITERATIONS = 10_000
_SETTLED = 1e-11


@dataclass(frozen=True, eq=False)
class QuasiDifferenced(LinearModel):
    """Least squares on the transformed rows. Predictions are x′β on the `original` ones."""

    original: Design = field(kw_only=True)

    def predictor(self) -> Predictor:
        return plain_predictor(self.original, [column.name for column in self.columns], self.coef)


def prais(source: Source, formula: Formula, options: Options, kind: Vcov, method: str, iterate: bool) -> Estimate:
    design, space = prepare_linear(source, formula, options)
    sample, start, keeps_first = design.sample, least_squares(design, space), method == "prais-winsten"
    outcome_variation(design, space)
    if not start.ssr:
        raise EconError("The fit is exact, so there are no errors to correlate. Use reg().")
    columns = [*start.columns, design.outcome]
    now = [sqrt(sample.weight) * column.expr for column in columns]
    # A row that is not in the sample is no row's predecessor.
    lags = [lag(where(sample.keep, value), 1) for value in now]
    has_previous, before = ~is_null(lags[-1]), [coalesce(value, 0.0) for value in lags]
    carried = [*now, *before, has_previous, sample.keep, sample.weight, *map(col, options.keys)]
    rows = sample.timeline.lagged.stage(*carried)
    table = Checked(rows.filter(sample.keep), sample.row_count, sample.table.checks[1:])
    logs = log(sample.weight)
    pairs, later_logs = totals(table, [count_if(has_previous), sum_of(where(has_previous, logs, 0.0))])
    firsts = sample.row_count - int(pairs)
    if pairs < 2:
        raise EconError("Fewer than two rows follow another in time, so ρ is unknown. Check entity=, time= and every=.")

    blocks = [where(has_previous, x, 0.0) for x in now] + before + [where(has_previous, 0.0, x) for x in now]
    named = [Column(column.name, expr) for column, expr in zip(columns * 3, blocks, strict=True)]
    current, previous, first = np.hsplit(build_space(table, named).coordinates, 3)
    rho, iterations = _find_rho(start.coef, current, previous, first if keeps_first else None, iterate)

    if abs(rho) >= 1:
        warn(f"ρ is estimated at {rho:.4g}, so the errors are not stationary. Consider 'diff(y) ~ diff(x)' instead.")
    scale = math.sqrt(1 - rho**2) if keeps_first else 1.0
    *terms, outcome = (
        Column(column.name, where(has_previous, x - rho * earlier, scale * x))
        for column, x, earlier in zip(columns, now, before, strict=True)
    )
    used = replace(sample, table=table, weight=ONE, log_precision=sample.log_precision + firsts * 2 * math.log(scale))
    if not keeps_first:
        keep, count = sample.keep & has_previous, int(pairs)
        dropped = {**sample.dropped, "no_previous_period": firsts}
        used = replace(used, keep=keep, table=Checked(rows.filter(keep), count, ()), row_count=count, nobs=count,
                       dropped=dropped, log_precision=later_logs)  # fmt: skip
    transformed = Design(
        replace(formula, outcome=Factor(*outcome)), used, replace(design.coding, exogenous=tuple(terms))
    )
    model = QuasiDifferenced(**vars(least_squares(transformed, transformed.space())), original=design)
    estimate = summarise(model, kind, "Prais–Winsten" if keeps_first else "Cochrane–Orcutt")
    return replace(
        estimate,
        stats={**estimate.stats, "rho": rho, "iterations": iterations},
        collinear=tuple(column.name for column in design.coding.exogenous if column.name not in estimate.terms),
        weighting=weighting_of(sample),
        notes=("R² and sigma are those of the quasi-differenced rows.",),
    )


def _find_rho(coef: Array, current: Array, previous: Array, first: Array | None, iterate: bool) -> tuple[float, int]:
    """The arrays are coordinates of the terms and outcome: on rows that follow another, their lags, and the rest."""
    rho = math.nan
    for iteration in range(1, _MAX_ITERATIONS + 1):
        to_error = np.append(-coef, 1.0)
        earlier, last = previous @ to_error, rho
        rho = float((current @ to_error) @ earlier / (earlier @ earlier))
        if not abs(rho) < (math.inf if first is None else 1):
            raise EconError(
                f"The errors' autocorrelation is estimated at {rho:.4g}, so they are not stationary. "
                "Fit the model in differences instead, as in 'diff(y) ~ diff(x)'."
            )
        if not iterate or abs(rho - last) < _SETTLED:
            return rho, iteration
        columns = current - rho * previous + (0.0 if first is None else math.sqrt(1 - rho**2) * first)
        kept, coef = independent_columns(columns[:, :-1], 1e-14), np.zeros(len(coef))
        coef[kept] = left_inverse(columns[:, kept]) @ columns[:, -1]
    raise EconError(
        f"ρ did not settle in {_MAX_ITERATIONS:,} iterations; it had reached {rho:.6g}. "
        "Use iterate=False, or fit the model in differences."
    )
