"""One-way and multi-way cluster-robust covariance (CR1)."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from polars_econ.algebra.expr import Array, Expr, count
from polars_econ.algebra.matrices import transpose
from polars_econ.covariance.kinds import Cluster
from polars_econ.covariance.scores import Covariance, Scores, ratio, sandwich, scaled, shown
from polars_econ.engines.products import gram_with
from polars_econ.errors import EconError


def cluster_meat(scores: Scores, keys: tuple[Expr, ...]) -> tuple[Array, Array, Array]:
    """Σ_g s_g s_g′, the bread that goes with it, and the number of clusters."""
    summed = scores.summed(keys)
    clusters = scores.sample.table.group(*scores.groups.keys, *keys)
    meat, counted = gram_with(clusters, summed.columns, [count()], groups=scores.groups)
    return meat, summed.bread, counted[..., 0]


def require_clusters(name: str, clusters: Array) -> None:
    if not np.ndim(clusters) and clusters < 2:
        raise EconError(
            f"{name!r} has only one cluster in the sample, and clustered errors need at least two. "
            "Cluster on a finer column, or use vcov='HC1'."
        )


def clustered(kind: Cluster, scores: Scores) -> Covariance:
    ways = [scores.sample.columns.key(text) for text in kind.columns]
    found: dict[frozenset[Expr], tuple[Array, Array, Array]] = {}
    terms = []
    for size in range(1, len(ways) + 1):
        for subset in combinations(ways, size):
            keys = tuple(dict.fromkeys(key for way in subset for key in way.exprs))
            if frozenset(keys) not in found:
                found[frozenset(keys)] = cluster_meat(scores, keys)
            terms.append((1 if size % 2 else -1, *found[frozenset(keys)]))
            require_clusters(subset[0].name, terms[-1][3])
    counts = [term[3] for term in terms[: len(ways)]]
    fewest, rank, sample_factor = np.min(counts, axis=0), scores.rank, np.ones(())
    if kind.adjust in ("stata", "each"):
        if scores.cluster_rank:
            rank = scores.cluster_rank([(way.exprs, n) for way, n in zip(ways, counts, strict=True)])
        sample_factor = ratio(scores.nobs - 1, scores.nobs - rank)
    factor = sample_factor * (ratio(fewest, fewest - 1) if kind.adjust in ("stata", "groups") else 1.0)
    weighted = [
        (meat * np.asarray(sign * (n / np.maximum(n - 1, 1) if kind.adjust == "each" else 1.0))[..., None, None], bread)
        for sign, meat, bread, n in terms
    ]
    bread = terms[0][2]
    if all(own is bread for _, own in weighted):
        meat = np.sum([part for part, _ in weighted], axis=0)
    else:
        meat = np.sum([own @ part @ transpose(own) for part, own in weighted], axis=0)
        bread = np.eye(len(meat))
    root = scaled(sandwich(bread, meat, "multi-way clustering" if len(ways) > 1 else ""), factor)
    names = " and ".join(f"{way.name} ({shown(n)})" for way, n in zip(ways, counts, strict=True))
    detail = {
        "stata": f"G/(G−1)·(N−1)/(N−K) = {shown(factor)} with K = {shown(rank)}",
        "each": f"each term's G/(G−1), times (N−1)/(N−K) = {shown(factor)} with K = {shown(rank)}",
        "groups": f"G/(G−1) = {shown(factor)}",
        "none": "no factor",
    }[kind.adjust]
    return Covariance(kind, root, scores.degrees(fewest - 1), f"clustered (CR1) by {names}, {detail}", fewest - 1)
