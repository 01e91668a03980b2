"""Which marginal effects the sample identifies: not those that move a dropped term as none of its rows did."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

from polars_econ.errors import listing, warn
from polars_econ.estimators.identification import Collinearity, find_collinearity
from polars_econ.estimators.mean_function import MeanFunction
from polars_econ.expr.tree import FALSE, TRUE, ZERO, Expr, all_of
from polars_econ.formula.coding import Column
from polars_econ.results.margins.variables import Slope, Variable, terms_of


class Identification:
    def __init__(self, function: MeanFunction) -> None:
        self._function = function
        estimated = {column.name for column in function.columns}
        self._kept = [column for column in terms_of(function.design) if column.name in estimated]
        self._dropped = [column for column in terms_of(function.design) if column.name not in estimated]

    @cached_property
    def _collinearity(self) -> Collinearity:
        return find_collinearity(self._function.design.sample, self._kept, self._dropped)

    def holds(self, variable: Variable, setting: Mapping[Expr, Expr]) -> Expr:
        """True on the rows whose effect does not depend on the dropped coefficients."""
        changes = self._changes(variable, setting, self._dropped)
        moved = {self._dropped[j].name for change in changes for j, move in enumerate(change) if move is not ZERO}
        if not moved:
            return TRUE
        if not moved.isdisjoint(self._collinearity.unexplained):
            return FALSE
        changes = self._changes(variable, setting, [*self._kept, *self._dropped])
        return all_of(map(self._collinearity.survives, changes))

    def _changes(self, variable: Variable, setting: Mapping[Expr, Expr], terms: Sequence[Column]) -> list[list[Expr]]:
        """Each way in which the effect supposes a row's columns to be other than they are."""
        columns = [term.expr for term in terms]
        if isinstance(variable, Slope):
            rates = [setting[variable.rates[column]] for column in columns]
            shifts = _differences([setting[column] for column in columns], columns)
            return [rates] if self._function.is_linear else [rates, shifts]
        on = [setting[variable.on[column]] for column in columns]
        off = [setting[variable.off[column]] for column in columns]
        if self._function.is_linear:
            return [_differences(on, off)]
        return [_differences(on, columns), _differences(off, columns)]

    def warn_of(self, names: Sequence[str]) -> None:
        dropped = listing(column.name for column in self._dropped)
        warn(
            f"The marginal effects of {listing(dict.fromkeys(names))} are null: they depend on terms that the sample "
            f"cannot estimate ({dropped}). Merge the empty cells, or drop the interaction."
        )


def _differences(new: Sequence[Expr], old: Sequence[Expr]) -> list[Expr]:
    return [ZERO if after is before else after - before for after, before in zip(new, old, strict=True)]
