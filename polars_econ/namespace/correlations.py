"""Autocorrelations and partial correlations."""

from __future__ import annotations

from typing import Unpack

import polars as pl

from polars_econ.fitted.types import Frame
from polars_econ.namespace.base import Methods
from polars_econ.namespace.keywords import Keywords, Names, shared_keywords

_NO_MODEL = dict.fromkeys(["vcov", "cluster", "singletons"], "it has no standard errors and absorbs no effects.")
_UNWEIGHTED = dict.fromkeys(["weights", "weights_type"], "every period counts once.")


class CorrelationMethods(Methods[Frame]):
    @shared_keywords(**_NO_MODEL, **_UNWEIGHTED)
    def acf(self, x: str | pl.Expr, lags: int = 10, **options: Unpack[Keywords]) -> pl.DataFrame:
        """Autocorrelations r_j = Σ (x_t − x̄)(x_{t−j} − x̄) / Σ (x_t − x̄)².

        Parameters
        ----------
        x
            A column or expression.
        lags
            The largest j.
        **options
            `entity`, `time` and `every`, which pair the rows, and `engine`: see `Econ`.

        Returns
        -------
        polars.DataFrame
            `lag`, `acf`, `pairs`, the statistics `box_pierce` and `ljung_box` up to each lag, and the latter's
            `p_value`.

        Raises
        ------
        EconError
            If x is constant, or an entity has a time twice.

        References
        ----------
        Box and Pierce (1970), Journal of the American Statistical Association 65. Ljung and Box (1978), Biometrika 65.

        Examples
        --------
        >>> capm.econ.acf("market", 3)["pairs"].to_list()
        [59, 58, 57]
        """
        from polars_econ.diagnostics.correlations import acf

        call = self._call(options)
        return acf(call.source, x, lags, call.options)

    @shared_keywords(**_NO_MODEL)
    def partial_corr(
        self, y: str | pl.Expr, z: str | pl.Expr, given: Names | None = None, **options: Unpack[Keywords]
    ) -> float:
        """The correlation Σ u·v / √(Σ u²·Σ v²) between the residuals u of `y` and v of `z`.

        Parameters
        ----------
        y, z
            Columns or expressions.
        given
            The terms that both are regressed on, with a constant.
        **options
            The keywords of `Econ`, but for the covariance.

        Returns
        -------
        float

        Raises
        ------
        EconError
            If `given` explains `y` or `z` exactly.

        Examples
        --------
        >>> round(grunfeld.econ.partial_corr("inv", "value", given=["capital"]), 3)
        0.816
        """
        from polars_econ.diagnostics.correlations import partial_corr

        call = self._call(options)
        with call.session():
            return partial_corr(call.source, y, z, given, call.options)
