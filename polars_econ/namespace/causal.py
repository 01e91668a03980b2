"""Treatment effects, discontinuities and binned scatters."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Literal, TypedDict, Unpack, get_args

import polars as pl

from polars_econ.covariance.kinds import VcovLike
from polars_econ.covariance.kinds.heteroskedastic import HC0, HC1, HC2
from polars_econ.errors import EconError, choice, whole_number
from polars_econ.estimators.causal.ate.estimator import ate
from polars_econ.estimators.causal.ate.study import Estimand, Link, Method
from polars_econ.estimators.causal.ate.study import Settings as EffectSettings
from polars_econ.estimators.causal.binscatter.bins import MAX_BINS
from polars_econ.estimators.causal.binscatter.estimator import binscatter
from polars_econ.estimators.causal.rd.design import Bandwidths, KernelName
from polars_econ.estimators.causal.rd.design import Settings as JumpSettings
from polars_econ.estimators.causal.rd.estimator import rd
from polars_econ.fitted.fit import Fit
from polars_econ.fitted.types import Frame
from polars_econ.formula.coding import Column
from polars_econ.formula.columns import columns_read, label
from polars_econ.formula.expressions import read_option
from polars_econ.formula.language import Formula, read_terms
from polars_econ.namespace.base import Call, Methods
from polars_econ.namespace.by_group import estimator_keywords
from polars_econ.namespace.keywords import NO_EFFECTS, Keywords, Names, WeightsType, number_between, shared_keywords
from polars_econ.numerics.inference import check_level

_MAX_DEGREE = 6

_DEFAULT_VCOV: VcovLike = "HC1"


class SampleKeywords(TypedDict, total=False):
    """The shared keywords of a method that names `vcov` itself, and has no choice about singletons."""

    cluster: Names | None
    weights: str | pl.Expr | None
    weights_type: WeightsType
    entity: Names | None
    time: str | None
    every: float | str | None
    engine: Literal["polars", "duckdb", "spark"] | None


class CausalMethods(Methods[Frame]):
    @estimator_keywords(singletons=NO_EFFECTS)
    def ate(
        self,
        formula: str,
        treatment: str | pl.Expr,
        method: Method = "aipw",
        estimand: Estimand = "ate",
        propensity: Names | None = None,
        link: Link = "logit",
        **options: Unpack[Keywords],
    ) -> Fit[Frame]:
        """The average effect of a 0/1 treatment d that is as good as random, given the covariates.

        With p the propensity score and m₁, m₀ each arm's least squares, the default is the mean of
        m₁ − m₀ + d·(y − m₁)/p − (1 − d)·(y − m₀)/(1 − p). It is consistent if either model is right.

        Parameters
        ----------
        formula
            The outcome and the covariates, without the treatment. ``"y ~ 1"`` compares the arms' means.
        treatment
            A 0/1 or Boolean column, or an expression such as ``"dose > 0"``.
        method
            ``"aipw"``, doubly robust; ``"ipw"``, means weighted by 1/p and 1/(1 − p); ``"ra"``, the mean of m₁ − m₀;
            ``"lin"``, the same estimate from one regression, with errors for a randomised experiment.
        estimand
            ``"ate"`` averages over all rows, and ``"att"`` over the treated.
        propensity
            The terms of the propensity score, as text or a list. The default is the formula's.
        link
            ``"logit"`` or ``"probit"``, for the propensity score.
        **options
            The keywords of `Econ`. The default covariance is the HC0 sandwich of all the steps together, and clusters
            add G/(G−1). ``"lin"`` takes those of `reg`, and defaults to HC2.

        Returns
        -------
        Fit
            The terms are `ATE` or `ATT`, and `baseline`, the mean without treatment. ``plot("overlap")`` draws the
            propensity scores. A score that leaves a denominator below 0.001 is warned of, and not trimmed.

        Raises
        ------
        EconError
            If the treatment is not 0/1, an arm is empty, or the covariates leave the arms no overlap.

        References
        ----------
        Robins, Rotnitzky and Zhao (1994), Journal of the American Statistical Association 89. Lin (2013), Annals of
        Applied Statistics 7.

        Examples
        --------
        >>> grunfeld.econ.ate("log(inv) ~ log(value)", treatment="year >= 1946").terms
        ['ATE', 'baseline']
        """
        method = choice("method", method, get_args(Method))
        call = self._call(options, default_vcov=HC2 if method == "lin" else HC0)
        treated = _variable(call, "treatment", treatment)
        model = call.formula(formula, reserved=columns_read([treated.expr]))
        settings = EffectSettings(
            treatment=treated,
            method=method,
            estimand=choice("estimand", estimand, get_args(Estimand)),
            propensity=model if propensity is None else _terms(call, propensity),
            link=choice("link", link, get_args(Link)),
        )
        return call.fit(ate, model, settings)

    @estimator_keywords(singletons=NO_EFFECTS)
    def rd(
        self,
        formula: str,
        cutoff: float = 0,
        fuzzy: str | pl.Expr | None = None,
        covariates: Names | None = None,
        degree: int = 1,
        kernel: KernelName = "triangle",
        bandwidth: float | None = None,
        bias_bandwidth: float | None = None,
        vcov: VcovLike = _DEFAULT_VCOV,
        **options: Unpack[SampleKeywords],
    ) -> Fit[Frame]:
        """Regression discontinuity: the jump at a cutoff between a local polynomial on each side.

        Parameters
        ----------
        formula
            ``"y ~ x"``, with x the running variable.
        cutoff
            The right side has x ≥ cutoff.
        fuzzy
            The treatment, if the cutoff only shifts it. The estimate is then the ratio of the two jumps.
        covariates
            Terms, as text or a list. Their slopes are the same on both sides.
        degree
            Of the polynomials. The bias is estimated with one degree more.
        kernel
            ``"triangle"``, ``"uniform"`` or ``"epanechnikov"``.
        bandwidth, bias_bandwidth
            h for the estimate and b for its bias. By default both minimise the mean squared error, as rdrobust's
            ``mserd`` does. With h alone, b = h.
        vcov
            ``"HC1"``, the default, or ``"HC0"``; or give `cluster`. Variances add over the two sides.
        **options
            The keywords of `Econ`.

        Returns
        -------
        Fit
            The terms are `conventional` and `robust`, which is corrected for bias and has the valid interval. `stats`
            has the bandwidths, and `n_left` and `n_right` within h. `plot()` draws binned means and both fits.

        Raises
        ------
        EconError
            If the cutoff is outside the data, a side has too few distinct values, or a fuzzy treatment does not jump.

        References
        ----------
        Calonico, Cattaneo and Titiunik (2014), Econometrica 82. Covariates: Calonico, Cattaneo, Farrell and Titiunik
        (2019), Review of Economics and Statistics 101.

        Examples
        --------
        >>> fit = grunfeld.econ.rd("log(inv) ~ year", cutoff=1946, bandwidth=5)
        >>> fit.terms, fit.stats["n_left"], fit.stats["n_right"]
        (['conventional', 'robust'], 40, 50)
        """
        if whole_number("degree", degree) > _MAX_DEGREE:
            raise EconError(f"degree is at most {_MAX_DEGREE}, and 1 or 2 is usual; got {degree!r}.")
        call = self._call(_with_vcov(options, vcov), default_vcov=HC1)
        settings = JumpSettings(
            cutoff=number_between("cutoff", cutoff, -math.inf),
            fuzzy=None if fuzzy is None else _variable(call, "fuzzy", fuzzy),
            covariates=_terms(call, [] if covariates is None else covariates),
            degree=int(degree),
            kernel=choice("kernel", kernel, get_args(KernelName)),
            bandwidths=_bandwidths(bandwidth, bias_bandwidth),
        )
        return call.fit(rd, call.formula(formula), settings)

    @shared_keywords(singletons="it keeps them, since they count in the bins.")
    def binscatter(
        self,
        formula: str,
        bins: int | None = None,
        vcov: VcovLike = _DEFAULT_VCOV,
        level: float = 0.95,
        **options: Unpack[SampleKeywords],
    ) -> pl.DataFrame:
        """The outcome's level in bins of x that have equal counts, with controls and effects held at their means.

        The outcome is regressed on the bins, controls and effects together: y = Σⱼ μⱼ·1(x in bin j) + (w − w̄)′γ + e.

        Parameters
        ----------
        formula
            ``"y ~ x + controls | effects"``. The first term is cut into bins.
        bins
            From 2 to 1,000. The default is binsreg's rule of thumb. Ties can leave fewer.
        vcov
            As in `reg`. The default is ``"HC1"``.
        level
            The coverage of each interval, which is for the bin's level and not for the curve.
        **options
            The keywords of `Econ`.

        Returns
        -------
        polars.DataFrame
            A row for each bin, in order: its mean x, `fit`, `std_error`, `conf_low`, `conf_high` and `n`.
            `pe.curveplot` draws it.

        Raises
        ------
        EconError
            If x is not a number or is constant, or the controls or effects determine its bins.

        References
        ----------
        Cattaneo, Crump, Farrell and Feng (2024), American Economic Review 114.

        Examples
        --------
        >>> grunfeld.econ.binscatter("inv ~ value + capital | year", bins=4)["n"].to_list()
        [50, 50, 50, 50]
        """
        check_level(level)
        if bins is not None and whole_number("bins", bins, least=2) > MAX_BINS:
            raise EconError(f"bins is at most {MAX_BINS:,}; got {bins:,}.")
        call = self._call(_with_vcov(options, vcov), default_vcov=HC1)
        with call.session():
            return binscatter(call.source, call.formula(formula), call.options, call.vcov, bins=bins, level=level)


def _with_vcov(options: Mapping[str, Any], vcov: VcovLike) -> dict[str, Any]:
    """The default, HC1, gives way to `cluster`."""
    return {**options, "vcov": None if vcov == _DEFAULT_VCOV else vcov}


def _variable(call: Call, keyword: str, value: str | pl.Expr) -> Column:
    expr = read_option(keyword, value, call.columns)
    if expr.op == "lit":
        raise EconError(f"{keyword}={value!r} uses no column. Name one.")
    return Column(value if isinstance(value, str) else label(expr), expr)


def _terms(call: Call, terms: Names) -> Formula:
    return read_terms(call.columns, terms or "1")


def _bandwidths(main: float | None, bias: float | None) -> Bandwidths | None:
    if main is None:
        if bias is not None:
            raise EconError("bias_bandwidth= needs bandwidth= too. Give both, bandwidth= alone, or neither.")
        return None
    main = number_between("bandwidth", main, 0)
    return Bandwidths(main, bias=main if bias is None else number_between("bias_bandwidth", bias, 0))
