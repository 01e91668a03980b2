"""Absorbing effects: what is left of columns after weighted least squares on the effects' dummies.

The largest effect is eliminated exactly, through its group sums. That leaves a system in the smaller effects,
which is solved directly while it is small and by conjugate gradients after that.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_econ.aggregate.families import WIDE, Family, combination, dummies, dummy_sums
from polars_econ.aggregate.products import Products, RowProducts, gram, group_products, wide_sums
from polars_econ.engines.base import Request
from polars_econ.engines.session import collect, session
from polars_econ.errors import EconError
from polars_econ.expr.tree import ONE, ZERO, Array, Expr, col, dot, sum_of, total
from polars_econ.numerics import components
from polars_econ.numerics.reduced_system import SparseSystem, pseudo_inverse
from polars_econ.plan.tables import Table, Values
from polars_econ.sample.effects import Effect, Effects

#: The smaller effects are solved for directly, with their exact rank, up to this many levels in all.
DIRECT_LEVELS = 1500
_DIRECT_BESIDE_SPARSE = 64
_FETCHED_BYTES = 1_000_000  # a block of two effects this small is fetched sooner than its products can be planned


class Rider(NamedTuple):
    """Aggregates to take from the first scan, and what to do with them before anything else is."""

    aggregates: Sequence[Expr]
    accept: Callable[[Array], None]


class Minor(NamedTuple):
    """A smaller effect's coefficients, one row a level and one column for each projected column."""

    effect: Effect
    coefficients: Array
    #: Which levels are linked through the largest effect.
    labels: Array
    table: Values

    def value(self, vector: Array) -> Expr:
        """The coefficient for a combination of the projected columns, as a column of `table`."""
        return dot(self.table.exprs[len(self.table.keys) :], vector)


@dataclass(frozen=True, eq=False)
class Projection:
    """`gram` is the weighted Gram matrix of the demeaned columns, and `raw_gram` that of the columns as given."""

    table: Table
    columns: tuple[Expr, ...]
    weight: Expr
    gram: Array
    raw_gram: Array
    effects: Effects | None = None
    #: The rank of the effects' dummies, and the part of it that the smaller effects lose to each other.
    rank: int = 0
    minors: tuple[Minor, ...] = ()
    #: The smaller effects' dummies and the generalised inverse of their system, if it was solved directly.
    dummies: tuple[Expr, ...] = ()
    inverse: Array | None = None
    #: The smaller effects that are too large for dummies.
    tail: tuple[Family, ...] = ()
    #: The largest effect's levels, and the sum of every column and dummy if they are kept there.
    levels: Table | None = None
    sums: tuple[Expr, ...] = ()

    def partial(self, vector: Array) -> Expr:
        """columns · vector, less the smaller effects."""
        effects = (minor.table.lookup(minor.value(vector)) for minor in self.minors if np.any(vector))
        return combination(self.columns, vector) - total(effects)

    def major_effect(self, vector: Array) -> Expr:
        """The largest effect's coefficient for columns · vector, as a column of `levels`."""
        if not self.sums:
            return sum_of(self.weight * self.partial(vector)) / sum_of(self.weight)
        loadings = np.concatenate([vector, *(-minor.coefficients @ vector for minor in self.minors)])
        return dot(self.sums, loadings) / sum_of(self.weight)

    def combine(self, vector: Array) -> Expr:
        """columns · vector, demeaned."""
        if self.levels is None or not np.any(vector):
            return combination(self.columns, vector)
        return self.partial(vector) - self.levels.lookup(self.major_effect(vector))

    def demeaned(self) -> list[Expr]:
        return [self.combine(unit) for unit in np.eye(len(self.columns))]


def project(
    table: Table,
    columns: Sequence[Expr],
    weight: Expr = ONE,
    effects: Effects | None = None,
    rider: Rider | None = None,
) -> Projection:
    """Demean columns by the effects. The result is as accurate as subtracting sums allows; see `build_space`."""
    direct, sparse = _divide(effects.minors if effects else [])
    by_effect = [dummies(effect.exprs, _levels(effect)) for effect in direct]
    flags = [flag for own in by_effect for flag in own]
    head, size = [*columns, *flags], len(columns)
    starts = np.cumsum([0, *(_levels(effect).height for effect in (*direct, *sparse))])
    spans = [slice(start, end) for start, end in pairwise(starts)]
    tail = [
        Family(
            effect.exprs,
            _levels(effect),
            ONE,
            size + np.arange(span.start, span.stop, dtype=np.int32),
            effect.most_rows,
        )
        for effect, span in zip(sparse, spans[len(direct) :], strict=True)
    ]
    with session(table.source) as engine:
        rows = RowProducts(table, head, weight, tail)
        levels = table.group(*effects.major.exprs).stage() if effects else None
        sums, share = [sum_of(weight * column) for column in columns], 1.0 / sum_of(weight)
        room = min(_FETCHED_BYTES, engine.workspace.working_bytes / 20) if effects and flags else 0
        is_small = engine.is_local and effects and 8 * effects.major.count * len(head) < room
        for own in by_effect:
            packs = not is_small and len(own) <= WIDE
            sums += dummy_sums(own, weight, effects.major.most_rows if effects and packs else None)
        plain, wide = wide_sums(sums)
        shared = [] if levels is None else [Request(levels, [share, *(sums[j] for j in plain)])]
        found = rows.scan(rider.aggregates if rider else (), shared)
        if rider:
            rider.accept(found)
        raw = rows.assemble()
        result = Projection(table, tuple(columns), weight, raw.head[:size, :size], raw.head[:size, :size])
        if effects is None or levels is None or not np.isfinite(raw.head).all():
            return result
        if wide or tail:
            between = group_products(levels, sums, share, [replace(family, value=weight) for family in tail])
            levels = table.group(*effects.major.exprs).stage()
        elif is_small:
            block = collect(levels, [share, *sums]).to_numpy()
            between = Products(block[:, 1:].T @ (block[:, :1] * block[:, 1:]), raw.side)
        else:
            between = Products(gram(levels, sums, share), raw.side)
        kept = () if wide or tail else tuple(sums)
        result = replace(result, effects=effects, levels=levels, sums=kept, dummies=tuple(flags), tail=tuple(tail))
        return _solve(
            result, raw, between, dict(zip((*direct, *sparse), spans, strict=True)), engine.workspace.working_bytes
        )


