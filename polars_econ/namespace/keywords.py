"""The keywords that estimators share: their types, and the check of their names."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import wraps
from numbers import Real
from typing import Any, Literal, TypeAlias, TypedDict, TypeVar, cast

import polars as pl

from polars_econ.covariance.kinds import VcovLike
from polars_econ.errors import EconError, suggestion
from polars_econ.namespace import foreign

Names: TypeAlias = str | Sequence[str]
Selection: TypeAlias = str | pl.Expr | Sequence[str | pl.Expr]
WeightsType: TypeAlias = Literal["analytic", "frequency"]
Singletons: TypeAlias = Literal["drop", "keep"]
Method = TypeVar("Method", bound=Callable[..., Any])


class PanelKeywords(TypedDict, total=False):
    """The shared keywords of a method that names `entity` and `time` itself."""

    vcov: VcovLike | None
    cluster: Names | None
    weights: str | pl.Expr | None
    weights_type: WeightsType
    every: float | str | None
    singletons: Singletons
    engine: Literal["polars", "duckdb", "spark"] | None


class Keywords(PanelKeywords, total=False):
    """The shared keywords, which the docstring of `Econ` explains."""

    entity: Names | None
    time: str | None


#: The others default to None.
DEFAULTS = {"weights_type": "analytic", "singletons": "drop"}
NO_EFFECTS = "it absorbs no effects."


def shared_keywords(**refused: str) -> Callable[[Method], Method]:
    """For a method that ends in `**options`: check their names, and spell them out for `inspect.signature`.

    Each argument names a shared keyword that makes no sense for the method, and gives the reason.
    """
    return keyword_checker(refused, {})


def keyword_checker(refused: Mapping[str, str], further: Mapping[str, Any]) -> Callable[[Method], Method]:
    """`further` are keywords beyond the shared ones, with their types."""

    def decorate(method: Method) -> Method:
        signature = _spelled_out(inspect.signature(method), refused, further)
        known = [name for name in signature.parameters if name not in ("self", "options")]

        @wraps(method)
        def checked(*args: Any, **keywords: Any) -> Any:
            for name in keywords:
                if name not in known and name not in refused:
                    raise _unknown_keyword(method.__name__, name, known)
            refuse(method.__name__, keywords, **refused)
            return method(*args, **keywords)

        vars(checked)["__signature__"] = signature
        return cast(Method, checked)

    return decorate


def refuse(method: str, options: Mapping[str, object], **reasons: str) -> None:
    for name, reason in reasons.items():
        if options.get(name) is not None:
            raise EconError(f"{method}() does not take {name}=: {reason}")


def _spelled_out(
    signature: inspect.Signature, refused: Collection[str], further: Mapping[str, Any]
) -> inspect.Signature:
    *declared, options = signature.parameters.values()
    shared = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=DEFAULTS.get(name), annotation=annotation)
        for name, annotation in {**further, **Keywords.__annotations__}.items()
        if name not in signature.parameters and name not in refused
    ]
    return signature.replace(parameters=[*declared, *shared, options])


def _unknown_keyword(method: str, name: str, known: Sequence[str]) -> EconError:
    remedy = f"Use {foreign.KEYWORDS[name]}." if name in foreign.KEYWORDS else suggestion(name, known)
    return EconError(f"{method}() has no keyword {name!r}. {remedy}")


def number_between(keyword: str, value: object, low: float, high: float = math.inf) -> float:
    """An option that lies strictly between the limits."""
    number = _finite_or_nan(value)
    if not low < number < high:
        rule = f"above {low}" if math.isinf(high) else f"between {low} and {high}"
        raise EconError(f"{keyword} must be a number {rule}; got {value!r}.")
    return number


def number_from(keyword: str, value: object, least: float, most: float = math.inf) -> float:
    """An option that may also equal a limit."""
    number = _finite_or_nan(value)
    if not least <= number <= most:
        rule = f"of at least {least}" if math.isinf(most) else f"from {least} to {most}"
        raise EconError(f"{keyword} must be a number {rule}; got {value!r}.")
    return number


def _finite_or_nan(value: object) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    return float(cast(float, value)) if is_number else math.nan
