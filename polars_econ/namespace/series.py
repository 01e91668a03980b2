"""Regressions by window and by period."""

from __future__ import annotations

from typing import Unpack

from polars_econ.errors import EconError, whole_number
from polars_econ.fitted.fit import Fit
from polars_econ.fitted.types import Frame
from polars_econ.namespace.base import Methods
from polars_econ.namespace.by_group import estimator_keywords
from polars_econ.namespace.keywords import NO_EFFECTS, Names, PanelKeywords, shared_keywords

_OWN_ERRORS = dict.fromkeys(["vcov", "cluster"], "its errors come from the periods' estimates. See lags=.")
_IID_ERRORS = dict.fromkeys(["vcov", "cluster"], "its errors are iid.")


class SeriesMethods(Methods[Frame]):
    @shared_keywords(**_IID_ERRORS, singletons=NO_EFFECTS)
    def rolling(
        self,
        formula: str,
        window: int | None,
        time: str,
        by: Names | None = None,
        min_periods: int | None = None,
        *,
        entity: Names | None = None,
        **options: Unpack[PanelKeywords],
    ) -> Frame:
        """Least squares, b = (X′WX)⁻¹X′Wy, on the rows of the `window` periods that end at each time.

        Parameters
        ----------
        formula
            As in `reg`, with up to 16 terms, and without effects or instruments.
        window
            A number of periods, which counts those without a row. None takes all the periods so far.
        time
            The column of times. A period may have many rows.
        by
            Columns whose groups, such as stocks, have windows of their own.
        min_periods
            How many periods must have a complete row. The default is `window`, or 1 if that is None.
        entity
            For lags in the formula, where a `by` group holds several entities.
        **options
            `weights`, `weights_type` and `every`: see `Econ`.

        Returns
        -------
        lazy frame
            In the source's engine and in no order, a row for each (`by`, `time`) of the source: those keys, `nobs`,
            `r2`, `coef_<term>` and the iid `se_<term>`. Estimates are null with too few periods, with no more rows
            than terms, or where a term is collinear.

        Raises
        ------
        EconError
            If `min_periods` is more than `window`, a weight is negative, or no row is complete.

        References
        ----------
        Chan, Golub and LeVeque (1983), The American Statistician 37, for pooling the sums of a window's two parts.

        Examples
        --------
        >>> returns = capm.with_columns(pl.col("month").str.to_date())
        >>> betas = returns.econ.rolling("martin_marietta ~ market", window=24, time="month").collect()
        >>> betas["coef_market"].count()
        37
        """
        from polars_econ.estimators.series.rolling import rolling

        window = None if window is None else whole_number("window", window, 1)
        min_periods = (window or 1) if min_periods is None else whole_number("min_periods", min_periods, 1)
        call = self._call({**options, "entity": entity, "time": _required_time("rolling", time)}, by=by)
        model = call.formula(formula)
        with call.session():
            return rolling(call.source, model, call.options, call.by.columns if call.by else (), window, min_periods)

    @estimator_keywords(**_OWN_ERRORS, singletons=NO_EFFECTS)
    def fama_macbeth(
        self, formula: str, time: str, lags: int = 0, *, entity: Names | None = None, **options: Unpack[PanelKeywords]
    ) -> Fit[Frame]:
        """The mean b of each period's least squares b_t, with V = Σ k(|t−s|)·(b_t − b)(b_s − b)′ / (T(T−1)).

        A period in which some term cannot be estimated is skipped. Tests use t with T−1 degrees of freedom.

        Parameters
        ----------
        formula
            As in `reg`, without effects or instruments.
        time
            The column of times.
        lags
            Of Bartlett's kernel, k(m) = 1 − m/(lags+1), in periods.
        entity
            For lags in the formula.
        **options
            `weights`, `weights_type`, `every`, `by` and `engine`: see `Econ`. Weights act within periods.

        Returns
        -------
        Fit
            `nobs` counts the rows used. `stats` has `n_periods` and the periods' mean `r2`.

        Raises
        ------
        EconError
            If fewer than two periods can be estimated.

        References
        ----------
        Fama and MacBeth (1973), Journal of Political Economy 81. Newey and West (1987), Econometrica 55.

        Examples
        --------
        >>> fit = grunfeld.econ.fama_macbeth("inv ~ value + capital", time="year", lags=3)
        >>> round(fit.coef["value"], 4), round(fit.se["value"], 4)
        (0.1306, 0.0166)
        """
        from polars_econ.estimators.series.fama_macbeth import fama_macbeth

        lags = whole_number("lags", lags)
        call = self._call({**options, "entity": entity, "time": _required_time("fama_macbeth", time)})
        return call.fit(fama_macbeth, call.formulas(formula), lags=lags)


def _required_time(method: str, time: object) -> str:
    if not isinstance(time, str):
        raise EconError(f"{method}() needs time=, the name of one column; got {time!r}.")
    return time
