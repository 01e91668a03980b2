"""Exact derivatives of expressions."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from polars_econ.algebra.expr import ONE, ZERO, Expr, Operand, call, dummy, log, total, walk, where
from polars_econ.errors import EconError

#: For each operator, given its value f and arguments: the partial derivative in each argument.
PARTIALS: dict[str, Callable[..., Sequence[Operand]]] = {
    "add": lambda f, a, b: (1.0, 1.0),
    "sub": lambda f, a, b: (1.0, -1.0),
    "mul": lambda f, a, b: (b, a),
    "div": lambda f, a, b: (1.0 / b, -f / b),
    "pow": lambda f, a, b: (b * a ** (b - 1.0), where(a.eq(0.0), 0.0, f * log(a))),
    "neg": lambda f, a: (-1.0,),
    "log": lambda f, a: (1.0 / a,),
    "log1p": lambda f, a: (1.0 / (1.0 + a),),
    "exp": lambda f, a: (f,),
    "sqrt": lambda f, a: (0.5 / f,),
    "abs": lambda f, a: (call("sign", a),),
    "sign": lambda f, a: (0.0,),
    "floor": lambda f, a: (0.0,),
}
_CONDITIONS = frozenset({"lt", "le", "eq", "and", "or", "not", "is_null", "is_nan", "is_finite"})


def derivatives(exprs: Sequence[Expr], parameter: Expr) -> list[Expr]:
    """The derivative of each expression in one parameter."""
    slope: dict[Expr, Expr] = {}
    for expr in walk(exprs):
        slope[expr] = ONE if expr is parameter else _chain(expr, [slope[arg] for arg in expr.args])
    return [slope[expr] for expr in exprs]


def _chain(expr: Expr, inner: list[Expr]) -> Expr:
    if expr.op in _CONDITIONS or all(slope is ZERO for slope in inner):
        return ZERO
    if expr.op == "where":
        return where(expr.args[0], inner[1], inner[2])
    if expr.op == "dummy":
        return dummy(expr.args[1:], expr.value, inner[0])
    if expr.op not in PARTIALS:
        raise EconError(f"A parameter cannot stand inside {expr.op}(...).")
    partials = PARTIALS[expr.op](expr, *expr.args)
    return total(slope * partial for slope, partial in zip(inner, partials, strict=True) if slope is not ZERO)
