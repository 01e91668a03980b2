"""What the designs ask of a formula, and how a second list of terms joins its sample."""

from __future__ import annotations

from dataclasses import replace

from polars_econ.errors import EconError
from polars_econ.formula.coding import Column
from polars_econ.formula.language import Formula


def require_plain(formula: Formula, method: str, *, takes_effects: bool = False) -> None:
    if formula.endogenous:
        raise EconError(f"{method}() takes no instruments. Remove that part of the formula.")
    if formula.effects and not takes_effects:
        raise EconError(f"{method}() cannot absorb effects. If they have few levels, add them as covariates with C().")
    if not formula.intercept and not formula.effects:
        raise EconError(f"{method}() always has a constant. Remove the 0 or -1 from {formula.text!r}.")


def first_number(formula: Formula, method: str) -> Column:
    """The first term, which must be one number for each row."""
    factor, *others = formula.terms[0] if formula.terms else [None]
    factor = factor and factor.preferring_number()
    if factor is None or others or factor.value is None or factor.key is not None or factor.basis:
        raise EconError(
            f"{method}() needs a numeric variable first after the ~, as in 'y ~ x' or 'y ~ log(x)'; "
            f"got {formula.text!r}."
        )
    return Column(factor.name, factor.value)


def also_needing(formula: Formula, further: Formula) -> Formula:
    """For finding the sample only: a formula that reads the columns of both."""
    return replace(formula, instruments=further.terms)
