"""One-way and multi-way cluster-robust covariance (CR1)."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import combinations

import numpy as np

from polars_econ.covariance.cancellation import described
from polars_econ.covariance.kinds import Cluster
from polars_econ.covariance.meats import meats
from polars_econ.covariance.scores import Covariance, Scores, ratio, sandwich, scaled, shown
from polars_econ.errors import EconError
from polars_econ.expr.tree import Array, Expr
from polars_econ.formula.columns import Key


def cluster_meat(scores: Scores, keys: tuple[Expr, ...]) -> tuple[Array, Array, Array]:
    """Σ_g s_g s_g′, the bread that goes with it, and the number of clusters."""
    (meat,), clusters = meats([scores], keys)
    return meat, scores.bread, clusters


def require_clusters(name: str, clusters: Array) -> None:
    if not np.ndim(clusters) and clusters < 2:
        raise EconError(
            f"{name!r} has only one cluster in the sample, and clustered errors need at least two. "
            "Cluster on a finer column, or use vcov='HC1'."
        )


def clustered(kind: Cluster, models: Sequence[Scores]) -> list[Covariance]:
    """The covariances of several models on one sample, which share each grouping."""
    ways = [models[0].sample.columns.key(text) for text in kind.columns]
    found: dict[frozenset[Expr], tuple[list[Array], Array]] = {}
    signed = []
    for size in range(1, len(ways) + 1):
        for subset in combinations(ways, size):
            keys = tuple(dict.fromkeys(key for way in subset for key in way.exprs))
            if frozenset(keys) not in found:
                found[frozenset(keys)] = meats(models, keys)
            signed.append((1 if size % 2 else -1, *found[frozenset(keys)]))
            require_clusters(subset[0].name, found[frozenset(keys)][1])
    return [
        _combine(kind, scores, ways, [(sign, parts[i], n) for sign, parts, n in signed])
        for i, scores in enumerate(models)
    ]


def _combine(kind: Cluster, scores: Scores, ways: list[Key], terms: list[tuple[int, Array, Array]]) -> Covariance:
    """Inclusion–exclusion over the groupings' signs, meats and counts, and the factor."""
    counts = [term[2] for term in terms[: len(ways)]]
    fewest, rank, sample_factor = np.min(counts, axis=0), scores.rank, np.ones(())
    if kind.adjust in ("stata", "each"):
        if scores.cluster_rank:
            rank = scores.cluster_rank([(way.exprs, n) for way, n in zip(ways, counts, strict=True)])
        sample_factor = ratio(scores.nobs - 1, scores.nobs - rank)
    factor = sample_factor * (ratio(fewest, fewest - 1) if kind.adjust in ("stata", "groups") else 1.0)
    meat = np.zeros(terms[0][1].shape)
    for sign, part, n in terms:
        meat += part * np.asarray(sign * (n / np.maximum(n - 1, 1) if kind.adjust == "each" else 1.0))[..., None, None]
    root = scaled(sandwich(scores.bread, meat, "multi-way clustering" if len(ways) > 1 else ""), factor)
    errors = Covariance(kind, root, scores.degrees(fewest - 1), "", fewest - 1)
    return described(errors, partial(_description, kind, ways), factor, rank, *counts)


def _description(kind: Cluster, ways: list[Key], factor: float, rank: int, *counts: int) -> str:
    names = " and ".join(f"{way.name} ({shown(n)})" for way, n in zip(ways, counts, strict=True))
    detail = {
        "stata": f"G/(G−1)·(N−1)/(N−K) = {shown(factor)} with K = {shown(rank)}",
        "each": f"each term's G/(G−1), times (N−1)/(N−K) = {shown(factor)} with K = {shown(rank)}",
        "groups": f"G/(G−1) = {shown(factor)}",
        "none": "no factor",
    }[kind.adjust]
    return f"clustered (CR1) by {names}, {detail}"
