"""Pseudo-random numbers from a row's values, in arithmetic that every engine does to the same bit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polars_econ.expr.tree import Array, Expr, call, dot

_PRIME = 2**31 - 1


def fingerprint(values: Sequence[Expr], bounds: Array) -> Expr:
    """A whole number that seldom is the same for rows with different values. No value may exceed its bound in size."""
    mixture = np.random.default_rng(0).uniform(0.5, 1.0, len(values)) * (2.0**61 / len(values))
    return call("int", call("floor", abs(dot(values, mixture / np.where(bounds > 0, bounds, 1.0)))))


def drawn(code: Expr, choices: int, seed: int = 0) -> Expr:
    """A whole number below `choices`, as if drawn at random for each value of a `fingerprint`."""
    state = call("mod", code, _PRIME)
    for factor, shift in np.random.default_rng(seed).integers(2**20, _PRIME, (2, 2)).tolist():
        state = call("mod", state * factor + shift, _PRIME)
        state = call("mod", state * state + shift, _PRIME)
    return call("mod", state, choices)
