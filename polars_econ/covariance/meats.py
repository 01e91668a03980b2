"""Σ s s′, for s the scores of one observation or their sum in one cluster."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from polars_econ.aggregate.products import gram_with
from polars_econ.covariance.scores import Scores
from polars_econ.expr.tree import ONE, Array, Expr, count


def meats(models: Sequence[Scores], keys: tuple[Expr, ...] | None) -> tuple[list[Array], Array]:
    """A meat for each model on one sample, and the number of rows, or of clusters on `keys`."""
    sparse = [pair for scores in models if scores.sparse_meat and (pair := scores.sparse_meat(keys))]
    if len(sparse) == len(models):
        return [meat for meat, _ in sparse], np.asarray(sparse[0][1])
    sample, groups = models[0].sample, models[0].groups
    table = sample.table
    if keys is None:
        own, weight = [scores.columns for scores in models], sample.repeats
    else:
        table, own, weight = table.group(*groups.keys, *keys), [scores.summed(keys) for scores in models], ONE
    columns = [column for summed in own for column in summed]
    meat, found = gram_with(table, columns, [count()], weight, groups)
    edges = pairwise([0, *accumulate(map(len, own))])
    return [meat[..., start:end, start:end] for start, end in edges], found[..., 0]
