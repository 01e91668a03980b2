"""What a discontinuity's chart draws: means in evenly spaced bins, and the two local fits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.arrays import DataFrame, frame_of
from polars_econ.aggregate.families import combination
from polars_econ.engines.session import collect
from polars_econ.estimators.causal.rd.local import LocalFit
from polars_econ.expr.tree import Array, bin_of, sum_of, where

_BINS = 20  # on each side
_BANDWIDTHS_SHOWN = 3.0
_CURVE_POINTS = 50


class JumpPicture(NamedTuple):
    running: str
    variable: str
    cutoff: float
    #: `x`, `y` and `n` for each bin.
    means: DataFrame
    #: `x` and `y` along each side's fit.
    curves: list[DataFrame]


def picture(fits: Sequence[LocalFit], name: str, mix: Array) -> JumpPicture:
    """Of a variable net of the covariates, which are held at their means within the bandwidth."""
    design = fits[0].window.design
    sample = design.sample
    x = design.running.expr
    cutoff = design.settings.cutoff
    covariates = len(design.covariates)
    held = float(-_means(fits)[:covariates] @ mix[:covariates])
    value = combination([column.expr for column in design.variables], mix) + held

    left, right = (min(_BANDWIDTHS_SHOWN * fit.window.width, fit.window.side.reach) for fit in fits)
    share_of_side = where(x < 0.0, -x / left, x / right)
    place = bin_of(share_of_side, np.linspace(0, 1, _BINS + 1)[1:-1])
    bins = sample.table.filter((x >= -left) & (x <= right)).group(x < 0.0, place)
    wanted = [sum_of(sample.weight * x), sum_of(sample.weight * value), sum_of(sample.weight), sum_of(sample.repeats)]
    x_sums, value_sums, weights, counts = collect(bins, wanted).to_numpy().T
    means = frame_of({"x": x_sums / weights + cutoff, "y": value_sums / weights, "n": counts}).sort("x")

    curves = []
    for fit in fits:
        side = fit.window.side
        points = side.sign * np.linspace(0, min(fit.window.width, side.reach), _CURVE_POINTS)
        curves.append(frame_of({"x": points + cutoff, "y": fit.values(mix, points) + held}))
    label = f"{name}, at the covariates' means" if covariates else name
    return JumpPicture(design.running.name, label, cutoff, means, curves)


def _means(fits: Sequence[LocalFit]) -> Array:
    """Each variable's kernel-weighted mean over both windows."""
    constant = np.concatenate([fit.window.power_coordinates[:, 0] for fit in fits])
    variables = np.vstack([fit.window.variable_coordinates for fit in fits])
    return constant @ variables / (constant @ constant)
