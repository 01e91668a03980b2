"""The absorbed effects' part of the hat matrix: its diagonal, and a basis for effects that cannot stay absorbed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polars_econ.absorb.minor_effects import DIRECT_LEVELS
from polars_econ.absorb.projection import Projection, project
from polars_econ.absorb.quadratic_form import quadratic_form, wide_categories
from polars_econ.aggregate.families import WIDE, dummies
from polars_econ.aggregate.totals import totals
from polars_econ.engines.session import collect
from polars_econ.errors import EconError, listing
from polars_econ.expr.tree import ZERO, Array, Expr, count, sum_of
from polars_econ.plan.tables import Table
from polars_econ.sample.effects import Effect, Effects
from polars_econ.sample.sample import Sample

_MAX_PAIRS = 2e9  # of cells in the same level of the largest effect
_MAX_PAIRED_COLUMNS = 150  # beside slopes, where each row has a product for every pair of them
#: A combination of dummies that keeps less than this share of its sum of squares is absorbed by the other effects.
_ABSORBED = 1e-9


def effect_leverage(projection: Projection, purpose: str, remedy: str) -> Expr:
    """Each row's d′(D′WD)⁺d, for d its dummies: the leverage from the effects, for a unit of weight.

    It is 1/W for the total weight W of the row's level of the largest effect, plus (d − m)′S(d − m), where d is now
    the smaller effects' dummies, m their mean in that level, and S the inverse of their system. With slopes, the
    level's own regression takes the place of 1/W and of the mean.
    """
    if projection.effects is None or projection.levels is None:
        return ZERO
    major = projection.within_levels.leverage(projection.levels)
    if not projection.minors:
        return major
    if projection.inverse is None:
        levels = sum(effect.size for effect in projection.effects.minors)
        raise EconError(
            f"{purpose} needs each row's leverage, which is exact only while the effects other than the largest have "
            f"at most {DIRECT_LEVELS:,} levels in all. Here they have {levels:,}. {remedy}"
        )
    paired, _ = wide_categories(projection, projection.dummies)
    if projection.effects.has_slopes and len(paired) > _MAX_PAIRED_COLUMNS:
        raise EconError(
            f"{purpose} needs each row's leverage, which with varying slopes is exact only while the effects other "
            f"than the largest have at most {_MAX_PAIRED_COLUMNS} levels and slopes in all. Here they have "
            f"{len(paired):,}. {remedy}"
        )
    pairs = _pairs_of_cells(projection.table, projection.effects)
    if pairs > _MAX_PAIRS:
        raise EconError(
            f"{purpose} needs each row's leverage, which takes {pairs:.2g} products with these effects; the limit "
            f"is {_MAX_PAIRS:.0g}. {remedy}"
        )
    return major + quadratic_form(projection, projection.dummies, projection.inverse)


def _pairs_of_cells(table: Table, effects: Effects) -> float:
    """How many products the wide effects cost: one for each pair of their cells in a level of the largest effect."""
    wide_keys = [key for effect in effects.minors if effect.count > WIDE for key in effect.exprs]
    if not wide_keys:
        return 0.0
    cells = table.group(*effects.major.exprs, *wide_keys)
    (pairs,) = totals(cells.group(*effects.major.exprs), [sum_of(count() * count())])
    return float(pairs)


class Directions(NamedTuple):
    """Dummies, the same less the effects that stay absorbed, and what turns the latter into an orthonormal basis."""

    dummies: Sequence[Expr]
    demeaned: Sequence[Expr]
    to_basis: Array


def effect_directions(sample: Sample, staying: Sequence[Effect], limit: int, cause: str, remedy: str) -> Directions:
    """What the other effects add to those `staying`. `cause` says what is special about them, for the error."""
    others = [effect for effect in (sample.effects.all if sample.effects else ()) if effect not in staying]
    if not others:
        return Directions((), (), np.zeros((0, 0)))
    if (levels := sum(effect.size for effect in others)) > limit:
        raise EconError(
            f"{cause} can have at most {limit} levels in all, and {listing(effect.key.text for effect in others)} "
            f"{'has' if len(others) == 1 else 'have'} {levels:,}. {remedy}"
        )
    flags = [column for effect in others for column in _effect_columns(sample, effect)]
    projection = project(sample.table, flags, sample.weight, Effects(tuple(staying)) if staying else None)
    scale = np.sqrt(np.diag(projection.raw_gram))
    scale[scale == 0] = 1.0  # a slope that its level lacks
    values, vectors = np.linalg.eigh(projection.gram / scale / scale[:, None])
    kept = values > _ABSORBED
    return Directions(flags, projection.demeaned(), vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None])


def _effect_columns(sample: Sample, effect: Effect) -> list[Expr]:
    levels = collect(sample.table.group(*effect.exprs), effect.exprs) if effect.levels is None else effect.levels
    flags = dummies(effect.exprs, levels)
    return [flag * direction for direction in effect.directions for flag in flags]


def nested_effects(sample: Sample, cluster: Sequence[Expr]) -> list[Effect]:
    effects = sample.effects
    return [effect for effect in effects.all if effects.is_nested(effect, sample.table, cluster)] if effects else []
