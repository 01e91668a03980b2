"""Regression with AR(1) errors, by quasi-differencing.

The columns are summed with their lags once. Every iteration for ρ then works on those sums alone.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from polars_econ.absorb.design import Design, prepare_linear
from polars_econ.absorb.space import build_space
from polars_econ.aggregate.totals import totals
from polars_econ.covariance.kinds import Vcov
from polars_econ.errors import EconError, warn
from polars_econ.estimators.estimate import Estimate, Predictor, weighting_of
from polars_econ.estimators.linear.least_squares import LinearModel, least_squares, summarise
from polars_econ.estimators.linear.prediction import linear_predictor
from polars_econ.estimators.linear.statistics import require_variation
from polars_econ.expr.tree import ONE, Array, Expr, coalesce, col, count_if, is_null, log, sqrt, sum_of, where
from polars_econ.formula.coding import Column
from polars_econ.formula.expressions import lag
from polars_econ.formula.factors import Factor
from polars_econ.formula.language import Formula
from polars_econ.numerics.matrices import independent_columns, left_inverse
from polars_econ.plan.tables import Checked, Source
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample

_MAX_ITERATIONS = 10_000
_SETTLED = 1e-11  # the change in ρ
_VANISHED = 1e-14  # what is left of a quasi-differenced column beside the earlier ones, as a share of its length


@dataclass(frozen=True, eq=False)
class QuasiDifferenced(LinearModel):
    """Least squares on the transformed rows. Predictions are x′β on the `original` ones."""

    original: Design = field(kw_only=True)

    @property
    def original_design(self) -> Design:
        return self.original

    def predictor(self) -> Predictor:
        return linear_predictor(self.original, [column.name for column in self.columns], self.coef)


def prais(source: Source, formula: Formula, options: Options, kind: Vcov, method: str, iterate: bool) -> Estimate:
    """Prais–Winsten rescales each row that has no predecessor, and Cochrane–Orcutt drops it."""
    keeps_first = method == "prais-winsten"
    design, space = prepare_linear(source, formula, options)
    ols = least_squares(design, space)
    require_variation(design, space)
    if not ols.ssr:
        raise EconError("The fit is exact, so there are no errors to correlate. Use reg().")

    rows = _LaggedRows(design, [*ols.columns, design.outcome], options)
    rho, iterations = _find_rho(rows.coordinates(keeps_first=keeps_first), ols.coef, iterate=iterate)
    if abs(rho) >= 1:
        warn(f"ρ is estimated at {rho:.4g}, so the errors are not stationary. Consider 'diff(y) ~ diff(x)' instead.")

    transformed = rows.quasi_differenced(rho, keeps_first=keeps_first)
    model = QuasiDifferenced(**vars(least_squares(transformed, transformed.space())), original=design)
    estimate = summarise(model, kind, "Prais–Winsten" if keeps_first else "Cochrane–Orcutt")
    return replace(
        estimate,
        weighting=weighting_of(design.sample),
        collinear=tuple(column.name for column in design.coding.exogenous if column.name not in estimate.terms),
        stats={**estimate.stats, "rho": rho, "iterations": iterations},
        notes=("R² and sigma are those of the quasi-differenced rows.",),
    )


class _Coordinates(NamedTuple):
    """The terms and the outcome: on the rows that follow another, their lags there, and on the first rows if kept."""

    current: Array
    previous: Array
    first: Array | None

    def quasi_differenced(self, rho: float) -> Array:
        later = self.current - rho * self.previous
        return later if self.first is None else np.vstack([later, math.sqrt(1 - rho**2) * self.first])


class _LaggedRows:
    """The sample's columns, each times the root of the weight, staged beside their values a period before."""

    def __init__(self, design: Design, columns: list[Column], options: Options) -> None:
        sample = design.sample
        # Lags come from all the source's rows, of which a by= group has only some.
        self._keep = sample.keep & options.subset
        self._design = design
        self._names = [column.name for column in columns]
        self._current = [sqrt(sample.weight) * column.expr for column in columns]
        # A row that is not in the sample is no row's predecessor.
        lags = [lag(where(self._keep, value), 1) for value in self._current]
        self._has_previous = ~is_null(lags[-1])
        # An unweighted constant is its own lag, which is read only on rows that have one.
        self._previous = [
            value if value.op == "lit" else coalesce(lagged, 0.0)
            for value, lagged in zip(self._current, lags, strict=True)
        ]
        carried = [self._has_previous, self._keep, sample.weight, *map(col, options.keys)]
        self._staged = sample.timeline.lagged.stage(*self._current, *self._previous, *carried)
        self._table = Checked(self._staged.filter(self._keep), sample.row_count, sample.table.checks[1:])

        later_logs = sum_of(where(self._has_previous, log(sample.weight), 0.0))
        pairs, self._later_log_precision = totals(self._table, [count_if(self._has_previous), later_logs])
        self._pairs = int(pairs)
        if self._pairs < 2:
            raise EconError(
                "Fewer than two rows follow another in time, so ρ is unknown. Check entity=, time= and every=."
            )

    def coordinates(self, *, keeps_first: bool) -> _Coordinates:
        """The two sets of rows are summed apart, since the memory of a scan grows with the square of its columns."""
        both = self._coordinates_where(self._has_previous, [*self._current, *self._previous], self._names * 2)
        current, previous = np.hsplit(both, 2)
        first = self._coordinates_where(~self._has_previous, self._current, self._names) if keeps_first else None
        return _Coordinates(current, previous, first)

    def _coordinates_where(self, condition: Expr, exprs: list[Expr], names: list[str]) -> Array:
        # A repeated column would cost a second scan, to confirm that it is collinear.
        distinct = dict(zip(exprs, names, strict=True))
        space = build_space(self._table.filter(condition), [Column(name, expr) for expr, name in distinct.items()])
        place = {expr: j for j, expr in enumerate(distinct)}
        return space.coordinates[:, [place[expr] for expr in exprs]]

    def quasi_differenced(self, rho: float, *, keeps_first: bool) -> Design:
        scale = math.sqrt(1 - rho**2) if keeps_first else 1.0
        *terms, outcome = (
            Column(name, where(self._has_previous, current - rho * previous, scale * current))
            for name, current, previous in zip(self._names, self._current, self._previous, strict=True)
        )
        return Design(
            formula=replace(self._design.formula, outcome=Factor(outcome.name, outcome.expr)),
            sample=self._all_rows(scale) if keeps_first else self._later_rows(),
            coding=replace(self._design.coding, exogenous=tuple(terms)),
        )

    def _all_rows(self, first_scale: float) -> Sample:
        sample = self._design.sample
        jacobian = (sample.row_count - self._pairs) * 2 * math.log(first_scale)
        return replace(sample, table=self._table, weight=ONE, log_precision=sample.log_precision + jacobian)

    def _later_rows(self) -> Sample:
        sample = self._design.sample
        keep = self._keep & self._has_previous
        return replace(
            sample,
            keep=keep,
            table=Checked(self._staged.filter(keep), self._pairs, ()),
            row_count=self._pairs,
            nobs=self._pairs,
            weight=ONE,
            dropped={**sample.dropped, "no_previous_period": sample.row_count - self._pairs},
            log_precision=self._later_log_precision,
        )


