"""Models that users write out in parameters: likelihoods, nonlinear regressions and moment conditions."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, Unpack, get_args

import polars as pl

from polars_econ.covariance.kinds import HC0, IID, Vcov
from polars_econ.errors import EconError, choice
from polars_econ.fitted.fit import Fit
from polars_econ.fitted.types import Frame
from polars_econ.formula.callables import in_double_precision
from polars_econ.formula.language import read_terms
from polars_econ.namespace.base import Call, Methods
from polars_econ.namespace.by_group import estimator_keywords
from polars_econ.namespace.keywords import NO_EFFECTS, Keywords, Names, number_from
from polars_econ.sample.parametric import read_parametric, read_regression

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

Start: TypeAlias = Mapping[str, float]
Limits: TypeAlias = Mapping[str, tuple[float | None, float | None]]
RowExpression: TypeAlias = Callable[[dict[str, Any]], pl.Expr]
RowExpressions: TypeAlias = Callable[[dict[str, Any]], pl.Expr | Sequence[pl.Expr]]
GmmMethod: TypeAlias = Literal["twostep", "onestep", "iterated", "cue", "el", "et", "gel"]
_MAX_POWER = 10


def read_power(method: str, power: object) -> float | None:
    """Cressie and Read's γ, which "gel" needs and no other method takes."""
    if method == "gel":
        if power is None:
            raise EconError("method='gel' needs power=, such as -0.5 for Hellinger's distance.")
        return number_from("power", power, -_MAX_POWER, _MAX_POWER)
    if power is not None:
        raise EconError(f"power= is for method='gel', and the method is {method!r}. Change one of them.")
    return None


