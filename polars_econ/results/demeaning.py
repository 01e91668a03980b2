"""Demeaned columns as a lazy frame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from polars_econ.absorb.projection import project
from polars_econ.engines.session import session
from polars_econ.errors import EconError
from polars_econ.expr.tree import Expr, col, where
from polars_econ.formula.columns import Columns, Key, as_list
from polars_econ.formula.effects import has_slopes, read_effects, unique_effects
from polars_econ.formula.polars_exprs import read_selection
from polars_econ.numerics.orthogonal import NOISE
from polars_econ.plan.tables import Source
from polars_econ.results.rows import lazy_rows, with_input
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample
from polars_econ.sample.selection import SampleBuilder

#: When less than this share of a column's sum of squares is left, rounding matters, and it is projected again.
_MOSTLY_EXPLAINED = 1e-4


def demean(source: Source, selection: Any, by: Any, options: Options) -> Any:
    columns = Columns(source)
    keys = _effects(by, columns)
    values = _selected(selection, columns, keys)
    if not values or not keys:
        raise EconError("demean() needs at least one column, and at least one other in by=.")
    with session(source):
        sample = SampleBuilder(columns, options, values, effects=keys).survey()
        demeaned = dict(zip(values, _residuals(sample, list(values.values())), strict=True))
        return lazy_rows(sample.rows, with_input(source.schema, demeaned))


def _effects(by: Any, columns: Columns) -> Sequence[Key]:
    keys = []
    for item in as_list(by):
        keys += read_effects(item, columns) if has_slopes(item, columns) else [columns.key(item)]
    return unique_effects(keys)


def _selected(selection: Any, columns: Columns, keys: Sequence[Key]) -> dict[str, Expr]:
    """The columns to demean, as numbers. A selector does not pick the keys or their slope variables."""
    key_columns = {col(name) for key in keys for name in key.columns}
    key_columns |= {slope.expr.args[0] for key in keys for slope in key.slopes if slope.expr.op == "float"}
    named = [
        (name, stored)
        for item in as_list(selection)
        for name, stored in read_selection(item, columns)
        if stored not in key_columns
    ]
    values = {name: columns.number(stored) for name, stored in named}
    if len(values) < len(set(named)):
        raise EconError("Two of the columns to demean have the same name. Give one another with .alias().")
    return values


def _residuals(sample: Sample, values: list[Expr]) -> list[Expr]:
    projection = project(sample.table, values, sample.weight, sample.effects)
    squares = np.diag(projection.raw_gram)
    if (np.diag(projection.gram) < _MOSTLY_EXPLAINED * squares).any():
        projection = project(sample.table, projection.demeaned(), sample.weight, sample.effects)
    # What is left of a column that the effects explain is rounding, which a later fit would take for a regressor.
    is_explained = np.diag(projection.gram) <= NOISE**2 * squares
    return [
        where(sample.keep, 0.0 if explained else column)
        for column, explained in zip(projection.demeaned(), is_explained, strict=True)
    ]
