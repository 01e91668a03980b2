"""Special functions as operators. `definitions` writes them in arithmetic, and `derivatives` has their slopes."""

from __future__ import annotations

import math
from collections.abc import Callable

from polars_econ.expr.tree import ONE, ZERO, Expr, Operand, call, exp, lit, log, sqrt, where

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_ARCTAN_HALVINGS = 3
_ARCTAN_TERMS = 11  # the next is below rounding


def lgamma(x: Operand) -> Expr:
    """log |Γ(x)|."""
    return call("lgamma", x)


def digamma(x: Operand) -> Expr:
    return call("digamma", x)


def trigamma(x: Operand) -> Expr:
    return call("trigamma", x)


def log1p(x: Operand) -> Expr:
    return call("log1p", x)


def expit(x: Operand) -> Expr:
    """1 / (1 + exp(−x))."""
    return call("expit", x)


def softplus(x: Operand) -> Expr:
    """log(1 + exp(x))."""
    return call("softplus", x)


def arctan(x: Expr) -> Expr:
    """In arithmetic, for |x| below 1e150: the angle is halved three times, to where its series is short."""
    for _ in range(_ARCTAN_HALVINGS):
        x = x / (1.0 + sqrt(1.0 + x * x))
    series = ZERO
    for k in reversed(range(_ARCTAN_TERMS)):
        series = 1 / (2 * k + 1) - x * x * series
    return 2.0**_ARCTAN_HALVINGS * x * series


def erfc(x: Operand) -> Expr:
    return call("erfc", x)


def norm_logpdf(x: Operand) -> Expr:
    return -0.5 * (lit(x) * x) - LOG_ROOT_TWO_PI


def norm_pdf(x: Operand) -> Expr:
    return exp(norm_logpdf(x))


def norm_cdf(x: Operand) -> Expr:
    return call("norm_cdf", x)


def norm_logcdf(x: Operand) -> Expr:
    return call("norm_logcdf", x)


def inverse_mills(x: Operand) -> Expr:
    """φ(x) / Φ(x), the slope of `norm_logcdf`."""
    return call("inverse_mills", x)


def mills_gap(x: Operand) -> Expr:
    """x + φ(x) / Φ(x), whose terms cancel in the left tail."""
    return call("mills_gap", x)


def careful_log(x: Expr) -> Expr:
    """log(x), in a form that stays finite far out where x is a probability, a density or a mixture of them."""
    power, rest = _factored(x)
    return log(x) if power is ZERO else power + log(rest)


def _factored(x: Expr) -> tuple[Expr, Expr]:
    """(a, r) with x = exp(a)·r, where a takes what could overflow or underflow."""
    if x.op == "sub" and x.args[0] is ONE and x.args[1].op in ("expit", "norm_cdf"):
        x = call(x.args[1].op, -x.args[1].args[0])
    if x.op in _LOGARITHMS:
        return _LOGARITHMS[x.op](*x.args), ONE
    if x.op not in ("add", "mul", "div"):
        return ZERO, x
    a, r = _factored(x.args[0])
    b, s = _factored(x.args[1])
    if a is ZERO and b is ZERO:
        return ZERO, x
    if x.op == "mul":
        return a + b, r * s
    if x.op == "div":
        return a - b, r / s
    if ONE in x.args and r is ONE and s is ONE:
        return softplus(a + b), ONE
    # The sum is the same for any shift, so the shift needs no derivative.
    shift = call("held", where(a < b, b, a))
    return shift, r * exp(a - shift) + s * exp(b - shift)


_LOGARITHMS: dict[str, Callable[[Expr], Expr]] = {
    "exp": lambda x: x,
    "expit": lambda x: -softplus(-x),
    "norm_cdf": norm_logcdf,
}
