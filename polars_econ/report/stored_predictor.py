"""A predictor as data: a list of expression nodes, and the tables of levels that they look up."""

from __future__ import annotations

from typing import Any

import polars as pl

from polars_econ.engines.polars.exprs import OPERATORS
from polars_econ.engines.session import collect
from polars_econ.errors import EconError
from polars_econ.estimators.estimate import FittedEffect, Predictor
from polars_econ.expr.definitions import DEFINITIONS
from polars_econ.expr.tree import ONE, Expr, col, lit, node, walk
from polars_econ.formula.columns import Key
from polars_econ.plan.tables import Table, Values
from polars_econ.report.stored_values import read_column, write_column
from polars_econ.sample.periods import PanelIndex

#: The fields of a predictor that are one expression, or None.
_SINGLE_EXPRS = ("index", "outcome", "response", "known", "error_variance")
_VALUE_TYPES = {"col": str, "param": str, "lag": int}
_STORED = col("stored value")


class _Writer:
    """Lists each distinct node once, after its arguments."""

    def __init__(self) -> None:
        self.nodes: list[list[Any]] = []
        self._places: dict[Expr, int] = {}

    def place(self, root: Expr) -> int:
        """The root's position in `nodes`, where each is [operator, positions of its arguments, value]."""
        for expr in walk([root], lambda e: () if e in self._places else e.args):
            if expr in self._places:
                continue
            if expr.op == "native":
                name = expr.value.name
                raise EconError(
                    f"It cannot predict: {name!r} is a Polars expression. Make that a column and fit again."
                )
            value = _write_levels(*expr.value) if expr.op == "lookup" else expr.value
            self._places[expr] = len(self.nodes)
            self.nodes.append([expr.op, [self._places[arg] for arg in expr.args], value])
        return self._places[root]


def _write_levels(table: Table, keys: tuple[Expr, ...], value: Expr) -> dict[str, Any]:
    frame = collect(table, [*keys, value])
    *levels, values = frame.sort(frame.columns[:-1])
    return {"keys": [write_column(level) for level in levels], "values": write_column(values)}


def _read_levels(stored: dict[str, Any], keys: tuple[Expr, ...]) -> Values:
    columns = [read_column(str(i), column) for i, column in enumerate([*stored["keys"], stored["values"]])]
    if len(columns) != len(keys) + 1:
        raise ValueError("a table's keys do not match")
    return Values(pl.DataFrame(columns), (*keys, _STORED), keys)


def write_predictor(predictor: Predictor) -> dict[str, Any]:
    writer = _Writer()
    single = {name: getattr(predictor, name) for name in _SINGLE_EXPRS}
    return {
        **{name: None if expr is None else writer.place(expr) for name, expr in single.items()},
        "gradient": [writer.place(expr) for expr in predictor.gradient],
        "probabilities": {level: writer.place(expr) for level, expr in predictor.probabilities.items()},
        "extras": {name: writer.place(expr) for name, expr in predictor.extras.items()},
        "effects": [_write_effect(effect, writer) for effect in predictor.effects],
        "panel": _write_panel(predictor.panel),
        "caveats": predictor.caveats,
        "nodes": writer.nodes,
    }


def read_predictor(stored: dict[str, Any]) -> Predictor:
    exprs: list[Expr] = []
    for op, places, value in stored["nodes"]:
        exprs.append(_read_node(op, [exprs[place] for place in places], value))
    single: dict[str, Any] = {name: None if stored[name] is None else exprs[stored[name]] for name in _SINGLE_EXPRS}
    return Predictor(
        **single,
        gradient=tuple(exprs[place] for place in stored["gradient"]),
        probabilities={level: exprs[place] for level, place in stored.get("probabilities", {}).items()},
        extras={name: exprs[place] for name, place in stored["extras"].items()},
        effects=tuple(_read_effect(effect, exprs) for effect in stored["effects"]),
        panel=_read_panel(stored["panel"]),
        caveats=tuple(stored["caveats"]),
    )


def _write_effect(effect: FittedEffect, writer: _Writer) -> dict[str, Any]:
    key = effect.key
    slope = {} if effect.variable is ONE else {"variable": writer.place(effect.variable)}
    return {"name": key.name, "columns": key.columns, **slope, **_write_levels(effect.table, key.exprs, effect.value)}


def _read_effect(stored: dict[str, Any], exprs: list[Expr]) -> FittedEffect:
    key = Key(stored["name"], tuple(stored["columns"]))
    variable = exprs[stored["variable"]] if "variable" in stored else ONE
    return FittedEffect(key, _read_levels(stored, key.exprs), _STORED, variable=variable)


def _write_panel(index: PanelIndex) -> dict[str, Any]:
    times = None if index.times is None else write_column(collect(index.times, index.times.keys).to_series().sort())
    return {"entity": index.entity, "time": index.time, "every": index.every, "times": times}


def _read_panel(stored: dict[str, Any]) -> PanelIndex:
    times = None
    if stored["times"] is not None:
        keys = (col(stored["time"]),)
        times = Values(read_column("0", stored["times"]).to_frame(), keys, keys)
    return PanelIndex(tuple(stored["entity"]), stored["time"], stored["every"], times=times)


def _read_node(op: str, args: list[Expr], value: Any) -> Expr:
    if op == "lit" and not isinstance(value, list | dict):
        return lit(value)
    if op == "dummy":
        return node(op, *args, value=tuple(value))
    if op == "lookup":
        return _read_levels(value, tuple(col(f"key {i}") for i in range(len(args)))).lookup(_STORED, at=args)
    if type(value) is _VALUE_TYPES.get(op) or (value is None and (op in OPERATORS or op in DEFINITIONS)):
        return node(op, *args, value=value)
    raise ValueError(f"unknown operator {op!r}")
