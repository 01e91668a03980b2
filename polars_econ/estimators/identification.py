"""Which predictions the sample identifies.

A dropped term, or a redundant level of the effects, stands for a combination of columns that is zero on every row of
the sample. Any multiple of it could be added to the coefficients, so a prediction means something only on a row where
it is zero too. One combination of them all, with irregular weights, finds the rows that break any of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polars_econ.absorb.projection import Projection, project
from polars_econ.absorb.space import build_space
from polars_econ.aggregate.families import combination
from polars_econ.aggregate.totals import totals
from polars_econ.estimators.estimate import FittedEffect
from polars_econ.expr.tree import ONE, TRUE, ZERO, Array, Expr, all_of, col, max_of, min_of, total
from polars_econ.formula.coding import Column
from polars_econ.numerics.orthogonal import solve_upper
from polars_econ.plan.tables import Values
from polars_econ.sample.effects import Effect
from polars_econ.sample.sample import Sample

# A combination's parts are scaled to about one, and these are relative to that.
_TERM_GAP = 1e-7
_EFFECT_GAP = 1e-6  # effects may be solved by iteration
_ROUNDING = 1e-13  # of each part, for rows far outside the sample's range
_NOISE_MARGIN = 100.0  # times the largest gap on a row of the sample, where the true gap is zero
_LEVEL_VALUE = col("level value")


def irregular_weights(size: int, seed: int = 0) -> Array:
    """Weights with no pattern, so that no row's departures from several combinations cancel."""
    return np.random.default_rng(seed).uniform(1, 2, size)


@dataclass(frozen=True, eq=False)
class Collinearity:
    """`columns` · `weights` equals `absorbed` on every row of the sample, and `columns` · `absent` is exactly zero."""

    columns: tuple[Expr, ...]
    weights: Array
    absorbed: Expr
    #: Weights for the columns that are zero throughout the sample, and so have no scale.
    absent: Array
    tolerance: float
    #: Terms that an estimator dropped from transformed rows, though the sample's own rows tell them apart.
    unexplained: tuple[str, ...]

    def holds(self) -> Expr:
        """True on the rows whose prediction does not depend on the dropped coefficients."""
        return self._vanishes(self.columns, self.absorbed)

    def survives(self, changes: Sequence[Expr]) -> Expr:
        """True on the rows where it still holds after each column has changed by so much."""
        return self._vanishes(changes, ZERO)

    def _vanishes(self, values: Sequence[Expr], absorbed: Expr) -> Expr:
        gap = combination(values, self.weights) - absorbed
        pairs = zip(values, self.weights, strict=True)
        size = total(abs(value * weight) for value, weight in pairs if value.op != "dummy")
        is_explained = abs(gap) <= self.tolerance + _ROUNDING * size
        needs_no_absent_column = combination(values, self.absent).eq(0.0)
        return is_explained & needs_no_absent_column


def find_collinearity(sample: Sample, kept: Sequence[Column], dropped: Sequence[Column]) -> Collinearity:
    """Regress the dropped columns on the kept ones and the effects. `columns` are the kept ones, then the dropped."""
    columns = [*kept, *dropped]
    exprs = tuple(column.expr for column in columns)
    space = build_space(sample.table, columns, sample.weight, sample.effects)
    (weight_sum,) = sample.sums(sample.weight)
    sizes = np.sqrt(np.diag(space.first.raw_gram) / weight_sum)
    is_dropped = np.arange(len(columns)) >= len(kept)

    # A mixture of the dropped columns, each at unit size, less its regression on the independent ones
    mix = irregular_weights(len(columns)) * (is_dropped & ~space.independent)
    weights = mix / np.where(sizes > 0, sizes, np.inf)
    explained = space.coordinates @ weights[:, None]
    weights[space.independent] = -solve_upper(space.coordinates[:, space.independent], explained)[:, 0]
    weights[np.abs(weights) * sizes < _ROUNDING] = 0.0

    # What the effects explain of it, and what rounding leaves
    combined = combination(exprs, weights)
    absorbed = ZERO
    if sample.effects and weights.any():
        absorbed = _summed_effects(project(sample.table, [combined], sample.weight, sample.effects))
    (noise,) = totals(sample.table, [max_of(abs(combined - absorbed))])
    return Collinearity(
        columns=exprs,
        weights=weights,
        absorbed=absorbed,
        absent=mix * (sizes == 0),
        tolerance=_TERM_GAP + _NOISE_MARGIN * float(noise),
        unexplained=tuple(columns[j].name for j in np.flatnonzero(is_dropped & space.independent)),
    )


