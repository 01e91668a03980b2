"""What every estimator returns."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np

from polars_econ.covariance.compute import covariance
from polars_econ.covariance.kinds import Cluster, Vcov
from polars_econ.covariance.sandwiches import cancelled, fits_single_clusters
from polars_econ.covariance.scores import Covariance, Scores
from polars_econ.errors import EconError, listing, warn
from polars_econ.expr.tree import TRUE, Array, Expr, param
from polars_econ.formula.coding import Column
from polars_econ.formula.columns import Key
from polars_econ.plan.tables import Table
from polars_econ.sample.periods import PanelIndex
from polars_econ.sample.selection import Sample

#: In a `Predictor`: the linear index with its effects.
INDEX = param("linear index")
_NO_VARIANCE = "Warning: the standard errors of"


@dataclass(frozen=True)
class FittedEffect:
    """An absorbed effect's coefficients: `value` is a column of `table`, which has one row a level."""

    key: Key
    table: Table
    value: Expr
    #: For each but the largest effect: the connected set of each of its levels, in their order.
    sets: Array | None = None


@dataclass(frozen=True, eq=False)
class Predictor:
    """How to compute a fitted value from a row of any source. It holds no reference to the sample but `effects`."""

    #: The index without effects, and its derivative in each term.
    index: Expr
    gradient: tuple[Expr, ...] = ()
    outcome: Expr | None = None
    response: Expr = INDEX
    effects: tuple[FittedEffect, ...] = ()
    #: True on rows that have every input, and only levels that the sample had.
    known: Expr = TRUE
    #: Every term of the formula, kept or dropped: a row that needs a dropped one has no prediction.
    columns: tuple[Column, ...] = ()
    #: Warnings for whoever predicts new rows, of what could not be checked.
    caveats: tuple[str, ...] = ()
    #: Further columns for `augment`, which may use `INDEX`.
    extras: Mapping[str, Expr] = field(default_factory=dict)
    panel: PanelIndex = PanelIndex()  # noqa: RUF009
    #: The variance of a new row's error, for prediction intervals; None where the model has none.
    error_variance: Expr | None = None


class Model:
    """A fitted model's way back to its rows.

    Tests and methods that only some estimators have, such as `hansen_j` or `margins`, are further methods of their
    models. Each takes the `Estimate` first, and is found by `Estimate.call`.
    """

    sample: Sample

    def scores(self) -> Scores:
        raise EconError("This estimator has no scores, and so no other covariance.")

    def predictor(self) -> Predictor:
        raise EconError("This estimator has no fitted values.")

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        return replace(estimate, covariance=covariance(kind, self.scores()))


@dataclass(frozen=True, eq=False)
class Estimate:
    method: str
    formula: str
    outcome: str
    terms: tuple[str, ...]
    coef: Array
    #: None for estimators that report no standard errors; a note then says why.
    covariance: Covariance | None
    nobs: int
    df_resid: int
    stats: Mapping[str, Any]
    dropped: Mapping[str, int]
    #: Gives the model, or raises if its rows are out of reach. A call, so that `by=` fits it only when needed.
    get_model: Callable[[], Model]
    collinear: tuple[str, ...] = ()
    #: Levels of each absorbed effect.
    absorbed: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    #: The names that the base levels of `i()` would have: their coefficients are zero by construction.
    base_terms: tuple[str, ...] = ()
    queries: tuple[str, ...] = ()
    #: For a fit that was loaded, and has no model.
    stored_predictor: Predictor | None = None

    def __post_init__(self) -> None:
        root = np.zeros(0) if self.covariance is None else self.covariance.root
        if not (np.isfinite(self.coef).all() and np.isfinite(root).all()):
            raise EconError("The estimates or their covariance overflowed. Rescale the columns with extreme values.")

    @property
    def model(self) -> Model:
        return self.get_model()

    @property
    def errors(self) -> Covariance:
        if self.covariance is None:
            raise EconError(f"{self.method} has no standard errors. {' '.join(self.notes)}")
        return self.covariance

    @property
    def absorbed_rank(self) -> int:
        """The degrees of freedom that the effects take, less any that restrictions give back."""
        return self.nobs - self.df_resid - len(self.terms) if self.absorbed else 0

    @property
    def degenerate(self) -> list[str]:
        """The terms whose scores cancel in every cluster or period, which leaves them no variance."""
        return [] if self.covariance is None else list(compress(self.terms, cancelled(self.covariance)))

    @property
    def understated(self) -> list[str]:
        """The terms whose own scores cancel in every cluster, which leaves them only the other terms' variance."""
        return [] if self.covariance is None else list(compress(self.terms, fits_single_clusters(self.covariance)))

    def reviewed(self, *, quietly: bool = False) -> Estimate:
        """As users get it: with a note and a warning of errors that mean nothing, and none about earlier ones."""
        notes = tuple(note for note in self.notes if not note.startswith(_NO_VARIANCE))
        problem = None
        if names := self.degenerate:
            problem = no_variance(names, self.errors.kind)
        elif names := self.understated:
            problem = too_little_variance(names)
        if problem:
            notes += (f"Warning: the {problem}",)
            if not quietly:
                warn(f"The {problem}")
        return self if notes == self.notes else replace(self, notes=notes)

    def call(self, name: str, *args: Any, needs: str, **keywords: Any) -> Any:
        """Run a method that only some models have. `needs` says which, for the error."""
        from polars_econ.engines.session import session

        model = self.model
        if not hasattr(model, name):
            raise EconError(f"{name}() is for {needs}, and this fit is {self.method}.")
        with session(model.sample.source):
            return getattr(model, name)(self, *args, **keywords)


def too_little_variance(terms: Iterable[str]) -> str:
    return (
        f"standard errors of {listing(terms)} are too small: these terms are fitted to single clusters, whose scores "
        "then cancel. The other terms' errors are not affected. Absorb such dummies, or do not test them."
    )


def no_variance(terms: Iterable[str], kind: Vcov) -> str:
    unit = "cluster" if isinstance(kind, Cluster) else "group" if getattr(kind, "group", None) else "period"
    may_clip = len(kind.columns) > 1 if isinstance(kind, Cluster) else getattr(kind, "kernel", "") == "truncated"
    return (
        f"standard errors of {listing(terms)} are zero but for rounding, so their tests and intervals mean nothing. "
        f"Scores cancel within each {unit} when the terms pick out single {unit}s"
        f"{', and a negative variance is clipped to zero' * may_clip}. "
        "Absorb any such dummies, or use another covariance, such as vcov='HC1'."
    )