def _levels(effect: Effect) -> pl.DataFrame:
    assert effect.levels is not None
    return effect.levels


def _divide(minors: list[Effect]) -> tuple[list[Effect], list[Effect]]:
    """The effects whose block of the system is dense, and those whose block is sparse."""
    counts = np.cumsum([effect.count for effect in minors])
    direct = len(minors) if not minors or counts[-1] <= DIRECT_LEVELS else int(np.sum(counts <= _DIRECT_BESIDE_SPARSE))
    return minors[:direct], minors[direct:]


def _solve(
    result: Projection, raw: Products, between: Products, spans: dict[Effect, slice], memory: float
) -> Projection:
    assert result.effects
    size, dense = len(result.columns), len(result.dummies)
    within = raw.head - between.head
    labels = {effect: _linked_levels(between, size, span) for effect, span in spans.items()}
    weights = np.concatenate([np.diag(raw.head)[size:], raw.tail.diagonal() if len(raw.side) else []])
    if not (weights > 0).all():
        raise EconError("A level of an absorbed effect has no weight left. Drop its rows.")
    pinned = np.zeros(len(weights), dtype=bool)
    for effect, span in spans.items():
        pinned[span.start + np.unique(labels[effect], return_index=True)[1]] = True
    inverse, rank = pseudo_inverse(within[size:, size:], weights[:dense], pinned[:dense], full_rank=len(spans) == 1)
    right = within[size:, :size]
    if len(raw.side):
        side = raw.side - between.side
        system = SparseSystem(
            head=within[size:, size:],
            head_inverse=inverse,
            side=side[:, size:],
            tail=raw.tail - between.tail,
            strips=between.strips,
            weights=weights[dense:],
            memory=memory,
            threads=pl.thread_pool_size(),
        )
        right = np.vstack([right, side[:, :size]])
        sets = np.concatenate([span.start + labels[effect] for effect, span in spans.items() if span.start >= dense])
        solution, residual = system.solve(right, np.diag(within)[:size], np.diag(raw.head)[:size], sets)
        rank += sum(
            _sparse_rank(effect, labels[effect], raw, size, spans) for effect in spans if spans[effect].start >= dense
        )
    else:
        solution = inverse @ right
        residual = right - within[size:, size:] @ solution
    # With the residual's term, the error of the solution enters the Gram matrix only squared.
    demeaned = within[:size, :size] - right.T @ solution - solution.T @ residual
    minors = tuple(_minor(effect, solution[span], labels[effect]) for effect, span in spans.items())
    rank += result.effects.major.count
    exact = None if len(raw.side) else inverse
    return replace(result, gram=(demeaned + demeaned.T) / 2, rank=rank, minors=minors, inverse=exact)


def _linked_levels(between: Products, size: int, span: slice) -> Array:
    dense = len(between.head) - size
    if span.start < dense:
        return components.labels_of(between.head[size:, size:][span, span])
    own = slice(span.start - dense, span.stop - dense)
    whole = own == slice(0, between.tail.shape[0])
    blocks = (strip.load() if whole else strip.load()[:, own] for strip in between.strips)
    formed = between.tail if whole else between.tail[own, own]
    return components.merge_rows(np.arange(own.stop - own.start, dtype=np.int32), chain([formed], blocks))


def _sparse_rank(effect: Effect, labels: Array, raw: Products, size: int, spans: dict[Effect, slice]) -> int:
    """The levels that are not redundant given any one earlier effect: exact for two effects, else an upper bound."""
    dense = len(raw.head) - size
    own = slice(spans[effect].start - dense, spans[effect].stop - dense)
    redundant = int(labels.max()) + 1
    for span in spans.values():
        if span.start < dense:
            redundant = max(redundant, components.bipartite_count(raw.side[own, size:][:, span]))
        elif span.stop <= spans[effect].start:
            redundant = max(
                redundant, components.bipartite_count(raw.tail[own, span.start - dense : span.stop - dense])
            )
    return len(labels) - redundant


def _minor(effect: Effect, coefficients: Array, labels: Array) -> Minor:
    # A constant within a component belongs to the largest effect: the component's first level is the base.
    coefficients = coefficients - coefficients[np.unique(labels, return_index=True)[1]][labels]
    names = [f"effect {j}" for j in range(coefficients.shape[1])]
    frame = _levels(effect).hstack(
        [pl.Series(name, values) for name, values in zip(names, coefficients.T, strict=True)]
    )
    return Minor(effect, coefficients, labels, Values(frame, (*effect.exprs, *map(col, names)), effect.exprs))


def rank_of(table: Table, effects: Effects) -> int:
    """The rank of some effects' dummies."""
    return effects.major.count if len(effects.all) == 1 else project(table, [ZERO], ONE, effects).rank
