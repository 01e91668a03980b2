"""Overdispersed counts, censored and selected outcomes, and choices among levels."""

from __future__ import annotations

import math
from functools import partial
from typing import Literal, TypeAlias, Unpack, get_args

import polars as pl

from polars_econ.errors import EconError, choice
from polars_econ.fitted.fit import Fit
from polars_econ.fitted.types import Frame
from polars_econ.formula.columns import columns_read
from polars_econ.formula.expressions import read_option
from polars_econ.namespace.base import Methods
from polars_econ.namespace.by_group import estimator_keywords
from polars_econ.namespace.keywords import NO_EFFECTS, Keywords, Names, Selection, number_between

HeckmanMethod: TypeAlias = Literal["ml", "twostep"]


class LimitedMethods(Methods[Frame]):
    @estimator_keywords(singletons=NO_EFFECTS)
    def negbin(
        self,
        formula: str | pl.Expr,
        x: Selection | None = None,
        *,
        offset: str | pl.Expr | None = None,
        **options: Unpack[Keywords],
    ) -> Fit[Frame]:
        """Negative binomial regression of a count: E(y) = μ = exp(x′β + offset), and var(y) = μ + α·μ².

        Parameters
        ----------
        formula, x
            As in `reg`, without effects or instruments.
        offset
            A column or expression, such as ``"log(exposure)"``, whose coefficient is 1.
        **options
            The keywords of `Econ`, and `by`. The covariances are those of `mle`, for all the parameters jointly.

        Returns
        -------
        Fit
            With `alpha` and `alpha_se` in `stats`.

        Raises
        ------
        EconError
            If the outcome is negative, α is zero, or the terms pick out rows that are all zero.

        References
        ----------
        Cameron and Trivedi (1986), Journal of Applied Econometrics 1, whose NB2 this is.

        Examples
        --------
        >>> fit = grunfeld.with_columns(pl.col("inv").round()).econ.negbin("inv ~ log(value)")
        >>> fit.stats["alpha"] > 2 * fit.stats["alpha_se"]
        True
        """
        from polars_econ.estimators.likelihood.index_model import fit_likelihood
        from polars_econ.estimators.limited.negbin import NegativeBinomial

        call = self._call(options)
        shift = None if offset is None else read_option("offset", offset, call.columns)
        model = call.formulas(formula, x, reserved=() if shift is None else columns_read([shift]))
        return call.fit(fit_likelihood, model, NegativeBinomial(), shift)

    @estimator_keywords(singletons=NO_EFFECTS)
    def tobit(
        self,
        formula: str | pl.Expr,
        x: Selection | None = None,
        *,
        left: float | None = 0,
        right: float | None = None,
        **options: Unpack[Keywords],
    ) -> Fit[Frame]:
        """Censored normal regression: y is x′β + σ·ε, held between `left` and `right`.

        Parameters
        ----------
        formula, x
            As in `reg`, without effects or instruments.
        left, right
            An outcome at or beyond one of these is censored there. None is no limit.
        **options
            The keywords of `Econ`, and `by`. The covariances are those of `mle`, for all the parameters jointly.

        Returns
        -------
        Fit
            With `sigma` and `sigma_se` in `stats`. `predict` and `margins` are of the censored mean.

        Raises
        ------
        EconError
            If every row is censored, or the terms pick out rows that all are.

        References
        ----------
        Tobin (1958), Econometrica 26.

        Examples
        --------
        >>> fit = capm.econ.tobit("american_can ~ market", left=0)
        >>> 0 < fit.margins()["estimate"][0] < fit.coef["market"]
        True
        """
        from polars_econ.estimators.likelihood.index_model import fit_likelihood
        from polars_econ.estimators.limited.tobit import Tobit

        model = Tobit(_limit("left", left, -math.inf), _limit("right", right, math.inf))
        if model.left is not None and model.right is not None and model.left >= model.right:
            raise EconError(f"left={left} must be below right={right}. For no lower limit, pass left=None.")
        call = self._call(options)
        return call.fit(fit_likelihood, call.formulas(formula, x), model)

    @estimator_keywords(singletons=NO_EFFECTS)
    def heckman(
        self, formula: str, selection: str, method: HeckmanMethod = "ml", **options: Unpack[Keywords]
    ) -> Fit[Frame]:
        """Regression on a selected sample: y = x′β + σ·u is seen where z′γ + v > 0, and u and v have correlation ρ.

        Parameters
        ----------
        formula
            The outcome and x, which rows that are not selected may lack.
        selection
            A probit's formula, such as ``"works ~ age + children"``. It should have a term that `formula` lacks.
        method
            ``"ml"``, maximum likelihood; or ``"twostep"``, which adds the inverse Mills ratio as the term `mills`.
        **options
            The keywords of `Econ`, and `by`. The covariances are those of `mle`, for all the parameters jointly.

        Returns
        -------
        Fit
            γ's terms are `selection.<term>`. `stats` has `sigma`, `rho` and `n_selected`. `predict` gives x′β.

        Raises
        ------
        EconError
            If the selection is not 0 or 1, never varies or is separated, or the likelihood rises all the way to ρ = ±1.

        References
        ----------
        Heckman (1979), Econometrica 47.

        Examples
        --------
        >>> gains = capm.with_columns(up=pl.col("martin_marietta") > 0)
        >>> fit = gains.econ.heckman("american_can ~ 1", selection="up ~ market", method="twostep")
        >>> list(fit.coef)
        ['Intercept', 'mills', 'selection.Intercept', 'selection.market']
        """
        from polars_econ.estimators.limited.heckman import heckman

        choice("method", method, get_args(HeckmanMethod))
        call = self._call(options)
        probit = call.formula(selection)
        assert probit.outcome
        model = call.formula(formula, reserved=columns_read(probit.outcome.exprs))
        return call.fit(heckman, model, probit, method)

    @estimator_keywords(singletons=NO_EFFECTS)
    def ologit(self, formula: str | pl.Expr, x: Selection | None = None, **options: Unpack[Keywords]) -> Fit[Frame]:
        """Ordered logit: P(y ≤ level j) = 1/(1 + exp(x′β − cut_j)), with the levels in sorted or Enum order.

        Parameters
        ----------
        formula, x
            As in `reg`, without effects or instruments. The outcome may be text, a number or `cut(...)`.
        **options
            The keywords of `Econ`, and `by`. The covariances are those of `mle`, for all the parameters jointly.

        Returns
        -------
        Fit
            With `cut1`, … after the slopes. `predict` gives `fitted_<level>`, and `margins` has a column `outcome`.

        Raises
        ------
        EconError
            If the outcome has one level or over 50, or the terms separate its levels.

        References
        ----------
        McCullagh (1980), Journal of the Royal Statistical Society B 42.

        Examples
        --------
        >>> fit = grunfeld.econ.ologit("cut(inv, [40, 100]) ~ log(value)")
        >>> list(fit.coef)
        ['log(value)', 'cut1', 'cut2']
        """
        from polars_econ.estimators.limited.levels import fit_levels
        from polars_econ.estimators.limited.ordered import OrderedLogit

        call = self._call(options)
        return call.fit(fit_levels, call.formula(formula, x, has_levels=True), OrderedLogit)

    @estimator_keywords(singletons=NO_EFFECTS)
    def oprobit(self, formula: str | pl.Expr, x: Selection | None = None, **options: Unpack[Keywords]) -> Fit[Frame]:
        """Ordered probit: P(y ≤ level j) = Φ(cut_j − x′β), with the levels in sorted or Enum order.

        Parameters
        ----------
        formula, x
            As in `reg`, without effects or instruments. The outcome may be text, a number or `cut(...)`.
        **options
            The keywords of `Econ`, and `by`. The covariances are those of `mle`, for all the parameters jointly.

        Returns
        -------
        Fit
            With `cut1`, … after the slopes. `predict` gives `fitted_<level>`, and `margins` has a column `outcome`.

        Raises
        ------
        EconError
            If the outcome has one level or over 50, or the terms separate its levels.

        References
        ----------
        McCullagh (1980), Journal of the Royal Statistical Society B 42.

        Examples
        --------
        >>> fit = grunfeld.econ.oprobit("cut(inv, [40, 100]) ~ log(value)")
        >>> list(fit.coef)
        ['log(value)', 'cut1', 'cut2']
        """
        from polars_econ.estimators.limited.levels import fit_levels
        from polars_econ.estimators.limited.ordered import OrderedProbit

        call = self._call(options)
        return call.fit(fit_levels, call.formula(formula, x, has_levels=True), OrderedProbit)

    @estimator_keywords(singletons=NO_EFFECTS)
    def mlogit(
        self, formula: str | pl.Expr, x: Selection | None = None, *, ref: object = None, **options: Unpack[Keywords]
    ) -> Fit[Frame]:
        """Multinomial logit: P(y = level j) is proportional to exp(x′β_j), and the base level's β is zero.

        Parameters
        ----------
        formula, x
            As in `reg`, without effects or instruments. The outcome may be text, a number or `cut(...)`.
        ref
            The base level; by default the first, in sorted or Enum order.
        **options
            The keywords of `Econ`, and `by`. The covariances are those of `mle`, for all the parameters jointly.

        Returns
        -------
        Fit
            With terms `<level>.<term>`. `predict` gives `fitted_<level>`, and `margins` has a column `outcome`.

        Raises
        ------
        EconError
            If the outcome has one level or over 50, lacks `ref`, or the terms pick out rows that never have some level.

        References
        ----------
        Theil (1969), International Economic Review 10.

        Examples
        --------
        >>> sizes = grunfeld.with_columns(size=(pl.col("inv") > 40).cast(int) + (pl.col("inv") > 100).cast(int))
        >>> list(sizes.econ.mlogit("size ~ capital", ref=1).coef)
        ['0.Intercept', '0.capital', '2.Intercept', '2.capital']
        """
        from polars_econ.estimators.limited.levels import fit_levels
        from polars_econ.estimators.limited.mlogit import MultinomialLogit

        call = self._call(options)
        model = call.formula(formula, x, has_levels=True)
        return call.fit(fit_levels, model, partial(MultinomialLogit, reference=ref))

    @estimator_keywords(singletons="a group of one row says nothing, and is always dropped.")
    def clogit(self, formula: str, group: Names, **options: Unpack[Keywords]) -> Fit[Frame]:
        """Conditional logit: the exact likelihood of each group's 0/1 outcomes, given how many of them are 1.

        It is logit with an effect for each group, without the bias of estimating those, and with one success a group it
        is McFadden's choice model. Groups whose outcome never varies are dropped, and counted as `separated`.

        Parameters
        ----------
        formula
            As in `reg`, without effects or instruments. There is no intercept.
        group
            A column, or several for their combinations.
        **options
            The keywords of `Econ`, and `by`. Weights must be constant within groups, and clusters must contain groups.

        Returns
        -------
        Fit
            With a score for each group. `predict` and `margins` are of x′β, the log odds less the group's effect.

        Raises
        ------
        EconError
            If the outcome is not 0 or 1, no term varies within the groups, or the terms separate the successes.

        References
        ----------
        Chamberlain (1980), Review of Economic Studies 47. McFadden (1974), in Frontiers in Econometrics.

        Examples
        --------
        >>> fit = grunfeld.econ.clogit("I(inv > 60) ~ log(value)", group="firm")
        >>> fit.nobs + fit.dropped["separated"]
        200
        """
        from polars_econ.estimators.limited.clogit import clogit

        call = self._call(options)
        key = call.columns.key(group)
        model = call.formula(formula, absorb=key.name)
        if len(model.effects) > 1 or model.has_slopes:
            raise EconError("clogit() absorbs only its group=. If other effects have few levels, add dummies with C().")
        return call.fit(clogit, model)


def _limit(keyword: str, value: float | None, no_limit: float) -> float | None:
    if value is None or value == no_limit:
        return None
    return number_between(keyword, value, -math.inf)
