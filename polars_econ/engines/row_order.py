"""Whether a source gives its rows in the same order each time. A join, a grouping or `unique()` need not."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

import polars as pl

from polars_econ.engines.session import session
from polars_econ.errors import warn
from polars_econ.plan.tables import Source

_MAY_REORDER = re.compile(r"JOIN|maintain_order: false")
_DUCKDB_STEP = re.compile(r"╭─ ([A-Za-z ]+?) ─")
_DUCKDB_SORTS = ("Order By", "Top N")
_DUCKDB_SHUFFLES = re.compile(r"Join|Group By|Cross Product|^Window")


def warn_if_unordered(source: Source, consequence: str) -> None:
    with session(source):
        if has_set_order(source):
            return
    remedy = "End the query with ORDER BY"
    if source.kind == "polars":
        remedy = "Sort them by columns that leave no ties, pass maintain_order=, or collect them first"
    warn(
        "The data come from a join, a grouping or a removal of duplicates, so their rows are in no set order, and it "
        f"may change from run to run. {consequence} {remedy}."
    )


def has_set_order(source: Source) -> bool:
    """False only where the source's plan shows that it has none."""
    if source.kind == "duckdb":
        return _relation_has_order(source.native)
    if isinstance(source.native, pl.LazyFrame):
        return _lazy_frame_has_order(source.native, source.schema)
    return True


def _lazy_frame_has_order(frame: pl.LazyFrame, columns: Collection[str]) -> bool:
    if not _MAY_REORDER.search(frame.explain(optimized=False)):
        return True
    try:
        # The text of a plan does not say whether a join keeps its order, and this view of it is not public.
        keys = _sort_keys(frame._ldf.visit())
    except (AttributeError, NotImplementedError):
        return True
    if keys is None or not set(keys) <= set(columns):
        return True
    return bool(keys) and not _has_ties(frame, keys)


def _sort_keys(plan: Any) -> list[str] | None:
    """None if the order of the plan's present step is set. Otherwise the columns that it is sorted by, if any."""
    step = plan.view_current_node()
    inputs = plan.get_inputs()

    def keys_of(place: int) -> list[str] | None:
        plan.set_node(place)
        return _sort_keys(plan)

    match type(step).__name__:
        case "Sort":
            earlier = keys_of(step.input)
            by = [plan.view_expression(key.node) for key in step.by_column]
            if earlier is None or any(type(key).__name__ != "Column" for key in by):
                return None
            is_stable = step.sort_options[0]
            names = [key.name for key in by]
            return [*names, *earlier] if is_stable else names
        case "Join":
            how, *_, kept_order = step.options
            is_as_of = isinstance(how, tuple) and how[0] == "AsOf"
            if kept_order.startswith("left") or is_as_of:
                return keys_of(inputs[0])
            return keys_of(inputs[1]) if kept_order.startswith("right") else []
        case "Distinct":
            maintains_order = step.options[2]
            if not maintains_order:
                return []
        case "GroupBy" | "Union" if not step.maintain_order:
            return []
    return next((keys for keys in map(keys_of, inputs) if keys is not None), None)


def _has_ties(frame: pl.LazyFrame, keys: list[str]) -> bool:
    return frame.select(pl.struct(pl.selectors.by_name(keys)).is_duplicated().any()).collect().item()


def _relation_has_order(relation: Any) -> bool:
    """The last step that sorts or shuffles decides, and a plan lists its last step first."""
    for step in _DUCKDB_STEP.findall(relation.explain(format="text") or ""):
        if step in _DUCKDB_SORTS:
            return True
        if _DUCKDB_SHUFFLES.search(step):
            return False
    return True
