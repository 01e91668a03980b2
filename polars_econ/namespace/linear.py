"""Least squares and instrumental variables."""

from __future__ import annotations

import math
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, Unpack, cast, get_args, overload

import polars as pl

from polars_econ.covariance.kinds import HC0, IID, Vcov
from polars_econ.errors import EconError, choice
from polars_econ.estimators.estimate import Estimate
from polars_econ.estimators.grouped.linear import LinearGroups
from polars_econ.estimators.linear.least_squares import ols
from polars_econ.estimators.several.linear import linear_together
from polars_econ.fitted.fit import Fit
from polars_econ.fitted.fits import Fits
from polars_econ.fitted.types import Frame
from polars_econ.formula.language import Formula
from polars_econ.formula.several import Several
from polars_econ.namespace.base import Methods
from polars_econ.namespace.by_group import estimator_keywords
from polars_econ.namespace.keywords import Keywords, Names, Selection, shared_keywords
from polars_econ.namespace.parametric import read_power
from polars_econ.plan.tables import Source
from polars_econ.results.demeaning import demean
from polars_econ.sample.options import Options

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

IvMethod: TypeAlias = Literal["2sls", "liml", "fuller", "kclass", "gmm", "iterated", "cue", "el", "et", "gel"]


def _regress(source: Source, formula: Formula, options: Options, kind: Vcov) -> Estimate:
    if not formula.endogenous:
        return ols(source, formula, options, kind)
    from polars_econ.estimators.iv.estimator import two_stage

    return two_stage(source, formula, options, kind)


