"""`by=` for any method that gives a `Fit`, and the types that say it then gives `Fits`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, Protocol, cast, overload

from polars_econ.fitted.fit import Fit
from polars_econ.fitted.fits import Fits
from polars_econ.fitted.types import Frame
from polars_econ.namespace.base import Methods
from polars_econ.namespace.keywords import Names, keyword_checker

Arguments = ParamSpec("Arguments")


class BoundEstimator(Protocol[Arguments, Frame]):
    @overload
    def __call__(self, *args: Arguments.args, **keywords: Arguments.kwargs) -> Fit[Frame]: ...

    @overload
    def __call__(self, *args: Any, by: Names, **keywords: Any) -> Fits[Frame]: ...


class Estimator(Protocol[Arguments]):
    @overload
    def __get__(self, methods: None, owner: type) -> Callable[..., Any]: ...

    @overload
    def __get__(self, methods: Methods[Frame], owner: type) -> BoundEstimator[Arguments, Frame]: ...


def estimator_keywords(**refused: str) -> Callable[[Callable[Concatenate[Any, Arguments], Any]], Estimator[Arguments]]:
    """`shared_keywords` and `by=`, which reaches `Call.fit` with the method's `**options`."""
    return cast(Any, keyword_checker(refused, {"by": Names | None}))
