"""A short panel with one row an entity, where a lag is another column and needs no join."""

from __future__ import annotations

from collections.abc import Sequence

from polars_econ.engines.session import collect
from polars_econ.errors import EconError
from polars_econ.expr.tree import NULL, Expr, call, coalesce, col, count, max_of, min_of, node, total, walk, where
from polars_econ.formula.columns import label
from polars_econ.sample.sample import Sample

MAX_PERIODS = 200
#: Variables × periods.
MAX_CELLS = 3000
_CONDITIONS = frozenset({"lt", "le", "eq", "and", "or", "not", "is_finite", "is_null", "coalesce"})


def _is_variable(expr: Expr) -> bool:
    """Whether the expression is a number that one row of the source determines."""
    return expr.op not in _CONDITIONS and expr.op != "lit" and not any(e.op == "lag" for e in walk([expr]))


def variables_of(exprs: Sequence[Expr]) -> list[Expr]:
    """The largest parts of the expressions that have no lag."""
    variables = list(filter(_is_variable, walk(exprs, lambda e: () if _is_variable(e) else e.args)))
    if categories := [expr for expr in variables if expr.op == "col"]:
        raise EconError(
            f"dynamic_panel() cannot lag the category {label(categories[0])!r}. Lag a number made from it, "
            "as in lag(I(g == 'a'))."
        )
    return variables


class Wide:
    """`table` has a row for each entity of the sample, and `at` gives its columns."""

    def __init__(self, sample: Sample, variables: Sequence[Expr]) -> None:
        timeline = sample.timeline
        period = timeline.period
        name = str(timeline.index.time)
        periods = collect(sample.table.group(period), [period, min_of(col(name))], MAX_PERIODS + 1)
        if periods.height > MAX_PERIODS:
            raise EconError(
                f"{name!r} has more than {MAX_PERIODS} periods, which is the limit for dynamic_panel(). With so many, "
                "the bias of fixed effects is small: use panel() with the lags as regressors."
            )
        if periods.height * len(variables) > MAX_CELLS:
            raise EconError(
                f"{len(variables):,} variables over {periods.height} periods are more than the {MAX_CELLS:,} values an "
                "entity that dynamic_panel() allows. Use fewer terms or periods."
            )
        #: The first time in each period, in order.
        self.times = dict(sorted(periods.iter_rows()))
        self._columns = {(expr, t): max_of(where(period.eq(t), expr)) for expr in variables for t in self.times}
        self._variables = frozenset(variables)
        present = [max_of(where(period.eq(t), 1.0)) for t in self.times]
        #: An entity's rows beyond one a period.
        self.duplicates = count() - total(coalesce(flag, 0.0) for flag in present)
        self.table = sample.table.group(*timeline.entity).stage(*self._columns.values(), self.duplicates)

    def at(self, expr: Expr, period: int) -> Expr:
        """A row expression's value in a period: null where the entity lacks it, and `NULL` where all do."""
        if period not in self.times:
            return NULL
        if expr in self._variables:
            return self._columns[expr, period]
        if expr.op == "lit":
            return expr
        if expr.op == "lag":
            return self.at(expr.args[0], period - expr.value)
        args = [self.at(arg, period) for arg in expr.args]
        if NULL in args and expr.op != "where":
            return NULL
        return call(expr.op, *args) if expr.value is None else node(expr.op, *args, value=expr.value)
