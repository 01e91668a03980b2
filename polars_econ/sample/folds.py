"""Cross-validation folds that depend on a seed and on the data's values alone: not on the engine or the row order."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from polars_econ.aggregate.arrays import tabulated
from polars_econ.aggregate.families import WIDE, find_families
from polars_econ.aggregate.products import gram
from polars_econ.aggregate.totals import Groups, totals
from polars_econ.engines.session import collect
from polars_econ.errors import EconError
from polars_econ.expr.scramble import drawn, fingerprint
from polars_econ.expr.tree import (
    ONE,
    Array,
    Expr,
    coalesce,
    col,
    dummy,
    finite_or_null,
    max_of,
    node,
    sum_of,
    walk,
)
from polars_econ.formula.columns import Key
from polars_econ.plan.tables import Values
from polars_econ.sample.sample import Sample

#: Up to this many distinct rows are dealt into folds of equal size. Past it each row draws its own.
DEALT_ROWS = 20_000
#: A rough count of distinct values is within this factor of the truth, on every engine.
_ROUGH_COUNT_MARGIN = 3
#: With fewer observations than this for each distinct row, the copies of a row may share a fold.
_FEW_REPEATS = 1.1
_FOLD = col("fold number")


class Folds:
    """With a `cluster`, its levels are dealt out. Otherwise rows are, told apart by what `columns` are made from."""

    def __init__(self, sample: Sample, columns: Sequence[Expr], count: int, seed: int, cluster: Key | None) -> None:
        self._sample = sample
        self._count = count
        self._rng = np.random.default_rng(seed)
        #: Each row's fold, or else, where rows repeat, the share of it that each fold has.
        self._fold: Expr | None = None
        self._shares: list[Expr] = []
        if cluster is None:
            self._assign_rows(_ingredients(columns), seed)
        else:
            self._assign_clusters(cluster)

    def _assign_clusters(self, cluster: Key) -> None:
        levels = collect(self._sample.table.group(*cluster.exprs), cluster.exprs)
        dealt = pl.Series("fold", self._dealt(levels.height, f"clusters of {cluster.name!r}"))
        table = Values(levels.sort(levels.columns).hstack([dealt]), (*cluster.exprs, _FOLD), cluster.exprs)
        self._fold = table.lookup(_FOLD)

    def _dealt(self, units: int, name: str) -> Array:
        if units < self._count:
            raise EconError(f"cv={self._count} folds need as many {name}, and there are {units:,}. Lower cv=.")
        return self._rng.permutation(units) % self._count

    def _assign_rows(self, values: Sequence[Expr], seed: int) -> None:
        code, distinct = self._distinct_rows(values)
        if distinct is None:
            self._fold = drawn(code, self._count, seed)
            return
        codes = distinct.to_series(0).to_numpy()
        repeats = distinct.to_series(1).to_numpy().astype(np.int64)
        if repeats.sum() < _FEW_REPEATS * len(codes):
            (self._fold,) = tabulated([code], [codes], [self._dealt(len(codes), "distinct rows")])
            return
        # Were all the copies of a row held out together, the other folds would misjudge how often it occurs.
        counts = self._rng.multinomial(repeats, np.full(self._count, 1 / self._count))
        self._shares = tabulated([code], [codes], list((counts / repeats[:, None]).T))

    def _distinct_rows(self, values: Sequence[Expr]) -> tuple[Expr, pl.DataFrame | None]:
        """A code that tells rows apart and, if they are few enough to deal, each code with its observations."""
        table = self._sample.table
        largest = [max_of(abs(value)) for value in values]
        varieties = [node("distinct", value) for value in dict.fromkeys([values[0], values[-1]])]
        bounds, rough_counts = np.split(totals(table, [*largest, *varieties]), [len(largest)])
        code = fingerprint(values, bounds)
        # Rough counts differ by engine, so they only spare the exact one where its answer is plain.
        plainly_too_many = _ROUGH_COUNT_MARGIN * DEALT_ROWS
        rough_count = rough_counts.max()
        if rough_count < plainly_too_many < self._sample.row_count:
            (rough_count,) = totals(table, [node("distinct", code)])
        if rough_count >= plainly_too_many:
            return code, None
        distinct = collect(table.group(code), [code, sum_of(self._sample.repeats)], DEALT_ROWS + 1)
        return code, distinct.sort(pl.first()) if distinct.height <= DEALT_ROWS else None

    def grams(self, columns: Sequence[Expr]) -> Array:
        """Σ weight · columns · columns′ in each fold."""
        table = self._sample.table
        weight = self._sample.weight
        fold = self._fold
        if fold is None:
            return np.array([gram(table, columns, weight * share) for share in self._shares])
        if find_families(columns, 2 * WIDE)[1]:  # many dummies are far cheaper by level, one fold at a time
            return np.array([gram(table.filter(fold.eq(i)), columns, weight) for i in range(self._count)])
        return gram(table, columns, weight, Groups((fold,), pl.DataFrame({"fold": np.arange(self._count)})))


def _ingredients(columns: Sequence[Expr]) -> list[Expr]:
    """The stored numbers and the dummies behind the columns. A logarithm's last bit may differ between engines."""
    ingredients = []
    for expr in walk(columns):
        if expr.op == "dummy":
            ingredients.append(dummy(expr.args[1:], expr.value))
        elif expr.op == "float":
            ingredients.append(expr if expr in columns else coalesce(finite_or_null(expr), 0.0))
    return list(dict.fromkeys(ingredients)) or [column for column in columns if column is not ONE]
