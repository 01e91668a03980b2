"""Names for the types in the signatures of fits."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypeVar

if TYPE_CHECKING:
    import typing_extensions

    # The default lets users write a bare `pe.Fit`. Type checkers bring typing_extensions with them.
    Frame = typing_extensions.TypeVar("Frame", covariant=True, default=Any)
else:
    #: The lazy frame that a source's rows come back in: a LazyFrame, a DuckDB relation or a Spark DataFrame.
    Frame = TypeVar("Frame", covariant=True)

Interval: TypeAlias = Literal["confidence", "prediction"]
Window: TypeAlias = tuple[float, float]
ChartKind: TypeAlias = Literal[
    "coefficients", "event_study", "residuals", "path", "curve", "margins", "discontinuity", "overlap"
]
