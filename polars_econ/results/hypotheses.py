"""Restrictions and functions of coefficients, written as text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from polars_econ.errors import EconError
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
    values = np.array([number.value for number in numbers], dtype=float)
    matrix = values[len(exprs) :].reshape(len(parameters), len(exprs)).T
    if not np.isfinite(values).all():
        raise EconError(f"{', '.join(texts)} is not finite at the estimates.")
    return Hypothesis(values[: len(exprs)], matrix, all(map(is_constant, slopes)), ", ".join(texts))


def read_restrictions(estimate: Estimate, texts: Sequence[Any], matrix: Any = None, target: Any = None) -> Hypothesis:
    """Text, or R·β = q. With neither, every slope is zero."""
    texts = [text for item in texts for text in (item if isinstance(item, list | tuple) else [item])]
    if (texts and (matrix is not None or target is not None)) or (matrix is None and target is not None):
        raise EconError("Give restrictions either as text, or as R= with an optional q=.")
    if texts:
        return read_functions(estimate, texts, as_test=True)
    size, text = len(estimate.terms), "R·β = q"
    if matrix is None:
        slopes = [term != INTERCEPT and not term.endswith(f".{INTERCEPT}") for term in estimate.terms]
        matrix, text = np.eye(size)[slopes], "every slope is zero"
        if not len(matrix):
            raise EconError("The model has no slopes to test.")
    try:
        matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
        target = np.broadcast_to(np.ravel(0.0 if target is None else target).astype(float), len(matrix))
        values = matrix @ estimate.coef - target
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise EconError(f"R needs finite numbers, one column for each of the {size} terms, and q one value a row of R.")
    return Hypothesis(values, matrix, True, text)
