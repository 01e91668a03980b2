"""What every estimator returns: an `Estimate` of plain numbers, and the `Model` that leads back to the rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, Literal

import numpy as np

from polars_econ.absorb.design import Design
from polars_econ.aggregate.arrays import DataFrame
from polars_econ.covariance.base import Covariance
from polars_econ.covariance.cancellation import cancelled, fits_single_clusters
from polars_econ.covariance.compute import covariance
from polars_econ.covariance.effect_errors import EffectEquations
from polars_econ.covariance.kinds import Vcov
from polars_econ.covariance.scores import Scores
from polars_econ.engines.log import QueryLog
from polars_econ.engines.session import session
from polars_econ.errors import EconError, listing, warn
from polars_econ.estimators.causal.did.cells import Cells
from polars_econ.estimators.mean_function import MeanFunction
from polars_econ.expr.tree import ONE, TRUE, Array, Expr, param
from polars_econ.formula.coding import Column
from polars_econ.formula.columns import Key
from polars_econ.numerics.inference import Test
from polars_econ.plan.tables import Table
from polars_econ.sample.periods import PanelIndex
from polars_econ.sample.sample import Sample

#: In a `Predictor`: the linear index with its effects.
INDEX = param("linear index")
#: What one observation is: a row of the source, its change since the period before, or an entity's means.
Observation = Literal["row", "difference", "entity"]


@dataclass(frozen=True)
class FittedEffect:
    """An absorbed effect's coefficients: `value` is a column of `table`, which has one row a level."""

    key: Key
    table: Table
    value: Expr
    #: For each but the largest effect: the connected set of each of its levels, in their order.
    sets: Array | None = None
    #: What the coefficients multiply, if they are slopes.
    variable: Expr = ONE

    @property
    def on_rows(self) -> Expr:
        """Its part of a row's index."""
        return self.variable * self.table.lookup(self.value)


@dataclass(frozen=True, eq=False)
class Predictor:
    """How to compute a fitted value from a row of any source. Only `effects` and `design` refer to the sample."""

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
    #: For an outcome of several levels: each one's probability, in place of `response`. They may use `INDEX`.
    probabilities: Mapping[str, Expr] = field(default_factory=dict)
    #: Further columns for `augment`, which may use `INDEX`.
    extras: Mapping[str, Expr] = field(default_factory=dict)
    panel: PanelIndex = PanelIndex()  # noqa: RUF009
    #: The variance of a new row's error, for prediction intervals; None where the model has none.
    error_variance: Expr | None = None
    #: Where the index is linear in a formula's terms, their design, which gives the model `margins`. It is not saved.
    design: Design | None = None


class Model:
    """A fitted model's way back to its rows.

    `scores` gives it every covariance, and `predictor` gives it `predict`, `augment`, `predict_sql`, `save` and
    for a linear formula `margins`.
    The other methods belong to some estimators only. Their models override them, and the rest refuse.
    """

    sample: Sample

    @property
    def original_design(self) -> Design | None:
        """The formula's columns before any transformation, for tests that compare two fits, if the model keeps them."""
        return None

    def scores(self) -> Scores:
        raise EconError("This estimator has no scores, and so no other covariance.")

    def predictor(self) -> Predictor:
        raise EconError("This estimator has no fitted values.")

    def mean_function(self, estimate: Estimate) -> MeanFunction:
        """For `margins`. A mean that is not linear in the terms overrides this."""
        predictor = self.predictor()
        if predictor.design is None:
            raise _only_for("margins", "models with a formula of terms", estimate)
        columns = [Column(*term) for term in zip(estimate.terms, predictor.gradient, strict=True)]
        return MeanFunction.linear(predictor.design, columns, estimate.coef, estimate.covariance)

    def with_vcov(self, estimate: Estimate, kind: Vcov) -> Estimate:
        return replace(estimate, covariance=covariance(kind, self.scores()))

    def restrict(self, estimate: Estimate, matrix: Array, target: Array, text: str) -> Estimate:
        raise _only_for("restrict", "least squares", estimate)

    def effect_equations(self) -> EffectEquations:
        raise EconError("The absorbed effects have standard errors only after linear models and GLMs.")

    def path(self, estimate: Estimate) -> DataFrame:
        raise _only_for("path", "lasso and ridge", estimate)

    def curve(self, estimate: Estimate, points: object) -> DataFrame:
        raise _only_for("curve", "partial_linear", estimate)

    def first_stages(self, estimate: Estimate) -> dict[str, Estimate]:
        raise _only_for("first_stages", "instrumental variables", estimate)

    def weak_iv(self, estimate: Estimate) -> dict[str, Test]:
        raise _only_for("weak_iv", "instrumental variables", estimate)

    def wu_hausman(self, estimate: Estimate) -> Test:
        raise _only_for("wu_hausman", "instrumental variables", estimate)

    def anderson_rubin(self, estimate: Estimate, value: Any, level: float) -> Test:
        raise _only_for("anderson_rubin", "instrumental variables", estimate)

    def sargan(self, estimate: Estimate) -> Test:
        raise _only_for("sargan", "instrumental variables and dynamic panels", estimate)

    def hansen_j(self, estimate: Estimate) -> Test:
        raise _only_for("hansen_j", "instrumental variables, GMM and dynamic panels", estimate)

    def overidentification(self, estimate: Estimate, kind: str) -> Test:
        raise _only_for("overidentification", "method='el', 'et' and 'gel'", estimate)

    def information_matrix(self, estimate: Estimate) -> Test:
        raise _only_for("information_matrix", "maximum likelihood", estimate)

    def effects(self, estimate: Estimate) -> Test:
        raise _only_for("effects", "panel()", estimate)

    def mundlak(self, estimate: Estimate) -> Test:
        raise _only_for("mundlak", "panel()", estimate)

    def wooldridge(self, estimate: Estimate) -> Test:
        raise _only_for("wooldridge", "panel()", estimate)

    def ar(self, estimate: Estimate, order: int) -> Test:
        raise _only_for("ar", "dynamic_panel()", estimate)


