"""Which columns of a dynamic panel instrument which."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from polars_econ.errors import EconError, whole_number
from polars_econ.estimators.panel.specification import Panel
from polars_econ.expr.tree import Expr, column_names
from polars_econ.formula.coding import Column
from polars_econ.formula.columns import Columns
from polars_econ.formula.expressions import read_number


class Lags(NamedTuple):
    """Levels of `expr` from `first` to `last` periods back instrument the differenced equation."""

    name: str
    expr: Expr
    first: int
    last: int | None

    def includes(self, distance: int) -> bool:
        return self.first <= distance and (self.last is None or distance <= self.last)

    def __str__(self) -> str:
        if self.first == self.last:
            return f"lag {self.first} of {self.name}"
        return f"lags {self.first} {'and up' if self.last is None else f'to {self.last}'} of {self.name}"


@dataclass(frozen=True)
class Roles:
    """The `standard` instruments are transformed as the regressors are."""

    outcome: Column
    regressors: tuple[Column, ...]
    standard: tuple[Column, ...]
    lagged: tuple[Lags, ...]
    base_terms: tuple[str, ...]

    @property
    def exprs(self) -> list[Expr]:
        columns = (self.outcome, *self.regressors, *self.standard)
        return [*(column.expr for column in columns), *(lags.expr for lags in self.lagged)]


def assign_roles(panel: Panel, gmm: Mapping[str, Any] | None, method: str) -> Roles:
    """A regressor is its own instrument, unless it is built on the outcome or on something that `gmm` lags."""
    outcome = panel.outcome
    coding = panel.coding()
    dynamic = [column for column in coding.exogenous if _is_built_on(column.expr, outcome.expr)]
    if method == "anderson-hsiao":
        if not dynamic:
            raise EconError(f"Anderson–Hsiao is for a lagged outcome. Add lag({outcome.name}), or use panel().")
        lagged = [_lagged_once_more(column, outcome) for column in dynamic]
    elif gmm is None:
        lagged = [Lags(*outcome, first=2, last=None)]
    elif isinstance(gmm, Mapping):
        lagged = [_read_lags(name, span, Columns(panel.source), outcome) for name, span in gmm.items()]
    else:
        raise EconError(f"gmm maps an expression to its first and last lag, as in {{'y': (2, None)}}; got {gmm!r}.")
    # A lag of the outcome is correlated with the differenced error, whether or not `gmm` names it.
    exogenous = [column for column in coding.exogenous if column not in dynamic]
    if method != "anderson-hsiao":
        exogenous = [column for column in exogenous if not any(_is_built_on(column.expr, lags.expr) for lags in lagged)]
    return Roles(
        outcome=outcome,
        regressors=(*coding.exogenous, *coding.endogenous),
        standard=(*exogenous, *coding.instruments),
        lagged=tuple(lagged),
        base_terms=coding.base_terms,
    )


def _is_built_on(expr: Expr, base: Expr) -> bool:
    """Whether it reads every column that `base` reads, so that lag(y) counts as built on log(y)."""
    return set(column_names([base])) <= set(column_names([expr]))


def _unlagged(expr: Expr) -> tuple[Expr, int]:
    distance = 0
    while expr.op == "lag":
        distance += expr.value
        expr = expr.args[0]
    return expr, distance


def _lagged_once_more(column: Column, outcome: Column) -> Lags:
    base, distance = _unlagged(column.expr)
    if base is outcome.expr:
        return Lags(*outcome, first=distance + 1, last=distance + 1)
    return Lags(*column, first=1, last=1)


def _read_lags(name: object, span: object, columns: Columns, outcome: Column) -> Lags:
    if not isinstance(name, str) or isinstance(span, str) or not isinstance(span, Sequence) or len(span) != 2:
        raise EconError(
            f"gmm maps an expression to its first and last lag, as in {{'y': (2, None)}}; got {name!r}: {span!r}."
        )
    expr = read_number(name, columns)
    if not column_names([expr]):
        raise EconError(f"{name!r} in gmm= reads no column. Name a column or a function of columns.")
    first = whole_number(f"The first lag of {name!r}", span[0])
    last = None if span[1] is None else whole_number(f"The last lag of {name!r}", span[1], first)
    base, distance = _unlagged(expr)
    if base is outcome.expr and first + distance < 2:
        raise EconError(
            f"Lag {first} of {name!r} is correlated with the differenced error by construction. "
            f"Start at lag {2 - distance}."
        )
    return Lags(name, expr, first, last)
