"""The variables that have a marginal effect, and how each one moves a model's columns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from polars_econ.absorb.design import Design
from polars_econ.aggregate.totals import sums, totals
from polars_econ.errors import EconError, listing, warn
from polars_econ.estimators.identification import find_collinearity
from polars_econ.expr.derivatives import derivatives
from polars_econ.expr.row_functions import replace_nodes
from polars_econ.expr.tree import ONE, ZERO, Array, Expr, all_of, count_if, dummy, node, param, walk
from polars_econ.formula.coding import Column


class Slope(NamedTuple):
    """A number, whose effect is a derivative."""

    name: str
    value: Expr

    def rates(self, columns: Sequence[Expr]) -> list[Expr]:
        """Each column's derivative in the variable. Lags are held as they are."""
        moved = param("variable")
        lags = [expr for expr in walk(columns, _moving_arguments) if expr.op == "lag" and expr is not self.value]
        stand_ins = {self.value: moved} | {lag: node("held", value=i) for i, lag in enumerate(lags)}
        rates = derivatives(replace_nodes(columns, stand_ins), moved)
        return replace_nodes(rates, {stand_in: expr for expr, stand_in in stand_ins.items()})

    def changes(self, columns: Sequence[Expr]) -> list[list[Expr]]:
        """Each way in which the effect supposes a row's columns to be other than they are."""
        return [self.rates(columns)]


class Contrast(NamedTuple):
    """An indicator or a level, whose effect is a difference. `on` and `off` give a column as it would then be."""

    name: str
    on: Callable[[Expr], Expr]
    off: Callable[[Expr], Expr]

    def changes(self, columns: Sequence[Expr]) -> list[list[Expr]]:
        return [[_difference(state(column), column) for column in columns] for state in (self.on, self.off)]


Variable = Slope | Contrast


def variables_of(design: Design, kept: Sequence[Column]) -> list[Variable]:
    """In the order of the `kept` terms; those that are not terms themselves come last."""
    variables = [*_numbers(design, kept), *_levels(design, kept)]
    if not variables:
        raise EconError("The model has no regressor, and so no marginal effects.")
    order = {column.name: j for j, column in enumerate(kept)}
    return sorted(variables, key=lambda variable: order.get(variable.name, len(order)))


def identified_effects(design: Design, kept: Sequence[Column], variables: Sequence[Variable]) -> Array:
    """False, with a warning, for a variable that moves a dropped term in a way that no row of the sample did."""
    kept_names = {column.name for column in kept}
    dropped = [column for column in design.coding.exogenous if column.name not in kept_names]
    is_identified = np.ones(len(variables), dtype=bool)
    doubtful = [m for m, variable in enumerate(variables) if dropped and _moves_any(variable, dropped)]
    if doubtful:
        collinearity = find_collinearity(design.sample, kept, dropped)
        survives = [all_of(map(collinearity.survives, variables[m].changes(collinearity.columns))) for m in doubtful]
        is_identified[doubtful] = totals(design.sample.table, [count_if(~condition) for condition in survives]) == 0
    if names := [variable.name for variable, flag in zip(variables, is_identified, strict=True) if not flag]:
        warn(
            f"The marginal effects of {listing(names)} are null: they depend on terms that the sample cannot "
            f"estimate ({listing(column.name for column in dropped)}). Merge the empty cells, or drop the interaction."
        )
    return is_identified


def _moves_any(variable: Variable, columns: Sequence[Column]) -> bool:
    changes = variable.changes([column.expr for column in columns])
    return any(move is not ZERO for change in changes for move in change)


def _difference(new: Expr, old: Expr) -> Expr:
    return ZERO if new is old else new - old


def _moving_arguments(expr: Expr) -> Sequence[Expr]:
    """A lag or a category of a variable does not move with its present value."""
    if expr.op in ("lag", "float", "lookup"):
        return ()
    return expr.args[:1] if expr.op == "dummy" else expr.args


def _moves_with(expr: Expr) -> set[Expr]:
    return set(walk([expr], _moving_arguments))


def _numbers(design: Design, kept: Sequence[Column]) -> Iterator[Variable]:
    """The numeric factors that some kept term uses, less those that are functions of another, as x² is of x."""
    names: dict[Expr, str] = {}
    for factor in (factor for term in design.formula.terms for factor in term):
        if factor.value is not None:
            names.setdefault(factor.value, factor.value_name)
    used = set(walk([column.expr for column in kept], _moving_arguments))
    for value, name in names.items():
        if value not in used:
            continue
        if _is_indicator(value, design):
            yield Contrast(name, on=partial(_at_value, value, ONE), off=partial(_at_value, value, ZERO))
        elif names.keys().isdisjoint(_moves_with(value) - {value}):
            yield Slope(name, value)


def _is_indicator(value: Expr, design: Design) -> bool:
    """Whether it is a Boolean column or a comparison."""
    if value.op == "float":
        return design.sample.columns.dtype_of(value.args[0]).to_python() is bool
    return value.op == "where" and value.args[1].op == "where" and value.args[1].args[1:] == (ONE, ZERO)


def _at_value(variable: Expr, value: Expr, column: Expr) -> Expr:
    return replace_nodes([column], {variable: value})[0] if variable in _moves_with(column) else column


def _dummy_levels(column: Expr) -> dict[Expr, Any]:
    """The level of each key that a dummy picks out. Other columns have none."""
    return dict(zip(column.args[1:], column.value, strict=True)) if column.op == "dummy" else {}


def _at_level(key: Expr, level: Any, column: Expr) -> Expr:
    if key not in _dummy_levels(column):
        return column
    value, *keys = column.args
    pairs = list(zip(keys, column.value, strict=True))
    if any(its_level != level for its_key, its_level in pairs if its_key is key):
        return ZERO
    others = [pair for pair in pairs if pair[0] is not key]
    return dummy([pair[0] for pair in others], [pair[1] for pair in others], value) if others else value


def _levels(design: Design, kept: Sequence[Column]) -> Iterator[Contrast]:
    """Each level that has a dummy of its own, against the base level."""
    kept_names = {column.name for column in kept}
    dummies_by_key: dict[Expr, dict[Any, Column]] = {}
    for column in design.coding.exogenous:
        expr = column.expr
        if expr.op == "dummy" and len(expr.args) == 2 and expr.args[0] is ONE:
            dummies_by_key.setdefault(expr.args[1], {})[expr.value[0]] = column
    for key, dummies in dummies_by_key.items():
        base = _base_level(design, key, dummies, kept_names)
        for level, column in dummies.items():
            if column.name in kept_names and level != base:
                yield Contrast(column.name, on=partial(_at_level, key, level), off=partial(_at_level, key, base))


def _base_level(design: Design, key: Expr, dummies: dict[Any, Column], kept_names: set[str]) -> Any:
    """The level that has no dummy; or if every row has one, a level whose dummy was dropped, or else the first."""
    counts = sums(design.sample.table, [column.expr for column in dummies.values()])
    if counts.sum() < design.sample.row_count:
        # Only an interaction can name it. Otherwise None serves, since it equals no other level.
        picked = (_dummy_levels(column.expr) for column in design.coding.exogenous)
        return next((levels[key] for levels in picked if key in levels and levels[key] not in dummies), None)
    present = [level for level, rows in zip(dummies, counts, strict=True) if rows]
    return next((level for level in present if dummies[level].name not in kept_names), present[0])
