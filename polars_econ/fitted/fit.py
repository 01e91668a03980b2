"""A fitted model's numbers, and what can be computed from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import polars as pl

from polars_econ.covariance.kinds import VcovLike, read_vcov
from polars_econ.engines.session import session
from polars_econ.errors import EconError, warn
from polars_econ.estimators.estimate import Estimate
from polars_econ.expr.tree import Array, col
from polars_econ.formula.columns import as_list
from polars_econ.numerics.inference import Test, two_sided_p
from polars_econ.results import coefficients, rows
from polars_econ.results.by_term import ByTerm
from polars_econ.results.hypotheses import read_functions, read_restrictions

if TYPE_CHECKING:
    from polars_econ.fitted.tests import Tests


class Results:
    """The computing half of `Fit`. It is immutable: every attribute gives a copy."""

    __slots__ = ("_estimate",)
    _estimate: Estimate

    def __init__(self, estimate: Estimate) -> None:
        object.__setattr__(self, "_estimate", estimate)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A fit cannot be changed. with_vcov() and restrict() return new ones.")

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def _by_term(self, values: Array) -> dict[str, float]:
        return ByTerm(zip(self._estimate.terms, values.tolist(), strict=True))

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
        errors, df = self._estimate.errors.errors, coefficients.errors_and_df(self._estimate)[1]
        return self._by_term(two_sided_p(self._estimate.coef / np.where(errors > 0, errors, np.nan), df))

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
    def test(self) -> Tests:
        """Diagnostic and specification tests, such as ``fit.test.white()``."""
        from polars_econ.fitted.tests import Tests

        return Tests(self._estimate)

    def tidy(self, level: float = 0.95) -> pl.DataFrame:
        """One row a term. The interval is estimate ± t·std_error, or ± z·std_error for likelihoods and GMM.

        >>> grunfeld.econ.reg("inv ~ value").tidy().columns
        ['term', 'estimate', 'std_error', 'statistic', 'p_value', 'conf_low', 'conf_high']
        """
        estimate = self._estimate
        return coefficients.tidy_frame(estimate.terms, estimate.coef, *coefficients.errors_and_df(estimate), level)

    def glance(self) -> pl.DataFrame:
        """One row: `nobs`, `df_resid` and `stats`.

        >>> round(grunfeld.econ.reg("inv ~ value").glance()["r2"].item(), 3)
        0.734
        """
        return pl.DataFrame([glance_row(self._estimate)]).fill_nan(None)

    def wald(self, *restrictions: str | Sequence[str], R: Any = None, q: Any = None) -> Test:
        """Test R·β = q with W = (Rβ − q)′(R·V·R′)⁻¹(Rβ − q): F = W/rows for least squares, else χ².

        A restriction is text such as ``"x1 + 2*x2 = 1"``, a bare term for zero, or a category for all its dummies.
        Commas separate several. A nonlinear one is linearised at the estimate. With none, every slope is tested.

        >>> grunfeld.econ.reg("inv ~ value + capital").wald("value", "capital = 0.2").df
        (2, 197)
        """
        return coefficients.wald(self._estimate, read_restrictions(self._estimate, restrictions, R, q))

    def estimate(self, *functions: str, level: float = 0.95) -> pl.DataFrame:
        """A `tidy` row for each function g of the coefficients, with variance ∇g′·V·∇g (the delta method).

        >>> fit = grunfeld.econ.reg("inv ~ value + capital")
        >>> round(fit.estimate("value / capital")["estimate"].item(), 3)
        0.501
        """
        found = read_functions(self._estimate, functions)
        if not functions or len(found.values) != len(functions):
            raise EconError("estimate() takes functions of the coefficients, one an argument, such as 'x1 / x2'.")
        return coefficients.delta_method(self._estimate, found, functions, level)

    def restrict(self, *restrictions: str | Sequence[str], R: Any = None, q: Any = None) -> Self:
        """Least squares subject to R·β = q: β − A·R′(R·A·R′)⁻¹(Rβ − q), where A = (X′WX)⁻¹.

        >>> fit = grunfeld.econ.reg("inv ~ value + capital").restrict("value = capital")
        >>> round(fit.coef["value"], 4), round(fit.coef["capital"], 4)
        (0.1304, 0.1304)
        """
        if R is None and not any(map(as_list, restrictions)):
            raise EconError("restrict() needs a restriction, such as 'x1 + x2 = 1'.")
        estimate = self._estimate
        found = read_restrictions(estimate, restrictions, R, q)
        if not found.is_linear:
            raise EconError(f"restrict() takes linear restrictions, and {found.text!r} is not. Use nls() for others.")
        target = found.matrix @ estimate.coef - found.values
        with estimate.open_model() as model:
            return type(self)(model.restrict(estimate, found.matrix, target, found.text).reviewed())

    def with_vcov(self, vcov: VcovLike | None = None, *, cluster: str | Sequence[str] | None = None) -> Self:
        """The same estimates with another covariance. It scans the source again, and checks that it is unchanged.

        >>> fit = grunfeld.econ.reg("inv ~ value + capital")
        >>> round(fit.with_vcov(pe.Cluster("firm")).se["value"], 4)
        0.0159
        """
        kind, model = read_vcov(vcov, cluster, None), self._estimate.model
        kind = kind.resolved(model.sample.columns)
        with session(model.sample.source) as engine:
            if needed := kind.required_columns(model.sample.columns):
                model.sample.require({}, [col(name) for name in needed])
            estimate = model.with_vcov(self._estimate, kind).reviewed()
            return type(self)(replace(estimate, queries=(*self._estimate.queries, *engine.log())))

    def predict(self, new: Any = None, interval: str | None = None, level: float = 0.95) -> Any:
        """A lazy frame with `fitted` for each row of the source, or of `new`, in that data's own engine.

        It is null where an input is missing, or where the sample does not identify it: for a level that the sample
        lacks, a row that needs a dropped term, or effects that no rows connect. `interval` adds `conf_low` and
        `conf_high`: ``"confidence"`` uses x′Vx, and ``"prediction"`` adds s²/w.

        >>> fit = grunfeld.econ.reg("inv ~ value")
        >>> round(fit.predict(pl.DataFrame({"value": [1000]})).collect().item(), 1)
        134.4
        """
        if interval is None and level != 0.95:
            warn("level= has no effect without an interval. Pass interval='confidence' or 'prediction' too.")
        return rows.predict(self._estimate, new, interval, level)

    def predict_sql(self, dialect: str = "duckdb") -> str:
        """A SQL expression for `fitted`, over the source's column names, in any dialect that sqlglot writes.

        >>> import duckdb
        >>> fitted = grunfeld.econ.reg("inv ~ value").predict_sql()
        >>> round(duckdb.sql(f"SELECT {fitted} FROM (SELECT 1000 AS value)").fetchall()[0][0], 1)
        134.4
        """
        from polars_econ.results.prediction_sql import predict_sql

        return predict_sql(self._estimate, dialect)

    def augment(self, new: Any = None) -> Any:
        """The source, or `new`, with `fitted` and `resid` = outcome − fitted added, as a lazy frame.

        >>> grunfeld.econ.reg("inv ~ value | firm").augment().collect().columns[-2:]
        ['fitted', 'resid']
        """
        return rows.augment(self._estimate, new)

    def fixef(self) -> dict[str, pl.DataFrame]:
        """For each absorbed effect, its keys and `effect`, so that fitted = x′β + Σ effects.

        The effect with the most levels carries the constant. Each other one has its first level at zero, in every
        connected set of levels.

        >>> grunfeld.econ.reg("inv ~ value | firm + year").fixef()["firm"].shape
        (10, 2)
        """
        return rows.fixef(self._estimate)

    def scores(self) -> Any:
        """A lazy frame of the sample's scores, one column a term: w·e·x for least squares, with x demeaned.

        >>> grunfeld.econ.reg("inv ~ value").scores().collect().shape
        (200, 2)
        """
        return rows.scores(self._estimate)

    def explain(self) -> str:
        """The queries that ran, as Polars plans or SQL.

        >>> "SELECT" in grunfeld.econ.reg("inv ~ value", engine="duckdb").explain()
        True
        """
        if not self._estimate.queries:
            raise EconError("A loaded fit does not keep its queries.")
        return "\n\n".join(f"-- query {i}\n{text}" for i, text in enumerate(self._estimate.queries, start=1))

    def first_stages(self) -> dict[str, Self]:
        """For each endogenous term, its regression on all the instruments, under this fit's covariance.

        >>> fit = grunfeld.econ.reg("inv ~ 1 | value ~ capital")
        >>> fit.first_stages()["value"].terms
        ['Intercept', 'capital']
        """
        with self._estimate.open_model() as model:
            stages = model.first_stages(self._estimate)
        return ByTerm({name: type(self)(stage.reviewed()) for name, stage in stages.items()})

    def vif(self) -> dict[str, float]:
        """Variance inflation by term: 1/(1 − R²) from its regression on the other terms.

        >>> round(grunfeld.econ.reg("inv ~ value + capital").vif()["value"], 2)
        1.31
        """
        from polars_econ.diagnostics.inflation import vif

        return ByTerm(vif(self._estimate))

    def moulton(self, cluster: str) -> dict[str, float]:
        """Variance inflation by term that the correlations within clusters imply: 1 + (V(n)/n̄ + n̄ − 1)·ρₓ·ρₑ.

        >>> grunfeld.econ.reg("inv ~ value").moulton("firm")["value"] > 1
        True
        """
        from polars_econ.diagnostics.inflation import moulton

        return ByTerm(moulton(self._estimate, cluster))

    def margins(self, level: float = 0.95) -> pl.DataFrame:
        """Average marginal effects of `logit`, `probit` or `poisson`, as `tidy` rows with delta-method errors.

        >>> grunfeld.econ.poisson("inv ~ value", vcov="HC0").margins()["term"].to_list()
        ['value']
        """
        with self._estimate.open_model() as model:
            names, values, errors = model.margins(self._estimate)
        return coefficients.tidy_frame(names, values, errors, np.full(len(names), np.inf), level)

    def path(self) -> pl.DataFrame:
        """For a cross-validated `lasso` or `ridge`: each penalty tried, its error and its coefficients.

        >>> "penalty" in grunfeld.econ.lasso("inv ~ value + capital", seed=1).path().columns
        True
        """
        with self._estimate.open_model() as model:
            return model.path(self._estimate)

    def curve(self, points: int | Sequence[float] = 100) -> pl.DataFrame:
        """For `partial_linear`: the smooth part g(z), as the kernel regression of y − x′β on z.

        >>> grunfeld.econ.partial_linear("inv ~ value", smooth="capital").curve(points=5).height
        5
        """
        with self._estimate.open_model() as model:
            return model.curve(self._estimate, points)


def glance_row(estimate: Estimate) -> dict[str, Any]:
    scalars = {name: value for name, value in estimate.stats.items() if isinstance(value, int | float | str)}
    return {"nobs": estimate.nobs, "df_resid": estimate.df_resid, **scalars}
