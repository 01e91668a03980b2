"""What every method does: open the source, read the shared keywords, and run an estimator in a session."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Generic, cast, get_args

from polars_econ.absorb.feasibility import require_enough_rows
from polars_econ.covariance.kinds import IID, Vcov, read_vcov
from polars_econ.engines.base import Engine
from polars_econ.engines.session import session
from polars_econ.engines.sources import open_source
from polars_econ.errors import EconError, choice, warn
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.grouped.estimator import Fitter, SideBySide, fit_groups
from polars_econ.estimators.several.estimator import Models, Together
from polars_econ.fitted.fit import Fit
from polars_econ.fitted.fits import Fits
from polars_econ.fitted.several import fits_by_model, fits_by_model_and_group
from polars_econ.fitted.types import Frame
from polars_econ.formula.advice.key_spellings import check_key_spellings
from polars_econ.formula.columns import Columns, Key, columns_read
from polars_econ.formula.expressions import read_option
from polars_econ.formula.language import Formula, read_formula
from polars_econ.formula.several import Several, read_several
from polars_econ.namespace import foreign
from polars_econ.namespace.keywords import DEFAULTS, Names, Selection, Singletons, WeightsType
from polars_econ.plan.tables import Source
from polars_econ.results.group_rows import GroupRows
from polars_econ.sample.options import Options
from polars_econ.sample.periods import PanelIndex, step_fault
from polars_econ.sample.sample import Sample


class Methods(Generic[Frame]):
    """A family of estimators. The families share nothing but the data."""

    def __init__(self, data: Any) -> None:
        self._data = data

    if not TYPE_CHECKING:  # or a type checker would accept any name

        def __getattr__(self, name):
            ours = f" Use {foreign.ESTIMATORS[name]}." if name in foreign.ESTIMATORS else ""
            raise AttributeError(f"econ has no method {name!r}.{ours}", name=name, obj=self)

    def _call(self, keywords: Mapping[str, Any], *, default_vcov: Vcov = IID, by: Names | None = None) -> Call:
        """Open the source, and check the shared keywords against its columns."""
        source = open_source(self._data, keywords.get("engine"))
        columns = Columns(source)
        vcov = read_vcov(keywords.get("vcov"), keywords.get("cluster"), default_vcov).resolved(columns)
        options = _sample_options({**DEFAULTS, **keywords}, vcov, columns)
        by = keywords.get("by") if by is None else by
        return Call(source, options, vcov, by=None if by is None else columns.key(by))


@dataclass(frozen=True)
class Call:
    """One call's source and shared keywords, checked."""

    source: Source
    options: Options
    vcov: Vcov
    by: Key | None

    @property
    def columns(self) -> Columns:
        return Columns(self.source)

    def formula(
        self,
        text: Any,
        x: Selection | None = None,
        absorb: Selection | None = None,
        *,
        reserved: Collection[str] = (),
        is_penalised: bool = False,
        has_levels: bool = False,
    ) -> Formula:
        """The model. Its `.` leaves out the columns that the keywords use, and those that are `reserved`."""
        model = read_formula(self.columns, text, x, absorb, self._taken(reserved), has_levels=has_levels)
        require_enough_rows(self.source, model, self.options, is_penalised=is_penalised)
        return model

    def formulas(
        self,
        text: Any,
        x: Selection | None = None,
        absorb: Selection | None = None,
        *,
        reserved: Collection[str] = (),
        is_penalised: bool = False,
    ) -> Formula | Several:
        """As `formula`, for a method that leaves the model to `fit`, and so can take several outcomes and steps."""
        several = read_several(self.columns, text, x, absorb, self._taken(reserved))
        if several is None:
            return self.formula(text, x, absorb, reserved=reserved, is_penalised=is_penalised)
        widest = max(several.formulas.values(), key=lambda formula: len(formula.factors))
        require_enough_rows(self.source, widest, self.options, is_penalised=is_penalised)
        return several

    def _taken(self, reserved: Collection[str]) -> list[str]:
        taken = [*self.options.named_columns, *reserved]
        if self.options.weights is not None:
            taken += columns_read([read_option("weights", self.options.weights, self.columns)])
        if self.by:
            taken += self.by.columns
        return taken

    @contextmanager
    def session(self) -> Iterator[Engine[Any]]:
        """The call's work. A keyword that would have stopped it, had it been needed, gets a warning at the end."""
        with session(self.source) as engine:
            yield engine
        if fault := step_fault(self.options.index, self.columns):
            warn(f"{fault} Nothing in this call needed it.")

    def fit(self, estimator: Callable[..., Estimate], model: Any, *args: Any, **keywords: Any) -> Fit[Any]:
        """Run `estimator(source, model, options, vcov, ...)` in one session. Groups and `Several` give `Fits`."""
        if self.by or isinstance(model, Several):

            def fit_one(source: Source, formula: Any, options: Options, kind: Vcov) -> Estimate:
                return estimator(source, formula, options, kind, *args, **keywords)

            return cast(Any, self.fit_by_group(fit_one, model))  # no type can tell several models from the text
        with self.session() as engine:
            estimate = estimator(self.source, model, self._options_for(model), self.vcov, *args, **keywords)
            queries = engine.log()
            self._check_spellings(estimate.model.sample)
            return Fit(replace(estimate.reviewed(), queries=queries))

    def fit_by_group(
        self, estimator: Fitter, model: Any, side_by_side: SideBySide | None = None
    ) -> Fit[Any] | Fits[Any]:
        """As `fit`, for an estimator that may have a way to fit groups `side_by_side`."""
        if isinstance(model, Several):
            return self.fit_several(estimator, model, side_by_side=side_by_side)
        if self.by is None:
            return self.fit(estimator, model)
        with self.session() as engine:
            options = self._options_for(model)
            fitted = fit_groups(self.source, model, options, self.vcov, self.by, estimator, side_by_side)
            rows = GroupRows(fitted.keys, self.source, fitted.shared)
            return Fits(fitted.keys, fitted.outcomes, self.source.schema, engine.log(), rows=rows)

    def fit_several(
        self,
        estimator: Fitter,
        several: Several,
        *,
        together: Together | None = None,
        side_by_side: SideBySide | None = None,
    ) -> Fits[Any]:
        """A fit for each model, or with groups for each model and group."""
        with self.session() as engine:
            models = Models(self.source, several, self._options_for)
            if self.by is None:
                outcomes = models.fit_each(estimator, self.vcov, together)
                self._check_spellings_once(outcomes.values())
                return fits_by_model(outcomes, engine.log())
            by_group = models.fit_each_by_group(estimator, self.vcov, self.by, side_by_side)
            schema = {name: self.source.schema[name] for name in self.by.columns}
            return fits_by_model_and_group(by_group, schema, engine.log())

    def _check_spellings_once(self, outcomes: Iterable[Estimate | str]) -> None:
        """For each set of effects."""
        fitted = {tuple(each.absorbed): each for each in outcomes if not isinstance(each, str)}
        for estimate in fitted.values():
            self._check_spellings(estimate.model.sample)

    def _options_for(self, model: object) -> Options:
        """The options, with the columns that group the model's rows."""
        effects = model.effects if isinstance(model, Formula) else ()
        absorbed = [name for effect in effects for name in effect.columns]
        groupings = tuple(dict.fromkeys([*absorbed, *self.options.keys]))
        return replace(self.options, index=replace(self.options.index, groupings=groupings))

    def _check_spellings(self, sample: Sample) -> None:
        effects = sample.effects.all if sample.effects else ()
        absorbed = [name for effect in effects for name in effect.key.columns]
        names = [*absorbed, *self.options.keys, *self.options.index.entity]
        counted = {key: effect.groups for effect in effects for key in effect.exprs}
        check_key_spellings(sample.table, sample.row_count, counted, names)


def _sample_options(keywords: Mapping[str, Any], vcov: Vcov, columns: Columns) -> Options:
    weights = keywords.get("weights")
    is_frequency = choice("weights_type", keywords["weights_type"], get_args(WeightsType)) == "frequency"
    if is_frequency and weights is None:
        raise EconError("weights_type='frequency' needs weights= too.")
    return Options(
        weights=weights,
        frequency=is_frequency,
        index=_panel_index(keywords, vcov, columns),
        keys=vcov.required_columns(columns),
        keep_singletons=choice("singletons", keywords["singletons"], get_args(Singletons)) == "keep",
    )


def _panel_index(keywords: Mapping[str, Any], vcov: Vcov, columns: Columns) -> PanelIndex:
    time = keywords.get("time")
    if time is None:
        time = vcov.time_column
    if time is not None:
        columns.dtype(time)  # raises if there is no such column
    entity = keywords.get("entity")
    return PanelIndex(() if entity is None else columns.key(entity).columns, time, keywords.get("every"))
