"""Demeaned columns as a lazy frame."""

from __future__ import annotations

from typing import Any

import numpy as np

from polars_econ.absorb.projection import project
from polars_econ.engines.session import session
from polars_econ.errors import EconError
from polars_econ.expr.tree import col, where
from polars_econ.formula.columns import Columns, as_list
from polars_econ.formula.polars_exprs import read_selection
from polars_econ.numerics.orthogonal import NOISE
from polars_econ.plan.tables import Source
from polars_econ.results.rows import lazy_rows, with_input
from polars_econ.sample.selection import Options, Screen


def demean(source: Source, selection: Any, by: Any, options: Options) -> Any:
    columns = Columns(source)
    keys = list(dict.fromkeys(columns.key(name) for name in as_list(by)))
    grouping = {col(name) for key in keys for name in key.columns}
    found = [pair for item in as_list(selection) for pair in read_selection(item, columns) if pair[1] not in grouping]
    values = {name: columns.number(stored) for name, stored in found}
    if len(values) < len(set(found)):
        raise EconError("Two of the columns to demean have the same name. Give one another with .alias().")
    if not values or not keys:
        raise EconError("demean() needs at least one column, and at least one other in by=.")
    with session(source):
        sample = Screen(columns, options, values, effects=keys).survey()
        projection = project(sample.table, list(values.values()), sample.weight, sample.effects)
        squares = np.diag(projection.raw_gram)
        if (np.diag(projection.gram) < 1e-4 * squares).any():
            projection = project(sample.table, projection.demeaned(), sample.weight, sample.effects)
        # What is left of a column that the effects explain is rounding, which a later fit would take for a regressor.
        is_explained = np.diag(projection.gram) <= NOISE**2 * squares
        demeaned = (
            where(sample.keep, 0.0 if explained else column)
            for column, explained in zip(projection.demeaned(), is_explained, strict=True)
        )
        return lazy_rows(sample.rows, with_input(source.schema, dict(zip(values, demeaned, strict=True))))
