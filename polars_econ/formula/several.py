"""The models of one call, read from a formula with several outcomes or with steps."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from polars_econ.formula.columns import Columns, Key, columns_read
from polars_econ.formula.language import Formula, parse_formula
from polars_econ.formula.stepwise import expand
from polars_econ.formula.terms import Term
from polars_econ.formula.tokens import split_outside_brackets


@dataclass(frozen=True)
class Several:
    """Each model by its expanded text. They have been parsed, and have yet to pass `check_formula`."""

    formulas: Mapping[str, Formula]
    #: The columns that the call's keywords use.
    reserved: tuple[str, ...]

    @property
    def endogenous(self) -> tuple[Term, ...]:
        """Of any model."""
        return tuple(term for formula in self.formulas.values() for term in formula.endogenous)

    @property
    def effects(self) -> tuple[Key, ...]:
        """Of any model."""
        return tuple(effect for formula in self.formulas.values() for effect in formula.effects)


def read_several(columns: Columns, text: Any, x: Any, absorb: Any, reserved: Collection[str]) -> Several | None:
    """As `read_formula`, but None unless the text is for several models. `.` leaves out every outcome."""
    if x is not None or not isinstance(text, str) or text in columns.schema or not (texts := expand(text)):
        return None
    left_sides = dict.fromkeys(split_outside_brackets(each, "~")[0] for each in texts)
    outcomes = [factor for side in left_sides for factor in parse_formula(columns, f"{side}~ 1").factors]
    taken = [*reserved, *columns_read(expr for outcome in outcomes for expr in outcome.exprs)]
    return Several({each: parse_formula(columns, each, absorb, taken) for each in texts}, tuple(reserved))
