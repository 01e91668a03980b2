"""The keywords that shape a sample."""

from __future__ import annotations

from dataclasses import dataclass

import polars as pl

from polars_econ.expr.tree import (
    TRUE,
    Expr,
)
from polars_econ.plan.tables import Table
from polars_econ.sample.periods import PanelIndex


@dataclass(frozen=True)
class Options:
    """`keys` are further columns that must have a value, such as clusters."""

    weights: str | pl.Expr | None = None
    frequency: bool = False
    index: PanelIndex = PanelIndex()  # noqa: RUF009
    keys: tuple[str, ...] = ()
    keep_singletons: bool = False
    #: Whether many scans will follow, so that the sample should be staged even if it has no keys.
    many_passes: bool = True
    #: The rows of one `by=` group.
    subset: Expr = TRUE
    #: The source's columns as several models share them, to be read in its place.
    staged_source: Table | None = None

    @property
    def named_columns(self) -> list[str]:
        weights = self.weights.meta.root_names() if isinstance(self.weights, pl.Expr) else [self.weights]
        return [name for name in (*weights, *self.keys, *self.index.entity, self.index.time) if name is not None]
