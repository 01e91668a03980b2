"""Generalised least squares."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, TypeAlias, Unpack, get_args

from polars_econ.covariance.base import Vcov
from polars_econ.errors import EconError, choice
from polars_econ.estimators.estimate import Estimate
from polars_econ.fitted.fit import Fit
from polars_econ.fitted.types import Frame
from polars_econ.formula.language import Formula, read_terms
from polars_econ.formula.several import Several
from polars_econ.namespace.base import Methods
from polars_econ.namespace.by_group import estimator_keywords
from polars_econ.namespace.keywords import NO_EFFECTS, Keywords, Names
from polars_econ.plan.tables import Source
from polars_econ.sample.options import Options

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from scipy.sparse import sparray, spmatrix

VarianceLink: TypeAlias = Literal["linear", "exp"]
PraisMethod: TypeAlias = Literal["prais-winsten", "cochrane-orcutt"]
_IN_SIGMA = "divide sigma's variances by the weights instead."


class GlsMethods(Methods[Frame]):
    @estimator_keywords(weights=_IN_SIGMA, weights_type=_IN_SIGMA, singletons=NO_EFFECTS)
    def gls(self, formula: str, sigma: ArrayLike | sparray | spmatrix, **options: Unpack[Keywords]) -> Fit[Frame]:
        """Generalised least squares, β = (X′Σ⁻¹X)⁻¹X′Σ⁻¹y, with covariance s²(X′Σ⁻¹X)⁻¹. It holds the rows in memory.

        Parameters
        ----------
        formula
            As in `reg`, without effects. With instruments, the fit is 2SLS after whitening y, X and Z.
        sigma
            The errors' covariance up to scale: an array, a SciPy sparse matrix, or its diagonal. It has a row for
            each row of the data, in their order, or for each that is used.
        **options
            The keywords of `Econ`, but for weights.

        Returns
        -------
        Fit

        Raises
        ------
        EconError
            If `sigma` has the wrong size, or is not symmetric and positive definite.

        References
        ----------
        Aitken (1935), Proceedings of the Royal Society of Edinburgh 55.

        Examples
        --------
        >>> import numpy as np
        >>> sigma = 0.3 ** np.abs(np.subtract.outer(np.arange(60), np.arange(60)))
        >>> capm.econ.gls("american_can ~ market", sigma).df_resid
        58
        """
        from polars_econ.estimators.linear.gls import gls

        call = self._call(options)
        model = call.formulas(formula)
        _refuse_effects("gls", model)
        return call.fit(gls, model, sigma)

    @estimator_keywords()
    def fgls(
        self, formula: str, variance: Names | None = None, link: VarianceLink = "linear", **options: Unpack[Keywords]
    ) -> Fit[Frame]:
        """Feasible GLS for heteroskedasticity: least squares, then WLS on 1/v, for a fitted variance v = g(z′γ).

        Parameters
        ----------
        formula
            As in `reg`, without instruments.
        variance
            The terms z that the variance depends on, as in ``"z1 + z2"``. The default is the regressors.
        link
            ``"linear"`` regresses e² on z, and ``"exp"`` regresses log e².
        **options
            The keywords of `Econ`.

        Returns
        -------
        Fit

        Raises
        ------
        EconError
            If the linear link fits a variance that is not positive.

        References
        ----------
        For the exponential link: Harvey (1976), Econometrica 44.

        Examples
        --------
        >>> fit = grunfeld.econ.fgls("inv ~ value + capital", variance="log(value)", link="exp")
        >>> fit.se["value"] < 0.02
        True
        """
        from polars_econ.estimators.linear.fgls import fgls

        link = choice("link", link, get_args(VarianceLink))
        call = self._call(options)
        model = call.formulas(formula)
        _refuse_instruments("fgls", model)
        terms = None if variance is None else read_terms(call.columns, variance)

        def fit(source: Source, formula: Formula, options: Options, kind: Vcov) -> Estimate:
            return fgls(
                source, formula, options, kind, terms or Formula(None, formula.terms, text="the regressors"), link
            )

        return call.fit(fit, model)

    @estimator_keywords(singletons=NO_EFFECTS)
    def prais(
        self, formula: str, method: PraisMethod = "prais-winsten", iterate: bool = True, **options: Unpack[Keywords]
    ) -> Fit[Frame]:
        """Regression with AR(1) errors: least squares on x_t − ρ·x_{t−1}, with ρ from regressing e_t on e_{t−1}.

        Parameters
        ----------
        formula
            As in `reg`, without effects or instruments.
        method
            For a row with no predecessor, at the start of an entity or after a gap: ``"prais-winsten"`` scales it by
            √(1 − ρ²), and ``"cochrane-orcutt"`` drops it.
        iterate
            Repeat until ρ settles. Otherwise it comes from the residuals of ordinary least squares.
        **options
            The keywords of `Econ`. Rows are paired by `entity` and `time`.

        Returns
        -------
        Fit
            With ρ as ``stats["rho"]``.

        Raises
        ------
        EconError
            If ρ does not settle, or the weights are frequencies.

        References
        ----------
        Prais and Winsten (1954), Cowles Commission Discussion Paper 383. Cochrane and Orcutt (1949), Journal of the
        American Statistical Association 44.

        Examples
        --------
        >>> fit = grunfeld.econ.prais("inv ~ value + capital", entity="firm", time="year")
        >>> 0.9 < fit.stats["rho"] < 1
        True
        """
        from polars_econ.estimators.linear.prais import prais

        method = choice("method", method, get_args(PraisMethod))
        if not isinstance(iterate, bool):
            raise EconError(f"iterate is True or False; got {iterate!r}.")
        call = self._call(options)
        if call.options.frequency:
            raise EconError("prais() does not take frequency weights: a repeated row has no one place in time.")
        model = call.formulas(formula)
        _refuse_instruments("prais", model)
        _refuse_effects("prais", model)
        return call.fit(prais, model, method, iterate)


def _refuse_instruments(method: str, model: Formula | Several) -> None:
    if model.endogenous:
        raise EconError(f"{method}() takes no instruments. Use iv(), whose method='gmm' weights them efficiently.")


def _refuse_effects(method: str, model: Formula | Several) -> None:
    if model.effects:
        raise EconError(
            f"{method}() cannot absorb effects, since its transformation mixes their levels. "
            "Put them among the terms, as C(g)."
        )
