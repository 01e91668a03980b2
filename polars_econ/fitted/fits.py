"""The fits of `by=` groups, or of several models."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, overload

import numpy as np
import polars as pl

from polars_econ.engines.log import QueryLog
from polars_econ.errors import EconError, NoSuchKey, listing
from polars_econ.estimators.estimate import Estimate
from polars_econ.fitted.fit import Fit, estimate_of
from polars_econ.fitted.types import Frame
from polars_econ.results.coefficients import Coefficients, glance_row
from polars_econ.results.effects import in_source_types
from polars_econ.results.group_rows import GroupRows

if TYPE_CHECKING:
    from duckdb import DuckDBPyRelation


class Fits(Mapping[Any, Fit[Frame]]):
    """One fit for each group, by key: a value, or a tuple for several `by` columns.

    A formula for several models gives one fit for each, by its expanded formula, which is the column `model`.

    A group that could not be fitted has nulls in `tidy()`, a `reason` in `glance()`, and raises when indexed.

    Examples
    --------
    >>> fits = grunfeld.econ.reg("inv ~ value", by="firm")
    >>> len(fits), round(fits[1].coef["value"], 3)
    (10, 0.231)
    """

    def __init__(
        self,
        keys: pl.DataFrame,
        outcomes: Sequence[Estimate | str],
        schema: Mapping[str, pl.DataType],
        queries: QueryLog,
        noun: str = "group",
        rows: GroupRows | None = None,
    ) -> None:
        """`keys` has a row for each group, and `outcomes` its estimate or the reason that it has none.

        `rows` is given where the keys are columns of the source, so that each of its rows has at most one fit.
        """
        self._keys = in_source_types(keys, schema)
        self._place = {key if len(key) > 1 else key[0]: i for i, key in enumerate(keys.iter_rows())}
        self._estimates = {i: outcome for i, outcome in enumerate(outcomes) if not isinstance(outcome, str)}
        self._reasons = {i: outcome for i, outcome in enumerate(outcomes) if isinstance(outcome, str)}
        self._queries = queries
        self._noun = noun
        self._rows = rows

    def __getitem__(self, key: Any) -> Fit[Frame]:
        if isinstance(key, tuple) and len(key) == 1:
            (key,) = key
        try:
            place = self._place[key]
        except (KeyError, TypeError):
            raise NoSuchKey(
                f"There is no {self._noun} {key!r}. The {self._noun}s are {listing(self._place)}."
            ) from None
        if place in self._reasons:
            raise NoSuchKey(f"The {self._noun} {key!r} could not be fitted. {self._reasons[place]}")
        return Fit(replace(self._estimates[place], queries=self._queries))

    def __iter__(self) -> Iterator[Any]:
        """The keys of the groups that were fitted."""
        return (key for key, place in self._place.items() if place in self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)

    def tidy(self, level: float = 0.95) -> pl.DataFrame:
        """The coefficients of every group.

        Parameters
        ----------
        level
            The intervals' coverage.

        Returns
        -------
        polars.DataFrame
            The keys and the columns of `Fit.tidy`, one row for each group and term.

        Raises
        ------
        EconError
            If a `by` column has the name of one of those columns.

        Examples
        --------
        >>> grunfeld.econ.reg("inv ~ value", by="firm").tidy().shape
        (20, 8)
        """
        every_term = dict.fromkeys(term for estimate in self._estimates.values() for term in estimate.terms)
        unfitted = Coefficients.unknown([*every_term] if every_term else [None])
        groups = [Coefficients.of(self._estimates[i]) if i in self._estimates else unfitted for i in self._places]
        group_of_row = np.repeat(self._places, [len(group.terms) for group in groups])
        return self._with_keys(Coefficients.stacked(groups).tidy(level), group_of_row)

    def glance(self) -> pl.DataFrame:
        """The measures of fit of every group.

        Returns
        -------
        polars.DataFrame
            One row a group: its keys, the columns of `Fit.glance`, and the `reason` if it could not be fitted.

        Raises
        ------
        EconError
            If a `by` column has the name of one of those columns.

        Examples
        --------
        >>> grunfeld.econ.reg("inv ~ value", by="firm").glance()["nobs"].sum()
        200
        """
        rows = [glance_row(self._estimates[i]) if i in self._estimates else {"nobs": None} for i in self._places]
        reasons = pl.Series("reason", [self._reasons.get(i) for i in self._places], pl.String)
        frame = pl.DataFrame(rows, infer_schema_length=None).fill_nan(None).with_columns(reasons)
        return self._with_keys(frame, np.array(self._places))

    @overload
    def predict(self, new: None = None) -> Frame: ...

    @overload
    def predict(self, new: pl.DataFrame | pl.LazyFrame) -> pl.LazyFrame: ...

    @overload
    def predict(self, new: DuckDBPyRelation) -> DuckDBPyRelation: ...

    @overload
    def predict(self, new: object) -> Any: ...

    def predict(self, new: object = None) -> Any:
        """After `by=`: the fitted value of each row of the source, or of `new`, from the fit of its own group.

        Parameters
        ----------
        new
            Any data that `pe.on` takes, with the `by` columns.

        Returns
        -------
        lazy frame
            In the data's own engine, with `fitted`. It is null where the group has no fit, and as in `Fit.predict`.

        Raises
        ------
        EconError
            If these are several models or quantiles of the same rows, or `new` lacks a column.

        Examples
        --------
        >>> fits = grunfeld.econ.reg("inv ~ value", by="firm")
        >>> fits.predict(pl.DataFrame({"firm": [1, 99], "value": 4000})).collect()["fitted"].is_null().to_list()
        [False, True]
        """
        return self._group_rows("predict").predict(self._estimates, new)

    @overload
    def augment(self, new: None = None) -> Frame: ...

    @overload
    def augment(self, new: pl.DataFrame | pl.LazyFrame) -> pl.LazyFrame: ...

    @overload
    def augment(self, new: DuckDBPyRelation) -> DuckDBPyRelation: ...

    @overload
    def augment(self, new: object) -> Any: ...

    def augment(self, new: object = None) -> Any:
        """After `by=`: the source, or `new`, with each row's `fitted` and `resid` from the fit of its own group.

        Parameters
        ----------
        new
            Any data that `pe.on` takes, with the `by` columns. Without the outcome it gets no `resid`.

        Returns
        -------
        lazy frame
            In the data's own engine, with a row for each of its rows. The nulls are those of `predict`.

        Raises
        ------
        EconError
            As `predict` does, or if the data already have a column that would be added.

        Examples
        --------
        >>> grunfeld.econ.reg("inv ~ value", by="firm").augment().collect().columns[-2:]
        ['fitted', 'resid']
        """
        return self._group_rows("augment").augment(self._estimates, new)

    def _group_rows(self, method: str) -> GroupRows:
        if self._rows is None:
            raise EconError(
                f"{method}() is for the groups of one model, and these fits by {listing(self._keys.columns)} share "
                f"their rows. Choose one, as in fits[key].{method}()."
            )
        return self._rows

    @property
    def _places(self) -> range:
        return range(self._keys.height)

    def _with_keys(self, frame: pl.DataFrame, group_of_row: np.ndarray) -> pl.DataFrame:
        if taken := set(frame.columns) & set(self._keys.columns):
            raise EconError(
                f"The by= column {listing(taken)} has the name of a result column. Rename it and fit again."
            )
        return pl.DataFrame([*(column.gather(group_of_row) for column in self._keys), *frame])

    def __repr__(self) -> str:
        heading = f"{len(self):,} fits by {', '.join(self._keys.columns)}"
        if self._reasons:
            heading += f", and {len(self._reasons):,} failed"
        return f"{heading}\n{self.tidy()}"

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Each group is pickled as its `Fit` is."""
        fits: dict[int, Fit[Any]] = {place: Fit(estimate) for place, estimate in self._estimates.items()}
        rows = self._rows.without_source() if self._rows else None
        return vars(self) | {"_estimates": fits, "_queries": QueryLog(), "_rows": rows}

    def __setstate__(self, state: dict[str, Any]) -> None:
        estimates = {place: estimate_of(fit) for place, fit in state["_estimates"].items()}
        vars(self).update({"_rows": None, **state}, _estimates=estimates)
