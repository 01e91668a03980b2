"""What all engines share: turning a plan and expressions into a chain of simple steps on frames.

A frame is an engine's own lazy rows: Polars queries, or SQL text. Start reading at `Engine.frame`, which

1. finds the columns that the table itself provides, and has `_rows` build its plan with those, by calling `frame` again
   for the table below;
2. joins the tables that the expressions look up, and adds shared subexpressions as columns, in rounds.

`render` then translates what is left of each expression. An engine supplies the abstract steps at the end of the class.
"""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import lru_cache
from itertools import count
from typing import Any, Generic, NamedTuple, Protocol, TypeVar
from weakref import WeakKeyDictionary, WeakSet

import polars as pl

from polars_econ.engines.log import QueryLog, Recorder
from polars_econ.engines.workspace import Workspace
from polars_econ.expr.definitions import DEFINITIONS
from polars_econ.expr.tree import Expr, expand, walk
from polars_econ.plan.tables import (
    Checked,
    Filter,
    Group,
    History,
    Join,
    Lagged,
    Ranked,
    Source,
    Stage,
    Table,
    Values,
    is_staged,
)
from polars_econ.plan.windows import Windows

_STEM_LENGTH = 24
_MAX_INLINE_DEPTH = 40  # deeper expressions are cut into steps, within Python's and the engines' recursion limits


class Frame(Protocol):
    @property
    def have(self) -> frozenset[Expr]:
        """The expressions that are columns of the frame."""


F = TypeVar("F", bound=Frame)
T = TypeVar("T")
#: Fixes the values of a table of levels now, for a query that the given engine exports.
Snapshot = Callable[[Table, Sequence[Expr], "Engine[Any]"], Table]


class Request(NamedTuple):
    """Some columns of a table."""

    table: Table
    exprs: Sequence[Expr]
    #: Whether it is known to be a grouping with only a few groups.
    is_few: bool = False


class Match(NamedTuple):
    """A join to `table` where `at` equals its `keys`. `columns` maps each new column to its expression there."""

    table: Table
    keys: tuple[Expr, ...]
    at: tuple[Expr, ...]
    columns: dict[Expr, Expr]
    #: A look-up keeps the rows that have no match, with nulls. Any other join drops them, and may repeat rows.
    is_lookup: bool

    @property
    def needs(self) -> list[Expr]:
        """What the join reads from `table`."""
        return list(dict.fromkeys([*self.keys, *self.columns.values()]))


