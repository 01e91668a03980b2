"""The wild bootstrap's weights: one row a draw, and one column a cluster."""

from __future__ import annotations

import numpy as np

from polars_econ.expr.tree import Array

#: The values that a weight takes, each as likely as the others.
SUPPORTS = {
    "rademacher": np.array([-1.0, 1.0]),
    "webb": np.outer([-1, 1], np.sqrt([0.5, 1, 1.5])).ravel(),
}
_SPLITMIX_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_DRAWS_A_WORD = 4  # a draw takes 16 of its 64 bits


def enumerated(support: Array, draws: range, clusters: int) -> Array:
    """Each draw's number, written in the digits of the support."""
    base = len(support)
    digits = np.array(draws)[:, None] // base ** np.arange(clusters) % base
    return support[digits]


def keyed(support: Array, draws: range, seeds: Array) -> Array:
    """Each cluster has its own stream, so its weights are the same in any batch and any order."""
    first_word, skipped = divmod(draws.start, _DRAWS_A_WORD)
    last_word = (draws.stop - 1) // _DRAWS_A_WORD
    words = _splitmix(seeds, np.arange(first_word, last_word + 1, dtype=np.uint64))
    quarters = words.view(np.uint16)[:, skipped : skipped + len(draws)]
    return np.resize(support, 2**16)[quarters].T


def _splitmix(seeds: Array, places: Array) -> Array:
    """The words at these places in each seed's SplitMix64 stream."""
    words = seeds[:, None] + places * _SPLITMIX_INCREMENT
    words = (words ^ (words >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> 27)) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> 31)
