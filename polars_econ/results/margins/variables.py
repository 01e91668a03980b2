"""The variables that have a marginal effect, and how each one moves a model's columns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from polars_econ.absorb.design import Design
from polars_econ.aggregate.totals import sums
from polars_econ.errors import EconError, listing, warn
from polars_econ.expr.derivatives import derivatives
from polars_econ.expr.row_functions import replace_nodes
from polars_econ.expr.tree import ONE, ZERO, Expr, dummy, node, param, walk
from polars_econ.formula.coding import Column
from polars_econ.formula.columns import columns_read


class Slope(NamedTuple):
    """A number, whose effect is a derivative. `rates` has each column's derivative in it."""

    name: str
    rates: Mapping[Expr, Expr]

    @property
    def exprs(self) -> list[Expr]:
        return list(self.rates.values())


class Contrast(NamedTuple):
    """An indicator or a level, whose effect is a difference. `on` and `off` have each column as it would then be."""

    name: str
    on: Mapping[Expr, Expr]
    off: Mapping[Expr, Expr]

    @property
    def exprs(self) -> list[Expr]:
        return [*self.on.values(), *self.off.values()]


Variable = Slope | Contrast


def terms_of(design: Design) -> tuple[Column, ...]:
    """The regressors, kept or dropped."""
    return (*design.coding.exogenous, *design.coding.endogenous)


def slope_columns(design: Design) -> set[str]:
    """The columns that have varying slopes. Part of their effect is absorbed, so they get no margins."""
    return set(columns_read(slope.expr for effect in design.formula.effects for slope in effect.slopes))


def variables_of(design: Design, kept: Sequence[Column]) -> list[Variable]:
    """In the order of the `kept` terms. A basis stands for its argument, and those that are not terms come last."""
    columns = list(dict.fromkeys(column.expr for column in (*kept, *terms_of(design))))
    variables = [*_numbers(design, kept, columns), *_levels(design, kept, columns)]
    in_terms = columns_read(column.expr for column in terms_of(design))
    if sloped := sorted(slope_columns(design).intersection(in_terms)):
        warn(
            f"margins() leaves out {listing(sloped)}: the effect would include absorbed slopes, which have no standard "
            "errors. Fit those slopes as terms, with i(g, x), or read them from fixef()."
        )
    if not variables:
        raise EconError("The model has no regressor, and so no marginal effects.")
    bases = [factor.basis for factor in design.formula.factors if factor.basis]
    arguments = {name: basis.argument for basis in bases for name in basis.column_names}
    names = [arguments.get(column.name, column.name) for column in kept]
    return sorted(variables, key=lambda variable: names.index(variable.name) if variable.name in names else len(names))


def _rates(value: Expr, columns: Sequence[Expr]) -> dict[Expr, Expr]:
    """Each column's derivative in the value. Lags are held as they are."""
    moved = param("variable")
    lags = [expr for expr in walk(columns, _moving_arguments) if expr.op == "lag" and expr is not value]
    stand_ins = {value: moved} | {lag: node("held", value=i) for i, lag in enumerate(lags)}
    rates = derivatives(replace_nodes(columns, stand_ins), moved)
    restored = replace_nodes(rates, {stand_in: expr for expr, stand_in in stand_ins.items()})
    return dict(zip(columns, restored, strict=True))


def _moving_arguments(expr: Expr) -> Sequence[Expr]:
    """A lag or a category of a variable does not move with its present value."""
    if expr.op in ("lag", "float", "lookup"):
        return ()
    return expr.args[:1] if expr.op == "dummy" else expr.args


def _moves_with(expr: Expr) -> set[Expr]:
    return set(walk([expr], _moving_arguments))


def _numbers(design: Design, kept: Sequence[Column], columns: Sequence[Expr]) -> Iterator[Variable]:
    """The numeric factors that some kept term uses, less those that are functions of another, as x² is of x."""
    names: dict[Expr, str] = {}
    for factor in (factor for term in (*design.formula.terms, *design.formula.endogenous) for factor in term):
        if factor.value is not None:
            names.setdefault(factor.value, factor.value_name)
    used = set(walk([column.expr for column in kept], _moving_arguments))
    for value, name in names.items():
        if value not in used or not slope_columns(design).isdisjoint(columns_read([value])):
            continue
        if _is_indicator(value, design):
            on = {column: _at_value(value, ONE, column) for column in columns}
            off = {column: _at_value(value, ZERO, column) for column in columns}
            yield Contrast(name, on, off)
        elif names.keys().isdisjoint(_moves_with(value) - {value}):
            yield Slope(name, _rates(value, columns))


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


def _levels(design: Design, kept: Sequence[Column], columns: Sequence[Expr]) -> Iterator[Contrast]:
    """Each level that has a dummy of its own, against the base level."""
    kept_names = {column.name for column in kept}
    dummies_by_key: dict[Expr, dict[Any, Column]] = {}
    for column in terms_of(design):
        expr = column.expr
        if expr.op == "dummy" and len(expr.args) == 2 and expr.args[0] is ONE:
            dummies_by_key.setdefault(expr.args[1], {})[expr.value[0]] = column
    for key, dummies in dummies_by_key.items():
        if not slope_columns(design).isdisjoint(columns_read([key])):
            continue
        base = _base_level(design, key, dummies, kept_names)
        off = {column: _at_level(key, base, column) for column in columns}
        for level, term in dummies.items():
            if term.name in kept_names and level != base:
                yield Contrast(term.name, {column: _at_level(key, level, column) for column in columns}, off)


def _base_level(design: Design, key: Expr, dummies: dict[Any, Column], kept_names: set[str]) -> Any:
    """The level that has no dummy; or if every row has one, a level whose dummy was dropped, or else the first."""
    row_count, *counts = sums(design.sample.table, [ONE, *(column.expr for column in dummies.values())])
    if sum(counts) < row_count:
        # Only an interaction can name it. Otherwise None serves, since it equals no other level.
        picked = (_dummy_levels(column.expr) for column in terms_of(design))
        return next((levels[key] for levels in picked if key in levels and levels[key] not in dummies), None)
    present = [level for level, rows in zip(dummies, counts, strict=True) if rows]
    return next((level for level in present if dummies[level].name not in kept_names), present[0])
