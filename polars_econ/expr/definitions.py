"""Operators written in terms of simpler ones, for the engines that lack them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from polars_econ.expr.coefficients import BERNOULLI, DIGAMMA_SERIES, DIGAMMA_ZERO, REDUCED_LGAMMA, SCALED_ERFC
from polars_econ.expr.special import LOG_ROOT_TWO_PI, inverse_mills, log1p
from polars_econ.expr.tree import Expr, all_of, call, exp, is_finite, lit, log, sqrt, total, where

#: Each approximation is exact to rounding beyond, or within, its bound on the argument.
_STIRLING_FROM = 12
_MILLS_FROM = 10.0
_ASINH_LOG_FROM = 1e8
_DIGAMMA_SERIES_WITHIN = 0.05
#: The length of the continued fraction.
_MILLS_TERMS = 16
#: Past this, erfc underflows to zero.
_ERFC_VANISHES = 30.0


def _polynomial(t: Expr, coefficients: Sequence[float]) -> Expr:
    value = lit(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = value * t + coefficient
    return value


def _log1p(x: Expr) -> Expr:
    # The rounding error of 1 + x is the same in the logarithm and the divisor, and cancels.
    u = 1.0 + x
    return where(u.eq(1.0) | ~is_finite(x), x, log(u) * (x / (u - 1.0)))


def _asinh(x: Expr) -> Expr:
    """log(|x| + √(1 + x²)) with the sign of x, in forms that neither cancel near zero nor overflow far from it."""
    size = abs(x)
    near = log1p(size + size * size / (1.0 + sqrt(1.0 + size * size)))
    return call("sign", x) * where(size < _ASINH_LOG_FROM, near, log(size) + math.log(2))


def _dummy(expr: Expr) -> Expr:
    value, *keys = expr.args
    return where(all_of(key.eq(level) for key, level in zip(keys, expr.value, strict=True)), value, 0.0)


def _bin(expr: Expr) -> Expr:
    """A binary search."""
    (x,) = expr.args
    edges = expr.value

    def among(first: int, last: int) -> Expr:
        middle = (first + last) // 2
        return lit(first) if first == last else where(x <= edges[middle], among(first, middle), among(middle + 1, last))

    return among(0, len(edges))


def _expit(x: Expr) -> Expr:
    odds = exp(-abs(x))
    return where(x < 0.0, odds, 1.0) / (1.0 + odds)


def _softplus(x: Expr) -> Expr:
    return where(x < 0.0, 0.0, x) + log1p(exp(-abs(x)))


def _scaled_erfc(size: Expr) -> Expr:
    """exp(x²)·erfc(x), for x ≥ 0."""
    return _polynomial(1.0 - 8.0 / (size + 4.0), SCALED_ERFC) / (1.0 + 2.0 * size)


def _erfc(x: Expr) -> Expr:
    # The square of a short number is exact, so the exponent is not rounded.
    size = where(abs(x) < _ERFC_VANISHES, abs(x), _ERFC_VANISHES)
    short = call("floor", size * 4096.0) / 4096.0
    tail = exp(-(short * short)) * exp((short - size) * (short + size)) * _scaled_erfc(abs(x))
    return where(x < 0.0, 2.0 - tail, tail)


def _normal_tail(x: Expr) -> tuple[Expr, Expr]:
    """Φ(−|x|) as two factors, of which only the first, exp(−x²/2), can underflow."""
    size = abs(x)
    return exp(-0.5 * (size * size)), 0.5 * _scaled_erfc(size * math.sqrt(0.5))


def _norm_cdf(x: Expr) -> Expr:
    bell, rest = _normal_tail(x)
    return where(x < 0.0, bell * rest, 1.0 - bell * rest)


def _norm_logcdf(x: Expr) -> Expr:
    bell, rest = _normal_tail(x)
    return where(x < 0.0, log(rest) - 0.5 * (x * x), log1p(-(bell * rest)))


def _inverse_mills(x: Expr) -> Expr:
    bell, rest = _normal_tail(x)
    return where(x < 0.0, 1.0 / rest, bell / (1.0 - bell * rest)) * (1 / math.sqrt(2 * math.pi))


def _mills_gap(x: Expr) -> Expr:
    """Far to the left, Laplace's continued fraction without its first term."""
    fraction = size = abs(x)
    for k in range(_MILLS_TERMS, 1, -1):
        fraction = size + float(k) / fraction
    return where(x < -_MILLS_FROM, 1.0 / fraction, x + inverse_mills(x))