class LinearMethods(Methods[Frame]):
    @overload
    def reg(
        self,
        formula: str | pl.Expr,
        x: Selection | None = None,
        absorb: Selection | None = None,
        *,
        by: None = None,
        **options: Unpack[Keywords],
    ) -> Fit[Frame]: ...

    @overload
    def reg(
        self,
        formula: str | pl.Expr,
        x: Selection | None = None,
        absorb: Selection | None = None,
        *,
        by: Names,
        **options: Unpack[Keywords],
    ) -> Fits[Frame]: ...

    @shared_keywords()
    def reg(
        self,
        formula: str | pl.Expr,
        x: Selection | None = None,
        absorb: Selection | None = None,
        *,
        by: Names | None = None,
        **options: Unpack[Keywords],
    ) -> Fit[Frame] | Fits[Frame]:
        """Least squares, β = (X′WX)⁻¹X′Wy, after absorbing any effects; 2SLS if the formula has instruments.

        Parameters
        ----------
        formula
            ``"y ~ x1 + x2 | effect1 + effect2 | endogenous ~ instruments"``, or with `x`, the outcome alone.
            The effect ``firm[year]`` has a slope for each firm too, and ``firm[[year]]`` the slopes alone.
            Several outcomes and ``sw``, ``sw0``, ``csw`` and ``csw0`` make several models, which share their scans.
        x, absorb
            Regressors and effects as column names, selectors or Polars expressions.
        by
            Fit each group of these columns, in the same scans.
        **options
            `vcov`, `cluster`, `weights` and the other keywords of `Econ`.

        Returns
        -------
        Fit, or Fits with `by` or several models

        Raises
        ------
        EconError
            If too few rows are left for the terms and effects, or too few instruments for the endogenous terms.

        References
        ----------
        For absorbing: Frisch and Waugh (1933), Econometrica 1; Lovell (1963), Journal of the American Statistical
        Association 58.

        Examples
        --------
        >>> fit = grunfeld.econ.reg("inv ~ value + capital | firm + year", cluster="firm")
        >>> round(fit.coef["capital"], 4)
        0.3579
        """
        call = self._call(options, by=by)
        model = call.formulas(formula, x, absorb)
        if by is None and not model.endogenous and not call.vcov.uses_periods:
            call = replace(call, options=replace(call.options, many_passes=False))  # two scans cost less than a copy
        if isinstance(model, Several):
            return call.fit_several(_regress, model, together=linear_together, side_by_side=LinearGroups())
        return call.fit_by_group(_regress, model, LinearGroups())

    @estimator_keywords()
    def iv(
        self,
        formula: str,
        method: IvMethod = "2sls",
        *,
        alpha: float = 1,
        kappa: float | None = None,
        weight: ArrayLike | None = None,
        power: float | None = None,
        **options: Unpack[Keywords],
    ) -> Fit[Frame]:
        """Instrumental variables: β = (X′PX)⁻¹X′Py, where for 2SLS P projects on the instruments Z.

        Parameters
        ----------
        formula
            ``"y ~ exogenous | effects | endogenous ~ instruments"``.
        method
            ``"liml"``, ``"fuller"`` and ``"kclass"`` put I − κ(I − P) for P. ``"gmm"`` puts ZS⁻¹Z′, where S is the
            moments' covariance at 2SLS under `vcov`, and ``"iterated"`` repeats that step. ``"cue"``, ``"el"``,
            ``"et"`` and ``"gel"`` are as in `gmm`.
        alpha
            For ``"fuller"``: κ is LIML's less alpha/(N − L − A), for L instruments and effects of rank A.
        kappa
            For ``"kclass"``: κ itself. 0 gives least squares' coefficients, and 1 those of 2SLS.
        weight
            For ``"gmm"``: a matrix to put for S⁻¹, in one step. Its rows are in the order of `Fit.instruments`.
        power
            For ``"gel"``: as in `gmm`.
        **options
            The keywords of `Econ`. `vcov` defaults to ``"iid"`` for 2SLS and the k-class, else to ``"HC0"``.

        Returns
        -------
        Fit
            With `first_stages()`, and tests of the instruments in `test`.

        Raises
        ------
        EconError
            If the instruments do not identify the endogenous terms, or an iterative method does not converge.

        References
        ----------
        For LIML: Anderson and Rubin (1949), Annals of Mathematical Statistics 20. For GMM: Hansen (1982),
        Econometrica 50. Fuller (1977), Econometrica 45.

        Examples
        --------
        >>> fit = grunfeld.econ.iv("inv ~ 1 | firm | value ~ capital + year", method="liml")
        >>> fit.stats["kappa"] > 1, fit.test.weak_iv()["value"].df
        (True, (2, 188))
        """
        method = choice("method", method, get_args(IvMethod))
        setting = _k_class_setting(method, alpha, kappa)
        power = read_power(method, power)
        if weight is not None and method != "gmm":
            raise EconError(f"weight= is the matrix for method='gmm', not {method!r}. To weight rows, use weights=.")
        call = self._call(options, default_vcov=IID if method in ("2sls", "liml", "fuller", "kclass") else HC0)
        model = call.formulas(formula)
        if not model.endogenous:
            raise EconError(f"{formula!r} has no instruments. Write 'y ~ x | endogenous ~ instruments', or use reg().")
        if method in ("cue", "el", "et", "gel"):
            from polars_econ.estimators.iv.saddle_point import moment_iv

            return call.fit(moment_iv, model, method, power)
        if method == "2sls" and isinstance(model, Several):
            return cast(Any, call.fit_several(_regress, model, together=linear_together, side_by_side=LinearGroups()))
        if method == "2sls" and call.by:
            return cast(Any, call.fit_by_group(_regress, model, LinearGroups()))
        from polars_econ.estimators.iv.estimator import linear_iv

        return call.fit(linear_iv, model, method, weight=weight, **setting)

    def demean(self, columns: Selection, by: Names, *, weights: str | pl.Expr | None = None) -> Frame:
        """Replace columns by their residuals from least squares on the dummies D of `by`: x − D(D′WD)⁻D′Wx.

        This is exact on unbalanced data, unlike demeaning by each key in turn. The effects are solved for now.

        Parameters
        ----------
        columns
            Names, selectors or Polars expressions.
        by
            The effects.
        weights
            A column or expression.

        Returns
        -------
        lazy frame
            The data, in their own engine. A row that lacks any of the columns or keys is null in all of the columns.

        Raises
        ------
        EconError
            If there is no column or no effect, or two of the columns have one name.

        Examples
        --------
        >>> demeaned = grunfeld.lazy().econ.demean(["inv", "value"], by=["firm", "year"]).collect()
        >>> round(demeaned["inv"][0], 2)
        -217.21
        """
        call = self._call({"weights": weights, "singletons": "keep"})
        return demean(call.source, columns, by, call.options)


def _k_class_setting(method: IvMethod, alpha: object, kappa: object) -> dict[str, float]:
    """The keyword that this method of `iv` chooses κ by, if it has one."""
    if kappa is not None and method != "kclass":
        raise EconError(f"kappa= is for method='kclass', and the method is {method!r}. Change one of them.")
    if alpha != 1 and method != "fuller":
        raise EconError(f"alpha= is for method='fuller', and the method is {method!r}. Change one of them.")
    if method not in ("fuller", "kclass"):
        return {}
    keyword, value = ("alpha", alpha) if method == "fuller" else ("kappa", kappa)
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise EconError(f"method={method!r} needs {keyword}= to be a number of at least 0; got {value!r}.")
    return {keyword: float(value)}
