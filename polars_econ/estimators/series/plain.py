"""The formulas that these estimators take."""

from polars_econ.errors import EconError
from polars_econ.formula.language import Formula


def require_plain(method: str, formula: Formula) -> None:
    if formula.endogenous:
        raise EconError(f"{method}() takes no instruments. For a fit in each period, use iv(by=).")
    if formula.effects:
        raise EconError(f"{method}() absorbs no effects. Write a small one as dummies, as in 'y ~ x + C(g)'.")
    if not formula.terms and not formula.intercept:
        raise EconError(f"The model has no terms, so {method}() has nothing to estimate. Add one.")
