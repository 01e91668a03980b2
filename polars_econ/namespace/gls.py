"""Instrumental variables, generalised least squares and correlations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Unpack

import polars as pl

from polars_econ.errors import EconError, choice
from polars_econ.formula.language import Formula, read_terms
from polars_econ.namespace.base import Common, Methods
from polars_econ.report.fit import Fit

_NO_ERRORS = dict.fromkeys(["vcov", "cluster", "singletons"], "it has no standard errors and absorbs no effects.")


def _require_plain(method: str, model: Formula, *, effects: bool = False) -> None:
    if model.endogenous:
        raise EconError(f"{method}() takes no instruments. Use iv(), whose method='gmm' weights them efficiently.")
    if model.effects and not effects:
        raise EconError(
            f"{method}() cannot absorb effects, since its transformation mixes their levels. "
            "Put them among the terms, as C(g)."
        )


class InferenceMethods(Methods):
    def iv(self, formula: str, method: str = "2sls", **options: Unpack[Common]) -> Fit:
        """Instrumental variables, for ``"y ~ exogenous | effects | endogenous ~ instruments"``.

        Parameters
        ----------
        method
            ``"2sls"``: β = (X′PX)⁻¹X′Py, where P projects on the instruments. ``"liml"``: the same with I − κ(I − P)
            for P. ``"gmm"``: the same with ZS⁻¹Z′, where S is the moments' covariance at 2SLS under `vcov`.
            ``"iterated"`` repeats that step. ``"cue"``, ``"el"`` and ``"et"`` are continuous updating, empirical
            likelihood and exponential tilting. `vcov` defaults to ``"iid"`` for the first two, else ``"HC0"``.

        Examples
        --------
        >>> fit = grunfeld.econ.iv("inv ~ 1 | firm | value ~ capital + year", method="liml")
        >>> fit.stats["kappa"] > 1, fit.test.weak_iv()["value"].df
        (True, (2, 188))
        """
        method = choice("method", method, ["2sls", "liml", "gmm", "iterated", "cue", "el", "et"])
        call = self._call("iv", options, "iid" if method in ("2sls", "liml") else "HC0")
        model = call.formula(formula)
        if not model.endogenous:
            raise EconError(f"{formula!r} has no instruments. Write 'y ~ x | endogenous ~ instruments', or use reg().")
        if method in ("cue", "el", "et"):
            from polars_econ.estimators.iv.moments import moment_iv

            return call.fit(moment_iv, model, method)
        from polars_econ.estimators.iv.estimator import linear_iv

        return call.fit(linear_iv, model, method)

    def gls(self, formula: str, sigma: Any, **options: Unpack[Common]) -> Fit:
        """Generalised least squares, β = (X′Σ⁻¹X)⁻¹X′Σ⁻¹y, with covariance s²(X′Σ⁻¹X)⁻¹. It holds the rows in memory.

        Parameters
        ----------
        sigma
            The errors' covariance up to scale: an array, a SciPy sparse matrix, or its diagonal. It has a row for
            each row of the data, in their order, or for each that is used.

        Examples
        --------
        >>> import numpy as np
        >>> sigma = 0.3 ** np.abs(np.subtract.outer(np.arange(60), np.arange(60)))
        >>> capm.econ.gls("american_can ~ market", sigma).df_resid
        58
        """
        from polars_econ.estimators.linear.gls import gls

        refused = dict.fromkeys(["weights", "weights_type"], "divide sigma's variances by the weights instead.")
        call = self._call("gls", options, refused=refused | {"singletons": "it absorbs no effects."})
        model = call.formula(formula)
        _require_plain("gls", model)
        return call.fit(gls, model, sigma)

    def fgls(
        self, formula: str, variance: str | Sequence[str] | None = None, link: str = "linear", **options: Unpack[Common]
    ) -> Fit:
        """Feasible GLS for heteroskedasticity: least squares, a regression for the variance, then WLS on its inverse.

        Parameters
        ----------
        variance
            The terms z that the variance depends on, as in ``"z1 + z2"``. The default is the regressors.
        link
            ``"linear"`` regresses e² on z, and raises if a fitted variance is not positive. ``"exp"`` regresses log e².

        Examples
        --------
        >>> fit = grunfeld.econ.fgls("inv ~ value + capital", variance="log(value)", link="exp")
        >>> fit.se["value"] < 0.02
        True
        """
        from polars_econ.estimators.linear.fgls import fgls

        call, link = self._call("fgls", options), choice("link", link, ["linear", "exp"])
        model = call.formula(formula)
        _require_plain("fgls", model, effects=True)
        if variance is None:
            terms = Formula(None, model.terms, text="the regressors")
        else:
            terms = read_terms(call.columns, variance)
        return call.fit(fgls, model, terms, link)

    def prais(
        self, formula: str, method: str = "prais-winsten", iterate: bool = True, **options: Unpack[Common]
    ) -> Fit:
        """Regression with AR(1) errors: least squares on x_t − ρ·x_{t−1}, with ρ from regressing e_t on e_{t−1}.

        Parameters
        ----------
        method
            For a row with no predecessor, at the start of an entity or after a gap: ``"prais-winsten"`` scales it by
            √(1 − ρ²), and ``"cochrane-orcutt"`` drops it.
        iterate
            Repeat until ρ settles. Otherwise it comes from the residuals of ordinary least squares.

        Examples
        --------
        >>> fit = grunfeld.econ.prais("inv ~ value + capital", entity="firm", time="year")
        >>> 0.9 < fit.stats["rho"] < 1
        True
        """
        from polars_econ.estimators.linear.prais import prais

        method = choice("method", method, ["prais-winsten", "cochrane-orcutt"])
        if not isinstance(iterate, bool):
            raise EconError(f"iterate is True or False; got {iterate!r}.")
        call = self._call("prais", options, refused={"singletons": "it absorbs no effects."})
        if call.options.frequency:
            raise EconError("prais() does not take frequency weights: a repeated row has no one place in time.")
        model = call.formula(formula)
        _require_plain("prais", model)
        return call.fit(prais, model, method, iterate)

    def acf(self, x: str | pl.Expr, lags: int = 10, **options: Unpack[Common]) -> pl.DataFrame:
        """Autocorrelations r_j = Σ (x_t − x̄)(x_{t−j} − x̄) / Σ (x_t − x̄)², for j from 1 to `lags`.

        Rows are paired by `entity` and `time`. The frame has `lag`, `acf`, `pairs`, the statistics `box_pierce` and
        `ljung_box` up to each lag, and the latter's `p_value`.

        >>> capm.econ.acf("market", 3)["pairs"].to_list()
        [59, 58, 57]
        """
        from polars_econ.diagnostics.correlations import acf

        refused = dict.fromkeys(["weights", "weights_type"], "every period counts once.")
        call = self._call("acf", options, refused=_NO_ERRORS | refused)
        return acf(call.source, x, lags, call.options)

    def partial_corr(
        self, y: str | pl.Expr, z: str | pl.Expr, given: str | Sequence[str] | None = None, **options: Unpack[Common]
    ) -> float:
        """The correlation between the residuals of `y` and of `z` on a constant and the terms `given`.

        >>> round(grunfeld.econ.partial_corr("inv", "value", given=["capital"]), 3)
        0.816
        """
        from polars_econ.diagnostics.correlations import partial_corr

        call = self._call("partial_corr", options, refused=_NO_ERRORS)
        with call.session():
            return partial_corr(call.source, y, z, given, call.options)
