"""Plans as SQL. A dialect supplies its operators, its way to read the source, and its way to keep a table."""

from __future__ import annotations

import datetime
import math
from abc import abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import polars as pl

from polars_econ.engines.base import Engine, Match, Request, inputs, provided, still_useful
from polars_econ.engines.polars.exprs import hash_of
from polars_econ.engines.spill import BYTES_PER_VALUE, Split, Store, partition_count
from polars_econ.expr.tree import ZERO, Expr, as_float, count, node, substitute, total, where
from polars_econ.plan.tables import (
    DISTANCE,
    RANK,
    ROW_ORDER,
    Coded,
    Filter,
    Group,
    History,
    Ranked,
    Source,
    Stage,
    Table,
    grouping_of,
    source_stage,
)

STANDARD_OPERATORS = {
    "add": "({0} + {1})",
    "sub": "({0} - {1})",
    "mul": "({0} * {1})",
    "div": "({0} / {1})",
    "pow": "pow({0}, {1})",
    "neg": "(- {0})",
    "mod": "({0} % {1})",
    "lt": "({0} < {1})",
    "le": "({0} <= {1})",
    "eq": "({0} = {1})",
    "and": "({0} AND {1})",
    "or": "({0} OR {1})",
    "not": "(NOT {0})",
    "log": "ln({0})",
    "exp": "exp({0})",
    "sqrt": "sqrt({0})",
    "abs": "abs({0})",
    "sign": "CAST(sign({0}) AS DOUBLE)",
    "floor": "floor({0})",
    "sin": "sin({0})",
    "cos": "cos({0})",
    "least": "least({0}, {1})",
    "greatest": "greatest({0}, {1})",
    "is_null": "({0} IS NULL)",
    "is_nan": "isnan({0})",
    "coalesce": "coalesce({0}, {1})",
    "where": "CASE WHEN {0} THEN {1} ELSE {2} END",
    "float": "CAST({0} AS DOUBLE)",
    "int": "TRY_CAST({0} AS BIGINT)",
    "trim": "trim({0})",
    "months": "(CAST(year({0}) AS BIGINT) * 12 + month({0}))",
    "sum": "coalesce(sum({0}), 0e0)",
    "min": "min({0})",
    "max": "max({0})",
    "count": "CAST(count(*) AS DOUBLE)",
    "distinct": "CAST(approx_count_distinct({0}) AS DOUBLE)",
}
_MAX_SHIFTS = 48  # past this, one LAG for each period takes longer to plan than a self-join
_MAX_ROLLED_UP = 150  # a sum by group is slower, and more of them would cost more than a scan
_MAX_BATCH_VALUES = 16_000_000


