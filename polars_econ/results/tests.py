"""`fit.test`: the tests of a fitted model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from polars_econ.algebra.inference import Test
from polars_econ.results.model_tests import ModelTests


class Tests(ModelTests):
    """Each method returns a `pe.Test`."""

    def weak_iv(self) -> dict[str, Test]:
        """For each endogenous term, the F test of the excluded instruments in its first stage, under this covariance.

        >>> grunfeld.econ.iv("inv ~ 1 | value ~ capital + year").test.weak_iv()["value"].df
        (2, 197)
        """
        return self._estimate.call("weak_iv", needs="instrumental variables")

    def wu_hausman(self) -> Test:
        """Exogeneity: the F test of the first-stage residuals when added to least squares, under this covariance.

        >>> grunfeld.econ.iv("inv ~ 1 | value ~ capital").test.wu_hausman().df
        (1, 197)
        """
        return self._estimate.call("wu_hausman", needs="instrumental variables")

    def anderson_rubin(self, value: float | Sequence[float] | Mapping[str, float] = 0.0, level: float = 0.95) -> Test:
        """That the endogenous terms D have coefficients `value`, however weak the instruments.

        It is the F test of the excluded instruments for the outcome y − D·value, under this fit's covariance. With one
        endogenous term, `confidence_set` holds every value not rejected at `level`; it may be unbounded or empty.

        >>> test = grunfeld.econ.iv("inv ~ 1 | value ~ capital").test.anderson_rubin(0.2)
        >>> [round(end, 2) for end in test.confidence_set[0]]
        [0.2, 0.27]
        """
        return self._estimate.call("anderson_rubin", value, level, needs="instrumental variables")
