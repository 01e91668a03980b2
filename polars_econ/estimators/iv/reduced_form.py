"""Which columns of a model with instruments are kept, and whether they identify it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polars_econ.absorb.design import Design
from polars_econ.absorb.space import Space
from polars_econ.errors import EconError, listing, warn
from polars_econ.estimators.iv.canonical import Canonical
from polars_econ.estimators.linear.auxiliary import Auxiliary, regress
from polars_econ.estimators.linear.terms import require_rows, warn_of_collinear
from polars_econ.expr.tree import Array
from polars_econ.numerics.matrices import independent_columns, residual_of

_UNEXPLAINED = 1e-8  # a canonical correlation below this is rounding


@dataclass(frozen=True, eq=False)
class ReducedForm:
    """Places in `design.columns`. The space's directions are the exogenous terms', the instruments', then the rest."""

    design: Design
    space: Space
    exogenous: tuple[int, ...]
    instruments: tuple[int, ...]
    endogenous: tuple[int, ...]

    @property
    def names(self) -> list[str]:
        """Of the endogenous terms."""
        return [self.design.columns[j].name for j in self.endogenous]

    @property
    def instrument_names(self) -> tuple[str, ...]:
        """One for each moment: the exogenous terms, and then the excluded instruments."""
        columns = self.design.columns
        return tuple(columns[j].name for j in (*self.exogenous, *self.instruments))

    @property
    def moment_count(self) -> int:
        """One for each exogenous term and excluded instrument."""
        return len(self.exogenous) + len(self.instruments)

    @property
    def outcome(self) -> Array:
        return self.space.coordinates[:, -1]

    @property
    def treatments(self) -> Array:
        """The endogenous terms' coordinates."""
        return self.space.coordinates[:, list(self.endogenous)]

    def on_instruments(self, outcome: Array) -> Auxiliary:
        """Least squares on the exogenous terms and then the excluded instruments."""
        regressors = self.space.coordinates[:, [*self.exogenous, *self.instruments]]
        return regress(self.design, self.space, outcome, regressors)

    @cached_property
    def canonical(self) -> Canonical:
        return Canonical.of(self.treatments, exogenous=len(self.exogenous), instruments=len(self.instruments))


def reduced_form(design: Design, space: Space) -> ReducedForm:
    """Drop collinear terms and instruments, and raise unless the rest identify the model."""
    coding = design.coding
    offered = range(len(coding.exogenous), len(coding.exogenous) + len(coding.instruments))
    exogenous = tuple(j for j in range(offered.start) if space.independent[j])
    instruments = tuple(j for j in offered if space.independent[j])
    endogenous = _independent_endogenous(space, range(offered.stop, len(design.columns) - 1), len(exogenous))
    redundant = [design.columns[j].name for j in offered if j not in instruments]
    form = ReducedForm(design, space, exogenous, instruments, endogenous)

    require_rows(design, space, len(exogenous) + len(endogenous))
    if not endogenous:
        names = listing(column.name for column in coding.endogenous)
        raise EconError(f"No endogenous term is left: the other terms or effects explain {names}. Absorb fewer.")
    _require_order_condition(form, redundant)
    _require_rank_condition(form)
    warn_of_collinear(design, space, (*exogenous, *endogenous))
    if redundant:
        warn(f"Instruments dropped as collinear with {_before_instruments(design)}: {listing(redundant)}.")
    return form


def _independent_endogenous(space: Space, places: range, exogenous_count: int) -> tuple[int, ...]:
    """A term that the instruments explain exactly adds no direction to the space, and is a regressor all the same."""
    net_of_exogenous = space.coordinates[exogenous_count:]
    kept: list[int] = []
    for j in places:
        residual = residual_of(net_of_exogenous[:, [j]], net_of_exogenous[:, kept])
        if space.independent[j] or independent_columns(residual, scales=np.sqrt(space.first.raw_gram[[j], j])):
            kept.append(j)
    return tuple(kept)


def _require_order_condition(form: ReducedForm, redundant: list[str]) -> None:
    if len(form.instruments) >= len(form.endogenous):
        return
    message = (
        f"Too few instruments: {_counted(len(form.instruments), 'excluded instrument')} for "
        f"{_counted(len(form.endogenous), 'endogenous term')} ({listing(form.names)})."
    )
    if redundant:
        message += f" Instruments collinear with {_before_instruments(form.design)} do not count: {listing(redundant)}."
    raise EconError(f"{message} Add instruments that are not among the regressors.")


def _require_rank_condition(form: ReducedForm) -> None:
    rank = int((form.canonical.correlations > _UNEXPLAINED).sum())
    if rank < len(form.endogenous):
        raise EconError(
            f"The model is not identified: the first stages of {listing(form.names)} have rank {rank}, and "
            f"{len(form.endogenous)} is needed. Add instruments that move each endogenous term separately."
        )


def _before_instruments(design: Design) -> str:
    return "the absorbed effects, terms or earlier instruments" if design.sample.effects else "terms or earlier ones"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