class ParametricMethods(Methods[Frame]):
    @estimator_keywords(singletons=NO_EFFECTS)
    def mle(
        self, loglik: str | RowExpression, start: Start, *, bounds: Limits | None = None, **options: Unpack[Keywords]
    ) -> Fit[Frame]:
        """Maximum likelihood: maximise Σ w·ℓ(θ), where ℓ is one row's log density or any other smooth criterion.

        Parameters
        ----------
        loglik
            Text in columns and parameters, which is differentiated exactly. Or, for Polars sources, a function from
            a dict of parameters to a Polars expression, which is differentiated numerically.
        start
            Each parameter's name and starting value.
        bounds
            ``{"s": (0, None)}``. A parameter that ends on a bound is held there, with a warning.
        **options
            The keywords of `Econ`. ``vcov="iid"`` inverts the Hessian, and ``"opg"`` the outer product of the scores.
            ``"HC0"``, ``"HC1"``, `Cluster` and `HAC` are sandwiches, which hold for a quasi-likelihood too.

        Returns
        -------
        Fit
            With a term for each parameter.

        Raises
        ------
        EconError
            If ℓ is not finite at `start`, a parameter is not identified, or no maximum is reached.

        References
        ----------
        For the sandwich: White (1982), Econometrica 50.

        Examples
        --------
        >>> fit = capm.econ.mle("log(norm_pdf((market - m) / s) / s)", start={"m": 0, "s": 1})
        >>> round(fit.coef["s"] / capm["market"].std(ddof=0), 8)
        1.0
        """
        from polars_econ.estimators.likelihood.mle import mle

        call = self._parametric_call(loglik, options)
        return call.fit(mle, read_parametric(call.columns, loglik, start, bounds))

    @estimator_keywords(singletons=NO_EFFECTS)
    def nls(
        self, formula: str | RowExpression, start: Start, *, bounds: Limits | None = None, **options: Unpack[Keywords]
    ) -> Fit[Frame]:
        """Nonlinear least squares: minimise Σ w·(y − f(x, θ))². The iid covariance is s²(J′WJ)⁻¹ for J = ∂f/∂θ.

        Parameters
        ----------
        formula
            ``"y ~ a * exp(b * x)"``, or a function from a dict of parameters to the residual as a Polars expression.
        start, bounds
            As in `mle`.
        **options
            The keywords of `Econ`.

        Returns
        -------
        Fit
            With a term for each parameter.

        Raises
        ------
        EconError
            If f is not finite at `start`, a parameter is not identified, or no minimum is reached.

        References
        ----------
        Jennrich (1969), Annals of Mathematical Statistics 40.

        Examples
        --------
        >>> fit = grunfeld.econ.nls("inv ~ a * value**b", start={"a": 1, "b": 1})
        >>> round(fit.coef["b"], 2)
        1.17
        """
        from polars_econ.estimators.likelihood.nls import nls

        call = self._parametric_call(formula, options)
        return call.fit(nls, read_regression(call.columns, formula, start, bounds))

    @estimator_keywords(singletons=NO_EFFECTS)
    def gmm(
        self,
        moments: str | Sequence[str] | RowExpressions,
        start: Start,
        instruments: Names | None = None,
        method: GmmMethod = "twostep",
        *,
        weight: ArrayLike | None = None,
        power: float | None = None,
        bounds: Limits | None = None,
        **options: Unpack[Keywords],
    ) -> Fit[Frame]:
        """The generalised method of moments: minimise g′Wg, where g sums the rows' moments.

        The covariance is A·S·A′, with A = (G′WG)⁻¹G′W, G = ∂g/∂θ and S the covariance of g at the estimate.

        Parameters
        ----------
        moments
            Expressions with mean zero, as text, or a function from a dict of parameters to Polars expressions.
        start, bounds
            As in `mle`.
        instruments
            ``"z1 + z2"`` multiplies each moment by a constant and by each term; ``"0 + z1"`` omits the constant.
        method
            ``"twostep"``, ``"onestep"``, ``"iterated"``, ``"cue"`` (continuously updated), ``"el"`` (empirical
            likelihood), ``"et"`` (exponential tilting) or ``"gel"`` (generalised empirical likelihood).
        power
            For ``"gel"``: γ in Cressie and Read's ρ(v) = −(1 + γv)^((γ+1)/γ)/(γ+1), from −10 to 10. −1 is ``"el"``,
            −0.5 is Hellinger's distance, 0 is ``"et"``, and 1 is ``"cue"`` under HC0.
        weight
            The first step's W, ordered by moment and then by instrument. The default is I ⊗ (Z′Z)⁻¹.
        **options
            The keywords of `Econ`. `vcov`, by default ``"HC0"``, is the kind of S, whose inverse is the efficient W.

        Returns
        -------
        Fit
            With a term for each parameter, and ``test.hansen_j()``.

        Raises
        ------
        EconError
            If the moments do not identify the parameters, or no minimum is reached.

        References
        ----------
        Hansen (1982), Econometrica 50. Continuous updating: Hansen, Heaton and Yaron (1996), Journal of Business and
        Economic Statistics 14. Empirical likelihood: Qin and Lawless (1994), Annals of Statistics 22. Exponential
        tilting: Kitamura and Stutzer (1997), Econometrica 65. The family: Newey and Smith (2004), Econometrica 72.

        Examples
        --------
        >>> fit = capm.econ.gmm("american_can - a - b * market", {"a": 0, "b": 1}, "market + martin_marietta")
        >>> fit.test.hansen_j().df
        1
        """
        from polars_econ.estimators.gmm.estimator import gmm

        method = choice("method", method, get_args(GmmMethod))
        power = read_power(method, power)
        call = self._parametric_call(moments, options, default_vcov=HC0)
        model = read_parametric(call.columns, moments, start, bounds)
        terms = None if instruments is None else read_terms(call.columns, instruments)
        if terms and not (terms.terms or terms.intercept):
            raise EconError("instruments= has no term. Leave it out to use the moments as they are.")
        return call.fit(gmm, model, terms, method, weight, power)

    def _parametric_call(self, model: object, options: Keywords, *, default_vcov: Vcov = IID) -> Call:
        """A function is differentiated numerically, for which single precision has too few digits."""
        call = self._call(options, default_vcov=default_vcov)
        return replace(call, source=in_double_precision(call.source)) if callable(model) else call
