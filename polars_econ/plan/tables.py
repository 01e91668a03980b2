"""Tables as plans. A plan says which rows there are; the columns are whatever expressions are asked of it.

    workers = rows.group(worker)                        # one row a worker
    mean = workers.lookup(sum_of(y) / count())          # an expression over `rows` again

Plans hold no engine state, so they outlive a fit and can be run again.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import polars as pl

from polars_econ.expr.tree import AGGREGATES, TRUE, Expr, count, node, sum_of


class Check(NamedTuple):
    """An aggregate whose value was seen on an earlier scan."""

    aggregate: Expr
    expected: float
    tolerance: float


class Lookup(NamedTuple):
    """The value of a `lookup` node, whose arguments are matched against `keys`."""

    table: Table
    keys: tuple[Expr, ...]
    column: Expr


class Table:
    """A lazy set of rows."""

    keys: tuple[Expr, ...] = ()

    def provides(self, expr: Expr) -> bool:
        """Whether the table itself supplies `expr`, rather than its being computed from the table's columns."""
        raise NotImplementedError

    @property
    def source(self) -> Source:
        raise NotImplementedError

    @property
    def checks(self) -> tuple[Check, ...]:
        """What a sum over all of this table must give, if the source has not changed."""
        return ()

    @property
    def is_source_rows(self) -> bool:
        """Whether each row is a row of the source, and not a group."""
        return False

    def filter(self, predicate: Expr) -> Table:
        return self if predicate is TRUE else Filter(self, predicate)

    def group(self, *keys: Expr) -> Group:
        """One row for each value of the keys. Its columns are the keys and any aggregates."""
        return Group(self, tuple(dict.fromkeys(keys)))

    def stage(self, *exprs: Expr) -> Stage:
        return Stage(self, exprs)

    def lookup(self, column: Expr, at: Sequence[Expr] | None = None, keys: Sequence[Expr] | None = None) -> Expr:
        """`column` from the one row whose `keys` equal `at`, or null. Both default to this table's own keys."""
        keys = self.keys if keys is None else tuple(keys)
        return node("lookup", *(keys if at is None else at), value=Lookup(self, keys, column))


@dataclass(eq=False)
class Source(Table):
    """The user's data. `kind` is the library that holds it, and `engine` the one that computes."""

    native: Any
    schema: Mapping[str, pl.DataType]
    kind: str
    engine: str

    @property
    def is_sql(self) -> bool:
        """Whether lazy results are SQL, which ignores the letter case of names and casts keys as it joins them."""
        return self.kind != "polars"

    def provides(self, expr: Expr) -> bool:
        return expr.op in ("col", "raw", "native", "row_order")

    @property
    def source(self) -> Source:
        return self

    @property
    def is_source_rows(self) -> bool:
        return True


@dataclass(eq=False)
class Values(Table):
    """A table held in memory, one row a level. `exprs` are what its columns stand for, in order."""

    frame: pl.DataFrame
    exprs: tuple[Expr, ...]
    keys: tuple[Expr, ...] = ()

    def __post_init__(self) -> None:
        self._position = {expr: i for i, expr in enumerate(self.exprs)}

    def provides(self, expr: Expr) -> bool:
        return expr in self._position

    @property
    def source(self) -> Source:
        return Source(self.frame, self.frame.schema, "polars", "polars")

    def select(self, exprs: Sequence[Expr], name: Callable[[Expr], str]) -> pl.DataFrame:
        return pl.DataFrame({name(e): self.frame.to_series(self._position[e]) for e in exprs or self.exprs[:1]})


@dataclass(eq=False)
class Derived(Table):
    child: Table

    @property
    def source(self) -> Source:
        return self.child.source


@dataclass(eq=False)
class SameColumns(Derived):
    def __post_init__(self) -> None:
        self.keys = self.child.keys

    def provides(self, expr: Expr) -> bool:
        return self.child.provides(expr)

    @property
    def is_source_rows(self) -> bool:
        return self.child.is_source_rows


@dataclass(eq=False)
class Filter(SameColumns):
    predicate: Expr


@dataclass(eq=False)
class Checked(SameColumns):
    """The child, whose row count and checksums are verified by every sum over it.

    Rows that are staged cannot change, so they are verified only once each time that they are read from the source.
    """

    rows: int
    checksums: tuple[Check, ...]

    @property
    def checks(self) -> tuple[Check, ...]:
        return (Check(count(), self.rows, 0.0), *self.checksums)


