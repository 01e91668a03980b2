"""Connected components of the graphs that link levels of absorbed effects."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from polars_econ.expr.tree import Array

_SAMPLED_LINKS = 8  # this many links a level nearly always connect what is connected, and the rest are only checked


def labels_of(links: Any) -> Array:
    """A component number for each node of a symmetric dense or sparse matrix."""
    if isinstance(links, np.ndarray) and (links != 0).all(axis=1).any():
        return np.zeros(len(links), dtype=np.int32)
    from scipy.sparse.csgraph import connected_components

    return connected_components(links != 0, directed=False)[1]


def merge_rows(labels: Array, blocks: Iterable[Any]) -> Array:
    """Join the components of all the columns that share a row, in any of these CSR matrices."""
    from scipy.sparse import coo_array

    for whole in blocks:
        sampled = int(np.searchsorted(whole.indptr, _SAMPLED_LINKS * len(labels)))
        for rows in (min(sampled, whole.shape[0]), whole.shape[0]):
            if not labels.any():
                return labels
            starts = whole.indptr[: rows + 1]
            found = labels[whole.indices[: starts[-1]]]
            differs = found[1:] != found[:-1]
            differs[starts[(starts > 0) & (starts < len(found))] - 1] = False
            pairs = (found[1:][differs], found[:-1][differs])
            size = int(labels.max()) + 1
            labels = labels_of(coo_array((np.ones(len(pairs[0])), pairs), (size, size)).tocsr())[labels]
    return labels


def bipartite_count(block: Any) -> int:
    """Components of the graph whose two sides are a matrix's rows and columns. Every row has an entry."""
    from scipy.sparse import csr_array

    return int(merge_rows(np.arange(block.shape[1], dtype=np.int32), [csr_array(block)]).max()) + 1
