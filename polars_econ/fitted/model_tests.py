"""The tests that belong to one family of estimators. Each is a method of that family's model."""

from __future__ import annotations

from polars_econ.estimators.estimate import Estimate
from polars_econ.numerics.inference import Test


class ModelTests:
    __test__ = False  # not a pytest class

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate

    def sargan(self) -> Test:
        """Over-identification under iid errors: N·R² of the residuals on the instruments, χ²(instruments − terms).

        >>> grunfeld.econ.iv("inv ~ 1 | value ~ capital + year").test.sargan().df
        1
        """
        with self._estimate.open_model() as model:
            return model.sargan(self._estimate)

    def hansen_j(self) -> Test:
        """Over-identification: J = g′S⁻¹g for summed moments g with covariance S, χ²(moments − terms).

        >>> grunfeld.econ.iv("inv ~ 1 | value ~ capital + year", method="gmm").test.hansen_j().df
        1
        """
        with self._estimate.open_model() as model:
            return model.hansen_j(self._estimate)

    def overidentification(self, kind: str = "lr") -> Test:
        """After empirical likelihood or exponential tilting: the `"lr"`, `"lm"` or `"j"` test, χ²(moments − terms).

        >>> fit = capm.econ.gmm(["market - m", "american_can - m"], start={"m": 0}, method="el")
        >>> fit.test.overidentification().df
        1
        """
        with self._estimate.open_model() as model:
            return model.overidentification(self._estimate, kind)

    def information_matrix(self) -> Test:
        """White's test that the Hessian and the outer product of the scores agree, as they do in a correct model.

        >>> capm.econ.logit("I(american_can > 0) ~ market").test.information_matrix().df
        3
        """
        with self._estimate.open_model() as model:
            return model.information_matrix(self._estimate)

    def effects(self) -> Test:
        """That a panel has no entity effects: F after fixed effects, Breusch and Pagan's LM after random effects.

        >>> grunfeld.econ.panel("inv ~ value + capital", entity="firm", time="year").test.effects().df
        (9, 188)
        """
        with self._estimate.open_model() as model:
            return model.effects(self._estimate)

    def mundlak(self) -> Test:
        """That entity effects are uncorrelated with the regressors: a cluster-robust test of their entity means.

        >>> fit = grunfeld.econ.panel("inv ~ value + capital", entity="firm", time="year", model="random")
        >>> 0 < fit.test.mundlak().p_value < 1
        True
        """
        with self._estimate.open_model() as model:
            return model.mundlak(self._estimate)

    def wooldridge(self) -> Test:
        """That a panel's errors are not serially correlated: first-difference residuals then correlate at −0.5.

        >>> grunfeld.econ.panel("inv ~ value + capital", entity="firm", time="year").test.wooldridge().df
        (1, 9)
        """
        with self._estimate.open_model() as model:
            return model.wooldridge(self._estimate)

    def ar(self, order: int) -> Test:
        """Arellano and Bond's z test that differenced residuals `order` periods apart are uncorrelated.

        >>> fit = grunfeld.econ.dynamic_panel("inv ~ lag(inv)", "firm", "year", gmm={"inv": (2, 3)}, collapse=True)
        >>> 0 < fit.test.ar(2).p_value < 1
        True
        """
        with self._estimate.open_model() as model:
            return model.ar(self._estimate, order)
