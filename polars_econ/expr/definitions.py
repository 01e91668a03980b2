"""Operators written in terms of simpler ones, for the engines that lack them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from polars_econ.expr.special import LOG_ROOT_TWO_PI, inverse_mills, log1p
from polars_econ.expr.tree import Expr, all_of, call, exp, is_finite, lit, log, total, where

# Both polynomials interpolate at Chebyshev nodes in t, lowest power first, and are exact to rounding on [−1, 1].
#: (1 + 2x)·exp(x²)·erfc(x), for t = (x − 4)/(x + 4).
_SCALED_ERFC = (
    1.2329951186255526, -0.1396211168405625, 0.015379652102610162, 0.0680970542546862, -0.10103906603585294,
    0.09373283499865172, -0.06633036582050367, 0.0371675155318432, -0.01619773397992426, 0.005031970032548695,
    -0.0007577737141838885, -0.00019925700412184815, 0.0001506231178516207, -2.439811794207995e-05,
    -1.1225140354449658e-05, 5.707239573693257e-06, 2.980596055322769e-07, -8.218020654813044e-07,
    7.111912428010423e-08, 1.0683442926744586e-07, -1.6357383982124768e-08, -1.2544825403855517e-08,
    1.5712153638319064e-09, 9.65540822548286e-10,
)  # fmt: skip
#: lgamma(z) / ((z − 1)(z − 2)), for t = log(z)/1.25 − 1.
_REDUCED_LGAMMA = (
    0.32071857447488133, -0.2077375539492066, 0.04721725969569748, -0.0019322249791514322, -0.0005477359524619905,
    -0.00013387842390696368, 4.514374667854876e-05, 1.4609900693195464e-05, -7.1638410460496784e-06,
    2.1878471918219787e-07, 5.828552633245998e-07, -1.972987275720232e-07, 6.842973403724887e-09,
    2.119074620830883e-08, -8.98754269696636e-09, 2.400747299097949e-10, 1.24908065621649e-09,
    -3.962078553771321e-10, -6.18867966691191e-11, 4.777175327506179e-11, -3.2997438482019053e-12,
)  # fmt: skip
#: digamma's positive zero as the sum of two floats, and its Taylor coefficients there, ±ζ(k + 1, zero).
_DIGAMMA_ZERO = (1.4616321449683622, 9.549995429965697e-17)
_DIGAMMA_SERIES = (
    0.9676722454476214, -0.44276316898359214, 0.2584997609556512, -0.16394270544240658,
    0.10782405069126239, -0.07219956125645476, 0.048804288164143145, -0.033161126474847376,
    0.022597648232218125, -0.015424765904948968, 0.010538791616612182,
)  # fmt: skip
_BERNOULLI = {2: 1 / 6, 4: -1 / 30, 6: 1 / 42, 8: -1 / 30, 10: 5 / 66, 12: -691 / 2730, 14: 7 / 6, 16: -3617 / 510}
_STIRLING_FROM = 12
_MILLS_TERMS, _MILLS_FROM = 16, 10.0


def _polynomial(t: Expr, coefficients: Sequence[float]) -> Expr:
    value = lit(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = value * t + coefficient
    return value


def _log1p(x: Expr) -> Expr:
    # The rounding error of 1 + x is the same in the logarithm and the divisor, and cancels.
    u = 1.0 + x
    return where(u.eq(1.0) | ~is_finite(x), x, log(u) * (x / (u - 1.0)))


def _dummy(expr: Expr) -> Expr:
    value, *keys = expr.args
    return where(all_of(key.eq(level) for key, level in zip(keys, expr.value, strict=True)), value, 0.0)


def _expit(x: Expr) -> Expr:
    odds = exp(-abs(x))
    return where(x < 0.0, odds, 1.0) / (1.0 + odds)


def _softplus(x: Expr) -> Expr:
    return where(x < 0.0, 0.0, x) + log1p(exp(-abs(x)))


def _scaled_erfc(size: Expr) -> Expr:
    """exp(x²)·erfc(x), for x ≥ 0."""
    return _polynomial(1.0 - 8.0 / (size + 4.0), _SCALED_ERFC) / (1.0 + 2.0 * size)


def _erfc(x: Expr) -> Expr:
    # The square of a short number is exact, so the exponent is not rounded.
    size = where(abs(x) < 30.0, abs(x), 30.0)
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


def _lgamma(x: Expr) -> Expr:
    # Γ(x) = Γ(x + 1)/x below 1, and Γ(x)·Γ(1 − x) = π/sin(πx) below 0.
    z, below_one = where(x < 1.0, 1.0 + abs(x), x), x < 1.0
    log_z, zeros = log(z), where(below_one, abs(x) * (abs(x) - 1.0), (x - 1.0) * (x - 2.0))
    series = _polynomial(1.0 / (z * z), [b / (n * (n - 1)) for n, b in _BERNOULLI.items()]) / z
    stirling = (z - 0.5) * (log_z - 1.0) + (LOG_ROOT_TWO_PI - 0.5) + series
    shifted = where(z < float(_STIRLING_FROM), zeros * _polynomial(0.8 * log_z - 1.0, _REDUCED_LGAMMA), stirling)
    reflected = log(math.pi / abs(call("sin", _angle(x)))) - shifted
    return where(x < 0.0, reflected, where(below_one, shifted - log(x), shifted))


def _polygamma(order: int, x: Expr) -> Expr:
    """The recurrence up to where the asymptotic series is exact, and reflection below 0."""
    z, factorial = where(x < 0.0, 1.0 - x, x), math.factorial
    far = 1.0 / (z + float(_STIRLING_FROM))
    series = _polynomial(far * far, [b * factorial(n + order - 1) / factorial(n) for n, b in _BERNOULLI.items()])
    leading = far ** float(order) * float(factorial(order - 1)) if order else log(far)
    steps = total((1.0 / (z + float(k))) ** (order + 1.0) for k in range(_STIRLING_FROM))
    size = leading + far ** (order + 1.0) * (factorial(order) / 2 + far * series) + float(factorial(order)) * steps
    sine, cosine = call("sin", _angle(x)) / math.pi, call("cos", _angle(x))
    pole = (cosine / sine, 1.0 / (sine * sine), 2.0 * cosine / sine**3.0)[order]
    return where(x < 0.0, pole - size, size) if order % 2 else -where(x < 0.0, size + pole, size)


def _digamma(x: Expr) -> Expr:
    """Beside the zero the recurrence cancels, and the series does not."""
    gap = (x - _DIGAMMA_ZERO[0]) - _DIGAMMA_ZERO[1]
    return where(abs(gap) < 0.05, gap * _polynomial(gap, _DIGAMMA_SERIES), _polygamma(0, x))


def _of_argument(function: Callable[[Expr], Expr]) -> Callable[[Expr], Expr]:
    return lambda expr: function(*expr.args)


#: Functions of one number.
SPECIAL: dict[str, Callable[[Expr], Expr]] = {
    "held": lambda x: x,
    "non_negative": lambda x: where(x < 0.0, math.nan, x),
    "log1p": _log1p,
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
DEFINITIONS: dict[str, Callable[[Expr], Expr]] = {
    "dummy": _dummy,
    **{name: _of_argument(function) for name, function in SPECIAL.items()},
}
