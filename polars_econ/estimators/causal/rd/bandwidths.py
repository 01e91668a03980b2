"""The bandwidths that minimise the jump's mean squared error, the same on both sides: rdrobust's `mserd`.

Each of three steps balances a coefficient's variance at a pilot width against its bias, which a polynomial of one
more degree measures at the width from the step before.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.quantiles import order_statistics
from polars_econ.aggregate.totals import totals
from polars_econ.covariance.base import Vcov
from polars_econ.errors import EconError
from polars_econ.estimators.causal.rd.design import Bandwidths, Discontinuity
from polars_econ.estimators.causal.rd.local import (
    Window,
    is_treatment_constant,
    linearised_ratio,
    net_of_covariates,
    sum_window,
)
from polars_econ.estimators.causal.spread import Spread
from polars_econ.expr.tree import Array, count, count_if

_NORMAL_IQR = 1.349
_JUST_PAST = 1 + 2.0**-26  # a width this much beyond a row gives it some weight
_MANY_REPEATS = 0.2  # of a side's observations
_FEWEST_VALUES = 10  # on each side, within a pilot width, if there are many repeats
#: The multiple of the bias's own variance that is added to its square, so that no width is infinite by chance.
_REGULARISATION = 3.0


class Target(NamedTuple):
    """The coefficient on a power of x, in a polynomial of some degree."""

    degree: int
    power: int


class Pilot(NamedTuple):
    """What one side's fit at the pilot width says of a target."""

    window: Window
    mix: Array
    variance: float
    bias_per_unit: float


def choose_bandwidths(design: Discontinuity, kind: Vcov) -> Bandwidths:
    p = design.settings.degree
    targets = [Target(p + 2, p + 2), Target(p + 1, p + 1), Target(p, 0)]
    distinct, least_width = _distinct_values(design)
    pilot_width = max(_rule_of_thumb(design, distinct), least_width)
    windows = [sum_window(design, side, pilot_width, top_power=p + 3) for side in design.sides]
    # Under one-sided compliance the ratio has no variance on that side, and the outcome alone decides.
    is_ratio = design.settings.fuzzy is not None and not any(map(is_treatment_constant, windows))
    by_side = [_pilots(window, targets, kind, is_ratio=is_ratio) for window in windows]
    first, second, third = zip(*by_side, strict=True)

    whole_sides = [side.reach * _JUST_PAST for side in design.sides]
    widest = max(_best_width(targets[0], first, whole_sides, kind, is_regularised=False), least_width)
    bias = _best_width(targets[1], second, [widest, widest], kind)
    main = _best_width(targets[2], third, [bias, bias], kind)
    return Bandwidths(main, bias)


def _reach(design: Discontinuity) -> float:
    return max(side.reach for side in design.sides)


def _distinct_values(design: Discontinuity) -> tuple[int, float]:
    """How many values x has, and the least pilot width that its repeats allow."""
    x = design.running.expr
    left, right = design.sides
    values = design.sample.table.group(x)
    distinct, on_left = map(round, totals(values, [count(), count_if(left.holds)]))
    on_right = distinct - on_left
    if max(1 - on_left / left.nobs, 1 - on_right / right.nobs) < _MANY_REPEATS:
        return distinct, 0.0
    ranks = [on_left + 1 - min(on_left, _FEWEST_VALUES), on_left + min(on_right, _FEWEST_VALUES)]
    return distinct, float(np.abs(order_statistics(values.stage(), x, ranks)).max()) * _JUST_PAST


def _rule_of_thumb(design: Discontinuity, distinct: int) -> float:
    spread = Spread.of(design.sample, design.running.expr)
    # A quartile that falls between two observations is their mean.
    places = [share * design.sample.nobs for share in (0.25, 0.75)]
    ranks = [rank for place in places for rank in (math.ceil(place), math.floor(place) + 1)]
    lower, upper = spread.smallest(ranks).reshape(2, 2).mean(axis=1).tolist()
    scale = min(spread.deviation, (upper - lower) / _NORMAL_IQR)
    return min(design.kernel.pilot_constant * scale * distinct**-0.2, _reach(design))


def _pilots(window: Window, targets: Sequence[Target], kind: Vcov, *, is_ratio: bool) -> list[Pilot]:
    """One side's pilots. Their variances share a scan."""
    mixes = []
    biases = []
    scores = []
    for degree, power in targets:
        fit = window.fit(degree)
        net, _ = net_of_covariates([fit])
        mix = linearised_ratio(net[0], net[1], fit.coefficients(power)) if is_ratio else net[0]
        mixes.append(mix)
        biases.append(fit.bias_per_unit(power))
        scores.append(window.scores([fit.loading(power) * fit.residual(mix)], degree))
    variances = [errors.matrix.item() for errors in kind.covariances(scores)]
    return [Pilot(window, *values) for values in zip(mixes, variances, biases, strict=True)]


def _best_width(
    target: Target, pilots: Sequence[Pilot], widths: Sequence[float], kind: Vcov, *, is_regularised: bool = True
) -> float:
    """`widths` are where each side's bias is measured."""
    design = pilots[0].window.design
    omitted = target.degree + 1
    bias = 0.0
    bias_variance = 0.0
    for pilot, width in zip(pilots, widths, strict=True):
        window = sum_window(design, pilot.window.side, width, top_power=omitted)
        fit = window.fit(omitted)
        bias += window.side.sign * pilot.bias_per_unit * float(fit.coefficients(omitted) @ pilot.mix)
        if is_regularised:
            score = pilot.bias_per_unit * fit.loading(omitted) * fit.residual(pilot.mix)
            bias_variance += kind.covariance(window.scores([score], omitted)).matrix.item()

    variance = (2 * target.power + 1) * sum(pilot.variance for pilot in pilots)
    squared_bias = 2 * (omitted - target.power) * (bias**2 + _REGULARISATION * bias_variance)
    if not variance > 0:
        raise EconError(
            f"No bandwidth can be chosen, since polynomials fit {design.outcome.name!r} exactly near the cutoff. "
            "Pass bandwidth=."
        )
    ratio = variance / squared_bias if squared_bias else math.inf
    return min(pilots[0].window.width * ratio ** (1 / (2 * target.degree + 3)), _reach(design))
