"""One group typed in two ways, which would count as two levels."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import polars as pl

from polars_econ.engines.session import collect
from polars_econ.errors import warn
from polars_econ.expr.tree import Expr, col
from polars_econ.plan.tables import Table

_GROUPED_ROWS = 200_000  # up to here every row is looked at
_MOST_VALUES = 30_000
_CODE_SHARE = 0.1  # of the levels: so many like "aB3x" mean that letter case is part of a code


def check_key_spellings(rows: Table, row_count: int, counted: Mapping[Expr, Table], names: Iterable[str]) -> None:
    """Look at a fit's text keys: at their levels if those are `counted` or few, and otherwise at the first rows."""
    for key in (col(name) for name in dict.fromkeys(names) if rows.source.schema.get(name) == pl.String):
        table = counted.get(key, rows.group(key) if row_count <= _GROUPED_ROWS else rows)
        seen = collect(table, [key], _MOST_VALUES).to_series()
        warn_of_spellings(key.value, seen, "cast it to Categorical, or to ENUM in SQL")


def warn_of_spellings(name: str, values: pl.Series, to_keep_apart: str) -> None:
    """Padding has a check of its own."""
    levels = values.drop_nulls().str.strip_chars(" ").unique()
    folded = levels.str.normalize("NFKC").str.to_uppercase()
    folded = folded.str.replace_all(r"\s+", " ").str.replace_all(r"\p{C}|^ |[ .]$", "")
    if folded.n_unique() == len(levels) or _are_codes(levels):
        return
    twins = pl.DataFrame({"folded": folded, "level": levels}).filter(folded.is_duplicated()).sort("folded", "level")
    first, second = twins["level"].head(2)
    warn(
        f"{name!r} has the values {first!a} and {second!a}, which look like one category and count as two. "
        f"Give them one spelling, as with pl.col({name!r}).replace({first!a}, {second!a}), or .str.to_lowercase() "
        f"for letter case throughout. If they differ, {to_keep_apart}."
    )


def _are_codes(levels: pl.Series) -> bool:
    return levels.str.contains(r"^[^A-Z\s]*[a-z]\S*[A-Z]\S*$").sum() > _CODE_SHARE * len(levels)