class Engine(ABC, Generic[F]):
    """One operation's state in one engine. Everything it stores is released when `cleanup` closes.

    Given a `snapshot` it is `exporting`: it builds a lazy query for the user, which may depend on nothing temporary.
    """

    #: Whether tables of one row a level may be brought to this process in batches.
    is_local = True
    #: The operators the engine has itself; the others come from `DEFINITIONS`.
    operators: Collection[str]

    def __init__(self, source: Source, *, snapshot: Snapshot | None = None) -> None:
        self.source = source
        self.exporting = snapshot is not None
        self._snapshot = snapshot
        self.cleanup = ExitStack()
        self.workspace = Workspace(self.cleanup)
        self.recorder = Recorder()
        self._names: WeakKeyDictionary[Expr, str] = WeakKeyDictionary()
        self._taken: Counter[str] = Counter()
        self._serial = count(1)
        #: Staged rows with checks: those that queries have read, and those known to be as they were.
        self.used: WeakSet[Checked] = WeakSet()
        self.verified: WeakSet[Checked] = WeakSet()
        self._source_reads = 0
        #: The operators that are rendered through their definitions.
        self._defined = DEFINITIONS.keys() - self.operators

    # What callers ask for

    @abstractmethod
    def collect(self, table: Table, exprs: Sequence[Expr], limit: int | None = None) -> pl.DataFrame:
        """The expressions for each row of a small table, as columns "0", "1", ..."""

    @abstractmethod
    def batches(self, requests: Sequence[Request], keys: Sequence[Expr] = ()) -> Iterator[list[pl.DataFrame]]:
        """Tables of groups in pieces of bounded size. Rows with the same `keys` come together, in all of them.

        With `keys`, each table's first columns must be those keys. They may come back as codes, which tell only
        whether two rows have the same.
        """

    @abstractmethod
    def export(self, table: Table, columns: Mapping[str, Expr]) -> Any:
        """A lazy frame of the engine's own library, in the source's row order."""

    def together(self, requests: Sequence[Request]) -> None:
        """A hint that these groupings of one table will be asked for, so that they may share a scan.

        The second may instead be a `Coded` stage of some of the table's rows.
        """

    def unverified(self) -> Checked | None:
        """Staged rows that have been used and not verified, if there are any."""
        return next((table for table in self.used if table not in self.verified), None)

    # The log of queries

    def record(self, text: Callable[[], str]) -> None:
        """Count a query. Its text is asked for only while the log has room."""
        self.recorder.record(text)

    def log(self) -> QueryLog:
        """What has run so far."""
        return self.recorder.log()

    # From expressions to columns

    def name(self, expr: Expr) -> str:
        """The column name of an expression: ours, so that users' names never meet an engine's rules."""
        name = self._names.get(expr)
        if name is None:
            stem = _stem(_description(expr))
            self._taken[stem] += 1
            name = self._names[expr] = f"{stem}_{self._taken[stem]}"
        return name

    def frame(self, table: Table, exprs: Sequence[Expr], hint: Any = None) -> F:
        """A frame of the table's rows from whose columns every expression can be rendered.

        Look-ups are joined and shared subexpressions become columns. `hint` says how the caller would like the rows
        partitioned. It is only passed along here: an engine that has partitions makes it in `_hint_for`.
        """
        nodes = expand(exprs, lambda e: () if table.provides(e) else self.children(e))
        table_columns = [e for e, args in nodes.items() if not args and table.provides(e)]
        matches = _matches(e for e in nodes if e.op == "lookup" and not table.provides(e))
        hint = self._hint_for(table, matches) or hint  # the joins come first, and would undo any other partitioning
        frame = self._rows(table, table_columns, hint)
        for step in self._steps(exprs, frame.have):
            for match in _matches(e for e in step if e.op == "lookup"):
                frame = self._join(frame, self._pinned(match))
            if computed := [e for e in step if e.op != "lookup"]:
                frame = self._with_columns(frame, computed)
        return frame

    def children(self, expr: Expr) -> Sequence[Expr]:
        """What a node is computed from here: its arguments, or its definition if the engine lacks the operator."""
        return (DEFINITIONS[expr.op](expr),) if expr.op in self._defined else expr.args

    def render(
        self,
        exprs: Sequence[Expr],
        have: Collection[Expr],
        apply: Callable[[Expr, list[T]], T],
        column: Callable[[str], T],
    ) -> list[T]:
        """Translate expressions with `apply`, reading those in `have` from their columns."""
        done: dict[Expr, T] = {}
        for expr, children in expand(exprs, self._children_outside(have)).items():
            if expr in have:
                done[expr] = column(self.name(expr))
            else:
                args = [done[arg] for arg in children]
                done[expr] = args[0] if expr.op in self._defined else apply(expr, args)
        return [done[expr] for expr in exprs]

    def _steps(self, exprs: Sequence[Expr], have: Collection[Expr]) -> list[list[Expr]]:
        """The nodes that must become columns, in rounds that each depend on earlier rounds only."""
        children = expand(exprs, self._children_outside(have))
        uses = Counter([*exprs, *(arg for args in children.values() for arg in args)])
        # For each node: the first round that can read it, and how deeply it nests since the last column.
        ready: dict[Expr, int] = {}
        depth: dict[Expr, int] = {}
        rounds: defaultdict[int, list[Expr]] = defaultdict(list)
        for expr, args in children.items():
            ready[expr] = max(map(ready.__getitem__, args)) if args else 0
            depth[expr] = 1 + max(map(depth.__getitem__, args)) if args else 1
            deserves_column = args and (uses[expr] > 1 or depth[expr] > _MAX_INLINE_DEPTH)
            if expr not in have and (deserves_column or expr.op == "lookup"):
                rounds[ready[expr]].append(expr)
                ready[expr] += 1
                depth[expr] = 0
        return [rounds[number] for number in sorted(rounds)]

    def _children_outside(self, have: Collection[Expr]) -> Callable[[Expr], Sequence[Expr]]:
        return lambda expr: () if expr in have else self.children(expr)

    # From a plan to its rows

    def _rows(self, table: Table, needed: list[Expr], hint: Any) -> F:
        """The table's rows, with the `needed` ones among the columns that it provides."""
        match table:
            case Source():
                self._source_reads += 1
                return self._read(table, needed, hint)
            case Values():
                return self._values(table, needed)
            case Filter():
                return self._filter(self.frame(table.child, [*needed, table.predicate], hint), table.predicate)
            case Checked():
                if is_staged(table):
                    self.used.add(table)
                return self._rows(table.child, needed, hint)
            case Stage():
                return self.frame(table.child, needed, hint) if self.exporting else self._staged(table, needed, hint)
            case Group():
                return self._group(table, [e for e in needed if e not in table.keys], hint)
            case Join():
                return self._pairs(table, needed, hint)
            case Lagged():
                return self._lag(table, needed, hint)
            case Ranked():
                return self._rank(table, [e for e in needed if table.child.provides(e)])
            case History():
                return self._history(table, needed)
            case Windows():
                return self._windows(table, needed)
        raise TypeError(f"unknown plan {table!r}")

    def _pairs(self, table: Join, needed: list[Expr], hint: Any) -> F:
        from_right = {e: e.args[0] for e in needed if e.op == "other"}
        from_left = [*(e for e in needed if e not in from_right), *table.on]
        match = Match(table.right, keys=table.right_on, at=table.on, columns=from_right, is_lookup=False)
        left = self.frame(table.child, from_left, hint or self._hint_for(table.child, [match]))
        return self._join(left, match)

    def _staged(self, table: Stage, needed: list[Expr], hint: Any) -> F:
        """A stage. If it had to read the source again, that may have changed, and no earlier check still holds."""
        reads = self._source_reads
        frame = self._stage(table, needed, hint)
        if self._source_reads > reads:
            self.verified.clear()
        return frame

    def _lag(self, table: Lagged, needed: list[Expr], hint: Any) -> F:
        """One join of the table to itself for each distance."""
        keys = (*table.entity, table.period)
        matches: dict[int, Match] = {}
        for expr in needed:
            if expr.op == "lag":
                at = (*table.entity, table.period - expr.value)
                match = matches.setdefault(expr.value, Match(table, keys, at, columns={}, is_lookup=True))
                match.columns[expr] = expr.args[0]
        current = [e for e in needed if e.op != "lag"]
        if not matches:
            return self.frame(table.child, current, hint)
        hint = self._hint_for(table.child, list(matches.values())) or hint
        frame = self.frame(table.child, [*current, *keys], hint)
        for match in matches.values():
            frame = self._join(frame, match)
        return frame

    def _pinned(self, match: Match) -> Match:
        """In an exported query, a table of levels is computed now and travels with the query."""
        if self._snapshot is None or match.table.is_source_rows or isinstance(match.table, Values):
            return match
        return match._replace(table=self._snapshot(match.table, match.needs, self))

    # The steps that each engine supplies

    def _hint_for(self, table: Table, matches: Sequence[Match]) -> Any:
        """How the table's rows should be partitioned for these joins, if at all."""
        return None

    @abstractmethod
    def _read(self, source: Source, needed: list[Expr], hint: Any) -> F:
        """The source's rows."""

    @abstractmethod
    def _values(self, table: Values, needed: list[Expr]) -> F:
        """The rows of a table in memory."""

    @abstractmethod
    def _with_columns(self, frame: F, exprs: list[Expr]) -> F:
        """The frame with these columns too."""

    @abstractmethod
    def _filter(self, frame: F, predicate: Expr) -> F:
        """The rows where the predicate is true."""

    @abstractmethod
    def _join(self, frame: F, match: Match) -> F:
        """The frame with the match's columns."""

    @abstractmethod
    def _group(self, table: Group, aggregates: list[Expr], hint: Any) -> F:
        """A row for each group, with its keys and these aggregates."""

    @abstractmethod
    def _stage(self, table: Stage, needed: list[Expr], hint: Any) -> F:
        """The rows as they were kept, computing them first if need be."""

    @abstractmethod
    def _rank(self, table: Ranked, needed: list[Expr]) -> F:
        """The child's rows with `RANK`."""

    @abstractmethod
    def _history(self, table: History, needed: list[Expr]) -> F:
        """The child's rows with the `past` sums that are needed."""

    @abstractmethod
    def _windows(self, table: Windows, needed: list[Expr]) -> F:
        """A row for each window, with the sums over it that are needed."""


