"""A `Space` for each `by=` group, from the same scans."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from polars_econ.absorb.projection import Projection, project
from polars_econ.absorb.space import Space, orthogonalise
from polars_econ.aggregate.products import gram, gram_with
from polars_econ.aggregate.totals import pair_sums, symmetric
from polars_econ.expr.tree import Expr
from polars_econ.formula.coding import Column
from polars_econ.sample.partition import GroupPartition, PerGroup


def build_group_space(partition: GroupPartition, columns: Sequence[Column]) -> Space:
    project_columns = partial(_project, partition)
    first = project_columns([column.expr for column in columns])
    return orthogonalise(partition.sample.table, columns, first, project_columns, partition.groups)


def _project(partition: GroupPartition, columns: Sequence[Expr]) -> Projection:
    """The projection, with Gram matrices and a rank for each group. No level lies in two, so one solve serves all."""
    sample = partition.sample
    if sample.effects is None:
        products = gram(sample.table, columns, sample.weight, partition.groups)
        return Projection(sample.table, tuple(columns), sample.weight, gram=products, raw_gram=products)
    whole = project(sample.table, columns, sample.weight, sample.effects)
    raw_sums = pair_sums(columns, sample.weight)
    products, raw = gram_with(sample.table, whole.demeaned(), raw_sums, sample.weight, partition.groups)
    return replace(whole, gram=products, raw_gram=symmetric(raw, len(columns)), rank=_rank(partition, whole))


def _rank(partition: GroupPartition, projection: Projection) -> PerGroup:
    """The levels, less one for each connected set. That is exact for up to two effects, or one with slopes."""
    groups = partition.groups
    rank = partition.constant_counts.sum(axis=1) + partition.slope_count
    for minor in projection.minors:
        assert minor.effect.levels is not None and minor.labels is not None
        group_of_level = groups.index(minor.effect.levels[:, : len(groups.keys)])
        _, first_of_set = np.unique(minor.labels, return_index=True)
        rank = rank - np.bincount(group_of_level[first_of_set], minlength=len(rank))
    return rank
