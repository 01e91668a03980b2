"""The exact quantile-regression coefficients, from a bounded band of rows (Portnoy and Koenker, 1997).

Scans of a smoothed loss bring the fit close. The rows nearest to it are then solved for exactly, with those above and
those below each folded into a pseudo-row. A last scan proves the answer: no folded row may have changed sides.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from polars_econ.aggregate.families import combination
from polars_econ.aggregate.quantiles import order_statistics, quantiles
from polars_econ.aggregate.totals import totals
from polars_econ.engines.session import collect
from polars_econ.errors import EconError
from polars_econ.estimators.robust.descent import Derivatives, descend
from polars_econ.estimators.robust.regressors import Regressors
from polars_econ.expr.scramble import drawn, fingerprint
from polars_econ.expr.tree import (
    FALSE,
    TRUE,
    Array,
    Expr,
    as_float,
    count,
    count_if,
    max_of,
    node,
    sqrt,
    sum_of,
    where,
)
from polars_econ.numerics.check_loss import Band, Vertex, minimise, rounding
from polars_econ.plan.tables import Checked

#: The most distinct rows that ever leave the engine at once.
BAND_ROWS = 40_000
_ROWS_A_TERM = 200  # that the band aims at, within a quarter and a half of its limit
_NARROWING = 6  # of the smoothing's width, from one stage to the next
_MAX_STAGES = 24
_MAX_REPAIRS = 4
_MAX_TRIALS = 60
_DRAWS = 2**24
_LEAST_FIRST_WIDTH = 1e3  # in rounding errors of a residual
_STILL_CLOSE = 0.6  # of the rows that were close a stage before: more than a continuous density would leave
# In widths of the smoothing: how close a row is to count as close or as perhaps tied, and how closely to solve.
_CLOSE = 3
_PERHAPS_TIED = 10
_ROUGHLY = 0.3
_CLOSELY = 0.1


class QuantileSolver:
    def __init__(self, regressors: Regressors) -> None:
        self._regressors = regressors
        self._table = regressors.table
        self._weight = regressors.sample.weight
        self._values = [value for value in (*regressors.columns, regressors.outcome) if value.op != "lit"]
        squares = [column if _is_flag(column) else column * column for column in regressors.columns]
        # A rough leverage, of mean one. A row's residual moves with it, and so does the width of the band.
        self._spread = (1.0 + combination(squares, regressors.scales**-2)) * (1 / (len(squares) + 1))
        #: How many rows the band should have.
        self._aim = min(max(BAND_ROWS // 4, _ROWS_A_TERM * len(squares)), BAND_ROWS // 2)

    def solve(self, q: float) -> Vertex:
        whole = self._every_row
        vertex = self._solve_near(q) if whole is None else minimise(whole, q, self._regressors.start)
        if vertex is None:
            raise EconError(
                f"No solution for q={q:g} could be proved exact within a band of {BAND_ROWS:,} rows. Use fewer terms, "
                "rescale columns with extreme values, or add a little noise to an outcome with very many ties."
            )
        return vertex

    def slack(self, theta: Array) -> Expr:
        """A residual no larger than this is zero: the row lies on the fit."""
        return (2 * rounding(theta)) * sqrt(1.0 + self._spread)

    @cached_property
    def _every_row(self) -> Band | None:
        """The whole sample, if it has so few distinct rows."""
        is_large = self._regressors.sample.row_count > 2 * self._aim
        if is_large and totals(self._table, [node("distinct", self._fingerprint)])[0] > self._aim:
            return None
        return self._band(TRUE)

    @cached_property
    def _fingerprint(self) -> Expr:
        return fingerprint(self._values, totals(self._table, [max_of(abs(value)) for value in self._values]))

    @cached_property
    def _first_width(self) -> float:
        regressors = self._regressors
        sample = regressors.sample
        sigma = math.sqrt(regressors.ols.ssr / sample.sums(sample.weight)[0])
        size = abs(regressors.residual(regressors.start))
        median = quantiles(self._table, size, [0.5], sample.row_count, near=(0.0, sigma))[0]
        return max(float(median) or sigma, _LEAST_FIRST_WIDTH * rounding(regressors.start))

    def _some_of(self, rows: Expr) -> Expr:
        """As many of these rows as the band has room for, drawn by their values. Rare kinds are favoured."""
        wanted = [node("distinct", self._fingerprint), sum_of(self._spread), count()]
        distinct, spread, number = totals(self._table.filter(rows), wanted)
        if distinct <= self._aim / 2:
            return rows
        chance = self._spread * (self._aim / 2 / distinct * number / spread)
        return rows & (as_float(drawn(self._fingerprint, _DRAWS)) < chance * float(_DRAWS))

    def _band(self, rows: Expr) -> Band | None:
        """The distinct rows that meet a condition, or None if they are too many."""
        regressors = self._regressors
        chosen = self._table.filter(rows)
        if rows is not TRUE:
            # Counted first, or an engine would partition the whole sample to group these few rows.
            chosen = Checked(chosen, round(totals(chosen, [count()])[0]), ())
        grouped = chosen.group(*self._values)
        frame = collect(grouped, [*regressors.columns, regressors.outcome, sum_of(self._weight)], BAND_ROWS)
        if frame.height == BAND_ROWS:
            return None
        values = frame.to_numpy()
        values = values[np.lexsort(values.T)]
        x, y, weights = values[:, :-2], values[:, -2], values[:, -1]
        return Band(x / regressors.scales, y, weights, pull=np.zeros(len(regressors.scales)))

    def _smoothed(self, q: float, width: float) -> Derivatives:
        """The check loss with |e| replaced by √(e² + h²)."""
        square = (width * self._spread) ** 2.0

        def derivatives(error: Expr) -> tuple[Expr, Expr]:
            inverse = 1.0 / sqrt(error * error + square)
            half = 0.5 * self._weight * inverse
            return (q - 0.5) * self._weight + half * error, half * square * inverse * inverse

        return derivatives

    def _approach(self, q: float, theta: Array, width: float, closeness: float) -> Array:
        """The minimum of the smoothed loss, to within this share of its width."""
        loss = self._smoothed(q, width)
        return descend(self._regressors, loss, theta, tolerance=closeness * width, max_trials=_MAX_TRIALS).last.best

    def _is_within(self, theta: Array, width: float) -> Expr:
        return abs(self._regressors.residual(theta)) <= width * self._spread

    def _solve_near(self, q: float) -> Vertex | None:
        """Narrow the smoothing until few enough rows are close to the fit, and then solve on those."""
        theta = self._regressors.start
        width = self._first_width
        close_before = math.inf
        for _ in range(_MAX_STAGES):
            theta = self._approach(q, theta, width, _ROUGHLY)
            (close,) = totals(self._table, [count_if(self._is_within(theta, _CLOSE * width))])
            # Rows that stay close however narrow the width gets are tied on the solution.
            has_ties = close > max(self._aim, _STILL_CLOSE * close_before)
            if has_ties or close <= 2 * self._aim:
                theta = self._approach(q, theta, width, _CLOSELY * min(self._aim / max(close, 1), 1))
                if vertex := self._solve_band(q, theta, width, has_ties=has_ties):
                    return vertex
            close_before = close
            width /= _NARROWING
            if width < rounding(theta):
                break
        return None

    def _solve_band(self, q: float, smooth_theta: Array, width: float, *, has_ties: bool) -> Vertex | None:
        """Tied rows that find no room in the band keep their slopes from the smoothed fit."""
        regressors = self._regressors
        smooth_slope, _ = self._smoothed(q, width)(regressors.residual(smooth_theta))
        centre = self._onto_ties(q, smooth_theta, width, smooth_slope) if has_ties else smooth_theta
        if centre is None:
            return None
        error = regressors.residual(centre)
        is_tied = abs(error) <= self.slack(centre) if has_ties else FALSE
        in_band = self._nearest(error, is_tied, width)
        for _ in range(_MAX_REPAIRS):
            band = self._band(in_band)
            if band is None:
                return None
            is_above = ~in_band & ~is_tied & (error > 0.0)
            is_below = ~in_band & ~is_tied & (error <= 0.0)
            held_slope = where(~in_band & is_tied, smooth_slope, 0.0)
            vertex = minimise(self._folded(band, [is_above, is_below], held_slope), q, centre)
            if vertex is None:
                return None
            has_crossed = self._has_crossed(vertex.theta, is_above, is_below) & ~in_band
            (crossed,) = totals(self._table, [count_if(has_crossed)])
            if not crossed:
                return vertex
            if len(band.y) + crossed >= BAND_ROWS:
                return None
            in_band |= has_crossed
        return None

    def _onto_ties(self, q: float, theta: Array, width: float, smooth_slope: Expr) -> Array | None:
        """When more rows lie on the solution than the band holds, some of them are enough to find their plane."""
        rows = self._some_of(self._is_within(theta, _PERHAPS_TIED * width))
        band = self._band(rows)
        if band is None or not len(band.y):
            return None
        # The smoothed slopes balance, so the other rows pull as hard as these, the other way.
        band_pull = totals(self._table.filter(rows), self._regressors.moments(smooth_slope)) / self._regressors.scales
        vertex = minimise(band._replace(pull=-band_pull), q, theta)
        return None if vertex is None else vertex.theta

    def _nearest(self, error: Expr, is_tied: Expr, width: float) -> Expr:
        """The band's first rows: some of the tied ones, and the nearest of the rest."""
        some_tied = FALSE if is_tied is FALSE else self._some_of(is_tied)
        distance = abs(error) / self._spread
        untied = where(is_tied, 0.0, 1.0)
        (reach,) = order_statistics(self._table, distance, [self._aim], untied, (0.0, _PERHAPS_TIED * width))
        return some_tied | (~is_tied & (distance <= float(reach)))

    def _has_crossed(self, theta: Array, is_above: Expr, is_below: Expr) -> Expr:
        """Whether a row now lies on a side of the fit that it was not taken to be on."""
        error = self._regressors.residual(theta)
        slack = self.slack(theta)
        return (~is_below & (error < -slack)) | (~is_above & (error > slack))

    def _folded(self, band: Band, sides: Sequence[Expr], held_slope: Expr) -> Band:
        """The band with a pseudo-row for each side: its rows' mean, with their whole weight."""
        regressors = self._regressors
        wanted = regressors.moments(held_slope)
        for side in sides:
            weight = where(side, self._weight, 0.0)
            wanted += [*regressors.moments(weight), sum_of(weight * regressors.outcome), sum_of(weight)]
        pull, side_sums = np.split(totals(self._table, wanted), [len(regressors.columns)])
        by_side = side_sums.reshape(len(sides), -1)
        by_side = by_side[by_side[:, -1] > 0]
        x_sums, y_sums, weights = by_side[:, :-2], by_side[:, -2], by_side[:, -1]
        return Band(
            x=np.vstack([band.x, x_sums / weights[:, None] / regressors.scales]),
            y=np.append(band.y, y_sums / weights),
            weights=np.append(band.weights, weights),
            pull=pull / regressors.scales,
        )


def _is_flag(column: Expr) -> bool:
    return column.op == "dummy" and column.args[0].op == "lit"
