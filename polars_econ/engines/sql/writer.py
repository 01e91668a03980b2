"""Expressions and single steps as SQL text. Nothing here runs a query, or belongs to one database."""

from __future__ import annotations

import datetime
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from polars_econ.engines.base import Engine, Match
from polars_econ.engines.sql.query import Query
from polars_econ.expr.tree import Expr
from polars_econ.plan.tables import RANK, Ranked


def standard_operators(double: str) -> dict[str, str]:
    """The operators that databases spell alike, given the name of the 64-bit float type.

    A dialect adds at least `int`, `floordiv`, `is_nan`, `is_finite`, `hash`, `distinct`, `days`, `months` and
    `microseconds`.
    """
    return {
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
        "sign": f"CAST(sign({{0}}) AS {double})",
        "floor": "floor({0})",
        "sin": "sin({0})",
        "cos": "cos({0})",
        "least": "least({0}, {1})",
        "greatest": "greatest({0}, {1})",
        "is_null": "({0} IS NULL)",
        "coalesce": "coalesce({0}, {1})",
        "where": "CASE WHEN {0} THEN {1} ELSE {2} END",
        "float": f"CAST({{0}} AS {double})",
        "trim": "trim({0})",
        "sum": "coalesce(sum({0}), 0e0)",
        "min": "min({0})",
        "max": "max({0})",
        "count": f"CAST(count(*) AS {double})",
    }


class SqlWriter(Engine[Query]):
    """The half of a SQL engine that writes text."""

    operators: Mapping[str, str]

    def literal(self, value: Any) -> str:
        as_float = self.operators["float"].format
        if value is None:
            return as_float("NULL")
        if isinstance(value, bool):
            return str(value).upper()
        if isinstance(value, float) and math.isnan(value):
            return as_float("'NaN'")
        if isinstance(value, float) and math.isinf(value):
            return as_float("'Infinity'" if value > 0 else "'-Infinity'")
        if isinstance(value, int | float):
            return _number(value)
        if isinstance(value, datetime.date):
            return f"DATE '{value.isoformat()}'"
        return self._quote_text(value)

    def sql(self, exprs: Sequence[Expr], have: Collection[Expr], prefix: str = "") -> list[str]:
        """Each expression's text, over the columns in `have`."""
        return self.render(exprs, have, self._apply, lambda name: prefix + name)

    def select_list(self, exprs: Iterable[Expr], have: Collection[Expr]) -> str:
        """The expressions, each under its own name."""
        exprs = list(dict.fromkeys(exprs))
        named = zip(self.sql(exprs, have), map(self.name, exprs), strict=True)
        return ",\n    ".join(name if text == name else f"{text} AS {name}" for text, name in named)

    def final_select(self, query: Query, exprs: Sequence[Expr]) -> str:
        """The statement that ends a query, with columns out0, out1, ..."""
        columns = ",\n  ".join(f"{text} AS out{i}" for i, text in enumerate(self.sql(exprs, query.have)))
        return f"SELECT {columns}\nFROM {query.name}"

    def step(self, role: str, text: str, have: Iterable[Expr], *earlier: Query, **bindings: Any) -> Query:
        """The `earlier` queries and one more step, which is named after its `role`."""
        steps = {name: step for query in earlier for name, step in query.steps.items()}
        bound = {name: value for query in earlier for name, value in query.bindings.items()}
        return Query(
            steps={**steps, f"{role}_{next(self._serial)}": text},
            have=frozenset(have),
            bindings=bound | bindings,
            roles=frozenset([role]).union(*(query.roles for query in earlier)),
        )

    def only(self, query: Query, exprs: Sequence[Expr]) -> Query:
        """The rows with just these columns."""
        text = f"SELECT {self.select_list(exprs, query.have)}\n  FROM {query.name}"
        return self.step("columns", text, exprs, query)

    def computed(self, query: Query, exprs: Sequence[Expr]) -> Query:
        """The rows with these columns too."""
        text = f"SELECT *,\n    {self.select_list(exprs, query.have)}\n  FROM {query.name}"
        return self.step("computed", text, query.have | set(exprs), query)

    def _quote_text(self, text: str) -> str:
        return "'" + text.replace("'", "''") + "'"

    def _apply(self, expr: Expr, args: list[str]) -> str:
        if expr.op == "lit":
            return self.literal(expr.value)
        if expr.op == "hash":
            return self.operators["hash"].format(", ".join(args))
        if expr.op == "shift":
            column, *default = args
            return f"lag({', '.join([column, str(expr.value), *default])}) OVER earlier"
        return self.operators[expr.op].format(*args)

    def _with_columns(self, frame: Query, exprs: list[Expr]) -> Query:
        return self.computed(frame, exprs)

    def _filter(self, frame: Query, predicate: Expr) -> Query:
        (condition,) = self.sql([predicate], frame.have)
        return self.step("kept", f"SELECT * FROM {frame.name}\n  WHERE {condition}", frame.have, frame)

    def _join(self, frame: Query, match: Match) -> Query:
        right = self.only(self.frame(match.table, match.needs), match.needs)
        pairs = zip(self.sql(match.at, frame.have, prefix="l."), match.keys, strict=True)
        on = " AND ".join(f"{at} = r.{self.name(key)}" for at, key in pairs) or "TRUE"
        added = "".join(f", r.{self.name(column)} AS {self.name(new)}" for new, column in match.columns.items())
        kind = "LEFT" if match.is_lookup else "INNER"
        select = f"SELECT {self._join_hint(match)}l.*{added}"
        text = f"{select}\n  FROM {frame.name} AS l {kind} JOIN {right.name} AS r ON {on}"
        return self.step("joined", text, frame.have | set(match.columns), frame, right)

    def _join_hint(self, match: Match) -> str:
        """Text that follows SELECT in a join, whose sides are `l` and `r`."""
        return ""

    def _rank(self, table: Ranked, needed: list[Expr]) -> Query:
        child = self.frame(table.child, [*needed, table.order])
        (order,) = self.sql([table.order], child.have)
        rank = f"row_number() OVER (ORDER BY {order} ASC NULLS LAST) - 1"
        text = f"SELECT *, {rank} AS {self.name(RANK)} FROM {child.name}"
        return self.step("ranked", text, child.have | {RANK}, child)


def _number(value: float) -> str:
    text = repr(value)
    if isinstance(value, float) and "e" not in text:
        text += "e0"  # without an exponent, a number with a point would be a decimal
    return f"({text})" if text.startswith("-") else text
