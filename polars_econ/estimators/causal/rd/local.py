"""Kernel-weighted polynomials on one side of the cutoff. One scan of a window serves every degree and variable."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polars_econ.absorb.projection import ExtraSums, project
from polars_econ.absorb.space import build_space
from polars_econ.aggregate.families import combination
from polars_econ.covariance.scores import Scores
from polars_econ.errors import EconError
from polars_econ.estimators.causal.rd.design import Discontinuity, Side
from polars_econ.expr.tree import ONE, Array, Expr, dot, sum_of, where
from polars_econ.formula.coding import Column
from polars_econ.numerics.matrices import independent_columns, left_inverse
from polars_econ.sample.sample import Sample

_EXPLAINED = 1e-9  # a variable's residual in a window, as a share of its length there: with less, it has none


@dataclass(frozen=True, eq=False)
class Window:
    """The rows of one side that have weight at one bandwidth.

    Polynomials are written in t = 2·|x|/width − 1, whose powers are far less collinear than those of x.
    """

    design: Discontinuity
    side: Side
    width: float
    #: These rows alone.
    sample: Sample
    #: The kernel's weight, on any row: it is zero outside.
    kernel: Expr
    powers: Sequence[Expr]
    #: As coordinates, whose products are the weighted sums over the rows.
    power_coordinates: Array
    variable_coordinates: Array
    #: For each power, whether the lower ones leave it any variation.
    has_power: Array

    def fit(self, degree: int) -> LocalFit:
        if self.sample.nobs <= degree + 1 or not self.has_power[: degree + 1].all():
            raise _too_few(self.design, self.side, self.width, degree, self.sample.nobs)
        return LocalFit(self, degree)

    def scores(self, columns: Sequence[Expr], degree: int) -> Scores:
        """For a covariance whose factor counts these rows, and the terms of a polynomial of this degree."""
        return Scores(self.sample, columns, bread=np.eye(len(columns)), rank=degree + 1)


def sum_window(design: Discontinuity, side: Side, width: float, top_power: int) -> Window:
    sample = design.sample
    distance = side.sign * design.running.expr
    inside = side.holds & (distance <= width if design.kernel.reaches_edge else distance < width)
    kernel = design.kernel.shape(distance / width)
    # Beyond the data, a wider scale would only make the powers collinear.
    t = distance * (2.0 / _span(side, width)) - 1.0
    powers = [ONE]
    for _ in range(top_power):
        powers.append(powers[-1] * t)
    columns = [*(Column(design.running.name, power) for power in powers), *design.variables]

    rows = sample.table.filter(inside)
    weight = sample.weight * kernel
    counts: list[Array] = []
    first = project(
        rows, [expr for _, expr in columns], weight, extra_sums=ExtraSums([sum_of(sample.repeats)], counts.append)
    )
    nobs = round(counts[0].item())
    if not nobs:
        raise _too_few(design, side, width, design.settings.degree, nobs)
    space = build_space(rows, columns, weight, first=first)
    return Window(
        design,
        side,
        width,
        sample=replace(sample, table=rows, nobs=nobs),
        kernel=where(inside, kernel, 0.0),
        powers=powers,
        power_coordinates=space.coordinates[:, : len(powers)],
        variable_coordinates=space.coordinates[:, len(powers) :],
        has_power=space.independent[: len(powers)],
    )


def _span(side: Side, width: float) -> float:
    return min(width, side.reach)


def _too_few(design: Discontinuity, side: Side, width: float, degree: int, nobs: int) -> EconError:
    remedy = "Pass a wider bandwidth= or bias_bandwidth=" if design.settings.bandwidths else "Pass bandwidth= yourself"
    purpose = "this design" if design.settings.bandwidths else "choosing a bandwidth"
    return EconError(
        f"Too few distinct values of {design.running.name!r} on the {side.name} of the cutoff: {purpose} needs a "
        f"polynomial of degree {degree} within {width:.4g} of it, and so {degree + 1} values and {degree + 2} "
        f"observations. There are {nobs:,} observations. {remedy}, or lower degree=."
    )


@dataclass(frozen=True, eq=False)
class LocalFit:
    """A polynomial in x, fitted to each of the design's variables, and so to any mix of them."""

    window: Window
    degree: int

    @cached_property
    def _influence(self) -> Array:
        """From a variable's coordinates to its coefficients on the powers of t."""
        return left_inverse(self.window.power_coordinates[:, : self.degree + 1])

    @property
    def _slope(self) -> float:
        """Of t in x."""
        return 2.0 * self.window.side.sign / _span(self.window.side, self.window.width)

    def _picking(self, power: int) -> Array:
        """From a variable's coordinates to its coefficient on this power of x."""
        binomials = [math.comb(k, power) * (-1.0) ** (k - power) for k in range(self.degree + 1)]
        return self._slope**power * np.array(binomials) @ self._influence

    def coefficients(self, power: int) -> Array:
        """Each variable's coefficient on this power of x."""
        return self._picking(power) @ self.window.variable_coordinates

    def bias_per_unit(self, power: int) -> float:
        """A: the coefficient on this power of x, if the outcome were the first power that the polynomial omits."""
        omitted = self.degree + 1
        binomials = [math.comb(omitted, k) for k in range(omitted + 1)]
        coordinates = self.window.power_coordinates[:, : omitted + 1] @ binomials / self._slope**omitted
        return float(self._picking(power) @ coordinates)

    @property
    def residual_coordinates(self) -> Array:
        variables = self.window.variable_coordinates
        return variables - self.window.power_coordinates[:, : self.degree + 1] @ (self._influence @ variables)

    def loading(self, power: int) -> Expr:
        """The weight of one observation's outcome in the coefficient on this power of x."""
        window = self.window
        return window.sample.precision * window.kernel * self._polynomial(self._picking(power))

    def residual(self, mix: Array) -> Expr:
        variables = [column.expr for column in self.window.design.variables]
        return combination(variables, mix) - self._polynomial(self.window.variable_coordinates @ mix)

    def values(self, mix: Array, x: Array) -> Array:
        coefficients = self._influence @ self.window.variable_coordinates @ mix
        return np.polyval(coefficients[::-1], self._slope * x - 1.0)

    def _polynomial(self, coordinates: Array) -> Expr:
        return dot(self.window.powers[: self.degree + 1], self._influence @ coordinates)