def linked_levels(sample: Sample, fitted: Sequence[FittedEffect]) -> Expr:
    """True on the rows whose levels have a sum of effects that the sample determines."""
    if sample.effects is None:
        return TRUE
    sloped = [(effect.slopes, effect.count) for effect in sample.effects.all if effect.slopes]
    has_its_slopes = all_of(condition for slopes, count in sloped for condition in slopes.identified_rows(count))
    if not sample.effects.minors:
        return has_its_slopes
    if len(sample.effects.minors) > 1 or sloped:
        return has_its_slopes & _TrialEffects(sample).recovered_rows()
    (minor,) = sample.effects.minors
    (sets,) = (effect.sets for effect in fitted if effect.sets is not None)
    if not sets.any():
        return TRUE
    minor_set = _by_level(minor, sets.astype(float))
    major_set = sample.table.group(*sample.effects.major.exprs).lookup(min_of(minor_set))
    return minor_set.eq(major_set)


def arbitrary_effects(sample: Sample) -> list[str]:
    """The effects that stay undetermined once the first level of each connected set is put at zero."""
    effects = sample.effects
    if effects is None or len(effects.minors) < (1 if effects.has_slopes else 2):
        return []
    return _TrialEffects(sample).arbitrary_effects()


class _TrialEffects:
    """Make up values for the smaller effects, and estimate them from their sum. What is identified comes back."""

    def __init__(self, sample: Sample) -> None:
        assert sample.effects
        blocks = [(effect, direction) for effect in sample.effects.minors for direction in effect.directions]
        made_up = {block: irregular_weights(block[0].count, seed) for seed, block in enumerate(blocks)}
        outcome = total(direction * _by_level(effect, values) for (effect, direction), values in made_up.items())
        self._projection = project(sample.table, [outcome], ONE, sample.effects)
        self._errors = [
            (made_up[minor.effect, minor.direction] - minor.coefficients[:, 0]) * minor.is_estimated
            for minor in self._projection.minors
        ]
        self._gap = abs(outcome - _summed_effects(self._projection))
        (noise,) = totals(sample.table, [max_of(self._gap)])
        self._tolerance = _EFFECT_GAP + _NOISE_MARGIN * float(noise)

    def recovered_rows(self) -> Expr:
        """True on the rows whose sum of effects came back."""
        # An error that all an effect's constants share goes to the largest effect's, and changes no sum.
        pairs = zip(self._projection.minors, self._errors, strict=True)
        harmful = (np.abs(errors).max() if minor.labels is None else np.ptp(errors) for minor, errors in pairs)
        if all(error <= self._tolerance for error in harmful):
            return TRUE
        return self._gap <= self._tolerance

    def arbitrary_effects(self) -> list[str]:
        names = []
        for minor, errors in zip(self._projection.minors, self._errors, strict=True):
            of_base = 0.0
            if minor.labels is not None:
                _, first_of_set = np.unique(minor.labels, return_index=True)
                of_base = errors[first_of_set[minor.labels]]
            if np.abs(errors - of_base).max() > self._tolerance:
                names.append(minor.effect.key.text)
        return list(dict.fromkeys(names))


def _by_level(effect: Effect, values: Array) -> Expr:
    assert effect.levels is not None
    frame = effect.levels.with_columns(level_value=values)
    return Values(frame, (*effect.exprs, _LEVEL_VALUE), effect.exprs).lookup(_LEVEL_VALUE)


def _summed_effects(projection: Projection) -> Expr:
    """For each row, what the effects explain of the one projected column."""
    return total(part.on_rows for part in projection.effect_parts(np.ones(1)))
