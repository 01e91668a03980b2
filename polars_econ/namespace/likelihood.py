"""Likelihoods and moment conditions."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import polars as pl

from polars_econ.covariance.kinds import VcovLike
from polars_econ.errors import EconError, choice
from polars_econ.formula.columns import columns_read
from polars_econ.formula.expressions import read_option
from polars_econ.formula.language import read_terms
from polars_econ.namespace.base import Call, Common, Methods
from polars_econ.namespace.linear import Selection
from polars_econ.report.fit import Fit

Start = Mapping[str, float]
Limits = Mapping[str, tuple[float | None, float | None]]
RowExpression = Callable[[dict[str, Any]], pl.Expr]
RowExpressions = Callable[[dict[str, Any]], pl.Expr | Sequence[pl.Expr]]


class LikelihoodMethods(Methods):
    def _parametric_call(self, method: str, model: Any, options: Common, default_vcov: VcovLike = "iid") -> Call:
        call = self._call(method, options, default_vcov, refused={"singletons": "it absorbs no effects."})
        if not callable(model):
            return call
        from polars_econ.formula.callables import in_double_precision

        return replace(call, source=in_double_precision(call.source))

    def mle(
        self, loglik: str | RowExpression, start: Start, *, bounds: Limits | None = None, **options: Unpack[Common]
    ) -> Fit:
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
        vcov, cluster
            ``"iid"`` (the default) inverts the Hessian, and ``"opg"`` the outer product of the scores. ``"HC0"``,
            ``"HC1"``, `Cluster` and `HAC` are sandwiches, which hold for a quasi-likelihood too.

        Examples
        --------
        >>> fit = capm.econ.mle("log(norm_pdf((market - m) / s) / s)", start={"m": 0, "s": 1})
        >>> round(fit.coef["s"] / capm["market"].std(ddof=0), 8)
        1.0
        """
        from polars_econ.estimators.likelihood.mle import mle
        from polars_econ.sample.parametric import read_parametric

        call = self._parametric_call("mle", loglik, options)
        return call.fit(mle, read_parametric(call.columns, loglik, start, bounds))

    def nls(
        self, formula: str | RowExpression, start: Start, *, bounds: Limits | None = None, **options: Unpack[Common]
    ) -> Fit:
        """Nonlinear least squares: minimise Σ w·(y − f(x, θ))². The iid covariance is s²(J′WJ)⁻¹ for J = ∂f/∂θ.

        Parameters
        ----------
        formula
            ``"y ~ a * exp(b * x)"``, or a function from a dict of parameters to the residual as a Polars expression.
        start, bounds
            As in `mle`.

        Examples
        --------
        >>> fit = grunfeld.econ.nls("inv ~ a * value**b", start={"a": 1, "b": 1})
        >>> round(fit.coef["b"], 2)
        1.17
        """
        from polars_econ.estimators.likelihood.nls import nls
        from polars_econ.sample.parametric import read_regression

        call = self._parametric_call("nls", formula, options)
        return call.fit(nls, read_regression(call.columns, formula, start, bounds))

    def gmm(
        self,
        moments: str | Sequence[str] | RowExpressions,
        start: Start,
        instruments: str | Sequence[str] | None = None,
        method: str = "twostep",
        *,
        weight: Any = None,
        bounds: Limits | None = None,
        **options: Unpack[Common],
    ) -> Fit:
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
            likelihood) or ``"et"`` (exponential tilting).
        weight
            The first step's W, ordered by moment and then by instrument. The default is I ⊗ (Z′Z)⁻¹.
        vcov, cluster
            The kind of S, whose inverse is the efficient weight. The default is ``"HC0"``.

        Examples
        --------
        >>> fit = capm.econ.gmm("american_can - a - b * market", {"a": 0, "b": 1}, "market + martin_marietta")
        >>> fit.test.hansen_j().df
        1
        """
        from polars_econ.estimators.gmm.estimator import gmm
        from polars_econ.estimators.gmm.solve import METHODS
        from polars_econ.sample.parametric import read_parametric

        call, method = self._parametric_call("gmm", moments, options, "HC0"), choice("method", method, METHODS)
        model = read_parametric(call.columns, moments, start, bounds)
        terms = None if instruments is None else read_terms(call.columns, instruments)
        if terms and not (terms.terms or terms.intercept):
            raise EconError("instruments= has no term. Leave it out to use the moments as they are.")
        return call.fit(gmm, model, terms, method, weight)

    def _glm(self, family: str, formula: Any, x: Any, absorb: Any, offset: Any, options: Common) -> Fit:
        from polars_econ.estimators.glm.estimator import glm

        call = self._call(family, options)
        shift = None if offset is None else read_option("offset", offset, call.columns)
        reserved = columns_read([] if shift is None else [shift])
        return call.fit(glm, call.formula(formula, x, absorb, reserved), family, shift)

    def logit(self, formula: str | pl.Expr, x: Selection | None = None, absorb: Selection | None = None, *,
              offset: str | pl.Expr | None = None, **options: Unpack[Common]) -> Fit:  # fmt: skip
        """Logistic regression of a 0/1 outcome: P(y = 1) = 1/(1 + exp(−η)), with η = x′β + effects + offset.

        Rows that the effects or the regressors predict perfectly are dropped, and counted as `separated`.

        Parameters
        ----------
        formula, x, absorb
            As in `reg`, without instruments.
        offset
            A column or expression, such as ``"log(exposure)"``, whose coefficient is 1.
        vcov, cluster
            As in `mle`.

        Examples
        --------
        >>> fit = capm.econ.logit("I(american_can > 0) ~ market")
        >>> fit.margins()["term"].to_list(), fit.coef["market"] > 0
        (['market'], True)
        """
        return self._glm("logit", formula, x, absorb, offset, options)

    def probit(self, formula: str | pl.Expr, x: Selection | None = None, absorb: Selection | None = None, *,
               offset: str | pl.Expr | None = None, **options: Unpack[Common]) -> Fit:  # fmt: skip
        """As `logit`, with P(y = 1) = Φ(η). The iid covariance inverts the observed Hessian.

        >>> fit = capm.econ.probit("I(american_can > 0) ~ market")
        >>> fit.predict().collect()["fitted"].is_between(0, 1).all()
        True
        """
        return self._glm("probit", formula, x, absorb, offset, options)

    def poisson(self, formula: str | pl.Expr, x: Selection | None = None, absorb: Selection | None = None, *,
                offset: str | pl.Expr | None = None, **options: Unpack[Common]) -> Fit:  # fmt: skip
        """Poisson regression of any non-negative outcome: E(y) = exp(η). The keywords are those of `logit`.

        The estimates need only that mean. The default errors also need var(y) = E(y), so pass `vcov` or `cluster`.

        >>> fit = grunfeld.econ.poisson("inv ~ log(value) | firm + year", cluster="firm")
        >>> round(fit.coef["log(value)"], 3)
        0.567
        """
        return self._glm("poisson", formula, x, absorb, offset, options)
