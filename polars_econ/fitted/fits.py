"""The fits of `by=` groups."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import polars as pl

from polars_econ.errors import EconError, listing
from polars_econ.estimators.grouped.estimator import GroupEstimates
from polars_econ.fitted.fit import glance_row
from polars_econ.report.fit import Fit, estimate_of
from polars_econ.results.coefficients import errors_and_df, tidy_frame
from polars_econ.results.rows import as_stored


class _NoSuchGroup(EconError, KeyError):
    __str__ = EconError.__str__


class Fits(Mapping[Any, Fit]):
    """One fit for each group, by key: a value, or a tuple for several `by` columns.

    A group that could not be fitted has nulls in `tidy()`, a `reason` in `glance()`, and raises when indexed.

    Examples
    --------
    >>> fits = grunfeld.econ.reg("inv ~ value", by="firm")
    >>> len(fits), round(fits[1].coef["value"], 3)
    (10, 0.231)
    """

    def __init__(self, found: GroupEstimates, schema: Mapping[str, pl.DataType], queries: tuple[str, ...]) -> None:
        assert found.groups.levels is not None
        levels = found.groups.levels.clone()
        levels.columns = list(found.by.columns)
        self._levels, self._outcomes, self._queries = as_stored(levels, schema), found.outcomes, queries
        self._place = {key if len(key) > 1 else key[0]: i for i, key in enumerate(levels.iter_rows())}

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Each group is pickled as its `Fit` is."""
        outcomes = [outcome if isinstance(outcome, str) else Fit(outcome) for outcome in self._outcomes]
        return vars(self) | {"_outcomes": outcomes, "_queries": ()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        outcomes = [outcome if isinstance(outcome, str) else estimate_of(outcome) for outcome in state["_outcomes"]]
        vars(self).update(state, _outcomes=outcomes)

    def __getitem__(self, key: Any) -> Fit:
        if isinstance(key, tuple) and len(key) == 1:
            (key,) = key
        try:
            outcome = self._outcomes[self._place[key]]
        except (KeyError, TypeError):
            raise _NoSuchGroup(f"There is no group {key!r}. The groups are {listing(self._place)}.") from None
        if isinstance(outcome, str):
            raise _NoSuchGroup(f"The group {key!r} could not be fitted. {outcome}")
        return Fit(replace(outcome, queries=self._queries))

    def __iter__(self) -> Iterator[Any]:
        """The keys of the groups that were fitted."""
        return (key for key, i in self._place.items() if not isinstance(self._outcomes[i], str))

    def __len__(self) -> int:
        return sum(not isinstance(outcome, str) for outcome in self._outcomes)

    def tidy(self, level: float = 0.95) -> pl.DataFrame:
        """The keys and `Fit.tidy()` of every group."""
        fitted = [outcome for outcome in self._outcomes if not isinstance(outcome, str)]
        every: list[Any] = list(dict.fromkeys(term for outcome in fitted for term in outcome.terms)) or [None]
        nothing = (np.full(len(every), np.nan),) * 2 + (np.full(len(every), np.inf),)
        terms = [every if isinstance(outcome, str) else outcome.terms for outcome in self._outcomes]
        numbers = [nothing if isinstance(o, str) else (o.coef, *errors_and_df(o)) for o in self._outcomes]
        values, errors, df = map(np.concatenate, zip(*numbers, strict=True))
        frame = tidy_frame([term for own in terms for term in own], values, errors, df, level)
        return self._with_keys(frame, np.repeat(np.arange(len(terms)), list(map(len, terms))))

    def glance(self) -> pl.DataFrame:
        """One row a group: its keys, `Fit.glance()`, and the `reason` if it could not be fitted."""
        rows = [{"nobs": None} if isinstance(outcome, str) else glance_row(outcome) for outcome in self._outcomes]
        reasons = pl.Series("reason", [o if isinstance(o, str) else None for o in self._outcomes], pl.String)
        frame = pl.DataFrame(rows, infer_schema_length=None).fill_nan(None).with_columns(reasons)
        return self._with_keys(frame, np.arange(len(rows)))

    def _with_keys(self, frame: pl.DataFrame, groups: Any) -> pl.DataFrame:
        if taken := set(frame.columns) & set(self._levels.columns):
            raise EconError(
                f"The by= column {listing(taken)} has the name of a result column. Rename it and fit again."
            )
        return pl.DataFrame([*(keys.gather(groups) for keys in self._levels), *frame])

    def __repr__(self) -> str:
        failed = len(self._outcomes) - len(self)
        heading = f"{len(self):,} fits by {', '.join(self._levels.columns)}" + f", and {failed:,} failed" * bool(failed)
        return f"{heading}\n{self.tidy()}"
