"""Robust, adaptive, penalised and kernel estimators."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, Unpack, overload

import numpy as np
import polars as pl

from polars_econ.aggregate.totals import Groups
from polars_econ.errors import EconError, choice, whole_number
from polars_econ.estimators.grouped.estimator import GroupEstimates
from polars_econ.expr.tree import column_names
from polars_econ.fitted.fits import Fits
from polars_econ.formula.coding import Column
from polars_econ.formula.columns import Key
from polars_econ.formula.expressions import read_number
from polars_econ.namespace.base import Call, Common, Methods
from polars_econ.numerics.inference import check_level
from polars_econ.report.fit import Fit

if TYPE_CHECKING:
    from polars_econ.estimators.smoothing.kernels import Smoothing

_FOLDS = 10
_NO_EFFECTS = {"singletons": "it absorbs no effects."}
_POINTWISE = _NO_EFFECTS | dict.fromkeys(["vcov", "cluster"], "its bands are for independent observations.")


class RobustMethods(Methods):
    @overload
    def quantile(self, formula: str, q: float = 0.5, **options: Unpack[Common]) -> Fit: ...

    @overload
    def quantile(self, formula: str, q: Sequence[float], **options: Unpack[Common]) -> Fits: ...

    def quantile(self, formula: str, q: Any = 0.5, **options: Unpack[Common]) -> Fit | Fits:
        """Quantile regression: the exact minimum of Σ w·e·(q − 1[e < 0]). At q = 0.5 it is least absolute deviations.

        The default covariance, ``"HC0"``, is Powell's sandwich q(1 − q)·H⁻¹X′X·H⁻¹, where H = Σ φ(e/h)/h·x x′ for
        Hall and Sheather's bandwidth h. A list of quantiles gives `Fits`, keyed by q.

        >>> round(capm.econ.quantile("martin_marietta ~ market").coef["market"], 4)
        1.1268
        >>> list(capm.econ.quantile("martin_marietta ~ market", q=[0.25, 0.75]))
        [0.25, 0.75]
        """
        from polars_econ.estimators.robust.quantile import quantile, several_quantiles

        is_list = isinstance(q, Iterable) and not isinstance(q, str)
        shares = [_number("q", share, "between 0 and 1", 0, 1) for share in (q if is_list else [q])]
        if not shares or len(set(shares)) < len(shares):
            raise EconError(f"q= takes a quantile, or a list of different ones; got {q!r}.")
        call = self._call("quantile", options, "HC0", _NO_EFFECTS)
        if not is_list:
            return call.fit(quantile, call.formula(formula), shares[0])
        with call.session() as engine:
            found = several_quantiles(call.source, call.formula(formula), call.options, call.vcov, shares)
            levels = Groups((), pl.DataFrame({"q": shares}))
            return Fits(GroupEstimates(Key("q", ("q",)), levels, [one.reviewed() for one in found]), {}, engine.log())

    def robust(
        self,
        formula: str,
        loss: str = "huber",
        *,
        tune: float | None = None,
        p: float | None = None,
        **options: Unpack[Common],
    ) -> Fit:
        """M-estimation: β solves Σ ψ(e/s)·x = 0, with the scale s = median|e|/0.6745 updated at each step.

        The default covariance, ``"HC1"``, is the sandwich with bread (Σ ψ′·x x′)⁻¹. `augment()` adds each row's
        `robust_weight`, ψ(u)/u.

        Parameters
        ----------
        loss
            ``"huber"``: ψ(u) is u clipped to ±c. ``"biweight"``: u·(1 − (u/c)²)² inside ±c and 0 outside, started
            from Huber's estimate. ``"lp"``: minimises Σ |e|^p.
        tune
            For Huber's loss, c itself (1.345). For the biweight, c = 4.685·tune/7, as in Stata's rreg (7).
        p
            The power for ``"lp"``, at least 1. With p = 1 the result is that of `quantile`.

        Examples
        --------
        >>> round(capm.econ.robust("martin_marietta ~ market", loss="biweight").coef["market"], 4)
        1.2441
        """
        from polars_econ.estimators.robust.m_estimators import BIWEIGHT_TUNE, HUBER_THRESHOLD, robust

        loss = choice("loss", loss, ["huber", "biweight", "lp"])
        if loss == "lp":
            if tune is not None or p is None:
                raise EconError("loss='lp' needs a power, such as p=1.5, and takes no tune=.")
            constant = _number("p", p, "from 1 to 20", 1, 20, closed=True)
            if constant == 1:
                return self.quantile(formula, 0.5, **options)
        elif p is not None:
            raise EconError(f"p= is the power for loss='lp'. The {loss} loss takes tune=.")
        else:
            default = HUBER_THRESHOLD if loss == "huber" else BIWEIGHT_TUNE
            constant = default if tune is None else _number("tune", tune, "above 0", 0)
        call = self._call("robust", options, "HC1", _NO_EFFECTS)
        return call.fit(robust, call.formula(formula), loss, constant)

    def adaptive(
        self, formula: str, density: str = "t", *, bandwidth: float | None = None, **options: Unpack[Common]
    ) -> Fit:
        """Adaptive regression: maximise Σ log f((y − x′β)/σ) − log σ over β, the scale σ and the shape of f.

        The shapes and their standard errors are in `stats`. One that ends on a bound, as df does for normal errors,
        is held there with a warning.

        Parameters
        ----------
        density
            ``"t"``: f ∝ (1 + u²/df)^(−(df+1)/2). ``"ged"``: exp(−|u|^power/power). ``"gt"``:
            (1 + |u|^power/df)^(−(df+1)/power). ``"skew-t"``: the t, with scale 1 + skew above zero and 1 − skew
            below. ``"kernel"``: the Gaussian kernel density of the residuals, iterated with β.
        bandwidth
            For ``"kernel"``. The default is 1.06·s·N^(−1/7), for s the scale of Huber's estimate.
        vcov
            ``"iid"`` by default, and ``"HC1"`` for ``"kernel"``.

        Examples
        --------
        >>> fit = capm.econ.adaptive("martin_marietta ~ market", density="t")
        >>> round(fit.coef["market"], 4), round(fit.stats["df"], 2)
        (1.256, 2.81)
        """
        density = choice("density", density, ["t", "ged", "gt", "skew-t", "kernel"])
        call = self._call("adaptive", options, "HC1" if density == "kernel" else "iid", refused=_NO_EFFECTS)
        if density == "kernel":
            from polars_econ.estimators.likelihood.kernel_adaptive import kernel_adaptive

            width = None if bandwidth is None else _number("bandwidth", bandwidth, "above 0", 0)
            return call.fit(kernel_adaptive, call.formula(formula), width)
        if bandwidth is not None:
            raise EconError(f"bandwidth= is for density='kernel'. The {density} density has none.")
        from polars_econ.estimators.likelihood.adaptive import adaptive

        return call.fit(adaptive, call.formula(formula), density)

    def lasso(
        self,
        formula: str,
        penalty: float | None = None,
        *,
        l1_ratio: float = 1.0,
        cv: int = _FOLDS,
        seed: int | None = None,
        **options: Unpack[Common],
    ) -> Fit:
        """The lasso and the elastic net: minimise SSR/2N + penalty·(l1_ratio·‖β‖₁ + (1 − l1_ratio)·‖β‖²/2).

        Regressors are scaled by their population standard deviations for the penalty, and the intercept is free.
        Coefficients are reported in the original units, without standard errors.

        Parameters
        ----------
        penalty
            With none, the one with the least error in `cv`-fold cross-validation; `fit.path()` lists those tried.
        seed, cluster
            The folds are drawn from `seed` (None is 0), and keep each cluster together.

        Examples
        --------
        >>> fit = grunfeld.econ.lasso("inv ~ value + capital", penalty=150)
        >>> round(fit.coef["value"], 4), fit.coef["capital"]
        (0.027, 0.0)
        """
        ratio = _number("l1_ratio", l1_ratio, "from 0 to 1", 0, 1, closed=True)
        return self._penalised("lasso", formula, penalty, ratio, cv, seed, options)

    def ridge(
        self,
        formula: str,
        penalty: float | None = None,
        *,
        cv: int = _FOLDS,
        seed: int | None = None,
        **options: Unpack[Common],
    ) -> Fit:
        """Ridge regression: minimise SSR/2N + penalty·‖β‖²/2. Scaling and cross-validation are as in `lasso`.

        >>> round(grunfeld.econ.ridge("inv ~ value + capital", penalty=1).coef["value"], 4)
        0.061
        """
        return self._penalised("ridge", formula, penalty, 0.0, cv, seed, options)

    def _penalised(self, method: str, formula: str, penalty: float | None, l1_ratio: float, cv: int, seed: int | None,
                   options: Mapping[str, Any]) -> Fit:  # fmt: skip
        from polars_econ.estimators.penalised.estimator import NO_ERRORS, Penalty, penalised

        call = self._call(method, options, refused=_NO_EFFECTS | {"vcov": NO_ERRORS})
        if penalty is not None:
            penalty = _number("penalty", penalty, "of at least 0", 0, closed=True)
            if whole_number("cv", cv, 2) != _FOLDS or seed is not None or call.vcov.cluster_columns:
                raise EconError(
                    "cv=, seed= and cluster= shape the folds that choose a penalty. Drop them, or penalty=."
                )
        if len(call.vcov.cluster_columns) > 1:
            raise EconError("Folds can follow only one cluster column. Choose one, or write 'a^b' for their pairs.")
        seed = 0 if seed is None else whole_number("seed", seed)
        settings = Penalty(penalty, l1_ratio, whole_number("cv", cv, 2), seed)
        return call.fit(penalised, call.formula(formula, is_penalised=True), method, settings)

    def kde(
        self,
        x: str,
        *,
        points: int | Sequence[float] = 100,
        bandwidth: float | None = None,
        kernel: str = "gaussian",
        level: float = 0.95,
        **options: Unpack[Common],
    ) -> pl.DataFrame:
        """The kernel density f(a) = Σ w·K((x − a)/h) / (h·Σ w), as a frame of x, `density` and a pointwise band.

        Parameters
        ----------
        x
            A column, or an expression such as ``"log(wage)"``.
        points
            Their values, or a count to space evenly over the data.
        bandwidth
            h. The default is 1.06·sd·N^(−1/5), for every kernel.
        kernel
            ``"gaussian"``, or on [−1, 1]: ``"uniform"``, ``"triangle"``, ``"epanechnikov"``, ``"quartic"``,
            ``"triweight"``, ``"cosine"``.

        Examples
        --------
        >>> round(capm.econ.kde("market", points=[0.0])["density"].item(), 3)
        9.353
        """
        from polars_econ.estimators.smoothing.kernels import kde, read_points

        check_level(level)
        call, how = self._call("kde", options, refused=_POINTWISE), _smoothing(kernel, bandwidth, 0, can_choose=False)
        with call.session():
            return kde(call.source, _variable(call, "x", x), call.options, how, read_points(points), level)

    def kernreg(
        self,
        formula: str,
        *,
        points: int | Sequence[float] = 100,
        bandwidth: float | str | None = None,
        kernel: str = "gaussian",
        degree: int = 0,
        level: float = 0.95,
        **options: Unpack[Common],
    ) -> pl.DataFrame:
        """Kernel regression of ``"y ~ x"``, as a frame of x, `fit` and a pointwise band.

        At each point a, the fit is the mean of y (`degree` 0, Nadaraya–Watson) or the level of a line (`degree` 1),
        weighted by w·K((x − a)/h). It is null where the window has no data. The keywords are those of `kde`, and
        ``bandwidth="cv"`` chooses h by leave-one-out cross-validation.

        >>> round(grunfeld.econ.kernreg("inv ~ value", points=[1000], degree=1)["fit"].item(), 1)
        118.6
        """
        from polars_econ.estimators.smoothing.kernels import kernreg, read_points

        check_level(level)
        call, how = self._call("kernreg", options, refused=_POINTWISE), _smoothing(kernel, bandwidth, degree)
        with call.session():
            return kernreg(call.source, call.formula(formula), call.options, how, read_points(points), level)

    def partial_linear(
        self,
        formula: str,
        smooth: str,
        bandwidth: float | str | None = None,
        *,
        kernel: str = "gaussian",
        degree: int = 0,
        **options: Unpack[Common],
    ) -> Fit:
        """Robinson's estimator of y = x′β + g(z) + e: least squares of y − Ê[y|z] on x − Ê[x|z].

        `smooth` is z. The expectations are kernel regressions with the keywords of `kernreg`. The intercept is part
        of g, which `fit.curve()` gives.

        >>> round(grunfeld.econ.partial_linear("inv ~ value", smooth="capital").coef["value"], 4)
        0.1103
        """
        from polars_econ.estimators.smoothing.partial_linear import partial_linear

        call = self._call("partial_linear", options, refused=_NO_EFFECTS)
        z, how = _variable(call, "smooth", smooth), _smoothing(kernel, bandwidth, degree)
        return call.fit(partial_linear, call.formula(formula, reserved=column_names([z.expr])), z, how)


def _number(keyword: str, value: Any, rule: str, low: float, high: float = math.inf, *, closed: bool = False) -> float:
    if isinstance(value, Real) and not isinstance(value, bool | np.bool_):
        number = float(value)
        if math.isfinite(number) and (low <= number <= high if closed else low < number < high):
            return number
    raise EconError(f"{keyword} must be a number {rule}; got {value!r}.")


def _variable(call: Call, keyword: str, text: str) -> Column:
    if not isinstance(text, str):
        raise EconError(f"{keyword}= takes one column name, or an expression such as 'log(z)'; got {text!r}.")
    value = read_number(text, call.columns)
    if value.op == "lit":
        raise EconError(f"{keyword}={text!r} uses no column. Name one.")
    return Column(text, value)


def _smoothing(kernel: str, bandwidth: float | str | None, degree: int, *, can_choose: bool = True) -> Smoothing:
    from polars_econ.estimators.smoothing.kernels import Smoothing
    from polars_econ.numerics.smoothing import KERNELS

    if whole_number("degree", degree) > 1:
        raise EconError(f"degree is 0 for local means or 1 for local lines; got {degree!r}.")
    if can_choose and isinstance(bandwidth, str):
        bandwidth = choice("bandwidth", bandwidth, ["cv"])
    elif bandwidth is not None:
        bandwidth = _number("bandwidth", bandwidth, "above 0", 0)
    return Smoothing(KERNELS[choice("kernel", kernel, KERNELS)], bandwidth, int(degree))