def _angle(x: Expr) -> Expr:
    """πx, less the nearest multiple of π."""
    return math.pi * (x - call("floor", x + 0.5))


def _stirling(z: Expr) -> Expr:
    series = _polynomial(1.0 / (z * z), [b / (n * (n - 1)) for n, b in BERNOULLI.items()]) / z
    return (z - 0.5) * (log(z) - 1.0) + (LOG_ROOT_TWO_PI - 0.5) + series


def _lgamma(x: Expr) -> Expr:
    # Γ(x) = Γ(x + 1)/x below 1, and Γ(x)·Γ(1 − x) = π/sin(πx) below 0.
    below_one = x < 1.0
    z = where(below_one, 1.0 + abs(x), x)
    # (z − 1)(z − 2), from x itself so that it keeps its digits beside the zeros.
    zeros = where(below_one, abs(x) * (abs(x) - 1.0), (x - 1.0) * (x - 2.0))
    near = zeros * _polynomial(0.8 * log(z) - 1.0, REDUCED_LGAMMA)
    shifted = where(z < float(_STIRLING_FROM), near, _stirling(z))
    reflected = log(math.pi / abs(call("sin", _angle(x)))) - shifted
    return where(x < 0.0, reflected, where(below_one, shifted - log(x), shifted))


def _polygamma(order: int, x: Expr) -> Expr:
    """The derivative of this order of digamma, by reflection below 0."""
    size = _unsigned_polygamma(order, where(x < 0.0, 1.0 - x, x))
    sine = call("sin", _angle(x)) / math.pi
    cosine = call("cos", _angle(x))
    pole = (cosine / sine, 1.0 / (sine * sine), 2.0 * cosine / sine**3.0)[order]
    if order % 2:
        return where(x < 0.0, pole - size, size)
    return -where(x < 0.0, size + pole, size)


def _unsigned_polygamma(order: int, z: Expr) -> Expr:
    """(−1)^(order + 1) times the function at z > 0: the recurrence, up to where the asymptotic series is exact."""
    factorial = math.factorial
    recurrence = total((1.0 / (z + float(k))) ** (order + 1.0) for k in range(_STIRLING_FROM))
    far = 1.0 / (z + float(_STIRLING_FROM))
    leading = far ** float(order) * float(factorial(order - 1)) if order else log(far)
    series = _polynomial(far * far, [b * factorial(n + order - 1) / factorial(n) for n, b in BERNOULLI.items()])
    asymptotic = leading + far ** (order + 1.0) * (factorial(order) / 2 + far * series)
    return asymptotic + float(factorial(order)) * recurrence


def _digamma(x: Expr) -> Expr:
    """Beside the zero the recurrence cancels, and the series does not."""
    gap = (x - DIGAMMA_ZERO[0]) - DIGAMMA_ZERO[1]
    return where(abs(gap) < _DIGAMMA_SERIES_WITHIN, gap * _polynomial(gap, DIGAMMA_SERIES), _polygamma(0, x))


def _of_argument(function: Callable[[Expr], Expr]) -> Callable[[Expr], Expr]:
    return lambda expr: function(*expr.args)


#: Functions of one number.
SPECIAL: dict[str, Callable[[Expr], Expr]] = {
    "held": lambda x: x,  # a value that derivatives treat as a constant
    "non_negative": lambda x: where(x < 0.0, math.nan, x),
    "log1p": _log1p,
    "asinh": _asinh,
    "expit": _expit,
    "softplus": _softplus,
    "erfc": _erfc,
    "norm_cdf": _norm_cdf,
    "norm_logcdf": _norm_logcdf,
    "inverse_mills": _inverse_mills,
    "mills_gap": _mills_gap,
    "lgamma": _lgamma,
    "digamma": _digamma,
    "trigamma": lambda x: _polygamma(1, x),
    "tetragamma": lambda x: _polygamma(2, x),
}
#: For each operator that an engine may lack, the function from such a node to an equal expression without it.
DEFINITIONS: dict[str, Callable[[Expr], Expr]] = {
    "dummy": _dummy,
    "bin": _bin,
    **{name: _of_argument(function) for name, function in SPECIAL.items()},
}
