"""Σ s s′, for s the scores of one observation or their sum in one cluster."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from polars_econ.aggregate.families import GROUPED_FROM, find_families, summed_families
from polars_econ.aggregate.products import gram_with
from polars_econ.aggregate.totals import pair_sums, symmetric, totals
from polars_econ.covariance.scores import Scores
from polars_econ.covariance.sparse_meat import CountedMeat
from polars_econ.errors import EconError
from polars_econ.expr.tree import ONE, Array, Expr, count
from polars_econ.plan.tables import Table


class Meats(NamedTuple):
    """The meats of several models on one sample."""

    by_model: list[Array]
    #: How many rows or clusters were summed.
    units: Array


def row_meats(models: Sequence[Scores]) -> Meats:
    sample = models[0].sample
    if sparse := _gathered(scores.wide_meat.of_rows() if scores.wide_meat else None for scores in models):
        return sparse
    return _in_one_scan(models, sample.table, [scores.columns for scores in models], weight=sample.repeats)


def cluster_meats(models: Sequence[Scores], keys: tuple[Expr, ...]) -> Meats:
    if sparse := _gathered(scores.sparse_meat.of_clusters(keys) if scores.sparse_meat else None for scores in models):
        return sparse
    clusters = models[0].sample.table.group(*models[0].groups.keys, *keys)
    return _in_one_scan(models, clusters, [scores.summed(keys) for scores in models], weight=ONE)


def require_clusters(name: str, clusters: Array) -> None:
    """One of several `by=` groups may have a single cluster: its factor is then NaN."""
    if not np.ndim(clusters) and clusters < 2:
        raise EconError(
            f"{name!r} has only one cluster in the sample, and clustered errors need at least two. "
            "Cluster on a finer column, or use vcov='HC1'."
        )


def _gathered(sparse_meats: Iterable[CountedMeat | None]) -> Meats | None:
    """None as soon as one model has no sparse meat."""
    by_model = []
    for sparse in sparse_meats:
        if sparse is None:
            return None
        by_model.append(sparse.meat)
        units = np.asarray(sparse.units)
    return Meats(by_model, units)


def _in_one_scan(models: Sequence[Scores], table: Table, blocks: Sequence[Sequence[Expr]], weight: Expr) -> Meats:
    """Each model's meat is the Gram matrix of its block of columns. Those with many dummies take a scan each."""
    groups = models[0].groups
    if len(blocks) == 1 or (not groups.keys and any(map(_has_family, blocks))):
        scans = [gram_with(table, block, [count()], weight, groups) for block in blocks]
        return Meats([meat for meat, _ in scans], units=scans[0][1][..., 0])
    triangles = [pair_sums(block, weight) for block in blocks]
    values = totals(table, [count(), *chain.from_iterable(triangles)], groups)
    counts, *summed = np.split(values, np.cumsum([1, *map(len, triangles[:-1])]), axis=-1)
    meats = [symmetric(triangle, len(block)) for triangle, block in zip(summed, blocks, strict=True)]
    return Meats(meats, units=counts[..., 0])


def _has_family(columns: Sequence[Expr]) -> bool:
    """Whether they have enough dummies of one category, or sums of those, to be summed by level."""
    return bool(find_families(columns, GROUPED_FROM)[1] or summed_families(columns, GROUPED_FROM)[1])
