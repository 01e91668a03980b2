"""`fit.test`: the tests of a fitted model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

from polars_econ.diagnostics import (
    bootstrap,
    cross_section,
    durbin_watson,
    functional_form,
    heteroskedasticity,
    instruments,
    normality,
    serial,
)
from polars_econ.errors import EconError, switch
from polars_econ.fitted.model_tests import ModelTests
from polars_econ.numerics.inference import Test
from polars_econ.results.by_term import ByTerm
from polars_econ.results.hypotheses import read_functions


class Tests(ModelTests):
    """The tests of a fit. They scan its source again, so they raise `EconError` if that has changed or is gone."""

    def _run(self, test: Callable[..., Test], *args: Any) -> Test:
        with self._estimate.open_model():
            return test(self._estimate, *args)

    def white(self) -> Test:
        """Heteroskedasticity: N·R² from e² on the terms, their squares and their products, χ² in the distinct ones.

        Returns
        -------
        Test

        Raises
        ------
        EconError
            If the fit is not least squares.

        References
        ----------
        White (1980), Econometrica 48.

        Examples
        --------
        >>> grunfeld.econ.reg("inv ~ value + capital").test.white().df
        5
        """
        return self._run(heteroskedasticity.white)

    def breusch_pagan(self, on: str | Sequence[str] | None = None, studentize: bool = False) -> Test:
        """Heteroskedasticity: half the explained sum of squares of e²/σ̂² on the terms `on`, by default the regressors.

        Parameters
        ----------
        on
            Terms, as in ``"z1 + z2"``.
        studentize
            Give Koenker's N·R², which does not assume normal errors.

        Returns
        -------
        Test

        Raises
        ------
        EconError
            If the fit is not least squares.

        References
        ----------
        Breusch and Pagan (1979), Econometrica 47. Koenker (1981), Journal of Econometrics 17.

        Examples
        --------
        >>> grunfeld.econ.reg("inv ~ value + capital").test.breusch_pagan("log(value)", studentize=True).df
        1
        """
        return self._run(heteroskedasticity.breusch_pagan, on, switch("studentize", studentize))

    def reset(self) -> Test:
        """Ramsey's RESET: the F test of the squares and cubes of x′β as further terms, under this fit's covariance.

        Returns
        -------
        Test

        Raises
        ------
        EconError
            If the fit is not unrestricted least squares, or the powers add nothing to its terms.

        References
        ----------
        Ramsey (1969), Journal of the Royal Statistical Society B 31.

        Examples
        --------
        >>> grunfeld.econ.reg("inv ~ value + capital").test.reset().df
        (2, 195)
        """
        return self._run(functional_form.reset)

    def jarque_bera(self) -> Test:
        """Normality: N·(S²/6 + (K − 3)²/24), χ²(2), for the residuals' skewness S and kurtosis K.

        Returns
        -------
        Test
            With `skewness` and `kurtosis` in `details`.

        Raises
        ------
        EconError
            If the fit is not linear.

        References
        ----------
        Jarque and Bera (1980), Economics Letters 6.

        Examples
        --------
        >>> grunfeld.econ.reg("inv ~ value + capital").test.jarque_bera().p_value < 0.001
        True
        """
        return self._run(normality.jarque_bera)

    def durbin_watson(self) -> Test:
        """d = Σ (e_t − e_{t−1})² / Σ e², over adjacent periods of an entity. The p-value is against ρ > 0.

        It comes from the beta distribution with d's exact `mean` and `variance` (in `details`) under normal errors.

        Returns
        -------
        Test

        Raises
        ------
        EconError
            If the fit is not least squares, or an entity has a time twice.

        References
        ----------
        Durbin and Watson (1950, 1951), Biometrika 37 and 38.

        Examples
        --------
        >>> fit = grunfeld.econ.reg("inv ~ value + capital | firm", entity="firm", time="year")
        >>> round(fit.test.durbin_watson().statistic, 4)
        0.6845
        """
        return self._run(durbin_watson.durbin_watson)

    def box_pierce(self, lags: int, modified: bool = False) -> Test:
        """Serial correlation: Q = N·Σ r_j² for the residuals' first `lags` autocorrelations, χ²(lags).

        Parameters
        ----------
        lags
            How many periods back. Rows are paired by the fit's `entity` and `time`.
        modified
            Give N·r′(I − Φ)⁻¹r, which holds when regressors are only predetermined, as a lagged outcome is.

        Returns
        -------
        Test

        Raises
        ------
        EconError
            If the fit is not least squares, or an entity has a time twice.

        References
        ----------
        Box and Pierce (1970), Journal of the American Statistical Association 65. Modified: Hayashi (2000),
        Econometrics, section 2.10.

        Examples
        --------
        >>> capm.econ.reg("american_can ~ market").test.box_pierce(4, modified=True).df
        4
        """
        if switch("modified", modified):
            return self._run(serial.modified_box_pierce, lags)
        return self._run(serial.box_pierce, lags)

    def ljung_box(self, lags: int) -> Test:
        """Serial correlation: Q = N(N + 2)·Σ r_j²/n_j, χ²(lags), where n_j pairs of rows are j periods apart.

        Parameters
        ----------
        lags
            How many periods back. Rows are paired by the fit's `entity` and `time`.

        Returns
        -------
        Test

        Raises
        ------
        EconError
            If the fit is not least squares, or an entity has a time twice.

        References
        ----------
        Ljung and Box (1978), Biometrika 65.

        Examples
        --------
        >>> capm.econ.reg("american_can ~ market").test.ljung_box(4).df
        4
        """
        return self._run(serial.ljung_box, lags)

    def breusch_godfrey(self, lags: int, form: Literal["lm", "f"] = "lm") -> Test:
        """Serial correlation: N·R² from the residuals on the terms and their own lags, missing ones as 0; χ²(lags).

        Parameters
        ----------
        lags
            How many periods back. Rows are paired by the fit's `entity` and `time`.
        form
            ``"f"`` gives that regression's F test of the lags, F(lags, N − K − lags), which suits small samples.

        Returns
        -------
        Test

        Raises
        ------
        EconError
            If the fit is not least squares, or the lagged residuals are collinear.

        References
        ----------
        Breusch (1978), Australian Economic Papers 17. Godfrey (1978), Econometrica 46.

        Examples
        --------
        >>> capm.econ.reg("american_can ~ market").test.breusch_godfrey(4).df
        4
        """
        return self._run(serial.breusch_godfrey, lags, form)

    def pesaran_cd(self) -> Test:
        """Correlation across a panel's entities: CD = Σ √T·r / √P, two-sided normal.

        The sum is over the P pairs of entities that share T ≥ 2 periods, and r correlates their residuals over those.

        Returns
        -------
        Test
            With P as `pairs` in `details`.

        Raises
        ------
        EconError
            If the fit is not linear or has no `entity`, or its entities have too many different sets of periods.

        References
        ----------
        Pesaran (2021), Empirical Economics 60.

        Examples
        --------
        >>> test = grunfeld.econ.panel("inv ~ value + capital", entity="firm", time="year").test.pesaran_cd()
        >>> round(test.statistic, 4)
        4.6612
        """
        return self._run(cross_section.pesaran_cd)

    def wild_bootstrap(
        self,
        restriction: str | Sequence[str],
        reps: int = 9999,
        weights: Literal["rademacher", "webb"] = "rademacher",
        seed: int | None = None,
        level: float = 0.95,
        *,
        bootstrap_by: str | None = None,
    ) -> Test:
        """The wild cluster bootstrap of linear restrictions, with the null imposed, after least squares or 2SLS.

        Each draw multiplies every cluster's restricted residuals by a weight. The p-value is the share of draws whose
        |t| or F is as large. For one restriction, `confidence_set` is the interval of nulls that are not rejected at
        `level`. After 2SLS, the same weight multiplies the first stages' residuals (WRE).

        Parameters
        ----------
        restriction
            Text as in `Fit.wald`, or a list of such texts.
        reps
            The number of draws. If there are no more distinct ones than this, each is taken once.
        weights
            ``"rademacher"`` is ±1. ``"webb"`` is ±√½, ±1 or ±√1½, which suits a dozen clusters or fewer.
        seed
            Makes the draws repeatable.
        level
            The coverage of `confidence_set`.
        bootstrap_by
            The column whose groups share a weight. The default is the fit's way of clustering with the fewest clusters.

        Returns
        -------
        Test

        Raises
        ------
        EconError
            If the fit is not least squares or 2SLS with clusters, or a restriction is not linear.

        References
        ----------
        Cameron, Gelbach and Miller (2008), Review of Economics and Statistics 90. Roodman, Nielsen, MacKinnon and Webb
        (2019), Stata Journal 19. WRE: Davidson and MacKinnon (2010), Journal of Business and Economic Statistics 28.

        Examples
        --------
        >>> test = grunfeld.econ.reg("inv ~ value + capital", cluster="firm").test.wild_bootstrap("capital = 0")
        >>> test.details["reps"], test.p_value < 0.05
        (1024, True)
        """
        texts = list(restriction) if isinstance(restriction, list | tuple) else [restriction]
        if not texts or not all(isinstance(text, str) for text in texts):
            raise EconError(f"wild_bootstrap() takes restrictions as text, such as 'x1 = x2'; got {restriction!r}.")
        null = read_functions(self._estimate, [str(text) for text in texts], as_test=True)
        if not null.is_linear:
            raise EconError(f"wild_bootstrap() takes linear restrictions, such as 'x1 = x2'; got {restriction!r}.")
        plan = bootstrap.read_resampling(reps, weights, seed, level, bootstrap_by)
        return self._run(bootstrap.wild_bootstrap, null.matrix, null.values, null.text, plan)

    def weak_iv(self) -> dict[str, Test]:
        """For each endogenous term, the F test of the excluded instruments in its first stage, under this covariance.

        Returns
        -------
        dict
            A `Test` by endogenous term.

        Raises
        ------
        EconError
            If the model has no instruments.

        References
        ----------
        Staiger and Stock (1997), Econometrica 65.

        Examples
        --------
        >>> grunfeld.econ.iv("inv ~ 1 | value ~ capital + year").test.weak_iv()["value"].df
        (2, 197)
        """
        with self._estimate.open_model() as model:
            return ByTerm(model.weak_iv(self._estimate))

    def kleibergen_paap(self, kind: Literal["lm", "wald"] = "lm") -> Test:
        """Underidentification: the rk test that m first stages on L₂ instruments have rank m − 1, χ²(L₂ − m + 1).

        Parameters
        ----------
        kind
            ``"lm"`` estimates this fit's kind of covariance under the null, with no factor; for iid errors it is
            Anderson's canonical correlation test. ``"wald"`` is L₂ times ``stats["kleibergen_paap"]``.

        Returns
        -------
        Test

        Raises
        ------
        EconError
            If the model has no instruments, or too few clusters for them.

        References
        ----------
        Kleibergen and Paap (2006), Journal of Econometrics 133.

        Examples
        --------
        >>> grunfeld.econ.iv("inv ~ 1 | value ~ capital + year", vcov="HC1").test.kleibergen_paap().df
        2
        """
        return self._run(instruments.kleibergen_paap, kind)

    def effective_f(self, tau: float = 0.1) -> Test:
        """Weak instruments, for one endogenous term: F = π′Qπ / tr(VQ), by Montiel Olea and Pflueger's simplified test.

        π is the first stage's coefficients on the excluded instruments Z, V their covariance of this fit's kind, and
        Q is Z′Z net of the exogenous terms. df·F is tested against χ²(df) with noncentrality df/tau.

        Parameters
        ----------
        tau
            Instruments are weak if the estimate's bias may pass this share of a worst-case benchmark.

        Returns
        -------
        Test
            With F's `critical_value` at 5% in `details`. A small p-value says that the instruments are strong.

        Raises
        ------
        EconError
            Unless the model has exactly one endogenous term, and `tau` lies between 0 and 1.

        References
        ----------
        Montiel Olea and Pflueger (2013), Journal of Business & Economic Statistics 31.

        Examples
        --------
        >>> test = grunfeld.econ.iv("inv ~ 1 | value ~ capital", vcov="HC1").test.effective_f()
        >>> round(test.details["critical_value"], 1)
        23.1
        """
        return self._run(instruments.effective_f, tau)

    def wu_hausman(self) -> Test:
        """Exogeneity: the F test of the first-stage residuals when added to least squares, under this covariance.

        Returns
        -------
        Test

        Raises
        ------
        EconError
            If the model has no instruments.

        References
        ----------
        Wu (1973) and Hausman (1978), Econometrica 41 and 46.

        Examples
        --------
        >>> grunfeld.econ.iv("inv ~ 1 | value ~ capital").test.wu_hausman().df
        (1, 197)
        """
        with self._estimate.open_model() as model:
            return model.wu_hausman(self._estimate)

    def anderson_rubin(self, value: float | Sequence[float] | Mapping[str, float] = 0.0, level: float = 0.95) -> Test:
        """That the endogenous terms D have coefficients `value`, however weak the instruments.

        It is the F test of the excluded instruments for the outcome y − D·value, under this fit's covariance. With one
        endogenous term, `confidence_set` holds every value not rejected at `level`; it may be unbounded or empty.

        Parameters
        ----------
        value
            The coefficients under the null: a number, a list, or a mapping by term.
        level
            The coverage of `confidence_set`.

        Returns
        -------
        Test

        Raises
        ------
        EconError
            If the model has no instruments.

        References
        ----------
        Anderson and Rubin (1949), Annals of Mathematical Statistics 20.

        Examples
        --------
        >>> test = grunfeld.econ.iv("inv ~ 1 | value ~ capital").test.anderson_rubin(0.2)
        >>> [round(end, 2) for end in test.confidence_set[0]]
        [0.2, 0.27]
        """
        with self._estimate.open_model() as model:
            return model.anderson_rubin(self._estimate, value, level)
