"""Regressions that resist outliers: quantiles, M-estimators and adaptive fits."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, Literal, TypeAlias, Unpack, get_args, overload

import polars as pl

from polars_econ.covariance.kinds import HC0, HC1, IID
from polars_econ.errors import EconError, choice, switch
from polars_econ.estimators.grouped.estimator import fit_groups
from polars_econ.fitted.fit import Fit
from polars_econ.fitted.fits import Fits
from polars_econ.fitted.types import Frame
from polars_econ.formula.columns import Key
from polars_econ.namespace.base import Call, Methods
from polars_econ.namespace.by_group import estimator_keywords
from polars_econ.namespace.keywords import NO_EFFECTS, Keywords, Names, number_between, number_from, shared_keywords

Loss: TypeAlias = Literal["huber", "biweight", "lp"]
Density: TypeAlias = Literal["t", "ged", "gt", "skew-t", "kernel"]
SmoothKernel: TypeAlias = Literal["gaussian", "quartic", "triweight"]
_MAX_POWER = 20
_MAX_TRIM = 0.5
_AS_DUMMIES = "it absorbs no effects, but fits them as dummies and keeps every row."


class RobustMethods(Methods[Frame]):
    @overload
    def quantile(self, formula: str, q: float = 0.5, *, by: None = None, **options: Unpack[Keywords]) -> Fit[Frame]: ...

    @overload
    def quantile(self, formula: str, q: float = 0.5, *, by: Names, **options: Unpack[Keywords]) -> Fits[Frame]: ...

    @overload
    def quantile(
        self, formula: str, q: Sequence[float], *, by: Names | None = None, **options: Unpack[Keywords]
    ) -> Fits[Frame]: ...

    @shared_keywords(singletons=_AS_DUMMIES)
    def quantile(
        self, formula: str, q: float | Sequence[float] = 0.5, *, by: Names | None = None, **options: Unpack[Keywords]
    ) -> Fit[Frame] | Fits[Frame]:
        """Quantile regression: the exact minimum of Σ w·e·(q − 1[e < 0]). At q = 0.5 it is least absolute deviations.

        The default covariance, ``"HC0"``, is Powell's sandwich q(1 − q)·H⁻¹X′X·H⁻¹, where H = Σ φ(e/h)/h·x x′ for
        Hall and Sheather's bandwidth h.

        Parameters
        ----------
        formula
            As in `reg`, without instruments. Effects are fitted as dummies, up to 2,000 columns in all.
        q
            A quantile, or a list of them.
        by
            Fit each group of these columns. With several quantiles, the keys are `q` and then these.
        **options
            The keywords of `Econ`.

        Returns
        -------
        Fit, or for a list, Fits keyed by q

        Raises
        ------
        EconError
            If a quantile is not between 0 and 1, or is listed twice.

        References
        ----------
        Koenker and Bassett (1978), Econometrica 46. Hall and Sheather (1988), Journal of the Royal Statistical
        Society B 50.

        Examples
        --------
        >>> round(capm.econ.quantile("martin_marietta ~ market").coef["market"], 4)
        1.1268
        >>> list(capm.econ.quantile("martin_marietta ~ market", q=[0.25, 0.75]))
        [0.25, 0.75]
        """
        from polars_econ.estimators.robust.quantile import quantile, several_quantiles

        call = self._call(options, default_vcov=HC0, by=by)
        if isinstance(q, str) or not isinstance(q, Iterable):
            return call.fit(quantile, call.formulas(formula), number_between("q", q, 0, 1))
        shares = [number_between("q", share, 0, 1) for share in q]
        if not shares or len(set(shares)) < len(shares):
            raise EconError(f"q= takes a quantile, or a list of different ones; got {q!r}.")
        if call.by:
            return _by_quantile_and_group(call, call.by, formula, shares)
        with call.session() as engine:
            estimates = several_quantiles(call.source, call.formula(formula), call.options, call.vcov, shares)
            reviewed = [estimate.reviewed() for estimate in estimates]
            return Fits(pl.DataFrame({"q": shares}), reviewed, schema={}, queries=engine.log())

    @estimator_keywords(singletons=_AS_DUMMIES)
    def robust(
        self,
        formula: str,
        loss: Loss = "huber",
        *,
        tune: float | None = None,
        p: float | None = None,
        screen: bool = False,
        **options: Unpack[Keywords],
    ) -> Fit[Frame]:
        """M-estimation: β solves Σ ψ(e/s)·x = 0, with the scale s = median|e|/0.6745 updated at each step.

        Parameters
        ----------
        formula
            As in `quantile`.
        loss
            ``"huber"``: ψ(u) is u clipped to ±c. ``"biweight"``: u·(1 − (u/c)²)² inside ±c and 0 outside, started
            from Huber's estimate. ``"lp"``: minimises Σ |e|^p.
        tune
            For Huber's loss, c itself (1.345). For the biweight, c = 4.685·tune/7, as in Stata's rreg (7).
        p
            The power for ``"lp"``, from 1 to 20. With p = 1 the result is that of `quantile`.
        screen
            First drop the rows whose Cook's distance in least squares passes 1, into ``dropped["outlier"]``.
        **options
            The keywords of `Econ`. The default `vcov`, ``"HC1"``, is the sandwich with bread (Σ ψ′·x x′)⁻¹.

        Returns
        -------
        Fit
            Its `augment()` adds each row's `robust_weight`, ψ(u)/u.

        Raises
        ------
        EconError
            If `tune` or `p` belongs to another loss, or the fit does not converge.

        References
        ----------
        Huber (1973), Annals of Statistics 1. The biweight: Beaton and Tukey (1974), Technometrics 16.

        Examples
        --------
        >>> round(capm.econ.robust("martin_marietta ~ market", loss="biweight").coef["market"], 4)
        1.2441
        """
        from polars_econ.estimators.robust.losses import HUBER_THRESHOLD
        from polars_econ.estimators.robust.m_estimators import BIWEIGHT_TUNE, robust

        loss = choice("loss", loss, get_args(Loss))
        switch("screen", screen)
        if loss == "lp":
            if tune is not None or p is None:
                raise EconError("loss='lp' needs a power, such as p=1.5, and takes no tune=.")
            constant = number_from("p", p, 1, _MAX_POWER)
            if constant == 1 and screen:
                raise EconError("With p=1 the fit is that of quantile(), which has no screen. Leave screen= out.")
            if constant == 1:
                return self.quantile(formula, 0.5, **options)
        elif p is not None:
            raise EconError(f"p= is the power for loss='lp'. The {loss} loss takes tune=.")
        elif tune is None:
            constant = HUBER_THRESHOLD if loss == "huber" else BIWEIGHT_TUNE
        else:
            constant = number_between("tune", tune, 0)
        call = self._call(options, default_vcov=HC1)
        return call.fit(robust, call.formulas(formula), loss, constant, screen=screen)

    @estimator_keywords(singletons=NO_EFFECTS)
    def adaptive(
        self,
        formula: str,
        density: Density = "t",
        *,
        bandwidth: float | None = None,
        kernel: SmoothKernel = "gaussian",
        trim: float = 0.0,
        **options: Unpack[Keywords],
    ) -> Fit[Frame]:
        """Adaptive regression: maximise Σ log f((y − x′β)/σ) − log σ over β, the scale σ and the shape of f.

        Parameters
        ----------
        formula
            As in `reg`, without effects or instruments.
        density
            ``"t"``: f ∝ (1 + u²/df)^(−(df+1)/2). ``"ged"``: exp(−|u|^power/power). ``"gt"``:
            (1 + |u|^power/df)^(−(df+1)/power). ``"skew-t"``: the t, with scale 1 + skew above zero and 1 − skew
            below. ``"kernel"``: the kernel density of the residuals, iterated with β.
        bandwidth
            For ``"kernel"``. The default is 1.06·s·N^(−1/7), for s the scale of Huber's estimate, over the kernel's
            standard deviation.
        kernel
            For ``"kernel"``: one with a continuous derivative, ``"gaussian"``, ``"quartic"`` or ``"triweight"``.
        trim
            For ``"kernel"``: the share of the rows, those of lowest density, to leave out of the score; at most 0.5.
        **options
            The keywords of `Econ`. `vcov` is ``"iid"`` by default, and ``"HC1"`` for ``"kernel"``.

        Returns
        -------
        Fit
            With the shapes and their standard errors in `stats`. One that ends on a bound, as df does for normal
            errors, is held there with a warning.

        Raises
        ------
        EconError
            If no maximum is reached, or `bandwidth`, `kernel` or `trim` is given for another density.

        References
        ----------
        McDonald and Newey (1988), Econometric Theory 4. With a kernel: Bickel (1982), Annals of Statistics 10.

        Examples
        --------
        >>> fit = capm.econ.adaptive("martin_marietta ~ market", density="t")
        >>> round(fit.coef["market"], 4), round(fit.stats["df"], 2)
        (1.256, 2.81)
        """
        density = choice("density", density, get_args(Density))
        call = self._call(options, default_vcov=HC1 if density == "kernel" else IID)
        if density == "kernel":
            from polars_econ.estimators.likelihood.kernel_adaptive import kernel_adaptive

            width = None if bandwidth is None else number_between("bandwidth", bandwidth, 0)
            kernel = choice("kernel", kernel, get_args(SmoothKernel))
            trim = number_from("trim", trim, 0, _MAX_TRIM)
            return call.fit(kernel_adaptive, call.formulas(formula), width, kernel=kernel, trim=trim)
        if kernel != "gaussian" or trim != 0:
            raise EconError(f"kernel= and trim= are for density='kernel'. The {density} density has neither.")
        if bandwidth is not None:
            raise EconError(f"bandwidth= is for density='kernel'. The {density} density has none.")
        from polars_econ.estimators.likelihood.adaptive import adaptive

        return call.fit(adaptive, call.formulas(formula), density)


def _by_quantile_and_group(call: Call, by: Key, formula: str, shares: Sequence[float]) -> Fits[Any]:
    from polars_econ.estimators.robust.quantile import quantile

    if "q" in by.columns:
        raise EconError("The by= column 'q' has the name of a result column. Rename it and fit again.")
    model = call.formula(formula)
    with call.session() as engine:
        by_share = [fit_groups(call.source, model, call.options, call.vcov, by, partial(quantile, q=q)) for q in shares]
        keys = pl.DataFrame({"q": shares}).join(by_share[0].keys, how="cross", maintain_order="left_right")
        outcomes = [outcome for fitted in by_share for outcome in fitted.outcomes]
        return Fits(keys, outcomes, call.source.schema, engine.log())
