"""`pl.col("x").econ`: building blocks for panels, and regressions inside a query."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import polars as pl

from polars_econ.engines.session import export, session
from polars_econ.engines.sources import open_source
from polars_econ.errors import EconError, whole_number
from polars_econ.expr.tree import col
from polars_econ.formula.columns import Columns
from polars_econ.formula.expressions import lag
from polars_econ.namespace.expression_fits import ExpressionFit, name_of
from polars_econ.sample.periods import PanelIndex, Timeline

Column = str | pl.Expr
#: A deviation this small, relative to the value, is the rounding of the mean.
_MEAN_ROUNDING = 1e-14
#: A negative lag is a lead, so the only limit is that of the engine's integers.
_LEAST_LAG = -(2**62)


def _flat(items: Sequence[Any]) -> list[Column]:
    flat: list[Any] = []
    for item in items:
        if isinstance(item, list | tuple):
            flat += item
        elif item is not None:
            flat.append(item)
    if not all(isinstance(item, Column) for item in flat):
        raise EconError(f"Expected column names or expressions, and got {flat}.")
    return flat


def _exprs(items: Sequence[Any]) -> list[pl.Expr]:
    return [pl.selectors.by_name(item).as_expr() if isinstance(item, str) else item for item in _flat(items)]


def _finite(values: pl.Expr) -> pl.Expr:
    values = values.cast(pl.Float64)
    return pl.when(values.is_finite()).then(values)


def _has_value(key: pl.Series) -> pl.Series:
    return key.is_finite().fill_null(False) if key.dtype.is_float() else key.is_not_null()


def _where_known(keys: Sequence[pl.Expr], values: pl.Expr) -> pl.Expr:
    """Null where a key is null, NaN or infinite, as estimators read keys. Only the data can tell a key's type."""
    known = (key.map_batches(_has_value, pl.Boolean, is_elementwise=True) for key in keys)
    return pl.when(pl.all_horizontal(known)).then(values)


