"""The fits of several models as `Fits`, whose first key is the model's formula."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import polars as pl

from polars_econ.engines.log import QueryLog
from polars_econ.errors import EconError
from polars_econ.estimators.grouped.estimator import GroupEstimates
from polars_econ.estimators.grouped.outcomes import Outcome
from polars_econ.fitted.fits import Fits

_MODEL = "model"


def fits_by_model(outcomes: Mapping[str, Outcome], queries: QueryLog) -> Fits[Any]:
    keys = pl.DataFrame({_MODEL: list(outcomes)})
    return Fits(keys, list(outcomes.values()), schema={}, queries=queries, noun="model")


def fits_by_model_and_group(
    by_model: Mapping[str, GroupEstimates | str], by: Mapping[str, pl.DataType], queries: QueryLog
) -> Fits[Any]:
    """`by` has the types of the groups' columns. A model that failed as a whole has one row, with null for those."""
    if _MODEL in by:
        raise EconError(f"The by= column {_MODEL!r} has the name of a result column. Rename it and fit again.")
    keys = []
    outcomes: list[Outcome] = []
    for name, fitted in by_model.items():
        if isinstance(fitted, str):
            keys.append(pl.DataFrame({_MODEL: [name]}))
            outcomes.append(fitted)
        else:
            assert fitted.groups.levels is not None
            levels = dict(zip(by, fitted.groups.levels, strict=True))
            keys.append(pl.DataFrame({_MODEL: [name] * len(fitted.outcomes), **levels}))
            outcomes += fitted.outcomes
    return Fits(pl.concat(keys, how="diagonal"), outcomes, by, queries)
