"""Generalised linear models, which can absorb effects."""

from __future__ import annotations

from functools import partial
from typing import Any, Literal, TypeAlias, Unpack, get_args

import polars as pl

from polars_econ.errors import choice
from polars_econ.expr.tree import ZERO
from polars_econ.fitted.fit import Fit
from polars_econ.fitted.types import Frame
from polars_econ.formula.columns import columns_read
from polars_econ.formula.expressions import read_option
from polars_econ.namespace.base import Methods
from polars_econ.namespace.by_group import estimator_keywords
from polars_econ.namespace.keywords import Keywords, Selection

Family: TypeAlias = Literal["gaussian", "binomial", "poisson", "gamma"]
Link: TypeAlias = Literal["identity", "log", "logit", "probit", "cloglog", "inverse"]


class GlmMethods(Methods[Frame]):
    @estimator_keywords()
    def logit(
        self,
        formula: str | pl.Expr,
        x: Selection | None = None,
        absorb: Selection | None = None,
        *,
        offset: str | pl.Expr | None = None,
        **options: Unpack[Keywords],
    ) -> Fit[Frame]:
        """Logistic regression of a 0/1 outcome: P(y = 1) = 1/(1 + exp(−η)), with η = x′β + effects + offset.

        Rows that the effects or the regressors predict perfectly are dropped, and counted as `separated`.

        Parameters
        ----------
        formula, x, absorb
            As in `reg`, without instruments.
        offset
            A column or expression, such as ``"log(exposure)"``, whose coefficient is 1.
        **options
            The keywords of `Econ`. The covariances are those of `mle`.

        Returns
        -------
        Fit
            With `margins()`.

        Raises
        ------
        EconError
            If the outcome is out of range, every row is separated, or the fit does not converge.

        References
        ----------
        Nelder and Wedderburn (1972), Journal of the Royal Statistical Society A 135.

        Examples
        --------
        >>> fit = capm.econ.logit("I(american_can > 0) ~ market")
        >>> fit.margins()["term"].to_list(), fit.coef["market"] > 0
        (['market'], True)
        """
        return self._glm("logit", formula, x=x, absorb=absorb, offset=offset, options=options)

    @estimator_keywords()
    def probit(
        self,
        formula: str | pl.Expr,
        x: Selection | None = None,
        absorb: Selection | None = None,
        *,
        offset: str | pl.Expr | None = None,
        **options: Unpack[Keywords],
    ) -> Fit[Frame]:
        """Probit regression of a 0/1 outcome: P(y = 1) = Φ(η). The iid covariance inverts the observed Hessian.

        Parameters
        ----------
        formula, x, absorb, offset, **options
            As in `logit`.

        Returns
        -------
        Fit
            With `margins()`.

        Raises
        ------
        EconError
            If the outcome is out of range, every row is separated, or the fit does not converge.

        References
        ----------
        Bliss (1934), Science 79.

        Examples
        --------
        >>> fit = capm.econ.probit("I(american_can > 0) ~ market")
        >>> fit.predict().collect()["fitted"].is_between(0, 1).all()
        True
        """
        return self._glm("probit", formula, x=x, absorb=absorb, offset=offset, options=options)

    @estimator_keywords()
    def poisson(
        self,
        formula: str | pl.Expr,
        x: Selection | None = None,
        absorb: Selection | None = None,
        *,
        offset: str | pl.Expr | None = None,
        **options: Unpack[Keywords],
    ) -> Fit[Frame]:
        """Poisson regression of any non-negative outcome: E(y) = exp(η).

        The estimates need only that mean. The default errors also need var(y) = E(y), so pass `vcov` or `cluster`.

        Parameters
        ----------
        formula, x, absorb, offset, **options
            As in `logit`.

        Returns
        -------
        Fit
            With `margins()`.

        Raises
        ------
        EconError
            If the outcome is negative, every row is separated, or the fit does not converge.

        References
        ----------
        Gourieroux, Monfort and Trognon (1984), Econometrica 52. With effects: Correia, Guimarães and Zylkin (2020),
        Stata Journal 20.

        Examples
        --------
        >>> fit = grunfeld.econ.poisson("inv ~ log(value) | firm + year", cluster="firm")
        >>> round(fit.coef["log(value)"], 3)
        0.567
        """
        return self._glm("poisson", formula, x=x, absorb=absorb, offset=offset, options=options)

    @estimator_keywords()
    def glm(
        self,
        formula: str,
        family: Family,
        link: Link | None = None,
        *,
        offset: str | pl.Expr | None = None,
        **options: Unpack[Keywords],
    ) -> Fit[Frame]:
        """A generalised linear model: link(μ) = x′β + effects + offset, and var(y) = dispersion · V(μ).

        Parameters
        ----------
        formula, offset, **options
            As in `logit`. The covariances use the observed Hessian.
        family
            ``"gaussian"``, ``"binomial"`` (any outcome from 0 to 1), ``"poisson"`` or ``"gamma"``.
        link
            ``"identity"``, ``"log"``, ``"logit"``, ``"probit"``, ``"cloglog"`` or ``"inverse"``. None is canonical.

        Returns
        -------
        Fit
            `stats` has `deviance` and `dispersion`: Pearson's χ²/(N − K) for Gaussian and gamma, and otherwise 1.

        Raises
        ------
        EconError
            If the outcome is out of range, a fitted mean reaches the end of its range, or the fit does not converge.

        References
        ----------
        Nelder and Wedderburn (1972), Journal of the Royal Statistical Society A 135.

        Examples
        --------
        >>> fit = grunfeld.econ.glm("inv ~ log(value) + log(capital) | firm", family="gamma", link="log")
        >>> round(fit.coef["log(value)"], 3)
        0.606
        """
        from polars_econ.estimators.glm.general import general_glm

        choice("family", family, get_args(Family))
        if link is not None:
            choice("link", link, get_args(Link))
        call = self._call(options)
        shift = None if offset is None else read_option("offset", offset, call.columns)
        model = call.formulas(formula, reserved=() if shift is None else columns_read([shift]))
        return call.fit(general_glm, model, family, link, shift)

    def _glm(
        self,
        family: str,
        formula: str | pl.Expr,
        *,
        x: Selection | None,
        absorb: Selection | None,
        offset: str | pl.Expr | None,
        options: Keywords,
    ) -> Any:
        from polars_econ.estimators.glm.estimator import FAMILIES, glm
        from polars_econ.estimators.glm.groups import GlmGroups

        call = self._call(options)
        shift = None if offset is None else read_option("offset", offset, call.columns)
        model = call.formulas(formula, x, absorb, reserved=() if shift is None else columns_read([shift]))
        side_by_side = GlmGroups(FAMILIES[family], ZERO if shift is None else shift, call.options.keep_singletons)
        return call.fit_by_group(partial(glm, name=family, offset=shift), model, side_by_side)
