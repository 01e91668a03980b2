"""A fitted model, as users hold it."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Generic, Literal, Self, get_args, overload

import polars as pl

from polars_econ.covariance.kinds import VcovLike, read_vcov
from polars_econ.diagnostics import inflation
from polars_econ.engines.session import session
from polars_econ.errors import EconError, choice, switch, warn, whole_number
from polars_econ.estimators.estimate import Estimate
from polars_econ.expr.tree import Array, col
from polars_econ.fitted import foreign
from polars_econ.fitted.types import ChartKind, Frame, Interval, Window
from polars_econ.formula.columns import as_list
from polars_econ.numerics.inference import Test
from polars_econ.report import causal_charts, charts, explanation, maketables, storage
from polars_econ.report.event_study import event_study
from polars_econ.report.margins_chart import margins_chart
from polars_econ.report.summary import summarise
from polars_econ.report.text import Text
from polars_econ.results import coefficients, effects, rows
from polars_econ.results.aggregation import Aggregation, aggregate
from polars_econ.results.bands import bands
from polars_econ.results.by_term import ByTerm
from polars_econ.results.effect_errors import fixef_with_errors
from polars_econ.results.hypotheses import matching_terms, read_functions, read_restrictions
from polars_econ.results.margins.average import margins

if TYPE_CHECKING:
    import altair as alt
    from duckdb import DuckDBPyRelation
    from numpy.typing import ArrayLike

    from polars_econ.fitted.tests import Tests

_USUAL_LEVEL = 0.95


class Fit(Generic[Frame]):
    """A fitted model. It is immutable and holds no rows; what needs them scans the source again.

    A method that needs the rows raises `EconError` if the source has changed, or if the fit was loaded from a file.
    The type parameter is the lazy frame that `predict`, `augment` and `scores` give for the fit's own source.

    Examples
    --------
    >>> fit = grunfeld.econ.reg("inv ~ value + capital | firm", cluster="firm")
    >>> round(fit.coef["value"], 4), round(fit.se["value"], 4)
    (0.1101, 0.0152)
    """

    __slots__ = ("_estimate",)
    _estimate: Estimate

    def __init__(self, estimate: Estimate) -> None:
        object.__setattr__(self, "_estimate", estimate)

    # The numbers. Each is a copy.

    @property
    def terms(self) -> list[str]:
        """The estimated terms, in the order of `vcov`."""
        return list(self._estimate.terms)

    @property
    def coef(self) -> dict[str, float]:
        """Coefficients by term."""
        return self._by_term(self._estimate.coef)

    @property
    def se(self) -> dict[str, float]:
        """Standard errors by term."""
        return self._by_term(self._estimate.errors.errors)

    @property
    def p(self) -> dict[str, float]:
        """Two-sided p-values by term."""
        return self._by_term(coefficients.p_values(self._estimate))

    @property
    def vcov(self) -> Array:
        """The coefficients' covariance matrix."""
        return self._estimate.errors.matrix

    @property
    def nobs(self) -> int:
        """Observations used: rows, or the sum of frequency weights."""
        return self._estimate.nobs

    @property
    def df_resid(self) -> int:
        """N − K, where K counts the terms and the rank of the absorbed effects."""
        return self._estimate.df_resid

    @property
    def stats(self) -> dict[str, Any]:
        """Measures of fit, and the estimator's own statistics. One that does not apply is NaN."""
        return dict(self._estimate.stats)

    @property
    def dropped(self) -> dict[str, int]:
        """Rows left out, by reason: `missing`, `infinite`, `zero_weight`, `singleton` and the estimator's own."""
        return dict(self._estimate.dropped)

    @property
    def collinear(self) -> list[str]:
        """Terms dropped because earlier terms or the absorbed effects explain them."""
        return list(self._estimate.collinear)

    @property
    def instruments(self) -> list[str]:
        """After `iv`: the exogenous terms and then the excluded instruments, in the order that `weight=` takes."""
        return list(self._estimate.instruments)

    def _by_term(self, values: Array) -> dict[str, float]:
        return ByTerm(zip(self._estimate.terms, values.tolist(), strict=True))

    def tidy(self, level: float = 0.95) -> pl.DataFrame:
        """The coefficients and their intervals: estimate ± t·std_error, or ± z·std_error for likelihoods and GMM.

        Parameters
        ----------
        level
            The intervals' coverage.

        Returns
        -------
        polars.DataFrame
            One row a term. An estimator without standard errors has nulls beside its estimates.

        Raises
        ------
        EconError
            If `level` is not between 0 and 1.

        Examples
        --------
        >>> grunfeld.econ.reg("inv ~ value").tidy().columns
        ['term', 'estimate', 'std_error', 'statistic', 'p_value', 'conf_low', 'conf_high']
        """
        return coefficients.tidy(self._estimate, level)

    def confint(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """The intervals of `tidy`, by term.

        Parameters
        ----------
        level
            The intervals' coverage.

        Returns
        -------
        dict
            Each term's lower and upper limit.

        Raises
        ------
        EconError
            If `level` is not between 0 and 1, or the estimator has no standard errors.

        Examples
        --------
        >>> low, high = grunfeld.econ.reg("inv ~ value").confint()["value"]
        >>> round(low, 3), round(high, 3)
        (0.129, 0.153)
        """
        return ByTerm(coefficients.intervals(self._estimate, level))

    def bands(self, level: float = 0.95, *, seed: int = 0) -> pl.DataFrame:
        """Simultaneous intervals, which cover all the terms at once: estimate ± c·std_error.

        c is the `level` quantile of the largest |z|, or |t|, in 100,000 draws from the estimates' joint distribution.

        Parameters
        ----------
        level
            The chance that every interval covers.
        seed
            Of the draws.

        Returns
        -------
        polars.DataFrame
            `term`, `estimate`, `std_error`, `conf_low` and `conf_high`.

        Raises
        ------
        EconError
            If the fit has no standard errors, or each term has its own degrees of freedom.

        References
        ----------
        Montiel Olea and Plagborg-Møller (2019), Journal of Applied Econometrics 34.

        Examples
        --------
        >>> fit = grunfeld.econ.reg("inv ~ value + capital")
        >>> (fit.bands()["conf_high"] > fit.tidy()["conf_high"]).all()
        True
        """
        return bands(self._estimate, level, whole_number("seed", seed))

    def glance(self) -> pl.DataFrame:
        """The measures of fit.

        Returns
        -------
        polars.DataFrame
            One row: `nobs`, `df_resid` and `stats`.

        Examples
        --------
        >>> round(grunfeld.econ.reg("inv ~ value").glance()["r2"].item(), 3)
        0.734
        """
        return coefficients.glance(self._estimate)

    # Inference.

    @property
    def test(self) -> Tests:
        """Diagnostic and specification tests, such as ``fit.test.white()``."""
        from polars_econ.fitted.tests import Tests  # SciPy is slow to load

        return Tests(self._estimate)

    def wald(
        self,
        *restrictions: str | Sequence[str],
        R: ArrayLike | None = None,
        q: ArrayLike | None = None,
        pattern: str | re.Pattern[str] | None = None,
    ) -> Test:
        """Test R·β = q with W = (Rβ − q)′(R·V·R′)⁻¹(Rβ − q). With no restriction, every slope is tested.

        Parameters
        ----------
        *restrictions
            Text such as ``"x1 + 2*x2 = 1"``, a bare term for zero, or a category for all its dummies. Commas separate
            several. A nonlinear one is linearised at the estimate.
        R, q
            In place of text: a row for each restriction and a column for each term, and the values (default zero).
        pattern
            In place of either: a regular expression. Every term in which it finds a match is tested against zero.

        Returns
        -------
        Test
            F = W/rows for least squares, else χ².

        Raises
        ------
        EconError
            If a term is unknown, or there are more restrictions than their covariance has rank.

        References
        ----------
        Wald (1943), Transactions of the American Mathematical Society 54.

        Examples
        --------
        >>> grunfeld.econ.reg("inv ~ value + capital").wald("value", "capital = 0.2").df
        (2, 197)
        """
        if pattern is None:
            return coefficients.wald(self._estimate, read_restrictions(self._estimate, restrictions, R, q))
        if restrictions or R is not None or q is not None:
            raise EconError("Give either pattern= or restrictions. To add a term to a pattern, write 'a|b'.")
        return coefficients.wald(self._estimate, matching_terms(self._estimate, pattern))

    def estimate(self, *functions: str, level: float = 0.95) -> pl.DataFrame:
        """Functions g of the coefficients, with variance ∇g′·V·∇g (the delta method).

        Parameters
        ----------
        *functions
            Text such as ``"x1 / x2"``, one function an argument.
        level
            The intervals' coverage.

        Returns
        -------
        polars.DataFrame
            A `tidy` row for each function.

        Raises
        ------
        EconError
            If a term is unknown, or a function is not finite at the estimates.

        Examples
        --------
        >>> fit = grunfeld.econ.reg("inv ~ value + capital")
        >>> round(fit.estimate("value / capital")["estimate"].item(), 3)
        0.501
        """
        linearised = read_functions(self._estimate, functions)
        if not functions or len(linearised.values) != len(functions):
            raise EconError("estimate() takes functions of the coefficients, one an argument, such as 'x1 / x2'.")
        return coefficients.delta_method(self._estimate, linearised, functions, level)

    def restrict(
        self, *restrictions: str | Sequence[str], R: ArrayLike | None = None, q: ArrayLike | None = None
    ) -> Self:
        """Least squares subject to R·β = q: β − A·R′(R·A·R′)⁻¹(Rβ − q), where A = (X′WX)⁻¹.

        Parameters
        ----------
        *restrictions, R, q
            Linear restrictions, as in `wald`.

        Returns
        -------
        Fit
            A new fit with the same terms and kind of covariance.

        Raises
        ------
        EconError
            If a restriction is not linear, or this fit is not least squares.

        Examples
        --------
        >>> fit = grunfeld.econ.reg("inv ~ value + capital").restrict("value = capital")
        >>> round(fit.coef["value"], 4), round(fit.coef["capital"], 4)
        (0.1304, 0.1304)
        """
        if R is None and not any(map(as_list, restrictions)):
            raise EconError("restrict() needs a restriction, such as 'x1 + x2 = 1'.")
        estimate = self._estimate
        null = read_restrictions(estimate, restrictions, R, q)
        if not null.is_linear:
            raise EconError(f"restrict() takes linear restrictions, and {null.text!r} is not. Use nls() for others.")
        target = null.matrix @ estimate.coef - null.values
        with estimate.open_model() as model:
            restricted = model.restrict(estimate, null.matrix, target, null.text)
        return type(self)(restricted.reviewed())

    def with_vcov(self, vcov: VcovLike | None = None, *, cluster: str | Sequence[str] | None = None) -> Self:
        """The same estimates with another covariance. It scans the source again, and does not estimate again.

        Parameters
        ----------
        vcov, cluster
            One of them, as an estimator takes it: see `Econ`.

        Returns
        -------
        Fit
            A new fit.

        Raises
        ------
        EconError
            If the estimator has no such covariance, or a column that it needs is missing on rows of the sample.

        Examples
        --------
        >>> fit = grunfeld.econ.reg("inv ~ value + capital")
        >>> round(fit.with_vcov(pe.Cluster("firm")).se["value"], 4)
        0.0159
        """
        kind = read_vcov(vcov, cluster, None)
        model = self._estimate.model
        kind = kind.resolved(model.sample.columns)
        with session(model.sample.source) as engine:
            if needed := kind.required_columns(model.sample.columns):
                model.sample.require({}, [col(name) for name in needed])
            estimate = model.with_vcov(self._estimate, kind).reviewed()
            return type(self)(replace(estimate, queries=self._estimate.queries.followed_by(engine.log())))

    # Rows.

    @overload
    def predict(self, new: None = None, interval: Interval | None = None, level: float = 0.95) -> Frame: ...

    @overload
    def predict(
        self, new: pl.DataFrame | pl.LazyFrame, interval: Interval | None = None, level: float = 0.95
    ) -> pl.LazyFrame: ...

    @overload
    def predict(
        self, new: DuckDBPyRelation, interval: Interval | None = None, level: float = 0.95
    ) -> DuckDBPyRelation: ...

    @overload
    def predict(self, new: object, interval: Interval | None = None, level: float = 0.95) -> Any: ...

    def predict(self, new: object = None, interval: Interval | None = None, level: float = 0.95) -> Any:
        """The fitted value of each row of the source, or of `new`.

        It is null where an input is missing, or where the sample does not identify it: for a level that the sample
        lacks, a row that needs a dropped term, or effects that no rows connect.

        Parameters
        ----------
        new
            Any data that `pe.on` takes.
        interval
            ``"confidence"`` uses the variance x′Vx, and ``"prediction"`` adds s²/w.
        level
            The interval's coverage.

        Returns
        -------
        lazy frame
            In the data's own engine, with `fitted`, and for an interval `conf_low` and `conf_high`.

        Raises
        ------
        EconError
            If `new` lacks a column or has it in another type, or an interval is asked of absorbed effects.

        Examples
        --------
        >>> fit = grunfeld.econ.reg("inv ~ value")
        >>> round(fit.predict(pl.DataFrame({"value": [1000]})).collect().item(), 1)
        134.4
        """
        if interval is None and level != _USUAL_LEVEL:
            warn("level= has no effect without an interval. Pass interval='confidence' or 'prediction' too.")
        kind = None if interval is None else choice("interval", interval, get_args(Interval))
        return rows.predict(self._estimate, new, kind, level)

    @overload
    def augment(self, new: None = None) -> Frame: ...

    @overload
    def augment(self, new: pl.DataFrame | pl.LazyFrame) -> pl.LazyFrame: ...

    @overload
    def augment(self, new: DuckDBPyRelation) -> DuckDBPyRelation: ...

    @overload
    def augment(self, new: object) -> Any: ...

    def augment(self, new: object = None) -> Any:
        """The source, or `new`, with `fitted` and `resid` = outcome − fitted added.

        Parameters
        ----------
        new
            Any data that `pe.on` takes. Without the outcome it gets no `resid`.

        Returns
        -------
        lazy frame
            In the data's own engine, with a row for each of its rows. The nulls are those of `predict`.

        Raises
        ------
        EconError
            If the data already have a column that would be added, or lack one that is needed.

        Examples
        --------
        >>> grunfeld.econ.reg("inv ~ value | firm").augment().collect().columns[-2:]
        ['fitted', 'resid']
        """
        return rows.augment(self._estimate, new)

    def predict_sql(self, dialect: str = "duckdb") -> str:
        """The fitted value as SQL, for a database without Python.

        Parameters
        ----------
        dialect
            Any that sqlglot writes, such as ``"postgres"`` or ``"snowflake"``.

        Returns
        -------
        str
            One expression over the source's column names.

        Raises
        ------
        EconError
            If the model has lags, an effect of over 10,000 levels, or a function without portable SQL.

        Examples
        --------
        >>> import duckdb
        >>> fitted = grunfeld.econ.reg("inv ~ value").predict_sql()
        >>> round(duckdb.sql(f"SELECT {fitted} FROM (SELECT 1000 AS value)").fetchall()[0][0], 1)
        134.4
        """
        from polars_econ.results.prediction_sql import predict_sql  # sqlglot is slow to load

        return predict_sql(self._estimate, dialect)

    def scores(self) -> Frame:
        """Each row's contribution to the estimating equations: w·e·x for least squares, with x demeaned.

        Returns
        -------
        lazy frame
            In the source's engine, with a row for each of the sample's and a column for each term.

        Raises
        ------
        EconError
            If the estimator has no scores.

        Examples
        --------
        >>> grunfeld.econ.reg("inv ~ value").scores().collect().shape
        (200, 2)
        """
        return rows.scores(self._estimate)

    def fixef(self, se: bool = False) -> dict[str, pl.DataFrame]:
        """The absorbed effects, such that fitted = x′β + Σ effects.

        The effect with the most levels carries the constant. Each other one has its first level at zero, in every
        connected set of levels. Varying slopes have an entry each, such as `firm[[year]]`, and enter the sum times
        their variable. A slope that its level does not identify is zero.

        Parameters
        ----------
        se
            Add `std_error`, as a dummy for each level would have it. This is for one absorbed effect, under iid, HC,
            or one-way clusters that cross it.

        Returns
        -------
        dict
            For each effect, a frame of its keys and `effect`.

        Raises
        ------
        EconError
            If an absorbed column is itself named `effect`, or `se` is asked of another kind of fit.

        Examples
        --------
        >>> grunfeld.econ.reg("inv ~ value | firm + year").fixef()["firm"].shape
        (10, 2)
        """
        return fixef_with_errors(self._estimate) if switch("se", se) else effects.fixef(self._estimate)

    # What only some estimators have.

    def aggregate(self, by: Aggregation = "overall") -> Self:
        """Averages of the cells of `did`, each weighted by the total weight of its treated members.

        It needs no rows, so a loaded fit has it too. Callaway–Sant'Anna's errors include estimating those weights.

        Parameters
        ----------
        by
            ``"overall"``, ``"cohort"`` and ``"time"`` average the cells with t ≥ g. ``"event"`` averages all, by t − g.

        Returns
        -------
        Fit
            With the term ``ATT``, or terms such as ``cohort::2004``, ``time::2006`` or ``event::-2``.

        Raises
        ------
        EconError
            If the fit is not from `did`.

        Examples
        --------
        >>> placebo = grunfeld.with_columns(first=(pl.col("firm") % 2) * 1953)
        >>> placebo.econ.did("log(inv)", entity="firm", time="year", cohort="first").aggregate("time").terms
        ['time::1953', 'time::1954']
        """
        return type(self)(aggregate(self._estimate, choice("by", by, get_args(Aggregation))))

    def first_stages(self) -> dict[str, Self]:
        """Each endogenous term's regression on all the instruments, under this fit's covariance.

        Returns
        -------
        dict
            A `Fit` by endogenous term.

        Raises
        ------
        EconError
            If the model has no instruments.

        Examples
        --------
        >>> fit = grunfeld.econ.reg("inv ~ 1 | value ~ capital")
        >>> fit.first_stages()["value"].terms
        ['Intercept', 'capital']
        """
        with self._estimate.open_model() as model:
            stages = model.first_stages(self._estimate)
        return ByTerm({name: type(self)(stage.reviewed()) for name, stage in stages.items()})

    def vif(self) -> dict[str, float]:
        """Variance inflation: 1/(1 − R²), from a term's regression on the other terms.

        Returns
        -------
        dict
            The factor by term.

        Raises
        ------
        EconError
            If the fit is not linear.

        Examples
        --------
        >>> round(grunfeld.econ.reg("inv ~ value + capital").vif()["value"], 2)
        1.31
        """
        return ByTerm(inflation.vif(self._estimate))

    def moulton(self, cluster: str) -> dict[str, float]:
        """The variance inflation that correlations within clusters imply: 1 + (V(n)/n̄ + n̄ − 1)·ρₓ·ρₑ.

        Parameters
        ----------
        cluster
            The column of clusters, whose sizes are n.

        Returns
        -------
        dict
            The factor by term.

        Raises
        ------
        EconError
            If the fit is not linear, or the column is missing on rows of the sample.

        References
        ----------
        Moulton (1986), Journal of Econometrics 32.

        Examples
        --------
        >>> grunfeld.econ.reg("inv ~ value").moulton("firm")["value"] > 1
        True
        """
        return ByTerm(inflation.moulton(self._estimate, cluster))

    def margins(
        self, level: float = 0.95, *, at: Mapping[str, Any] | None = None, by: str | Sequence[str] | None = None
    ) -> pl.DataFrame:
        """Average marginal effects: the sample's mean of ∂fitted/∂x, or for a category, of the change from its base.

        A number's derivative goes through every term that has it. The mean uses the fit's weights.

        Parameters
        ----------
        level
            The intervals' coverage.
        at
            Columns, each with a value or a list of them. They are set on every row, for each combination.
        by
            Average within the groups of these columns, which the model need not use.

        Returns
        -------
        polars.DataFrame
            The columns of `at` and `by`, and then those of `tidy`, with errors by the delta method.

        Raises
        ------
        EconError
            If the model has no formula of terms, or `at` has a column that it does not use or a level that it lacks.

        Examples
        --------
        >>> fit = grunfeld.econ.reg("inv ~ value * capital")
        >>> margins = fit.margins(at={"capital": [0, 1000]}).filter(term="value")
        >>> margins["capital"].to_list(), margins["estimate"].is_sorted()
        ([0.0, 1000.0], True)
        """
        return margins(self._estimate, level, at, by)

    def path(self) -> pl.DataFrame:
        """The penalties that cross-validation tried.

        Returns
        -------
        polars.DataFrame
            A row for each: `penalty`, `cv_error`, `cv_std_error`, `n_nonzero` and the coefficients.

        Raises
        ------
        EconError
            If the fit is not a cross-validated `lasso` or `ridge`.

        Examples
        --------
        >>> "penalty" in grunfeld.econ.lasso("inv ~ value + capital", seed=1).path().columns
        True
        """
        with self._estimate.open_model() as model:
            return model.path(self._estimate)

    def curve(self, points: int | Sequence[float] = 100) -> pl.DataFrame:
        """The smooth part g(z) of `partial_linear`, as the kernel regression of y − x′β on z.

        Parameters
        ----------
        points
            Values of z, or a count to space evenly over the data.

        Returns
        -------
        polars.DataFrame
            A row for each point, as from `Econ.kernreg`.

        Raises
        ------
        EconError
            If the fit is not `partial_linear`.

        Examples
        --------
        >>> grunfeld.econ.partial_linear("inv ~ value", smooth="capital").curve(points=5).height
        5
        """
        with self._estimate.open_model() as model:
            return model.curve(self._estimate, points)

    # Showing and keeping it.

    def summary(self, level: float = 0.95) -> Text:
        """The table of coefficients, with the covariance, its factor and what was dropped.

        Parameters
        ----------
        level
            The intervals' coverage.

        Returns
        -------
        str
            Text for 80 columns, which a notebook shows as HTML.

        Examples
        --------
        >>> grunfeld.econ.reg("inv ~ value").summary().splitlines()[0]
        'OLS: inv ~ value'
        """
        return summarise(self._estimate, level)

    @overload
    def plot(self, kind: Literal["coefficients", "curve", "overlap"], level: float = 0.95) -> alt.LayerChart: ...

    @overload
    def plot(
        self,
        kind: Literal["event_study"],
        level: float = 0.95,
        *,
        term: str | None = None,
        window: Window | None = None,
    ) -> alt.LayerChart: ...

    @overload
    def plot(
        self,
        kind: Literal["margins"],
        level: float = 0.95,
        *,
        term: str | None = None,
        at: Mapping[str, Any] | None = None,
        by: str | Sequence[str] | None = None,
    ) -> alt.LayerChart | alt.FacetChart: ...

    @overload
    def plot(self, kind: Literal["residuals"], level: float = 0.95) -> alt.HConcatChart: ...

    @overload
    def plot(self, kind: Literal["discontinuity"], level: float = 0.95) -> alt.LayerChart | alt.VConcatChart: ...

    @overload
    def plot(self, kind: Literal["path"], level: float = 0.95) -> alt.VConcatChart: ...

    @overload
    def plot(
        self, kind: None = None, level: float = 0.95, *, term: str | None = None, window: Window | None = None
    ) -> alt.LayerChart | alt.VConcatChart: ...

    def plot(
        self,
        kind: ChartKind | None = None,
        level: float = 0.95,
        *,
        term: str | None = None,
        window: Window | None = None,
        at: Mapping[str, Any] | None = None,
        by: str | Sequence[str] | None = None,
    ) -> Any:
        """A chart of the fit. Residuals are binned in the engine, so it is small whatever the size of the data.

        Parameters
        ----------
        kind
            The default is the ``"path"`` of a cross-validated penalty, the ``"event_study"`` of an `i()` over numbers,
            the ``"discontinuity"`` of `rd`, the ``"overlap"`` of an `ate` that weights by a propensity score, or else
            the ``"coefficients"``. The others are ``"margins"``, ``"residuals"`` and ``"curve"``.
        level
            The intervals' coverage.
        term
            One of several `i()` in an event study, as in ``"t"`` or ``"t:treated"``; or one variable's margins.
        window
            The first and last period of an event study. A far base level, such as −1000, is left off in any case.
        at, by
            As in `margins`. The first column that varies runs along the axis, and the others choose the colour.

        Returns
        -------
        Altair chart

        Raises
        ------
        EconError
            If the fit has no such chart, or the extra `plot` is not installed.

        Examples
        --------
        >>> chart = grunfeld.econ.reg("inv ~ value").plot("residuals")
        >>> len(chart.hconcat)
        3
        """
        estimate = self._estimate
        chosen = charts.natural_kind(estimate) if kind is None else choice("kind", kind, get_args(ChartKind))
        charts.check_keywords(chosen, term=term, window=window, at=at, by=by)
        match chosen:
            case "event_study":
                return event_study(estimate, level, term, window)
            case "margins":
                return margins_chart(self.margins(level, at=at, by=by), level, term)
            case "discontinuity":
                return causal_charts.discontinuity(estimate)
            case "overlap":
                return causal_charts.overlap(estimate)
            case "residuals":
                return charts.residuals(estimate)
            case "path":
                return charts.penalty_path(self.path(), estimate.stats["penalty"])
            case "curve":
                return charts.curve(self.curve())
            case _:
                return charts.coefficients([estimate], ["(1)"], level=level)

    def explain(self, brief: bool = False) -> str:
        """The queries that ran.

        Parameters
        ----------
        brief
            List each step once instead, with its purpose, how often it ran, and its seconds.

        Returns
        -------
        str
            Polars plans or SQL, numbered; or a table of the steps.

        Raises
        ------
        EconError
            If the fit was loaded.

        Examples
        --------
        >>> "SELECT" in grunfeld.econ.reg("inv ~ value", engine="duckdb").explain()
        True
        """
        if not self._estimate.queries:
            raise EconError("A loaded fit does not keep its queries.")
        log = self._estimate.queries
        return explanation.in_brief(log) if switch("brief", brief) else explanation.in_full(log)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as versioned JSON, for `pe.load`. It includes the absorbed effects, and not the source.

        Parameters
        ----------
        path
            The file, which is replaced atomically.

        Raises
        ------
        EconError
            If the file cannot be written, or the effects are needed from a source that has changed.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     grunfeld.econ.reg("inv ~ value").save(pathlib.Path(folder) / "fit.json")
        ...     pe.load(pathlib.Path(folder) / "fit.json").nobs
        200
        """
        storage.save(self._estimate, path)

    # Python's protocols, and that by which maketables.ETable reads a model.

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str | None:
        return self.summary()._repr_html_()

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A fit cannot be changed. with_vcov() and restrict() return new ones.")

    if not TYPE_CHECKING:  # or a type checker would accept any name

        def __getattr__(self, name):
            ours = f" Use {foreign.ATTRIBUTES[name]}." if name in foreign.ATTRIBUTES else ""
            raise AttributeError(f"A fit has no attribute {name!r}.{ours}", name=name, obj=self)

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds what `save` writes, so it comes back as a loaded fit."""
        return _unpickled, (storage.as_data(self._estimate), storage.VERSION)

    @property
    def __maketables_coef_table__(self) -> Any:
        return maketables.coefficient_table(self._estimate)

    @property
    def __maketables_depvar__(self) -> str:
        return self._estimate.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._estimate.absorbed) or None

    def __maketables_stat__(self, key: str) -> Any:
        return maketables.statistic(self._estimate, key)


def _unpickled(data: dict[str, Any], version: int) -> Fit[Any]:
    return Fit(storage.from_data(data, version))


def estimate_of(fit: object) -> Estimate:
    if not isinstance(fit, Fit):
        raise EconError(f"Expected a fitted model, and got a {type(fit).__name__}.")
    return fit._estimate


def load(path: str | os.PathLike[str]) -> Fit[Any]:
    """Read a fit that `Fit.save` wrote, in this release or an earlier one.

    Parameters
    ----------
    path
        The file.

    Returns
    -------
    Fit
        Without its source. It prints, tests restrictions, and predicts for `new=` data.

    Raises
    ------
    EconError
        If the file cannot be read, is damaged, or comes from a later release.

    Examples
    --------
    >>> pe.load("absent.json")
    Traceback (most recent call last):
    polars_econ.errors.EconError: Cannot read 'absent.json': No such file or directory.
    """
    return Fit(storage.load(path))
