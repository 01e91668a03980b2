"""Special functions as operators. `definitions` writes them in arithmetic, and `derivatives` has their slopes."""

from __future__ import annotations

import math

from polars_econ.algebra.expr import ONE, Expr, Operand, call, exp, lit, log

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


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
    """log(x), in a form that stays finite far out where x is a probability or 1 + exp(·)."""
    if x.op == "sub" and x.args[0] is ONE and x.args[1].op in ("expit", "norm_cdf"):
        x = call(x.args[1].op, -x.args[1].args[0])
    if x.op == "add" and ONE in x.args and (power := x.args[x.args[0] is ONE]).op == "exp":
        return softplus(*power.args)
    if x.op == "expit":
        return -softplus(-x.args[0])
    if x.op == "norm_cdf":
        return norm_logcdf(*x.args)
    return x.args[0] if x.op == "exp" else log(x)
