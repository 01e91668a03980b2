"""Least squares as a plain Polars expression: each group's moments, and then their solution."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence

import polars as pl

from polars_econ.engines.polars.structs import from_fields
from polars_econ.errors import EconError, listing, switch
from polars_econ.estimators.series.moments import Moments, pairs, solve
from polars_econ.expr.tree import Expr, call, col, total, where
from polars_econ.formula.coding import INTERCEPT

MAX_REGRESSORS = 8


class ExpressionFit:
    """The variables are numbered: the regressors, and then the outcome."""

    def __init__(
        self, y: pl.Expr, x: Sequence[pl.Expr], names: Sequence[str], *, intercept: bool, weights: pl.Expr | None
    ) -> None:
        self._intercept = switch("intercept", intercept)
        self._terms = _term_names(names, intercept=intercept)
        self._name = name_of(y)
        self._variables = [*x, y]
        self._weights = weights
        self._places = range(len(self._variables))
        self._moments = Moments(
            nobs=col("nobs"),
            weight=col("weight"),
            means=[col(f"mean {j}") for j in self._places],
            products={(i, j): col(f"product {i} {j}") for i, j in pairs(len(self._variables))},
        )
        self._solution = solve(self._moments, intercept=intercept)
        # An expression cannot raise an error of ours, so a negative weight voids its group.
        self._is_valid = col("negative weights") < 1.0

    def estimates(self) -> pl.Expr:
        results = {"nobs": call("int", self._moments.nobs), **self._solution.columns(self._terms, self._is_valid)}
        return from_fields(self._sums(), results).alias(self._name)

    def residuals(self) -> pl.Expr:
        """From the deviations about the means, since y − x′b loses digits where those are large."""
        slopes = self._solution.coef[self._intercept :]
        *x_means, y_mean = self._moments.means
        at_means = y_mean - total(slope * mean for slope, mean in zip(slopes, x_means, strict=True))
        results: dict[str, Expr] = {f"slope {j}": slope for j, slope in enumerate(slopes)}
        results["mean residual"] = where(self._solution.exists & self._is_valid, 0.0 if self._intercept else at_means)
        rows = self._rows().struct.with_fields(fit=from_fields(self._sums(), results))

        fit = pl.field("fit").struct
        residual = pl.field(f"deviation {len(slopes)}") + fit.field("mean residual")
        for j in range(len(slopes)):
            residual = residual - fit.field(f"slope {j}") * pl.field(f"deviation {j}")
        return rows.struct.with_fields(residual=residual).struct.field("residual").alias(self._name)

    def _rows(self) -> pl.Expr:
        """A struct for each row, with its group's means and its deviations from them. Incomplete rows have nulls."""
        values = {f"value {j}": variable.cast(pl.Float64) for j, variable in enumerate(self._variables)}
        is_complete = pl.all_horizontal(pl.field(name).is_finite() for name in values)
        weight = pl.field("weight")
        if self._weights is None:
            rows = _struct(values).struct.with_fields(complete=is_complete)
        else:
            rows = _struct({**values, "weight": self._weights.cast(pl.Float64)})
            rows = rows.struct.with_fields(complete=is_complete & weight.is_finite() & (weight != 0))
            rows = rows.struct.with_fields(pl.when(pl.field("complete")).then(weight).alias("weight"))
        rows = rows.struct.with_fields(
            pl.when(pl.field("complete")).then(pl.field(name)).alias(name) for name in values
        )

        def mean(value: pl.Expr) -> pl.Expr:
            return value.mean() if self._weights is None else (weight * value).sum() / weight.sum()

        rows = rows.struct.with_fields(mean(pl.field(f"value {j}")).alias(f"mean {j}") for j in self._places)
        return rows.struct.with_fields(
            (pl.field(f"value {j}") - pl.field(f"mean {j}")).alias(f"deviation {j}") for j in self._places
        )

    def _sums(self) -> pl.Expr:
        """The group's `Moments`, as a struct. Its rows are put in a list, so that all the sums read one copy."""
        field = pl.element().struct.field
        nobs = field("complete").sum().cast(pl.Float64)
        sums = {"nobs": nobs, "weight": nobs, "negative weights": pl.lit(0.0)}
        if self._weights is not None:
            sums |= {"weight": field("weight").sum(), "negative weights": (field("weight") < 0).sum()}
        for j in self._places:
            sums[f"mean {j}"] = field(f"mean {j}").first()
        for i, j in self._moments.products:
            product = field(f"deviation {i}") * field(f"deviation {j}")
            sums[f"product {i} {j}"] = (product if self._weights is None else product * field("weight")).sum()
        return self._rows().implode().list.agg(_struct(sums))


def _struct(fields: Mapping[str, pl.Expr]) -> pl.Expr:
    return pl.struct(field.alias(name) for name, field in fields.items())


def name_of(column: pl.Expr) -> str:
    name = column.meta.output_name(raise_if_undetermined=False)
    if name is None or column.meta.has_multiple_outputs():
        raise EconError(f"{column} may stand for several columns. Name each one, as in econ.reg('x', 'z').")
    return name


def _term_names(x: Sequence[str], *, intercept: bool) -> list[str]:
    if len(x) > MAX_REGRESSORS:
        raise EconError(
            f"An expression takes up to {MAX_REGRESSORS} regressors, and got {len(x)}. Use frame.econ.reg(..., by=)."
        )
    names = list(x)
    if intercept:
        names.insert(0, INTERCEPT)
    if not names:
        raise EconError("There is no regressor and no intercept, and so nothing to estimate. Add one.")
    if repeated := [name for name, uses in Counter(names).items() if uses > 1]:
        raise EconError(f"More than one term is named {listing(repeated)}. Give one another name with .alias().")
    return names