def _find_rho(columns: _Coordinates, coef: Array, *, iterate: bool) -> tuple[float, int]:
    """ρ from the residuals and the coefficients from ρ, in turn. Gives ρ and the number of iterations."""
    largest = math.inf if columns.first is None else 1.0  # the first rows' scale is √(1 − ρ²)
    last_rho = math.nan
    for iteration in range(1, _MAX_ITERATIONS + 1):
        to_residual = np.append(-coef, 1.0)
        lagged_residual = columns.previous @ to_residual
        rho = float((columns.current @ to_residual) @ lagged_residual / (lagged_residual @ lagged_residual))
        if not abs(rho) < largest:
            raise EconError(
                f"The errors' autocorrelation is estimated at {rho:.4g}, so they are not stationary. "
                "Fit the model in differences instead, as in 'diff(y) ~ diff(x)'."
            )
        if not iterate or abs(rho - last_rho) < _SETTLED:
            return rho, iteration
        last_rho = rho

        transformed = columns.quasi_differenced(rho)
        kept = independent_columns(transformed[:, :-1], _VANISHED)
        coef = np.zeros(len(coef))
        coef[kept] = left_inverse(transformed[:, kept]) @ transformed[:, -1]
    raise EconError(
        f"ρ did not settle in {_MAX_ITERATIONS:,} iterations; it had reached {rho:.6g}. "
        "Use iterate=False, or fit the model in differences."
    )
