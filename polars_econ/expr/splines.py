"""Splines with given knots, as expressions: a polynomial for each interval, chosen by comparisons."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from polars_econ.expr.tree import ZERO, Array, Expr, is_finite, lit, where

CUBIC = 3


class _Piece(NamedTuple):
    """From `start` to the next piece, each spline is a polynomial in (x − origin) / range."""

    start: float
    origin: float
    #: A row for each power from 0, and a column for each spline.
    coefficients: Array


class _Curves:
    """Combinations of the B-splines less the first, one for each column of `weights`."""

    def __init__(self, knots: Sequence[float], degree: int, weights: Array) -> None:
        from scipy.interpolate import BSpline

        self._low = knots[0]
        self.range = knots[-1] - knots[0]
        unit_knots = (np.asarray(knots) - self._low) / self.range
        without_first = np.pad(weights, ((1, 0), (0, 0)))
        self._splines: Any = BSpline(np.pad(unit_knots, degree, mode="edge"), without_first, degree)

    def taylor(self, at: float, degree: int) -> Array:
        """The coefficients of a `_Piece` with this origin."""
        place = (at - self._low) / self.range
        return np.array([self._splines(place, nu=power) / math.factorial(power) for power in range(degree + 1)])

    def pieces(self, knots: Sequence[float], degree: int) -> list[_Piece]:
        return [_Piece(knot, knot, self.taylor(knot, degree)) for knot in dict.fromkeys(knots[:-1])]


def b_splines(x: Expr, knots: Sequence[float], degree: int) -> list[Expr]:
    """The B-splines less the first. `knots` rise, and include both boundaries, beyond which the end pieces extend."""
    curves = _Curves(knots, degree, np.eye(len(knots) - 2 + degree))
    return _piecewise(x, curves.pieces(knots, degree), curves.range)


def natural_splines(x: Expr, knots: Sequence[float]) -> list[Expr]:
    """The combinations of the cubic `b_splines` that have no curvature at the boundaries, and are linear beyond."""
    low, high = knots[0], knots[-1]
    cubic = _Curves(knots, CUBIC, np.eye(len(knots) - 2 + CUBIC))
    curvatures = np.column_stack([cubic.taylor(boundary, 2)[2] for boundary in (low, high)])
    rotation, _ = np.linalg.qr(curvatures, mode="complete")
    curves = _Curves(knots, CUBIC, rotation[:, 2:])
    below = _Piece(-math.inf, low, curves.taylor(low, 1))
    above = _Piece(high, high, curves.taylor(high, 1))
    return _piecewise(x, [below, *curves.pieces(knots, CUBIC), above], curves.range)


def _piecewise(x: Expr, pieces: Sequence[_Piece], unit: float) -> list[Expr]:
    """Each spline. It is missing where x is, and the first piece has no lower end."""
    splines = []
    for j in range(pieces[0].coefficients.shape[1]):
        polynomials = [_polynomial((x - piece.origin) / unit, piece.coefficients[:, j]) for piece in pieces]
        spline = polynomials[0]
        for piece, earlier, polynomial in zip(pieces[1:], polynomials, polynomials[1:], strict=False):
            if polynomial is not earlier:  # most pieces are zero
                spline = where(x < piece.start, spline, polynomial)
        splines.append(where(is_finite(x), spline))
    return splines


def _polynomial(t: Expr, coefficients: Array) -> Expr:
    value = ZERO
    for coefficient in coefficients[::-1]:
        value = value * t + lit(coefficient)
    return value
