"""The keywords that estimators share."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypedDict

import polars as pl

from polars_econ.absorb.feasibility import require_enough_rows
from polars_econ.covariance.kinds import Vcov, VcovLike, read_vcov
from polars_econ.engines.base import Engine
from polars_econ.engines.session import session
from polars_econ.engines.sources import open_source
from polars_econ.errors import EconError, choice, suggestion, warn
from polars_econ.estimators.estimate import Estimate
from polars_econ.formula.advice.key_spellings import check_key_spellings
from polars_econ.formula.columns import Columns, columns_read
from polars_econ.formula.expressions import read_option
from polars_econ.formula.language import Formula, read_formula
from polars_econ.namespace import foreign
from polars_econ.plan.tables import Source
from polars_econ.report.fit import Fit
from polars_econ.sample.periods import PanelIndex
from polars_econ.sample.selection import Options, Sample
from polars_econ.sample.steps import step_fault


class Shared(TypedDict, total=False):
    """The shared keywords, for methods that name `entity` and `time` themselves."""

    vcov: VcovLike | None
    cluster: str | Sequence[str] | None
    weights: str | pl.Expr | None
    weights_type: str
    every: float | str | None
    singletons: str
    engine: str | None


class Common(Shared, total=False):
    entity: str | Sequence[str] | None
    time: str | None


@dataclass(frozen=True)
class Call:
    """One call's source and shared keywords, checked."""

    source: Source
    options: Options
    vcov: Vcov

    @property
    def columns(self) -> Columns:
        return Columns(self.source)

    def formula(
        self,
        text: str,
        x: Any = None,
        absorb: Any = None,
        reserved: Collection[str] = (),
        *,
        is_penalised: bool = False,
    ) -> Formula:
        weights = self.options.weights
        weighting = [] if weights is None else columns_read([read_option("weights", weights, self.columns)])
        model = read_formula(self.columns, text, x, absorb, [*self.options.named_columns, *weighting, *reserved])
        require_enough_rows(self.source, model, self.options, is_penalised=is_penalised)
        return model

    def options_for(self, model: object) -> Options:
        """The options, with the columns that group the model's rows."""
        effects = model.effects if isinstance(model, Formula) else ()
        groupings = (*(name for effect in effects for name in effect.columns), *self.options.keys)
        return replace(self.options, index=replace(self.options.index, groupings=tuple(dict.fromkeys(groupings))))

    @contextmanager
    def session(self) -> Iterator[Engine[Any]]:
        """The call's work. A keyword that would have stopped it, had it been needed, gets a warning at the end."""
        with session(self.source) as engine:
            yield engine
        if fault := step_fault(self.options.index, self.columns):
            warn(f"{fault} Nothing in this call needed it.")

    def fit(self, estimator: Callable[..., Estimate], model: Any, *args: Any, **keywords: Any) -> Fit:
        """Run `estimator(source, model, options, vcov, ...)` in one session."""
        with self.session() as engine:
            estimate = estimator(self.source, model, self.options_for(model), self.vcov, *args, **keywords)
            queries = engine.log()
            self._check_spellings(estimate.model.sample)
            return Fit(replace(estimate.reviewed(), queries=queries))

    def _check_spellings(self, sample: Sample) -> None:
        effects = sample.effects.all if sample.effects else ()
        absorbed = [name for effect in effects for name in effect.key.columns]
        names = [*absorbed, *self.options.keys, *self.options.index.entity]
        counted = {key: effect.groups for effect in effects for key in effect.exprs}
        check_key_spellings(sample.table, sample.row_count, counted, names)


class Methods:
    """A family of estimators. The families share nothing but the data."""

    def __init__(self, data: Any) -> None:
        self._data = data

    if not TYPE_CHECKING:  # or a type checker would accept any name

        def __getattr__(self, name):
            ours = f" Use {foreign.ESTIMATORS[name]}." if name in foreign.ESTIMATORS else ""
            raise AttributeError(f"econ has no method {name!r}.{ours}", name=name, obj=self)

    def _call(self, method: str, given: Mapping[str, Any], default_vcov: VcovLike = "iid",
              refused: Mapping[str, str] | None = None) -> Call:  # fmt: skip
        """`refused` maps the shared keywords that make no sense for this method to the reason."""
        for name, value in given.items():
            if name not in Common.__annotations__:
                if name in foreign.KEYWORDS:
                    raise EconError(f"{method}() has no keyword {name!r}. Use {foreign.KEYWORDS[name]}.")
                import inspect

                own = [p for p in inspect.signature(getattr(self, method)).parameters if p != "options"]
                raise EconError(
                    f"{method}() has no keyword {name!r}. {suggestion(name, [*own, *Common.__annotations__])}"
                )
            if refused and name in refused and value is not None:
                raise EconError(f"{method}() does not take {name}=: {refused[name]}")
        source = open_source(self._data, given.get("engine"))
        columns = Columns(source)
        vcov = read_vcov(given.get("vcov"), given.get("cluster"), default_vcov).resolved(columns)
        frequency = (
            choice("weights_type", given.get("weights_type", "analytic"), ["analytic", "frequency"]) == "frequency"
        )
        if frequency and given.get("weights") is None:
            raise EconError("weights_type='frequency' needs weights= too.")
        entity, time = given.get("entity"), given.get("time")
        if time is None and vcov.time_column is not None:
            time = vcov.time_column
        if time is not None:
            columns.dtype(time)
        options = Options(
            weights=given.get("weights"),
            frequency=frequency,
            index=PanelIndex(() if entity is None else columns.key(entity).columns, time, given.get("every")),
            keys=vcov.required_columns(columns),
            keep_singletons=choice("singletons", given.get("singletons", "drop"), ["drop", "keep"]) == "keep",
        )
        return Call(source, options, vcov)
