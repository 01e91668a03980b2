"""The exact quantile-regression coefficients, from a bounded band of rows (Portnoy and Koenker, 1997).

Scans of a smoothed loss bring the fit close. The rows nearest to it are then solved for exactly, with those above and
those below each folded into a pseudo-row. A last scan proves the answer: no folded row may have changed sides.
"""

from __future__ import annotations

import math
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
_SHRINK = 6
_STAGES = 24
_REPAIRS = 4
_MAX_TRIALS = 60
_DRAWS = 2**24


class QuantileSolver:
    def __init__(self, regressors: Regressors) -> None:
        self._regressors, self._table, self._weight = regressors, regressors.table, regressors.sample.weight
        self._values = [value for value in (*regressors.columns, regressors.outcome) if value.op != "lit"]
        squares = [column if _is_flag(column) else column * column for column in regressors.columns]
        # A rough leverage, of mean one. A row's residual moves with it, and so does the width of the band.
        self._spread = (1.0 + combination(squares, regressors.scales**-2)) * (1 / (len(squares) + 1))
        self._aim = min(max(BAND_ROWS // 4, 200 * len(squares)), BAND_ROWS // 2)

    def solve(self, q: float) -> Vertex:
        every = self._every_row
        found = self._solve_near(q) if every is None else minimise(every, q, self._regressors.start)
        if found is None:
            raise EconError(
                f"No solution for q={q:g} could be proved exact within a band of {BAND_ROWS:,} rows. Use fewer terms, "
                "rescale columns with extreme values, or add a little noise to an outcome with very many ties."
            )
        return found

    def slack(self, theta: Array) -> Expr:
        """A residual no larger than this is zero: the row lies on the fit."""
        return (2 * rounding(theta)) * sqrt(1.0 + self._spread)

    @cached_property
    def _every_row(self) -> Band | None:
        """The whole sample, if it has so few distinct rows."""
        is_large = self._regressors.sample.row_count > 2 * self._aim
        if is_large and totals(self._table, [node("distinct", self._code)])[0] > self._aim:
            return None
        return self._band(TRUE)

    @cached_property
    def _code(self) -> Expr:
        return fingerprint(self._values, totals(self._table, [max_of(abs(value)) for value in self._values]))

    @cached_property
    def _first_width(self) -> float:
        regressors, sample = self._regressors, self._regressors.sample
        sigma = math.sqrt(regressors.ols.ssr / sample.sums(sample.weight)[0])
        size = abs(regressors.residual(regressors.start))
        median = quantiles(self._table, size, [0.5], sample.row_count, near=(0.0, sigma))[0]
        return max(float(median) or sigma, 1e3 * rounding(regressors.start))

    def _some_of(self, rows: Expr) -> Expr:
        """As many of these rows as the band has room for, drawn by their values. Rare kinds are favoured."""
        wanted = [node("distinct", self._code), sum_of(self._spread), count()]
        distinct, spread, number = totals(self._table.filter(rows), wanted)
        if distinct <= self._aim / 2:
            return rows
        chance = self._spread * (self._aim / 2 / distinct * number / spread)
        return rows & (as_float(drawn(self._code, _DRAWS)) < chance * float(_DRAWS))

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
        found = frame.to_numpy()
        found = found[np.lexsort(found.T)]
        return Band(found[:, :-2] / regressors.scales, found[:, -2], found[:, -1], np.zeros(len(regressors.scales)))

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

    def _solve_near(self, q: float) -> Vertex | None:
        theta, width, before = self._regressors.start, self._first_width, math.inf
        for _ in range(_STAGES):
            theta = self._approach(q, theta, width, 0.3)
            is_close = abs(self._regressors.residual(theta)) <= (3 * width) * self._spread
            close = totals(self._table, [count_if(is_close)])[0]
            # Rows that stay close however narrow the width gets are tied on the solution.
            is_tied = close > max(self._aim, 0.6 * before)
            if is_tied or close <= 2 * self._aim:
                theta = self._approach(q, theta, width, 0.1 * min(self._aim / max(close, 1), 1))
                centre = self._onto_ties(q, theta, width) if is_tied else theta
                if centre is not None and (found := self._finish(q, centre, theta, width)):
                    return found
            width, before = width / _SHRINK, close
            if width < rounding(theta):
                break
        return None

    def _onto_ties(self, q: float, theta: Array, width: float) -> Array | None:
        """When more rows lie on the solution than the band holds, some of them are enough to find their plane."""
        error = self._regressors.residual(theta)
        rows = self._some_of(abs(error) <= (10 * width) * self._spread)
        band = self._band(rows)
        if band is None or not len(band.y):
            return None
        own = self._regressors.moments(self._smoothed(q, width)(error)[0])
        found = minimise(band._replace(pull=-totals(self._table.filter(rows), own) / self._regressors.scales), q, theta)
        return None if found is None else found.theta

    def _finish(self, q: float, centre: Array, smooth: Array, width: float) -> Vertex | None:
        """Solve on the rows nearest `centre`. Tied rows that find no room keep their slopes from the smoothed fit."""
        regressors = self._regressors
        error = regressors.residual(centre)
        distance, tied = abs(error) / self._spread, FALSE if centre is smooth else abs(error) <= self.slack(centre)
        free = FALSE if tied is FALSE else self._some_of(tied)
        reach = order_statistics(self._table, distance, [self._aim], where(tied, 0.0, 1.0), (0.0, 10 * width))[0]
        free |= ~tied & (distance <= float(reach))
        slope = self._smoothed(q, width)(regressors.residual(smooth))[0]
        for _ in range(_REPAIRS):
            above, below, held = ~free & ~tied & (error > 0.0), ~free & ~tied & (error <= 0.0), ~free & tied
            band = self._band(free)
            if band is None:
                return None
            found = minimise(self._folded(band, above, below, where(held, slope, 0.0)), q, centre)
            if found is None:
                return None
            now, slack = regressors.residual(found.theta), self.slack(found.theta)
            crossed = (~below & (now < -slack) | ~above & (now > slack)) & ~free
            moved = totals(self._table, [count_if(crossed)])[0]
            if not moved:
                return found
            if len(band.y) + moved >= BAND_ROWS:
                return None
            free |= crossed
        return None

    def _folded(self, band: Band, above: Expr, below: Expr, held_slope: Expr) -> Band:
        """The band with a pseudo-row for each side: its rows' mean, with their whole weight."""
        regressors, size = self._regressors, len(self._regressors.columns)
        wanted = regressors.moments(held_slope)
        for side in (above, below):
            weight = where(side, self._weight, 0.0)
            wanted += [*regressors.moments(weight), sum_of(weight * regressors.outcome), sum_of(weight)]
        found = totals(self._table, wanted)
        sides = found[size:].reshape(2, -1)
        sides = sides[sides[:, -1] > 0]
        means = sides[:, :-1] / sides[:, -1:]
        return Band(
            np.vstack([band.x, means[:, :-1] / regressors.scales]),
            np.append(band.y, means[:, -1]),
            np.append(band.weights, sides[:, -1]),
            found[:size] / regressors.scales,
        )


def _is_flag(column: Expr) -> bool:
    return column.op == "dummy" and column.args[0].op == "lit"
