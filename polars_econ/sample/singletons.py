"""Dropping rows that are alone in a level of an absorbed effect, again and again until none is."""

from __future__ import annotations

from dataclasses import replace

import polars as pl

from polars_econ.aggregate.totals import required_positions, totals
from polars_econ.engines.base import Request
from polars_econ.engines.session import collect, purpose, session
from polars_econ.expr.tree import TRUE, Array, Expr, all_of, coalesce, col, count, is_null, sum_of
from polars_econ.plan.tables import Table, Values
from polars_econ.sample.effects import ALONE, Effect, Effects, sorted_levels

_EMPTY = 0.5  # observations: a level with fewer has none


@purpose("Find singletons")
def without_singletons(table: Table, effects: Effects, repeats: Expr) -> tuple[Expr, Effects]:
    """A predicate for the rows that are left, and the effects on those rows.

    Each round subtracts the few rows that have gone from the sizes that `effects` counted. Only the smaller effects'
    dropped levels are remembered: the largest effect's follow from them in one step.
    """
    size, major = sum_of(repeats), effects.major
    with session(table.source) as engine:
        left = {effect: _sizes(effect, effect.groups, size) for effect in effects.minors}
        at_first = dict(left)
        while True:
            present = all_of(_is_not_among(effect, sizes < ALONE) for effect, sizes in left.items())
            remaining = size
            if present is not TRUE:
                remaining = size - coalesce(table.filter(~present).group(*major.exprs).stage().lookup(size), 0.0)
            alone = major.groups.filter(remaining < ALONE).stage(size)
            stays = present & is_null(alone.lookup(size))
            dropped = table.filter(~stays)
            lost = {effect: dropped.group(*effect.exprs) for effect in effects.minors}
            engine.together([Request(groups, [size]) for groups in lost.values()])
            left = {effect: at_first[effect] - _sizes(effect, groups, size) for effect, groups in lost.items()}
            if not any(((sizes > _EMPTY) & (sizes < ALONE)).any() for sizes in left.values()):
                break
        narrowed = {effect: _with_levels(effect, sizes > _EMPTY) for effect, sizes in left.items()}
        narrowed[major] = replace(major, count=major.count - round(totals(alone, [count()])[0]))
        found = Effects(tuple(narrowed[effect] for effect in effects.all))
        if found.major is not narrowed[major]:
            levels = sorted_levels(major.groups.filter(remaining >= ALONE), major.key)
            narrowed[major] = replace(narrowed[major], levels=levels)
    return stays, Effects(tuple(narrowed[effect] for effect in effects.all))


def _sizes(effect: Effect, groups: Table, size: Expr) -> Array:
    """The size in `groups` of each of the effect's levels."""
    found = collect(groups, [*effect.exprs, size])
    places = required_positions(effect.listed_levels, found[:, :-1])
    return pl.zeros(effect.count, eager=True).scatter(places, found[:, -1]).to_numpy()


def _with_levels(effect: Effect, stays: Array) -> Effect:
    return replace(effect, count=int(stays.sum()), levels=effect.listed_levels.filter(stays))


def _is_not_among(effect: Effect, is_gone: Array) -> Expr:
    if not is_gone.any():
        return TRUE
    gone = effect.listed_levels.filter(is_gone).with_columns(gone=True)
    return is_null(Values(gone, (*effect.exprs, col("level gone")), effect.exprs).lookup(col("level gone")))
