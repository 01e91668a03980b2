"""The projection of some columns, taken without a scan from that of more."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from polars_econ.absorb.minor_effects import Minor
from polars_econ.absorb.projection import Projection
from polars_econ.expr.tree import Expr
from polars_econ.plan.tables import Values


def subset(projection: Projection, places: Sequence[int]) -> Projection:
    """As `project` gives it for the columns at these places. A column has the same expressions in every subset."""
    size = len(projection.columns)
    block = np.ix_(places, places)
    return replace(
        projection,
        columns=tuple(projection.columns[j] for j in places),
        gram=projection.gram[block],
        raw_gram=projection.raw_gram[block],
        minors=tuple(_minor_subset(minor, places) for minor in projection.minors),
        # The effects' dummies, in the sums and in the tail's slots, follow the columns.
        tail=tuple(replace(family, slots=family.slots - size + len(places)) for family in projection.tail),
        sums=tuple((*(sums[j] for j in places), *sums[size:]) for sums in projection.sums),
    )


@dataclass(eq=False)
class _SomeColumns(Values):
    """They are looked up in the `whole` table, so that a query for several subsets joins it once."""

    whole: Values = field(kw_only=True)

    def lookup(self, column: Expr, at: Sequence[Expr] | None = None, keys: Sequence[Expr] | None = None) -> Expr:
        return self.whole.lookup(column, at, keys)


def _minor_subset(minor: Minor, places: Sequence[int]) -> Minor:
    whole = minor.table
    key_count = len(whole.keys)
    kept = [*range(key_count), *(key_count + j for j in places)]
    frame = pl.DataFrame({str(i): whole.frame.to_series(j) for i, j in enumerate(kept)})
    table = _SomeColumns(frame, tuple(whole.exprs[j] for j in kept), whole.keys, whole=whole)
    return minor._replace(coefficients=minor.coefficients[:, list(places)], table=table)
