"""The tests that belong to one family of estimators. Each is a method of that family's model."""

from __future__ import annotations

from typing import Literal

from polars_econ.estimators.estimate import Estimate
from polars_econ.numerics.inference import Test
from polars_econ.results.aggregation import pretrends


class ModelTests:
    __test__ = False  # not a pytest class

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate

    def sargan(self) -> Test:
        """Over-identification under iid errors: N·R² of the residuals on the instruments, χ²(instruments − terms).

        Returns
        -------
        Test

        Raises
        ------
        EconError
            If the fit has no more instruments or moments than terms.

        References
        ----------
        Sargan (1958), Econometrica 26.

        Examples
        --------
        >>> grunfeld.econ.iv("inv ~ 1 | value ~ capital + year").test.sargan().df
        1
        """
        with self._estimate.open_model() as model:
            return model.sargan(self._estimate)

    def hansen_j(self) -> Test:
        """Over-identification: J = g′S⁻¹g for summed moments g with covariance S, χ²(moments − terms).

        Returns
        -------
        Test

        Raises
        ------
        EconError
            If the fit has no more instruments or moments than terms.

        References
        ----------
        Hansen (1982), Econometrica 50.

        Examples
        --------
        >>> grunfeld.econ.iv("inv ~ 1 | value ~ capital + year", method="gmm").test.hansen_j().df
        1
        """
        with self._estimate.open_model() as model:
            return model.hansen_j(self._estimate)

    def overidentification(self, kind: Literal["lr", "lm", "j"] = "lr") -> Test:
        """Over-identification after empirical likelihood or exponential tilting, χ²(moments − terms).

        Parameters
        ----------
        kind
            The likelihood ratio, the Lagrange multiplier, or J.

        Returns
        -------
        Test

        Raises
        ------
        EconError
            If the method was not ``"el"``, ``"et"`` or ``"gel"``, or there are no more moments than terms.

        References
        ----------
        Imbens, Spady and Johnson (1998), Econometrica 66.

        Examples
        --------
        >>> fit = capm.econ.gmm(["market - m", "american_can - m"], start={"m": 0}, method="el")
        >>> fit.test.overidentification().df
        1
        """
        with self._estimate.open_model() as model:
            return model.overidentification(self._estimate, kind)

    def information_matrix(self) -> Test:
        """White's test that the Hessian and the outer product of the scores agree, as they do in a correct model.

        Returns
        -------
        Test

        Raises
        ------
        EconError
            If the fit is not by maximum likelihood.

        References
        ----------
        White (1982), Econometrica 50.

        Examples
        --------
        >>> capm.econ.logit("I(american_can > 0) ~ market").test.information_matrix().df
        3
        """
        with self._estimate.open_model() as model:
            return model.information_matrix(self._estimate)

    def effects(self) -> Test:
        """That a panel has no entity effects: F after fixed effects, Breusch and Pagan's LM after random effects.

        Returns
        -------
        Test

        Raises
        ------
        EconError
            If the fit is not from `panel`, or is of a model that the test is not for.

        References
        ----------
        Breusch and Pagan (1980), Review of Economic Studies 47.

        Examples
        --------
        >>> grunfeld.econ.panel("inv ~ value + capital", entity="firm", time="year").test.effects().df
        (9, 188)
        """
        with self._estimate.open_model() as model:
            return model.effects(self._estimate)

    def mundlak(self) -> Test:
        """That entity effects are uncorrelated with the regressors: a cluster-robust test of their entity means.

        Returns
        -------
        Test

        Raises
        ------
        EconError
            If the fit is not from `panel`, or is of a model that the test is not for.

        References
        ----------
        Mundlak (1978), Econometrica 46.

        Examples
        --------
        >>> fit = grunfeld.econ.panel("inv ~ value + capital", entity="firm", time="year", model="random")
        >>> 0 < fit.test.mundlak().p_value < 1
        True
        """
        with self._estimate.open_model() as model:
            return model.mundlak(self._estimate)

    def wooldridge(self) -> Test:
        """That a panel's errors are not serially correlated: first-difference residuals then correlate at −0.5.

        Returns
        -------
        Test

        Raises
        ------
        EconError
            If the fit is not from `panel`, or is of a model that the test is not for.

        References
        ----------
        Wooldridge (2002), Econometric Analysis of Cross Section and Panel Data. Drukker (2003), Stata Journal 3.

        Examples
        --------
        >>> grunfeld.econ.panel("inv ~ value + capital", entity="firm", time="year").test.wooldridge().df
        (1, 9)
        """
        with self._estimate.open_model() as model:
            return model.wooldridge(self._estimate)

    def pretrends(self) -> Test:
        """That trends were parallel before treatment: the Wald test that every cell before g − anticipation is zero.

        Returns
        -------
        Test
            χ², or F after Sun–Abraham.

        Raises
        ------
        EconError
            If the fit is not from `did`, has no such cell, or has too few entities in a cohort to test them all.

        References
        ----------
        Callaway and Sant'Anna (2021), Journal of Econometrics 225.

        Examples
        --------
        >>> placebo = grunfeld.with_columns(first=(pl.col("firm") % 2) * 1938)
        >>> placebo.econ.did("log(inv)", entity="firm", time="year", cohort="first").test.pretrends().df
        2
        """
        return pretrends(self._estimate)

    def ar(self, order: int) -> Test:
        """Arellano and Bond's z test that differenced residuals `order` periods apart are uncorrelated.

        Parameters
        ----------
        order
            Differencing correlates residuals at order 1. At order 2, correlation invalidates the instruments.

        Returns
        -------
        Test

        Raises
        ------
        EconError
            If the fit is not from `dynamic_panel`.

        References
        ----------
        Arellano and Bond (1991), Review of Economic Studies 58.

        Examples
        --------
        >>> fit = grunfeld.econ.dynamic_panel("inv ~ lag(inv)", "firm", "year", gmm={"inv": (2, 3)}, collapse=True)
        >>> 0 < fit.test.ar(2).p_value < 1
        True
        """
        with self._estimate.open_model() as model:
            return model.ar(self._estimate, order)
