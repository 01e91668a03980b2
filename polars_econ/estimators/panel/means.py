"""A panel's columns split into their entity means and the deviations from those."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polars_econ.absorb.design import Design, prepare, prepare_linear
from polars_econ.absorb.projection import project
from polars_econ.absorb.space import Space, build_space
from polars_econ.expr.tree import ONE, Array, Expr, sum_of
from polars_econ.formula.coding import INTERCEPT, Column
from polars_econ.formula.columns import Key
from polars_econ.formula.language import Formula
from polars_econ.plan.tables import Source, Table
from polars_econ.sample.effects import Effects, count_effects
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample

_NO_VARIATION = 1e-22  # of a column's sum of squares: what is left is rounding


@dataclass(frozen=True, eq=False)
class Means:
    """`within` has the columns less their entity means. The outcome is the last, and there is no intercept."""

    sample: Sample
    within: Space

    @staticmethod
    def of(sample: Sample, entity: Key, columns: Sequence[Column]) -> Means:
        effects = count_effects(sample.table, [entity], sample.repeats)
        return Means(sample, build_space(sample.table, columns, sample.weight, effects))

    @property
    def table(self) -> Table:
        """One row an entity."""
        assert self.within.first.levels
        return self.within.first.levels

    @property
    def count(self) -> int:
        return self.within.first.rank

    @property
    def size(self) -> Expr:
        """An entity's rows, or with weights their sum."""
        return sum_of(self.sample.weight)

    @property
    def total_weight(self) -> float:
        (total,) = self.sample.sums(self.sample.weight)
        return float(total)

    def mean(self, column: Expr) -> Expr:
        return ONE if column is ONE else sum_of(self.sample.weight * column) / self.size

    def between(self, columns: Sequence[Column], weight: Expr) -> Space:
        """The space of the columns' means, one row an entity."""
        first = self.within.first
        mean_squares = dict(zip(first.columns, np.diag(first.raw_gram) / self.total_weight, strict=True))
        means = [Column(name, self.mean(expr)) for name, expr in columns]
        entity_weight = project(self.table, [ONE], weight).gram[0, 0]
        squares = [entity_weight * mean_squares.get(column.expr, 0.0) for column in columns]
        return judged_space(self.table, means, weight, squares)

    def r_squared(self, slopes: Array) -> dict[str, float]:
        """Squared correlations of the outcome with columns · slopes, and the spread of their difference's means."""
        first = self.within.first
        fitted = np.append(slopes, 0.0)
        outcome = np.append(np.zeros(len(slopes)), 1.0)
        vectors = np.column_stack([fitted, outcome])
        columns = [Column(INTERCEPT, ONE), *(Column("entity means", first.major_effect(v)) for v in vectors.T)]
        within = self.within.coordinates @ vectors
        between = build_space(self.table, columns, ONE).coordinates[1:, 1:]
        between_by_size = build_space(self.table, columns, self.size).coordinates[1:, 1:]
        floor = _NO_VARIATION * np.diag(first.raw_gram) @ vectors**2
        spread = np.linalg.norm(between[:, 1] - between[:, 0]) / math.sqrt(max(self.count - 1, 1))
        return {
            "r2_within": _squared_correlation(within, floor),
            "r2_between": _squared_correlation(between, floor * self.count / self.total_weight),
            "r2_overall": _squared_correlation(np.vstack([within, between_by_size]), floor),
            "sigma_u": float(spread) if self.count > 1 else math.nan,
            "n_entities": self.count,
        }


def _squared_correlation(pair: Array, floor: Array) -> float:
    """Of two centred columns. NaN unless the squares of each pass its `floor`."""
    products = pair.T @ pair
    return float(products[0, 1] ** 2 / np.diag(products).prod()) if (np.diag(products) > floor).all() else math.nan


def judged_space(
    table: Table, columns: Sequence[Column], weight: Expr, squares: Sequence[float], effects: Effects | None = None
) -> Space:
    """A space whose rank is judged against `squares` too: the means of a centred column are nothing but rounding."""
    first = project(table, [column.expr for column in columns], weight, effects)
    judged = replace(first, raw_gram=np.diag(np.maximum(np.diag(first.raw_gram), squares)))
    return replace(build_space(table, columns, weight, effects, judged), first=first)


def prepare_means(source: Source, formula: Formula, options: Options, entity: Key) -> tuple[Design, Means]:
    """The pooled design of a formula without effects, and its columns' means."""
    if not formula.intercept:
        design = prepare(source, formula, options)
        return design, Means.of(design.sample, entity, design.columns)
    design, within = prepare_linear(source, replace(formula, effects=(entity,)), replace(options, keep_singletons=True))
    sample = replace(design.sample, effects=None)
    coding = replace(design.coding, exogenous=(Column(INTERCEPT, ONE), *design.coding.exogenous))
    return Design(replace(formula, outcome=design.formula.outcome), sample, coding), Means(sample, within)


class Unexplained(NamedTuple):
    ssr: float
    #: Of the regressors and the effects together.
    rank: int


def unexplained(space: Space) -> Unexplained:
    """From regressing the last column on the others and the effects."""
    rank = int(space.independent[:-1].sum())
    return Unexplained(ssr=float(np.square(space.coordinates[rank:, -1]).sum()), rank=rank + space.first.rank)