class ExprEcon:
    """Regressions, group means, lags and differences of one expression."""

    def __init__(self, expr: pl.Expr) -> None:
        self._expr = expr

    def reg(self, *x: Column | Sequence[Column], intercept: bool = True, weights: Column | None = None) -> pl.Expr:
        """Least squares of this expression on x, b = (X′WX)⁻¹X′Wy, as an aggregation for `select`, `agg` and `over`.

        Parameters
        ----------
        *x
            Up to 8 numeric columns or expressions. Rows with a null, NaN or infinity are left out.
        intercept
            Whether there is a constant, named `Intercept`. Without one, R² is about zero.
        weights
            Analytic weights. A row of weight zero is left out.

        Returns
        -------
        polars.Expr
            A struct of `nobs`, `r2`, `coef_<name>` and the iid `se_<name>`. Estimates are null in a group with no more
            rows than terms, a collinear term or a negative weight.

        Raises
        ------
        EconError
            For more than 8 regressors, two of one name, or a selector of several columns.

        Examples
        --------
        >>> fits = grunfeld.group_by("firm", maintain_order=True).agg(pl.col("inv").econ.reg("value", "capital"))
        >>> round(fits.unnest("inv")["coef_value"][0], 4)
        0.1193
        """
        return self._fit(x, intercept, weights).estimates()

    def resid(self, *x: Column | Sequence[Column], intercept: bool = True, weights: Column | None = None) -> pl.Expr:
        """Each row's residual y − x′b from `reg`; null if the row is left out, or its group has no estimates.

        Parameters
        ----------
        *x, intercept, weights
            As in `reg`.

        Returns
        -------
        polars.Expr

        Examples
        --------
        >>> grunfeld.select(pl.col("inv").econ.resid("value", "capital").over("firm").round(2))["inv"][0]
        99.14
        """
        return self._fit(x, intercept, weights).residuals()

    def _fit(self, x: Sequence[Any], intercept: bool, weights: Column | None) -> ExpressionFit:
        weight = _exprs([weights])
        if len(weight) > 1:
            raise EconError(f"weights= takes one column or expression; got {weights!r}.")
        names = [item if isinstance(item, str) else name_of(item) for item in _flat(x)]
        return ExpressionFit(self._expr, _exprs(x), names, intercept=intercept, weights=weight[0] if weight else None)

    def between(self, *by: Column | Sequence[Column], weights: Column | None = None) -> pl.Expr:
        """The group's mean, Σwx/Σw, on each row. Values that are not finite are skipped; a missing key gives null.

        Parameters
        ----------
        *by
            The keys of one grouping. With none, all rows are one group.
        weights
            A column or expression. A negative weight raises `EconError` when the expression is computed.

        Returns
        -------
        polars.Expr

        Examples
        --------
        >>> grunfeld.select(pl.col("inv").econ.between("firm").round(2))["inv"][0]
        608.02
        """
        keys = _exprs(by)
        values = _finite(self._expr)
        if weights is None:
            mean = values.mean()
        else:
            weight = _finite(*_exprs([weights])).map_batches(_not_negative, pl.Float64, is_elementwise=True)
            mean = ((values * weight).sum() / (values.is_not_null() * weight).sum()).fill_nan(None)
        if not keys:
            return mean
        return _where_known(keys, mean.over(keys))

    def within(self, *by: Column | Sequence[Column], weights: Column | None = None) -> pl.Expr:
        """x less its group's mean. Several keys name one grouping; for several effects use `lf.econ.demean`.

        Parameters
        ----------
        *by, weights
            As in `between`.

        Returns
        -------
        polars.Expr

        Examples
        --------
        >>> grunfeld.select(pl.col("inv").econ.within("firm").round(2))["inv"][0]
        -290.42
        """
        values = _finite(self._expr)
        deviation = values - self.between(*by, weights=weights)
        # In a constant group only the mean's rounding is left, which a later fit would take for a regressor.
        return deviation * (deviation.abs() > _MEAN_ROUNDING * values.abs())

    def lag(
        self,
        k: int = 1,
        *,
        time: Column | None = None,
        entity: Column | Sequence[Column] | None = None,
        every: float | str | None = None,
    ) -> pl.Expr:
        """The entity's value k periods earlier, whatever the row order; null across a gap. Without `time`, k rows.

        Parameters
        ----------
        k
            How many periods.
        time, entity
            The panel's index.
        every
            The length of a period: a number, a duration such as ``"1mo"``, or ``"observed"``.

        Returns
        -------
        polars.Expr

        Raises
        ------
        EconError
            If `every` comes without `time`; or, when the expression is computed, if an entity has a time twice.

        Examples
        --------
        >>> grunfeld.select(pl.col("inv").econ.lag(time="year", entity="firm"))["inv"][:2].to_list()
        [None, 317.6]
        """
        k = whole_number("k", k, _LEAST_LAG)
        entities = _exprs([entity])
        if time is None:
            if every is not None:
                raise EconError("every= is the length of a period, so it needs time= too.")
            return _where_known(entities, self._expr.shift(k).over(entities)) if entities else self._expr.shift(k)
        keys = [*entities, *_exprs([time])]
        rows = pl.map_batches(keys, lambda columns: _earlier_rows(columns, k, every), pl.Int64)
        return self._expr.gather(_where_known(keys, rows))

    def lead(
        self,
        k: int = 1,
        *,
        time: Column | None = None,
        entity: Column | Sequence[Column] | None = None,
        every: float | str | None = None,
    ) -> pl.Expr:
        """The entity's value k periods later: `lag(-k)`.

        Parameters
        ----------
        k, time, entity, every
            As in `lag`.

        Returns
        -------
        polars.Expr

        Examples
        --------
        >>> grunfeld.select(pl.col("inv").econ.lead(time="year", entity="firm"))["inv"][0]
        391.8
        """
        return self.lag(-whole_number("k", k, _LEAST_LAG), time=time, entity=entity, every=every)

    def diff(
        self,
        k: int = 1,
        *,
        time: Column | None = None,
        entity: Column | Sequence[Column] | None = None,
        every: float | str | None = None,
    ) -> pl.Expr:
        """x − lag(x, k), as a float.

        Parameters
        ----------
        k, time, entity, every
            As in `lag`.

        Returns
        -------
        polars.Expr

        Examples
        --------
        >>> grunfeld.select(pl.col("inv").econ.diff(time="year", entity="firm").round(1))["inv"][1]
        74.2
        """
        values = self._expr.cast(pl.Float64)
        return values - ExprEcon(values).lag(k, time=time, entity=entity, every=every)


def _not_negative(weights: pl.Series) -> pl.Series:
    if (weights < 0).any():
        raise EconError(f"The weights {weights.name!r} are negative on some rows. Correct or filter those rows.")
    return weights


def _earlier_rows(keys: Sequence[pl.Series], k: int, every: float | str | None) -> pl.Series:
    """For each row, the number of the row k periods before it. The last key is the time."""
    names = [key.name for key in keys]
    if len(set(names)) < len(names):
        names = [f"{name} ({i + 1})" for i, name in enumerate(names)]
    row = "_".join(["row", *names])
    frame = pl.DataFrame(dict(zip(names, keys, strict=True)) | {row: pl.int_range(len(keys[0]), eager=True)})
    source = open_source(frame)
    with session(source):
        timeline = Timeline(Columns(source), source, PanelIndex(tuple(names[:-1]), names[-1], every))
        return export(timeline.lagged, {"row": lag(col(row), k)}).collect().to_series()
