"""Exact derivatives of expressions."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from polars_econ.errors import EconError
from polars_econ.expr.special import expit, inverse_mills, mills_gap, norm_pdf
from polars_econ.expr.tree import ONE, ZERO, Expr, Operand, call, dummy, exp, is_finite, log, sqrt, total, walk, where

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
    "asinh": lambda f, a: (1.0 / sqrt(1.0 + a * a),),
    "sqrt": lambda f, a: (0.5 / f,),
    "abs": lambda f, a: (call("sign", a),),
    "sign": lambda f, a: (0.0,),
    "floor": lambda f, a: (0.0,),
    "held": lambda f, a: (0.0,),
    "non_negative": lambda f, a: (1.0,),
    "sin": lambda f, a: (call("cos", a),),
    "cos": lambda f, a: (-call("sin", a),),
    "least": lambda f, a, b: (where(a <= b, 1.0, 0.0), where(a <= b, 0.0, 1.0)),
    "greatest": lambda f, a, b: (where(a < b, 0.0, 1.0), where(a < b, 1.0, 0.0)),
    "expit": lambda f, a: (f * expit(-a),),
    "softplus": lambda f, a: (expit(a),),
    "erfc": lambda f, a: (exp(-(a * a)) * (-2 / math.sqrt(math.pi)),),
    "norm_cdf": lambda f, a: (norm_pdf(a),),
    "norm_logcdf": lambda f, a: (inverse_mills(a),),
    "inverse_mills": lambda f, a: (-f * mills_gap(a),),
    "mills_gap": lambda f, a: (1.0 - f * inverse_mills(a),),
    "lgamma": lambda f, a: (call("digamma", a),),
    "digamma": lambda f, a: (call("trigamma", a),),
    "trigamma": lambda f, a: (call("tetragamma", a),),
}
_CONDITIONS = frozenset({"lt", "le", "eq", "and", "or", "not", "is_null", "is_nan", "is_finite"})
#: The operators that can have a finite limit as an argument goes to infinity, and which argument that is.
_LEVELS_OFF = {"div": 1, "exp": 0, "pow": 0, "expit": 0, "norm_cdf": 0}


def derivatives(exprs: Sequence[Expr], parameter: Expr) -> list[Expr]:
    """The derivative of each expression in one parameter."""
    slope: dict[Expr, Expr] = {}
    unbounded: set[Expr] = set()
    for expr in walk(exprs):
        derivative = ONE if expr is parameter else _chain(expr, [slope[arg] for arg in expr.args])
        # At such a limit, as in 1/(1 + exp(800)), the chain rule gives 0·∞ for a slope of zero.
        if derivative is not ZERO and expr.op in _LEVELS_OFF and (arg := expr.args[_LEVELS_OFF[expr.op]]) in unbounded:
            derivative = where(is_finite(arg), derivative, 0.0)
        slope[expr] = derivative
        if _can_be_infinite(expr) or not unbounded.isdisjoint(expr.args):
            unbounded.add(expr)
    return [slope[expr] for expr in exprs]


def _can_be_infinite(expr: Expr) -> bool:
    return expr.op in ("exp", "pow", "log") or (expr.op == "div" and expr.args[1].op != "lit")


def is_root(expr: Expr) -> bool:
    """Whether its first or second derivative may be infinite where its first argument is zero."""
    if expr.op == "pow" and expr.args[1].op == "lit":
        return expr.args[1].value is not None and 0 < expr.args[1].value < 2
    return expr.op in ("pow", "sqrt")


def _chain(expr: Expr, inner: list[Expr]) -> Expr:
    """The chain rule, given the derivative of each argument."""
    if expr.op in _CONDITIONS or all(slope is ZERO for slope in inner):
        return ZERO
    if expr.op == "where":
        return where(expr.args[0], inner[1], inner[2])
    if expr.op == "dummy":
        return dummy(expr.args[1:], expr.value, inner[0])
    if expr.op not in PARTIALS:
        raise EconError(f"A parameter cannot stand inside {expr.op}(...).")
    partials = PARTIALS[expr.op](expr, *expr.args)
    terms = [ZERO if slope is ZERO else slope * partial for slope, partial in zip(inner, partials, strict=True)]
    if is_root(expr) and inner[0].op != "lit":
        # A base that stays at zero, as a dose of zero over a parameter does, moves nothing.
        terms[0] = where(expr.args[0].eq(0.0) & inner[0].eq(0.0), 0.0, terms[0])
    return total(term for term in terms if term is not ZERO)
