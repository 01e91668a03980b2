"""Several models for any estimator: one read of the source, and shared sums where the estimator has a way to them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Protocol, TypeVar

from polars_econ.covariance.base import Vcov
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.grouped.estimator import Fitter, GroupEstimates, SideBySide, fit_groups
from polars_econ.estimators.grouped.outcomes import Outcome
from polars_econ.estimators.several.outcomes import Troubles
from polars_econ.estimators.several.samples import by_sample
from polars_econ.expr.tree import col
from polars_econ.formula.columns import Key, columns_read
from polars_econ.formula.language import Formula, check_formula
from polars_econ.formula.several import Several
from polars_econ.plan.tables import Source, Table
from polars_econ.sample.options import Options

Result = TypeVar("Result")


class Together(Protocol):
    """An estimator's way to fit models that have the same sample and effects."""

    def __call__(
        self, source: Source, formulas: Mapping[str, Formula], options: Options, kind: Vcov, troubles: Troubles
    ) -> dict[str, Estimate]:
        """The estimates that it could give. The other models are then fitted alone, which gives them their reasons."""


class Models:
    """The models of one call, within its session. `options_for` gives each its options."""

    def __init__(self, source: Source, several: Several, options_for: Callable[[Formula], Options]) -> None:
        self._source = source
        self._formulas = several.formulas
        self._options_for = options_for
        self._rows = _shared_rows(source, several)
        self._troubles = Troubles()
        for name, formula in self._formulas.items():
            with self._troubles.of(name):
                check_formula(formula)

    @property
    def _usable(self) -> dict[str, Formula]:
        return {name: formula for name, formula in self._formulas.items() if name not in self._troubles.reasons}

    def _options(self, formula: Formula) -> Options:
        return replace(self._options_for(formula), staged_source=self._rows)

    def fit_each(self, fit: Fitter, kind: Vcov, together: Together | None) -> dict[str, Outcome]:
        shared = self._fit_together(together, kind) if together else {}
        return self._complete(shared, lambda formula, options: fit(self._source, formula, options, kind).reviewed())

    def fit_each_by_group(
        self, fit: Fitter, kind: Vcov, by: Key, side_by_side: SideBySide | None
    ) -> dict[str, GroupEstimates | str]:
        def fit_alone(formula: Formula, options: Options) -> GroupEstimates:
            return fit_groups(self._source, formula, options, kind, by, fit, side_by_side)

        return self._complete({}, fit_alone)

    def _fit_together(self, together: Together, kind: Vcov) -> dict[str, Estimate]:
        usable = self._usable
        estimates: dict[str, Estimate] = {}
        for names in by_sample(usable, self._rows) if usable else []:
            # What stops the shared work need not stop each model, so its reasons are not kept.
            trial = Troubles()
            formulas = {name: usable[name] for name in names}
            with trial.of(*names):
                estimates |= together(self._source, formulas, self._options(formulas[names[0]]), kind, trial)
            for name in filter(estimates.__contains__, names):
                self._troubles.adopt(trial, name)
        return estimates

    def _complete(
        self, fitted: Mapping[str, Result], fit_alone: Callable[[Formula, Options], Result]
    ) -> dict[str, Result | str]:
        """Each model's result or the reason that it has none, after fitting those that are not yet `fitted`."""
        results = dict(fitted)
        for name, formula in self._usable.items():
            if name not in results:
                with self._troubles.of(name):
                    results[name] = fit_alone(formula, self._options(formula))
        self._troubles.report(self._formulas)
        return {name: results[name] if name in results else self._troubles.reasons[name] for name in self._formulas}


def _shared_rows(source: Source, several: Several) -> Table:
    """The source, with every column that some model needs."""
    exprs = [expr for formula in several.formulas.values() for factor in formula.factors for expr in factor.exprs]
    exprs += [slope.expr for effect in several.effects for slope in effect.slopes]
    absorbed = [name for effect in several.effects for name in effect.columns]
    names = [*columns_read(exprs), *absorbed, *several.reserved]
    return source.stage(*(col(name) for name in names if name in source.schema))
