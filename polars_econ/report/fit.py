"""The result that users hold."""

from __future__ import annotations

from polars_econ.errors import EconError
from polars_econ.estimators.estimate import Estimate
from polars_econ.report import summary
from polars_econ.results.fit import Results


class Fit(Results):
    """A fitted model. It is immutable and holds no rows; what needs them scans the source again.

    Examples
    --------
    >>> fit = grunfeld.econ.reg("inv ~ value + capital | firm", cluster="firm")
    >>> round(fit.coef["value"], 4), round(fit.se["value"], 4)
    (0.1101, 0.0152)
    """

    __slots__ = ()

    def summary(self, level: float = 0.95) -> summary.Summary:
        """The table of coefficients, with the covariance, its factor and what was dropped. It is text.

        >>> grunfeld.econ.reg("inv ~ value").summary().splitlines()[0]
        'OLS: inv ~ value'
        """
        return summary.summarise(self._estimate, self.tidy(level), level)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def estimate_of(fit: object) -> Estimate:
    if not isinstance(fit, Fit):
        raise EconError(f"Expected a fitted model, and got a {type(fit).__name__}.")
    return fit._estimate
