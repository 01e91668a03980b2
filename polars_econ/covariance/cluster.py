"""One-way and multi-way cluster-robust covariance (CR1)."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from polars_econ.algebra.expr import Array, Expr, count
from polars_econ.algebra.matrices import transpose
from polars_econ.covariance.kinds import Cluster
from polars_econ.covariance.scores import Covariance, Scores, diagonal_blocks, ratio, sandwich, scaled, shown
from polars_econ.design.columns import Key
from polars_econ.engines.products import gram_with
from polars_econ.errors import EconError

Meat = tuple[Array, Array, Array]


def cluster_meat(scores: Scores, keys: tuple[Expr, ...]) -> Meat:
    """Σ_g s_g s_g′, the bread that goes with it, and the number of clusters."""
    return _cluster_meats([scores], keys)[0]


def _cluster_meats(models: Sequence[Scores], keys: tuple[Expr, ...]) -> list[Meat]:
    summed, groups = [scores.summed(keys) for scores in models], models[0].groups
    clusters = models[0].sample.table.group(*groups.keys, *keys)
    meat, counted = gram_with(clusters, [c for own in summed for c in own.columns], [count()], groups=groups)
    blocks = diagonal_blocks(meat, [len(own.columns) for own in summed])
    return [(block, own.bread, counted[..., 0]) for block, own in zip(blocks, summed, strict=True)]


def require_clusters(name: str, clusters: Array) -> None:
    if not np.ndim(clusters) and clusters < 2:
        raise EconError(
            f"{name!r} has only one cluster in the sample, and clustered errors need at least two. "
            "Cluster on a finer column, or use vcov='HC1'."
        )


def clustered(kind: Cluster, models: Sequence[Scores]) -> list[Covariance]:
    """The covariances of several models on one sample, which share each grouping."""
    ways = [models[0].sample.columns.key(text) for text in kind.columns]
    found: dict[frozenset[Expr], list[Meat]] = {}
    signed = []
    for size in range(1, len(ways) + 1):
        for subset in combinations(ways, size):
            keys = tuple(dict.fromkeys(key for way in subset for key in way.exprs))
            if frozenset(keys) not in found:
                found[frozenset(keys)] = _cluster_meats(models, keys)
            signed.append((1 if size % 2 else -1, found[frozenset(keys)]))
            require_clusters(subset[0].name, found[frozenset(keys)][0][2])
    return [
        _combine(kind, scores, ways, [(sign, *meats[i]) for sign, meats in signed]) for i, scores in enumerate(models)
    ]


def _combine(
    kind: Cluster, scores: Scores, ways: list[Key], terms: list[tuple[int, Array, Array, Array]]
) -> Covariance:
    """Inclusion–exclusion over the groupings' signs, meats, breads and counts, and the factor."""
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
