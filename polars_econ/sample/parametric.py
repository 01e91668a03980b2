"""Models that the user writes down: expressions in columns and parameters, with starting values and bounds."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from polars_econ.errors import EconError, listing, suggestion
from polars_econ.expr.row_functions import RowFunction, Symbolic, dependants, replace_nodes
from polars_econ.expr.tree import NULL, ZERO, Array, Expr, call, col, column_names, param, rewrite, total, walk, where
from polars_econ.formula.callables import Numeric
from polars_econ.formula.columns import Columns, as_list
from polars_econ.formula.expressions import lag, read_number
from polars_econ.formula.factors import Factor
from polars_econ.formula.language import Formula
from polars_econ.formula.tokens import split_outside_brackets
from polars_econ.numerics.optimise import Bounds
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options
from polars_econ.sample.sample import Sample
from polars_econ.sample.selection import SampleBuilder


@dataclass(frozen=True, eq=False)
class Parametric:
    """A model as read, before any row is. `text` is how a summary shows it."""

    text: str
    function: RowFunction
    start: Array
    bounds: Bounds
    #: What must be finite on a row of the sample, by name, and the other columns that must have a value.
    values: Mapping[str, Expr]
    keys: tuple[str, ...] = ()
    #: For a regression, whose `function` is the residual: the outcome and its mean.
    sides: tuple[Factor, Symbolic] | None = None

    @property
    def outputs(self) -> int:
        return len(self.function.expand(self.start).values)

    def sample(self, source: Source, options: Options, beside: Formula | None = None) -> Sample:
        """The rows that have what the model needs, and what the terms `beside` it need."""
        factors = beside.factors if beside else []
        values = {**self.values, **{f.name: f.value for f in factors if f.value is not None}}
        # A function's expressions are new at each step, so staging would only keep the old ones.
        options = replace(options, keys=(*options.keys, *self.keys), many_passes=isinstance(self.function, Symbolic))
        return SampleBuilder(Columns(source), options, values, [f.key for f in factors if f.key is not None]).survey()


def read_parametric(columns: Columns, model: Any, start: Any, bounds: Any = None) -> Parametric:
    """`model` is text, a list of texts, or a function from a dict of parameters to Polars expressions."""
    names, theta = _read_start(start)
    limits = _read_bounds(bounds, names, theta)
    read = _from_function if callable(model) else _from_text
    return read(columns, model, names, theta, limits)


def _from_function(
    columns: Columns, model: Callable[..., Any], names: list[str], start: Array, bounds: Bounds
) -> Parametric:
    function = Numeric(model, names, start, columns)
    numbers = [name for name in function.inputs if columns.dtype(name).is_numeric()]
    return Parametric(
        text=f"{getattr(model, '__name__', 'function')}({', '.join(names)})",
        function=function,
        start=start,
        bounds=bounds,
        values={name: columns.number(col(name)) for name in numbers} | {"the function": function.presence},
        keys=tuple(name for name in function.inputs if name not in numbers),
    )


def _from_text(columns: Columns, model: Any, names: list[str], start: Array, bounds: Bounds) -> Parametric:
    texts = as_list(model)
    if not texts or not all(isinstance(text, str) for text in texts):
        raise EconError(
            "The model is text such as '-(y - m)**2 / 2', or a function from a dict of parameters to Polars "
            f"expressions; got {model!r}."
        )
    if both := [name for name in names if name in columns.schema]:
        raise EconError(f"{listing(both)} is both a column and a parameter. Rename the parameter, or drop the column.")
    symbols = {name: param(name) for name in names}
    exprs = rewrite([read_number(text, columns, symbols) for text in texts], _lag_the_data)
    exprs = rewrite(exprs, _fence_gamma)
    used = dependants(exprs)
    if unused := [name for name in names if symbols[name] not in used]:
        raise EconError(f"{listing(unused)} is in start= but not in the model, so it is not identified. Remove it.")
    values = _named([part for expr in exprs for part in _data_parts(expr, used)])
    if not values:
        raise EconError("The model uses no column, so there is nothing to estimate from. Check its names.")
    function = Symbolic(exprs, list(symbols.values()))
    return Parametric(text="; ".join(texts), function=function, start=start, bounds=bounds, values=values)


def read_regression(columns: Columns, model: Any, start: Any, bounds: Any = None) -> Parametric:
    """`model` is "y ~ mean", or a function that gives the residual."""
    if callable(model):
        return read_parametric(columns, model, start, bounds)
    sides = [side.strip() for side in split_outside_brackets(model, "~")] if isinstance(model, str) else []
    if len(sides) != 2 or not all(sides):
        raise EconError(f"{model!r} is not a regression. Write it as 'y ~ a * exp(b * x)'.")
    both = read_parametric(columns, sides, start, bounds)
    assert isinstance(both.function, Symbolic)
    outcome, mean = both.function.exprs
    parameters = both.function.parameters
    if dependants([outcome]):
        raise EconError("The outcome cannot have a parameter in it: least squares would shrink it. Use gmm() or mle().")
    return replace(
        both,
        text=model,
        function=Symbolic([outcome - mean], parameters),
        sides=(Factor(sides[0].strip("`"), outcome), Symbolic([mean], parameters)),
    )


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not math.isnan(value)


def _read_start(start: Any) -> tuple[list[str], Array]:
    if not isinstance(start, Mapping) or not start or not all(isinstance(name, str) for name in start):
        raise EconError(f"start= maps each parameter's name to a number, as in {{'a': 0, 'b': 1}}; got {start!r}.")
    for name, value in start.items():
        if not _is_number(value) or math.isinf(value):
            raise EconError(f"The start of {name!r} must be a finite number; got {value!r}.")
    return list(start), np.array(list(start.values()), dtype=float)


def _read_bounds(bounds: Any, names: list[str], start: Array) -> Bounds:
    limits = Bounds.none(len(names))
    if not isinstance(bounds, Mapping | None):
        raise EconError(f"bounds= maps parameters to (lower, upper), as in {{'s': (0, None)}}; got {bounds!r}.")
    for name, pair in (bounds or {}).items():
        if name not in names:
            raise EconError(f"bounds= names {name!r}, which is not in start=. {suggestion(str(name), names)}")
        if len(as_list(pair)) != 2 or not all(side is None or _is_number(side) for side in pair):
            raise EconError(f"The bounds of {name!r} must be (lower, upper), with None for no bound; got {pair!r}.")
        j = names.index(name)
        lower, upper = pair
        if lower is not None:
            limits.lower[j] = lower
        if upper is not None:
            limits.upper[j] = upper
        if not limits.lower[j] < limits.upper[j]:
            raise EconError(f"The lower bound of {name!r} is not below its upper. To fix it, write the number instead.")
        if not limits.lower[j] <= start[j] <= limits.upper[j]:
            raise EconError(f"{name!r} starts at {start[j]:g}, outside its bounds {pair!r}. Start it inside them.")
    return limits


def _outermost(exprs: Sequence[Expr], is_wanted: Callable[[Expr], bool]) -> list[Expr]:
    return [e for e in walk(exprs, lambda e: () if is_wanted(e) else e.args) if is_wanted(e) and e.op != "lit"]


def _lag_the_data(expr: Expr) -> Expr:
    """The lag of a function of parameters is that function of the lagged data."""
    if expr.op != "lag" or not (varying := dependants(expr.args)):
        return expr
    parts = _outermost(expr.args, lambda e: e not in varying)
    return replace_nodes(expr.args, {part: lag(part, expr.value) for part in parts})[0]


def _fence_gamma(expr: Expr) -> Expr:
    """A shape must not step over the pole at zero, beyond which the function is no longer a density."""
    is_open = expr.op == "lgamma" and dependants(expr.args)
    return call("lgamma", call("non_negative", *expr.args)) if is_open else expr


def _is_input(expr: Expr) -> bool:
    """A numeric column, or the lag of a number."""
    return expr.op == "float" or (expr.op == "lag" and any(e.op == "float" for e in walk([expr])))


def _data_parts(expr: Expr, varying: set[Expr]) -> list[Expr]:
    """The largest parts without a parameter. Those in a branch of `where` count only on the rows that take it."""
    parts = []
    for part in _outermost([expr], lambda e: e not in varying or e.op == "where"):
        if part not in varying:
            parts.append(part)
        elif part.args[0] in varying:
            parts += _outermost([part], _is_input)
        else:
            condition, *branches = part.args
            parts.append(where(condition, *(_size_of_data(branch, varying) for branch in branches)))
    return [part for part in parts if part is not ZERO]


def _size_of_data(branch: Expr, varying: set[Expr]) -> Expr:
    """One number that is finite exactly where all the branch's data are."""
    return NULL if branch is NULL else total(map(abs, _data_parts(branch, varying)))


def _named(parts: Sequence[Expr]) -> dict[str, Expr]:
    """The parts by the names that a count of dropped rows gives them. Those of one name are added up."""
    named: dict[str, Expr] = {}
    for part in dict.fromkeys(parts):
        name = ", ".join(column_names([part]))
        name = name if part.op == "float" else f"a function of {name}"
        named[name] = abs(named[name]) + abs(part) if name in named else part
    return named
