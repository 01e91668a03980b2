"""Least squares."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack, overload

import polars as pl

from polars_econ.estimators.grouped.estimator import Fitter, fit_groups
from polars_econ.estimators.linear.least_squares import ols
from polars_econ.fitted.fits import Fits
from polars_econ.namespace.base import Common, Methods
from polars_econ.report.fit import Fit

Selection = str | pl.Expr | Sequence[str | pl.Expr]


class LinearMethods(Methods):
    @overload
    def reg(self, formula: str | pl.Expr, x: Selection | None = None, absorb: Selection | None = None, *,
            by: None = None, **options: Unpack[Common]) -> Fit: ...  # fmt: skip

    @overload
    def reg(self, formula: str | pl.Expr, x: Selection | None = None, absorb: Selection | None = None, *,
            by: str | Sequence[str], **options: Unpack[Common]) -> Fits: ...  # fmt: skip

    def reg(
        self,
        formula: Any,
        x: Selection | None = None,
        absorb: Selection | None = None,
        *,
        by: str | Sequence[str] | None = None,
        **options: Unpack[Common],
    ) -> Fit | Fits:
        """Least squares, β = (X′WX)⁻¹X′Wy, after absorbing any effects; 2SLS if the formula has instruments.

        Parameters
        ----------
        formula
            ``"y ~ x1 + x2 | effect1 + effect2 | endogenous ~ instruments"``, or with `x`, the outcome alone.
        x, absorb
            Regressors and effects as column names, selectors or Polars expressions.
        by
            Fit each group of these columns, in the same scans, and return `Fits`.
        vcov, cluster
            ``"iid"`` (the default), ``"HC0"`` to ``"HC3"``, `Cluster` or `HAC`. `cluster` is short for `Cluster`.
        weights, weights_type
            A column or expression; ``"analytic"`` (the default) or ``"frequency"``.
        entity, time, every
            The panel index and the length of a period, for lags, HAC errors and serial tests.
        singletons
            ``"drop"`` (the default) or ``"keep"`` rows that are alone in a level of an effect.
        engine
            ``"duckdb"`` streams a Polars frame through DuckDB.

        Examples
        --------
        >>> fit = grunfeld.econ.reg("inv ~ value + capital | firm + year", cluster="firm")
        >>> round(fit.coef["capital"], 4)
        0.3579
        """
        call = self._call("reg", options)
        key = None if by is None else call.columns.key(by)
        model = call.formula(formula, x, absorb, key.columns if key else ())
        fitter: Fitter = ols
        if model.endogenous:
            from polars_econ.estimators.iv.estimator import two_stage

            fitter = two_stage
        if key is None:
            many_passes = bool(model.endogenous) or call.vcov.uses_periods
            return replace(call, options=replace(call.options, many_passes=many_passes)).fit(fitter, model)
        with call.session() as engine:
            return Fits(
                fit_groups(call.source, model, call.options_for(model), call.vcov, key, fitter),
                call.source.schema,
                engine.log(),
            )

    def demean(self, columns: Selection, by: str | Sequence[str], *, weights: str | pl.Expr | None = None) -> Any:
        """The data with `columns` replaced by their residuals from least squares on the dummies of all of `by`.

        This is exact on unbalanced data, unlike demeaning by each in turn. The effects are solved for now, and the
        result is a lazy frame. A row that lacks any of the columns or keys is null in all of them.

        >>> demeaned = grunfeld.lazy().econ.demean(["inv", "value"], by=["firm", "year"]).collect()
        >>> round(demeaned["inv"][0], 2)
        -217.21
        """
        from polars_econ.results.demeaning import demean

        call = self._call("demean", {"weights": weights, "singletons": "keep"})
        return demean(call.source, columns, by, call.options)
