"""How many unknowns of a large singular system are redundant, where no graph can tell.

Solving S·x = 0 from a random start leaves a random vector of the null space. Several of those span it.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from polars_econ.expr.tree import Array

_FIRST_PROBES = 4
_SPARE_PROBES = 2  # beyond the null space's dimension, so that none of its directions is faint by chance
_FEWEST_PROBES = 8
_MOST_PROBES = 512
_MOST_VALUES = 500_000  # in all the probes together, each of which costs a solve
_FAINT = 1e-2  # against starts of unit variance: less is what the solver left unfinished


def count_redundant(settle: Callable[[Array], Array], blocks: Array) -> int:
    """The dimensions of the null space within each block of the unknowns, added up. Block −1 is left out.

    `settle` takes starts, one a column, to their parts in the null space, on a scale where S has a diagonal of at most
    one. The count is exact unless a block has more redundant unknowns than there can be probes; it is then too low.
    """
    generator = np.random.default_rng(0)
    most = int(np.clip(_MOST_VALUES // len(blocks), _FEWEST_PROBES, _MOST_PROBES))
    order = np.flatnonzero(blocks >= 0)
    order = order[np.argsort(blocks[order], kind="stable")]
    members = np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1) if len(order) else []
    probes = np.zeros((len(blocks), 0))
    wanted = _FIRST_PROBES
    while True:
        starts = generator.standard_normal((len(blocks), wanted - probes.shape[1]))
        probes = np.hstack([probes, settle(starts)])
        ranks = [int(np.linalg.matrix_rank(probes[rows], tol=_FAINT)) for rows in members]
        if max(ranks, default=0) + _SPARE_PROBES <= wanted or wanted == most:
            return sum(ranks)
        wanted = min(2 * wanted, most)
