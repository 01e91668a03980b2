"""Restrictions and functions of coefficients, written as text."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from polars_econ.errors import EconError, listing
from polars_econ.estimators.estimate import Estimate
from polars_econ.expr.derivatives import derivatives
from polars_econ.expr.tree import Array, is_constant, param, substitute
from polars_econ.formula.coding import INTERCEPT
from polars_econ.results.restriction_text import RestrictionReader


class Hypothesis(NamedTuple):
    """Functions of the coefficients: their values at the estimate and their gradients, one a row."""

    values: Array
    matrix: Array
    is_linear: bool
    text: str


def read_functions(estimate: Estimate, texts: Sequence[str], *, as_test: bool = False) -> Hypothesis:
    """`"a = b"` is read as a − b."""
    parameters = [param(term) for term in estimate.terms]
    reader = RestrictionReader(estimate)
    exprs = [expr for text in texts for expr in reader.read(text, as_test=as_test)]
    slopes = [slope for parameter in parameters for slope in derivatives(exprs, parameter)]
    numbers = substitute([*exprs, *slopes], dict(zip(parameters, map(float, estimate.coef), strict=True)))
    at_estimate = np.array([number.value for number in numbers], dtype=float)
    text = ", ".join(texts)
    if not np.isfinite(at_estimate).all():
        raise EconError(f"{text} is not finite at the estimates.")
    values, gradients = np.split(at_estimate, [len(exprs)])
    matrix = gradients.reshape(len(parameters), len(exprs)).T
    return Hypothesis(values, matrix, is_linear=all(map(is_constant, slopes)), text=text)


def read_restrictions(estimate: Estimate, texts: Sequence[Any], matrix: Any = None, target: Any = None) -> Hypothesis:
    """Text, or R·β = q. With neither, every slope is zero."""
    texts = [text for item in texts for text in (item if isinstance(item, list | tuple) else [item])]
    if matrix is not None and not texts:
        return _from_matrix(estimate, matrix, 0.0 if target is None else target)
    if matrix is not None or target is not None:
        raise EconError("Give restrictions either as text, or as R= with an optional q=.")
    return read_functions(estimate, texts, as_test=True) if texts else _zero_slopes(estimate)


def matching_terms(estimate: Estimate, pattern: str | re.Pattern[str]) -> Hypothesis:
    """Every term in which the regular expression finds a match is zero."""
    try:
        compiled = re.compile(pattern)
        is_matched = [compiled.search(term) is not None for term in estimate.terms]
    except (re.error, TypeError) as error:
        raise EconError(f"pattern={pattern!r} is not a regular expression: {error}. Escape brackets with \\.") from None
    if not any(is_matched):
        raise EconError(f"pattern={compiled.pattern!r} matches no term. They are {listing(estimate.terms)}.")
    matrix = np.eye(len(estimate.terms))[is_matched]
    text = f"{listing(compress(estimate.terms, is_matched))} = 0"
    return Hypothesis(estimate.coef[is_matched], matrix, is_linear=True, text=text)


def _zero_slopes(estimate: Estimate) -> Hypothesis:
    is_slope = [term != INTERCEPT and not term.endswith(f".{INTERCEPT}") for term in estimate.terms]
    if not any(is_slope):
        raise EconError("The model has no slopes to test.")
    matrix = np.eye(len(estimate.terms))[is_slope]
    return Hypothesis(estimate.coef[is_slope], matrix, is_linear=True, text="every slope is zero")


def _from_matrix(estimate: Estimate, matrix: Any, target: Any) -> Hypothesis:
    malformed = EconError(
        f"R needs finite numbers, one column for each of the {len(estimate.terms)} terms, and q one value a row of R."
    )
    try:
        matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
        values = matrix @ estimate.coef - np.broadcast_to(np.ravel(target).astype(float), len(matrix))
    except (TypeError, ValueError):
        raise malformed from None
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise malformed
    return Hypothesis(values, matrix, is_linear=True, text="R·β = q")
