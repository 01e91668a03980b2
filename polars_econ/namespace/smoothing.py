"""Kernel densities and regressions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, TypeAlias, Unpack, cast, get_args

import numpy as np
import polars as pl

from polars_econ.errors import EconError, choice, whole_number
from polars_econ.expr.tree import Array, column_names
from polars_econ.fitted.fit import Fit
from polars_econ.fitted.types import Frame
from polars_econ.formula.coding import Column, outcome_column
from polars_econ.formula.expressions import read_number
from polars_econ.namespace.base import Call, Methods
from polars_econ.namespace.by_group import estimator_keywords
from polars_econ.namespace.keywords import NO_EFFECTS, Keywords, Names, number_between, shared_keywords
from polars_econ.numerics.inference import check_level

if TYPE_CHECKING:
    from polars_econ.estimators.smoothing.kernels import Smoothing

KernelName: TypeAlias = Literal["gaussian", "uniform", "triangle", "epanechnikov", "quartic", "triweight", "cosine"]
Bandwidth: TypeAlias = float | Literal["cv"] | None
Points: TypeAlias = int | Sequence[float] | Sequence[Sequence[float]] | pl.DataFrame
_POINTWISE = "its bands are for independent observations."


class SmoothingMethods(Methods[Frame]):
    @shared_keywords(vcov=_POINTWISE, cluster=_POINTWISE, singletons=NO_EFFECTS)
    def kde(
        self,
        x: Names,
        *,
        points: Points = 100,
        bandwidth: float | Sequence[float] | None = None,
        kernel: KernelName = "gaussian",
        level: float = 0.95,
        **options: Unpack[Keywords],
    ) -> pl.DataFrame:
        """The kernel density f(a) = Σ w·K((x − a)/h) / (h·Σ w).

        Parameters
        ----------
        x
            A column, or an expression such as ``"log(wage)"``. A list of up to three has the product of their kernels.
        points
            Their values, or a count to space evenly over the data. In several variables: a list of points, a frame
            with their columns, or about how many a grid should have, up to 2,500.
        bandwidth
            h, or one for each of d variables. The default is 1.06·sd·N^(−1/(4+d)), for every kernel.
        kernel
            ``"gaussian"``, or on [−1, 1]: ``"uniform"``, ``"triangle"``, ``"epanechnikov"``, ``"quartic"``,
            ``"triweight"``, ``"cosine"``.
        level
            The coverage of the pointwise band.
        **options
            The keywords of `Econ`, but for the covariance.

        Returns
        -------
        polars.DataFrame
            A row for each point: x, `density` and the band. `pe.curveplot` draws it for one variable.

        Raises
        ------
        EconError
            If the bandwidth is not positive, or there are more than a million points.

        References
        ----------
        Rosenblatt (1956) and Parzen (1962), Annals of Mathematical Statistics 27 and 33. The default bandwidth:
        Silverman (1986), Density Estimation for Statistics and Data Analysis.

        Examples
        --------
        >>> round(capm.econ.kde("market", points=[0.0])["density"].item(), 3)
        9.353
        """
        from polars_econ.estimators.smoothing.kernels import kde, read_points
        from polars_econ.estimators.smoothing.products import MAX_VARIABLES, product_kde

        check_level(level)
        call = self._call(options)
        texts = x if isinstance(x, list | tuple) else [x]
        variables = [_variable(call, "x", text) for text in texts]
        if not 1 <= len(dict(variables)) == len(variables) <= MAX_VARIABLES:
            raise EconError(f"kde() takes one to {MAX_VARIABLES} different variables; got {x!r}.")
        widths = _bandwidths(bandwidth, len(variables))
        smoothing = _smoothing(kernel, None if widths is None else float(widths[0]), degree=0)
        with call.session():
            if len(variables) == 1:
                return kde(call.source, variables[0], call.options, smoothing, read_points(points), level=level)
            return product_kde(
                call.source, variables, call.options, kernel=kernel, bandwidths=widths, points=points, level=level
            )

    @shared_keywords(vcov=_POINTWISE, cluster=_POINTWISE, singletons=NO_EFFECTS)
    def kernreg(
        self,
        formula: str,
        *,
        points: Points = 100,
        bandwidth: Bandwidth | Sequence[float] = None,
        kernel: KernelName = "gaussian",
        degree: Literal[0, 1] = 0,
        level: float = 0.95,
        **options: Unpack[Keywords],
    ) -> pl.DataFrame:
        """Kernel regression: at each point a, a mean or a line fitted with the weights w·K((x − a)/h).

        Parameters
        ----------
        formula
            ``"y ~ x"``, or up to three regressors, whose kernels are multiplied.
        bandwidth
            As in `kde`, or for one regressor ``"cv"`` to choose h by leave-one-out cross-validation.
        degree
            0 for the mean of y (Nadaraya–Watson), 1 for the level of a line.
        points, kernel, level, **options
            As in `kde`.

        Returns
        -------
        polars.DataFrame
            A row for each point: x, `fit` and a pointwise band. They are null where the window has no data.

        Raises
        ------
        EconError
            If the formula has anything but one to three numeric regressors.

        References
        ----------
        Nadaraya (1964), Theory of Probability and its Applications 9. Watson (1964), Sankhyā A 26. Local lines: Fan
        (1992), Journal of the American Statistical Association 87.

        Examples
        --------
        >>> round(grunfeld.econ.kernreg("inv ~ value", points=[1000], degree=1)["fit"].item(), 1)
        118.6
        """
        from polars_econ.estimators.smoothing.kernels import kernreg, read_points, smoothed_variables
        from polars_econ.estimators.smoothing.products import MAX_VARIABLES, product_kernreg

        check_level(level)
        call = self._call(options)
        with call.session():
            model = call.formula(formula)
            variables = smoothed_variables(model, MAX_VARIABLES)
            outcome = outcome_column(model)
            if isinstance(bandwidth, str):
                smoothing = _smoothing(kernel, bandwidth, degree)
                if len(variables) > 1:
                    raise EconError("bandwidth='cv' is for one regressor. Give a bandwidth for each, or leave it out.")
                widths = None
            else:
                widths = _bandwidths(bandwidth, len(variables))
                smoothing = _smoothing(kernel, None if widths is None else float(widths[0]), degree)
            if len(variables) == 1:
                return kernreg(call.source, outcome, variables[0], call.options, smoothing, read_points(points), level)
            return product_kernreg(
                call.source,
                outcome,
                variables,
                call.options,
                kernel=kernel,
                bandwidths=widths,
                degree=smoothing.degree,
                points=points,
                level=level,
            )

    @estimator_keywords(singletons=NO_EFFECTS)
    def partial_linear(
        self,
        formula: str,
        smooth: str,
        bandwidth: Bandwidth = None,
        *,
        kernel: KernelName = "gaussian",
        degree: Literal[0, 1] = 0,
        **options: Unpack[Keywords],
    ) -> Fit[Frame]:
        """Robinson's estimator of y = x′β + g(z) + e: least squares of y − Ê[y|z] on x − Ê[x|z].

        Parameters
        ----------
        formula
            The outcome and the linear terms. The intercept is part of g.
        smooth
            z: a column or expression.
        bandwidth, kernel, degree
            For the expectations, as in `kernreg`.
        **options
            The keywords of `Econ`.

        Returns
        -------
        Fit
            Its `curve()` gives g.

        Raises
        ------
        EconError
            If `smooth` is not one numeric variable, or the formula has effects or instruments.

        References
        ----------
        Robinson (1988), Econometrica 56.

        Examples
        --------
        >>> round(grunfeld.econ.partial_linear("inv ~ value", smooth="capital").coef["value"], 4)
        0.1103
        """
        from polars_econ.estimators.smoothing.partial_linear import partial_linear

        smoothing = _smoothing(kernel, bandwidth, degree)
        call = self._call(options)
        z = _variable(call, "smooth", smooth)
        model = call.formulas(formula, reserved=column_names([z.expr]))
        return call.fit(partial_linear, model, z, smoothing)


def _variable(call: Call, keyword: str, text: object) -> Column:
    if not isinstance(text, str):
        raise EconError(f"{keyword}= takes one column name, or an expression such as 'log(z)'; got {text!r}.")
    value = read_number(text, call.columns)
    if value.op == "lit":
        raise EconError(f"{keyword}={text!r} uses no column. Name one.")
    return Column(text, value)


def _bandwidths(bandwidth: object, variables: int) -> Array | None:
    """One for each variable, from one for all or a list."""
    if bandwidth is None:
        return None
    is_listed = isinstance(bandwidth, list | tuple) or (isinstance(bandwidth, np.ndarray) and bandwidth.ndim == 1)
    widths = list(cast(Sequence[object], bandwidth)) if is_listed else [bandwidth] * variables
    if len(widths) != variables:
        raise EconError(
            f"bandwidth= takes one number, or one for each of the {variables} variables; got {bandwidth!r}."
        )
    return np.array([number_between("bandwidth", width, 0) for width in widths])


def _smoothing(kernel: KernelName, bandwidth: float | str | None, degree: int) -> Smoothing:
    from polars_econ.estimators.smoothing.kernels import Smoothing
    from polars_econ.numerics.smoothing import KERNELS

    if whole_number("degree", degree) > 1:
        raise EconError(f"degree is 0 for local means or 1 for local lines; got {degree!r}.")
    width: float | str | None = None
    if isinstance(bandwidth, str):
        width = choice("bandwidth", bandwidth, ["cv"])
    elif bandwidth is not None:
        width = number_between("bandwidth", bandwidth, 0)
    return Smoothing(KERNELS[choice("kernel", kernel, get_args(KernelName))], width, int(degree))