@dataclass(frozen=True)
class Query:
    """A chain of named steps, of which the last is the result. `bindings` are outside objects it reads by name."""

    steps: Mapping[str, str]
    have: frozenset[Expr]
    bindings: Mapping[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return next(reversed(list(self.steps)))

    def text(self, final: str) -> str:
        steps = ",\n".join(f"{name} AS (\n  {step}\n)" for name, step in self.steps.items())
        return f"WITH {steps}\n{final}"


class SqlEngine(Engine[Query]):
    operators: Mapping[str, str]

    def __init__(self, source: Source, *, exporting: bool = False) -> None:
        super().__init__(source, exporting=exporting)
        self._kept: WeakKeyDictionary[Table, Query] = WeakKeyDictionary()

    @abstractmethod
    def _fetch(self, query: Query, final: str) -> pl.DataFrame:
        """Run a query with a small result."""

    @abstractmethod
    def _stream(self, query: Query, final: str, rows: int) -> Iterator[pl.DataFrame]:
        """Run a query and yield its result in pieces of about `rows` rows."""

    @abstractmethod
    def _keep(self, query: Query, exprs: Sequence[Expr], owner: object) -> Query:
        """Compute the columns into a temporary table that lasts as long as `owner` and the session."""

    @abstractmethod
    def _lazy(self, query: Query, final: str, names: Sequence[str]) -> Any:
        """The query as the library's own lazy object, with its columns given these names."""

    def collect(self, table: Table, exprs: Sequence[Expr], limit: int | None = None) -> pl.DataFrame:
        query = self.frame(table, exprs)
        final = self._final(query, exprs) + ("" if limit is None else f" LIMIT {limit}")
        return self._received(self._fetch(query, final), exprs)

    def _received(self, frame: pl.DataFrame, exprs: Sequence[Expr]) -> pl.DataFrame:
        """A result as callers get it, with columns "0", "1", ..."""
        frame.columns = [str(i) for i in range(frame.width)]
        return frame

    def batches(self, requests: Sequence[Request], keys: Sequence[Expr] = ()) -> Iterator[list[pl.DataFrame]]:
        room = min(self.workspace.working_bytes / (3 * BYTES_PER_VALUE), _MAX_BATCH_VALUES)
        if not keys:
            ((table, exprs, _),) = requests
            yield from ([piece] for piece in self._pieces(table, exprs, room))
            return
        # Each result is streamed once and dealt into partitions here: a query for each would read all of it again.
        source = source_stage(grouping_of(requests[0].table).child) or self.source
        rows = self.collect(source.group(), [count()]).item()
        split = Split(keys[0], partition_count(rows * 2 * len(requests), room))
        stores = [Store(self.workspace, request.exprs, split) for request in requests]
        for (table, exprs, _), store in zip(requests, stores, strict=True):
            key = hash_of(*(pl.nth(list(exprs).index(key)) for key in keys))
            for piece in self._pieces(table, exprs, room / 2):
                store.deal(piece.with_columns(_partition=split.partition(key)))
        for i in range(split.count if all(store.rows for store in stores) else 0):
            yield [store.take(i) for store in stores]

    def _pieces(self, table: Table, exprs: Sequence[Expr], values: float) -> Iterator[pl.DataFrame]:
        query = self.frame(table, exprs)
        pieces = self._stream(query, self._final(query, exprs), max(int(values / len(exprs)), 16))
        return (self._received(piece, exprs) for piece in pieces)

    def together(self, requests: Sequence[Request]) -> None:
        """Sums over all rows are taken within a few groups that are wanted anyway, and added up from there."""
        few = next((request for request in requests if request.is_few), None)
        if few is None or (whole := requests[0]).table.keys:
            return
        sums = provided(whole.table, whole.exprs)
        if len(sums) > _MAX_ROLLED_UP or any(e.op not in ("sum", "count") for e in sums):
            return
        columns = list(dict.fromkeys([*provided(few.table, few.exprs), *sums]))
        kept = self._kept[few.table] = self._keep(self.frame(few.table, columns), columns, few.table)
        added = ", ".join(f"{self.operators['sum'].format(name)} AS {name}" for name in map(self.name, sums))
        self._kept[whole.table] = self._step("totals", f"SELECT {added} FROM {kept.name}", sums, kept)

    def export(self, table: Table, columns: Mapping[str, Expr]) -> Any:
        exprs = list(columns.values())
        if table.is_source_rows and self._restores_order(exprs):
            query = self.frame(table, [*exprs, ROW_ORDER])
            if self._may_reorder(query):
                ordered = f"{self._final(query, exprs)} ORDER BY {self.name(ROW_ORDER)} ASC"
                return self._lazy(query, ordered, list(columns))
        query = self.frame(table, exprs)
        return self._lazy(query, self._final(query, exprs), list(columns))

    def _may_reorder(self, query: Query) -> bool:
        return any(" JOIN " in step for step in query.steps.values())

    def _restores_order(self, exprs: Sequence[Expr]) -> bool:
        """Whether exported rows are sorted back into the source's order after a join."""
        return True

    def literal(self, value: Any) -> str:
        if value is None:
            return "CAST(NULL AS DOUBLE)"
        if isinstance(value, bool):
            return str(value).upper()
        if isinstance(value, float) and not math.isfinite(value):
            return f"CAST('{'NaN' if math.isnan(value) else '-' * (value < 0) + 'Infinity'}' AS DOUBLE)"
        if isinstance(value, int | float):
            # Without an exponent a number with a point would be a decimal.
            text = repr(value) + "e0" * (isinstance(value, float) and "e" not in repr(value))
            return f"({text})" if text.startswith("-") else text
        if isinstance(value, datetime.date):
            return f"DATE '{value.isoformat()}'"
        return self._quote_text(value)

    def _quote_text(self, text: str) -> str:
        return "'" + text.replace("'", "''").replace("\0", "' || chr(0) || '") + "'"

    def _apply(self, expr: Expr, args: list[str]) -> str:
        if expr.op == "lit":
            return self.literal(expr.value)
        if expr.op == "hash":
            args = [", ".join(args)]
        if expr.op == "shift":
            return f"lag({', '.join([args[0], str(expr.value), *args[1:]])}) OVER earlier"
        return self.operators[expr.op].format(*args)

    def _sql(self, exprs: Sequence[Expr], have: Collection[Expr], prefix: str = "") -> list[str]:
        return self.render(exprs, have, self._apply, lambda name: prefix + name)

    def _columns(self, exprs: Iterable[Expr], have: Collection[Expr]) -> str:
        exprs = list(dict.fromkeys(exprs))
        pairs = zip(self._sql(exprs, have), map(self.name, exprs), strict=True)
        return ",\n    ".join(name if text == name else f"{text} AS {name}" for text, name in pairs)

    def _final(self, query: Query, exprs: Sequence[Expr]) -> str:
        columns = ",\n  ".join(f"{text} AS out{i}" for i, text in enumerate(self._sql(exprs, query.have)))
        return f"SELECT {columns}\nFROM {query.name}"

    def _step(self, role: str, text: str, have: Iterable[Expr], *earlier: Query, **bindings: Any) -> Query:
        steps = {name: step for query in earlier for name, step in query.steps.items()}
        bound = {name: value for query in earlier for name, value in query.bindings.items()}
        return Query({**steps, f"{role}_{next(self._serial)}": text}, frozenset(have), bound | bindings)

    def _only(self, query: Query, exprs: Sequence[Expr]) -> Query:
        return self._step("columns", f"SELECT {self._columns(exprs, query.have)}\n  FROM {query.name}", exprs, query)

    def _with_columns(self, frame: Query, exprs: list[Expr]) -> Query:
        text = f"SELECT *,\n    {self._columns(exprs, frame.have)}\n  FROM {frame.name}"
        return self._step("computed", text, frame.have | set(exprs), frame)

    def _filter(self, frame: Query, predicate: Expr) -> Query:
        text = f"SELECT * FROM {frame.name}\n  WHERE {self._sql([predicate], frame.have)[0]}"
        return self._step("kept", text, frame.have, frame)

    def _join(self, frame: Query, match: Match) -> Query:
        right = self._only(self.frame(match.table, match.needs), match.needs)
        pairs = zip(self._sql(match.at, frame.have, "l."), match.keys, strict=True)
        on = " AND ".join(f"{at} = r.{self.name(key)}" for at, key in pairs) or "TRUE"
        added = "".join(f", r.{self.name(column)} AS {self.name(new)}" for new, column in match.columns.items())
        kind = "LEFT" if match.is_lookup else "INNER"
        text = (
            f"SELECT {self._join_hint(match)}l.*{added}\n  FROM {frame.name} AS l {kind} JOIN {right.name} AS r ON {on}"
        )
        return self._step("joined", text, frame.have | set(match.columns), frame, right)

    def _join_hint(self, match: Match) -> str:
        return ""

    def _group(self, table: Group, aggregates: list[Expr], hint: None) -> Query:
        if (kept := self._kept.get(table)) and kept.have.issuperset(aggregates):
            return kept
        child = self.frame(table.child, inputs(table, aggregates))
        columns = [*table.keys, *(aggregates or [count()])]
        # An aggregate may also be a column of the child, when that is a grouping too.
        rendered = [
            self._apply(e, self._sql(e.args, child.have)) if e not in table.keys else self._sql([e], child.have)[0]
            for e in columns
        ]
        select = ",\n    ".join(f"{text} AS {self.name(e)}" for text, e in zip(rendered, columns, strict=True))
        by = f"\n  GROUP BY {', '.join(rendered[: len(table.keys)])}" if table.keys else ""
        return self._step(
            "groups" if table.keys else "totals", f"SELECT {select}\n  FROM {child.name}{by}", columns, child
        )

    def _must_keep(self, table: Stage) -> bool:
        """A sample is a filter on the stage below it, and the rows that are counted for it are kept only once."""
        below = table.child.child if isinstance(table.child, Filter) else table.child
        is_kept_below = table.is_transient and isinstance(below, Stage)
        return not isinstance(table, Coded) and not is_kept_below

    def _stage(self, table: Stage, needed: list[Expr], hint: None) -> Query:
        if not self._must_keep(table):
            return self.frame(table.child, needed)
        kept = self._kept.get(table)
        if kept is None or not kept.have.issuperset(needed):
            earlier = still_useful(kept.have) if kept else []
            columns = list(dict.fromkeys([*table.keys, *table.exprs, *needed, *earlier]))
            kept = self._kept[table] = self._keep(self.frame(table.child, columns), columns, table)
        return kept

    def _rank(self, table: Ranked, needed: list[Expr]) -> Query:
        child = self.frame(table.child, [*needed, table.order])
        (order,) = self._sql([table.order], child.have)
        rank = f"row_number() OVER (ORDER BY {order} ASC NULLS LAST) - 1"
        text = f"SELECT *, {rank} AS {self.name(RANK)} FROM {child.name}"
        return self._step("ranked", text, child.have | {RANK}, child)

    def _history(self, table: History, needed: list[Expr]) -> Query:
        sums = [e for e in needed if e.op == "past"]
        own = [*(e for e in needed if e.op != "past"), *provided(table.child, [table.weight])]
        columns = list(dict.fromkeys([*own, *table.within, table.period, *(e.args[0] for e in sums)]))
        child = self._only(self.frame(table.child, columns), columns)
        build = self._history_by_window if self._suits_window(table, len(columns)) else self._history_by_join
        return build(table, child, sums)

    def _suits_window(self, table: History, width: int) -> bool:
        return table.reach <= _MAX_SHIFTS

    def _in_order(self, table: History, child: Query) -> tuple[Query, Expr, str]:
        """The rows, a column whose differences are numbers of periods, and the window that reaches earlier rows."""
        partition = f"PARTITION BY {', '.join(map(self.name, table.within))} " if table.within else ""
        return child, table.period, f"{partition}ORDER BY {self.name(table.period)} ASC NULLS LAST"

    def _history_by_window(self, table: History, child: Query, sums: list[Expr]) -> Query:
        shifts = range(1, table.reach + 1)
        rows, clock, window = self._in_order(table, child)
        times = {k: node("shift", clock, value=k) for k in shifts}
        values = {(e, k): node("shift", e.args[0], ZERO, value=k) for e in sums for k in shifts}
        shifted = [*times.values(), *values.values()]
        text = f"SELECT *,\n    {self._columns(shifted, rows.have)}\n  FROM {rows.name} WINDOW earlier AS ({window})"
        query = self._step("shifted", text, rows.have | set(shifted), rows)
        gaps = {k: as_float(clock - times[k]) for k in shifts}
        weights = {
            k: where(gap <= table.reach, substitute([table.weight], {DISTANCE: gap})[0], 0.0) for k, gap in gaps.items()
        }
        query = self._with_columns(query, list(weights.values()))
        terms = [total(weights[k] * values[e, k] for k in shifts) for e in sums]
        added = ",\n    ".join(
            f"{sql} AS {self.name(e)}" for sql, e in zip(self._sql(terms, query.have), sums, strict=True)
        )
        return self._step("history", f"SELECT *,\n    {added}\n  FROM {query.name}", child.have | set(sums), query)

    def _history_by_join(self, table: History, child: Query, sums: list[Expr]) -> Query:
        period, own = self.name(table.period), sorted(map(self.name, child.have))
        # A join on a range alone tries every pair. A row's past lies in its own block of periods or the one before.
        block = self.operators["floordiv"].format
        steps = "(VALUES (0), (1)) AS steps(step)"
        text = f"SELECT *, {block(period, table.reach)} + step AS block FROM {child.name} CROSS JOIN {steps}"
        right = self._step("blocks", text, child.have, child)
        on = [f"{block(f'l.{period}', table.reach)} = r.block"]
        on += [f"l.{self.name(key)} = r.{self.name(key)}" for key in table.within]
        on += [f"r.{period} < l.{period}", f"r.{period} >= l.{period} - {table.reach}"]
        earlier = "".join(f", r.{self.name(e.args[0])} AS earlier{i}" for i, e in enumerate(sums))
        pairs = self._step(
            "pairs",
            f"SELECT l.*{earlier}, CAST(l.{period} - r.{period} AS DOUBLE) AS {self.name(DISTANCE)}\n"
            f"  FROM {child.name} AS l LEFT JOIN {right.name} AS r ON {' AND '.join(on)}",
            child.have | {DISTANCE},
            right,
        )
        (weight,) = self._sql([table.weight], pairs.have)
        added = "".join(f", coalesce(sum({weight} * earlier{i}), 0e0) AS {self.name(e)}" for i, e in enumerate(sums))
        text = f"SELECT {', '.join(own)}{added}\n  FROM {pairs.name} GROUP BY {', '.join(own)}"
        return self._step("history", text, child.have | set(sums), pairs)
