"""Whether `every=` can be the length of a period of the time column."""

from __future__ import annotations

import math

from polars_econ.errors import EconError
from polars_econ.formula.columns import Columns
from polars_econ.sample.periods import PanelIndex, read_duration


def step_fault(index: PanelIndex, columns: Columns) -> str | None:
    """What is wrong with `every=`, as far as the time column's type shows."""
    every = index.every
    if every is None or every == "observed" or index.time is None:
        return None
    if columns.dtype(index.time).is_temporal():
        try:
            read_duration(every)
        except EconError as error:
            return str(error)
    elif isinstance(every, str | bool) or not 0 < every < math.inf:
        return f"every={every!r} does not suit the values in {index.time!r}. Give a positive number or 'observed'."
    return None
