"""The wild bootstrap's weights: one row a draw, and one column a cluster."""

from __future__ import annotations

import numpy as np

from polars_econ.expr.tree import Array

SUPPORTS = {"rademacher": np.array([-1.0, 1.0]), "webb": np.outer([-1, 1], np.sqrt([0.5, 1, 1.5])).ravel()}
# SplitMix64's increment, and the shifts and multipliers of its output function.
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = ((30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB)))
_DRAWS_A_WORD = 4


def enumerated(support: Array, draws: range, clusters: int) -> Array:
    """Each draw's number, written in the digits of the support."""
    return support[np.array(draws)[:, None] // len(support) ** np.arange(clusters) % len(support)]


def keyed(support: Array, draws: range, seeds: Array) -> Array:
    """Each cluster has its own stream, so its weights are the same in any batch and any order."""
    first, skipped = divmod(draws.start, _DRAWS_A_WORD)
    places = np.arange(first, (draws.stop - 1) // _DRAWS_A_WORD + 1, dtype=np.uint64)
    words = seeds[:, None] + places * _INCREMENT
    for shift, multiplier in _ROUNDS:
        words = (words ^ (words >> shift)) * multiplier
    quarters = (words ^ (words >> 31)).view(np.uint16)[:, skipped : skipped + len(draws)]
    return np.resize(support, 2**16)[quarters].T