class DesignModel(Model):
    """A model that keeps its `Design`."""

    design: Design

    @property
    def original_design(self) -> Design:
        return self.design


def _only_for(method: str, estimators: str, estimate: Estimate) -> EconError:
    return EconError(f"{method}() is for {estimators}, and this fit is {estimate.method}.")


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """One fit's numbers. Only `model` reaches the data."""

    # What was fitted
    method: str
    formula: str
    outcome: str
    #: How the rows are weighted, as `weighting_of` says it; empty if they are not.
    weighting: str = ""

    # The coefficients
    terms: tuple[str, ...]
    coef: Array
    #: None for estimators that report no standard errors; a note then says why.
    covariance: Covariance | None
    collinear: tuple[str, ...] = ()
    #: Of a linear model: its exogenous terms and then its excluded instruments, less collinear ones.
    instruments: tuple[str, ...] = ()
    #: The names that the base levels of `i()` would have: their coefficients are zero by construction.
    base_terms: tuple[str, ...] = ()
    #: Levels of each absorbed effect.
    absorbed: Mapping[str, int] = field(default_factory=dict)
    #: If the terms are a staggered design's cells: what averaging them needs.
    cells: Cells | None = None
    #: Whether the terms are such cells' averages by event time, which a chart gives a simultaneous band.
    is_event_study: bool = False

    # The sample and the fit
    nobs: int
    #: What `nobs` counts. It is here and not on the model, since a loaded fit has it too.
    observation: Observation = "row"
    df_resid: int
    #: Rows left out, by reason.
    dropped: Mapping[str, int]
    stats: Mapping[str, Any]

    # Remarks, which `all_notes` puts together
    notes: tuple[str, ...] = ()
    #: On the instruments' strength. They go with the first stages, which a restricted fit no longer reports.
    instrument_notes: tuple[str, ...] = ()
    #: On standard errors that mean nothing. `reviewed` sets it, afresh for each covariance.
    variance_note: str | None = None

    # The way back to the data
    #: Gives the model, or raises if its rows are out of reach. A call, so that `by=` fits it only when needed.
    get_model: Callable[[], Model]
    queries: QueryLog = field(default_factory=QueryLog)
    #: For a fit that was loaded, and has no model.
    stored_predictor: Predictor | None = None

    def __post_init__(self) -> None:
        has_finite_errors = self.covariance is None or np.isfinite(self.covariance.root).all()
        if not (np.isfinite(self.coef).all() and has_finite_errors):
            raise EconError("The estimates or their covariance overflowed. Rescale the columns with extreme values.")

    @property
    def model(self) -> Model:
        return self.get_model()

    @contextmanager
    def open_model(self) -> Iterator[Model]:
        """The model, inside a session on its source, so that the scans of one request share what they stage."""
        model = self.model
        with session(model.sample.source):
            yield model

    @property
    def errors(self) -> Covariance:
        if self.covariance is None:
            raise EconError(f"{self.method} has no standard errors. {' '.join(self.all_notes)}")
        return self.covariance

    @property
    def all_notes(self) -> tuple[str, ...]:
        """Every remark, as a summary shows them."""
        weights = f"Weights: {self.weighting}." if self.weighting else None
        return tuple(note for note in (weights, *self.notes, *self.instrument_notes, self.variance_note) if note)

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
        """As users get it: with a note and a warning if some standard errors mean nothing."""
        problem = None
        if names := self.degenerate:
            problem = no_variance(names, self.errors.kind)
        elif names := self.understated:
            problem = too_little_variance(names)
        if problem and not quietly:
            warn(f"The {problem}")
        note = f"Warning: the {problem}" if problem else None
        return self if note == self.variance_note else replace(self, variance_note=note)


def weighting_of(sample: Sample) -> str:
    """The sample's kind of weights, for `Estimate.weighting`."""
    if sample.weight is ONE:
        return ""
    return "frequency" if sample.is_frequency else "analytic"


def too_little_variance(terms: Iterable[str]) -> str:
    return (
        f"standard errors of {listing(terms)} are too small: these terms are fitted to single clusters, whose scores "
        "then cancel. The other terms' errors are not affected. Absorb such dummies, or do not test them."
    )


def no_variance(terms: Iterable[str], kind: Vcov) -> str:
    return (
        f"standard errors of {listing(terms)} are zero but for rounding, so their tests and intervals mean nothing. "
        f"{kind.why_no_variance()}. Absorb any such dummies, or use another covariance, such as vcov='HC1'."
    )