def checked_under(table: Table) -> Checked | None:
    """The nearest rows with checks that the table is made from."""
    while isinstance(table, Derived) and not isinstance(table, Checked):
        table = table.child
    return table if isinstance(table, Checked) else None


def is_staged(table: Table) -> bool:
    """Whether the table's rows come from a stage, and not from the source each time."""
    while isinstance(table, Derived):
        if isinstance(table, Stage) and not table.is_transient:
            return True
        table = table.child
    return False


@dataclass(eq=False)
class Stage(SameColumns):
    """The child, with `exprs` and any other column asked of it computed once and kept for the session.

    Staging never changes a value. A transient stage is read only to count its rows and to make a `Coded` stage of some
    of them, so an engine that can do both in one scan need not keep it.
    """

    exprs: tuple[Expr, ...]
    is_transient: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.exprs = tuple(dict.fromkeys(expr for expr in self.exprs if expr.op != "lit"))
        self._staged = frozenset(self.exprs)

    def provides(self, expr: Expr) -> bool:
        return expr in self._staged or self.child.provides(expr)

    @property
    def checks(self) -> tuple[Check, ...]:
        # Checksums are not worth a column in a table of groups that is kept.
        return self.child.checks if self.is_source_rows else ()


@dataclass(eq=False)
class Coded(Stage):
    """The stage of a sample, whose rows will be grouped and looked up by each of `groupings`, in any order.

    An engine may replace those keys by codes of its own, and sort the rows by one of them.
    """

    groupings: tuple[tuple[Expr, ...], ...] = ()


@dataclass(eq=False)
class Group(Derived):
    keys: tuple[Expr, ...] = field(default=())

    def provides(self, expr: Expr) -> bool:
        return expr.op in AGGREGATES or expr in self.keys

    @property
    def checks(self) -> tuple[Check, ...]:
        return tuple(check._replace(aggregate=sum_of(check.aggregate)) for check in self.child.checks)


def source_stage(table: Table) -> Stage | None:
    """The first stage on the way from the source to these rows, if they are rows of the source."""
    found = None
    while isinstance(table, Derived) and table.is_source_rows:
        found = table if isinstance(table, Stage) else found
        table = table.child
    return found


def grouping_of(table: Table) -> Group:
    """The grouping that a table is, staged or not."""
    group = table.child if isinstance(table, Stage) else table
    assert isinstance(group, Group)
    return group


@dataclass(eq=False)
class Join(Derived):
    """Every pair of a child row and a `right` row with equal keys; all pairs if there are no keys.

    The right row's columns are written `other(expr)`.
    """

    right: Table
    on: tuple[Expr, ...] = ()
    right_on: tuple[Expr, ...] = ()

    def provides(self, expr: Expr) -> bool:
        return expr.op == "other" or self.child.provides(expr)


def other(expr: Expr) -> Expr:
    return expr if expr.op == "lit" else node("other", expr)


@dataclass(eq=False)
class Lagged(Derived):
    """The child, which has at most one row for each (`entity`, `period`), able to supply `lag` nodes."""

    entity: tuple[Expr, ...]
    period: Expr

    def provides(self, expr: Expr) -> bool:
        return expr.op == "lag" or self.child.provides(expr)

    @property
    def is_source_rows(self) -> bool:
        return self.child.is_source_rows


@dataclass(eq=False)
class Ranked(Derived):
    """The child with one more column, `RANK`: the row's position from 0 in the order of `order`."""

    order: Expr

    def __post_init__(self) -> None:
        self.keys = self.child.keys

    def provides(self, expr: Expr) -> bool:
        return expr is RANK or self.child.provides(expr)


@dataclass(eq=False)
class History(Derived):
    """The child, which has one row for each (`within`, `period`), with columns `past(expr)`.

    `past(x)` is Σ weight · x over the rows of the same group 1 to `reach` periods earlier. `weight` is an
    expression of `DISTANCE`, the number of periods between the two rows, and of the later row's columns.
    """

    within: tuple[Expr, ...]
    period: Expr
    reach: int
    weight: Expr

    def provides(self, expr: Expr) -> bool:
        return expr.op == "past" or self.child.provides(expr)


def past(expr: Expr) -> Expr:
    return node("past", expr)


RANK, DISTANCE, ROW_ORDER = node("rank"), node("distance"), node("row_order")


class Native:
    """A user's Polars expression, as the value of a `native` node."""

    def __init__(self, expr: pl.Expr, name: str, dtype: pl.DataType) -> None:
        self.expr, self.name, self.dtype = expr, name, dtype
