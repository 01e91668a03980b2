"""The keywords that estimators share."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypedDict

import polars as pl

from polars_econ.covariance.kinds import HAC, Vcov, columns_needed, read_vcov
from polars_econ.design.columns import Columns, columns_read
from polars_econ.design.expressions import read_option
from polars_econ.design.formula import Formula, read_formula
from polars_econ.design.periods import PanelIndex
from polars_econ.design.sample import Options
from polars_econ.engines.plan import Source
from polars_econ.engines.session import session
from polars_econ.engines.sources import open_source
from polars_econ.errors import EconError, choice, suggestion
from polars_econ.estimators.estimate import Estimate
from polars_econ.report.fit import Fit


class Shared(TypedDict, total=False):
    """The shared keywords, for methods that name `entity` and `time` themselves."""

    vcov: Vcov | None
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

    def formula(self, text: str, x: Any = None, absorb: Any = None, reserved: Collection[str] = ()) -> Formula:
        weights = self.options.weights
        weighting = [] if weights is None else columns_read([read_option("weights", weights, self.columns)])
        return read_formula(self.columns, text, x, absorb, [*self.options.named_columns, *weighting, *reserved])

    def fit(self, estimator: Callable[..., Estimate], model: Any, *args: Any, **keywords: Any) -> Fit:
        """Run `estimator(source, model, options, vcov, ...)` in one session."""
        with session(self.source) as engine:
            estimate = estimator(self.source, model, self.options, self.vcov, *args, **keywords)
            return Fit(replace(estimate.reviewed(), queries=engine.log()))


class Methods:
    """A family of estimators. The families share nothing but the data."""

    def __init__(self, data: Any) -> None:
        self._data = data

    def _call(self, method: str, given: Mapping[str, Any], default_vcov: Vcov = "iid",
              refused: Mapping[str, str] | None = None) -> Call:  # fmt: skip
        """`refused` maps the shared keywords that make no sense for this method to the reason."""
        for name, value in given.items():
            if name not in Common.__annotations__:
                import inspect

                own = [p for p in inspect.signature(getattr(self, method)).parameters if p != "options"]
                raise EconError(
                    f"{method}() has no keyword {name!r}. {suggestion(name, [*own, *Common.__annotations__])}"
                )
            if refused and name in refused and value is not None:
                raise EconError(f"{method}() does not take {name}=: {refused[name]}")
        source = open_source(self._data, given.get("engine"))
        columns = Columns(source)
        vcov = read_vcov(given.get("vcov"), given.get("cluster"), default_vcov)
        frequency = (
            choice("weights_type", given.get("weights_type", "analytic"), ["analytic", "frequency"]) == "frequency"
        )
        if frequency and given.get("weights") is None:
            raise EconError("weights_type='frequency' needs weights= too.")
        entity, time = given.get("entity"), given.get("time")
        if time is None and isinstance(vcov, HAC):
            time = vcov.time
        if time is not None:
            columns.dtype(time)
        options = Options(
            weights=given.get("weights"),
            frequency=frequency,
            index=PanelIndex(() if entity is None else columns.key(entity).columns, time, given.get("every")),
            keys=columns_needed(vcov, columns),
            keep_singletons=choice("singletons", given.get("singletons", "drop"), ["drop", "keep"]) == "keep",
        )
        return Call(source, options, vcov)