def _description(expr: Expr) -> str:
    """A word or two that make a query readable: the operator, and the user's column if there is just one under it."""
    inner = expr
    while inner.op != "col" and len(inner.args) == 1:
        inner = inner.args[0]
    words = [] if expr.op in ("col", "float") else [expr.op]
    if inner.op == "col":
        words.append(inner.value)
    return "_".join(words)


@lru_cache(maxsize=4096)
def _stem(text: str) -> str:
    """The text as an identifier that needs no quotes."""
    stem = re.sub(r"[^a-z0-9]+", "_", text.lower()).strip("_")[:_STEM_LENGTH]
    return stem if stem[:1].isalpha() else f"c{stem}"


def _matches(lookups: Iterable[Expr]) -> list[Match]:
    """One join for all the look-ups that share a table and keys."""
    matches: dict[tuple[Any, ...], Match] = {}
    for expr in lookups:
        table, keys, column = expr.value
        match = matches.setdefault((table, keys, expr.args), Match(table, keys, expr.args, columns={}, is_lookup=True))
        match.columns[expr] = column
    return list(matches.values())


def provided(table: Table, exprs: Iterable[Expr]) -> list[Expr]:
    """The table's own columns that the expressions are computed from."""
    return [e for e in walk(exprs, lambda e: () if table.provides(e) else e.args) if table.provides(e)]


def inputs(table: Group, aggregates: Iterable[Expr]) -> list[Expr]:
    """What a grouping reads from its child."""
    return [*table.keys, *(arg for aggregate in aggregates for arg in aggregate.args)]


def still_useful(staged: Iterable[Expr]) -> list[Expr]:
    """The columns to carry over when a table is staged again. A user's callable makes new ones at every step."""
    return [expr for expr in staged if expr.op != "native"]
