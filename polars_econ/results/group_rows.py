"""Predictions after `by=`: each row's from the fit of its own group."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from polars_econ.engines.row_order import warn_if_unordered
from polars_econ.engines.session import session
from polars_econ.engines.sources import open_source
from polars_econ.errors import EconError, warn
from polars_econ.estimators.estimate import Estimate, Predictor
from polars_econ.estimators.grouped.estimator import SharedPredictor
from polars_econ.expr.tree import NULL, Expr, col
from polars_econ.formula.columns import Columns
from polars_econ.plan.tables import Source, Table, Values
from polars_econ.results.merging import merged
from polars_econ.results.new_data import new_rows, with_lags
from polars_econ.results.predictors import predictor_of, source_predictor_of, with_fixed_times
from polars_econ.results.rows import NO_KEY, augmenting_columns, fitted_columns, lazy_rows, with_input

_PART = col("predictor of the group")


@dataclass(frozen=True, eq=False)
class GroupRows:
    """How the rows of a source are matched to the fits of its groups."""

    #: A row for each group, under the names of the `by` columns.
    keys: pl.DataFrame
    source: Source | None
    shared: SharedPredictor | None

    def without_source(self) -> GroupRows:
        """For groups whose fits are as if loaded, each with a predictor of its own."""
        return replace(self, source=None, shared=None)

    def predict(self, estimates: Mapping[int, Estimate], new: Any) -> Any:
        table, columns = self._columns(estimates, new, is_augmenting=False)
        warn_if_unordered(table.source, NO_KEY)
        return lazy_rows(table, columns)

    def augment(self, estimates: Mapping[int, Estimate], new: Any) -> Any:
        table, columns = self._columns(estimates, new, is_augmenting=True)
        return lazy_rows(table, with_input(table.source.schema, columns))

    def _columns(
        self, estimates: Mapping[int, Estimate], new: Any, *, is_augmenting: bool
    ) -> tuple[Table, dict[str, Expr]]:
        """`estimates` are by the place of their group in `keys`."""
        source = self.source if new is None else open_source(new)
        if source is None:
            raise EconError("These fits were unpickled, and do not have their source. Pass the data as new=.")
        if not estimates:
            raise EconError("No group could be fitted, so there is nothing to predict from. glance() says why.")
        with nullcontext() if self.source is None else session(self.source):
            predictors, part_of_group = self._predictors(estimates, is_new=new is not None)
            by_part = [
                augmenting_columns(each, source.schema) if is_augmenting else fitted_columns(each)
                for each in predictors
            ]
            # A group gives no probability for a level that its rows lack.
            names = list(dict.fromkeys(name for columns in by_part for name in columns))
            exprs = merged(
                self._part(part_of_group), [[columns.get(name, NULL) for name in names] for columns in by_part]
            )
        if new is None:
            table = with_lags(Columns(source), predictors[0].panel, exprs)
        else:
            table = new_rows(next(iter(estimates.values())), predictors[0], source, exprs)
        return table, dict(zip(names, exprs, strict=True))

    def _predictors(self, estimates: Mapping[int, Estimate], *, is_new: bool) -> tuple[list[Predictor], dict[int, int]]:
        """The predictors, and which of them each fitted group has. The groups that shared their scans share one."""
        predictors = []
        part_of_group = {}
        if self.shared and self.shared.places:
            sample = self.shared.sample
            predictor = self.shared.build()
            if not is_new:
                sample.verify()
            predictors.append(with_fixed_times(predictor, sample))
            part_of_group = dict.fromkeys(self.shared.places, 0)
        for place, estimate in estimates.items():
            if place not in part_of_group:
                part_of_group[place] = len(predictors)
                predictors.append(predictor_of(estimate) if is_new else source_predictor_of(estimate))
        if is_new:
            for caveat in dict.fromkeys(caveat for predictor in predictors for caveat in predictor.caveats):
                warn(caveat)
        return predictors, part_of_group

    def _part(self, part_of_group: Mapping[int, int]) -> Expr:
        keys = tuple(map(col, self.keys.columns))
        parts = pl.Series(_PART.value, list(part_of_group.values()), pl.Int64)
        return Values(self.keys[list(part_of_group)].with_columns(parts), (*keys, _PART), keys).lookup(_PART)