def net_of_covariates(fits: Sequence[LocalFit]) -> tuple[Array, list[int]]:
    """The outcome and any treatment less their slopes on the covariates, which these fits share: a mix for each.

    Also gives the places of the covariates that vary around the polynomials and each other. The rest get no slope.
    """
    count = len(fits[0].window.design.covariates)
    residuals = np.vstack([fit.residual_coordinates for fit in fits])
    lengths = np.linalg.norm(np.vstack([fit.window.variable_coordinates for fit in fits]), axis=0)
    kept = independent_columns(residuals[:, :count], _EXPLAINED, scales=lengths[:count])
    mixes = np.eye(len(lengths))[count:]
    if kept:
        mixes[:, kept] = -(left_inverse(residuals[:, kept]) @ residuals[:, count:]).T
    return mixes, kept


def is_treatment_constant(window: Window) -> bool:
    treatment = window.variable_coordinates[:, -1]
    return bool(np.linalg.norm(treatment[1:]) <= _EXPLAINED * np.linalg.norm(treatment))


def linearised_ratio(outcome: Array, treatment: Array, coefficients: Array) -> Array:
    """The mix (y − τ·d)/(d's coefficient), which carries the error of τ, the ratio of their `coefficients`."""
    denominator = coefficients @ treatment
    return (outcome - (coefficients @ outcome) / denominator * treatment) / denominator
