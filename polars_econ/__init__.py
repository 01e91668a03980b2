"""Econometrics as a Polars namespace. Importing this package registers `.econ` on DataFrame, LazyFrame and Expr.

The names in `__all__` and their public methods are the API. The submodules are private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

import polars as _pl

from polars_econ.config import Config
from polars_econ.errors import EconError, EconWarning

if _TYPE_CHECKING:
    from polars_econ.covariance.kinds import HAC, Cluster, Conley, Survey
    from polars_econ.fitted.comparisons import hausman, joint, lr_test
    from polars_econ.fitted.display import coefplot, curveplot, table
    from polars_econ.fitted.fit import Fit, load
    from polars_econ.fitted.fits import Fits
    from polars_econ.namespace.econ import Econ, collect, install_macros, on
    from polars_econ.numerics.inference import Test

__all__ = [
    "HAC",
    "Cluster",
    "Config",
    "Conley",
    "Econ",
    "EconError",
    "EconWarning",
    "Fit",
    "Fits",
    "Survey",
    "Test",
    "coefplot",
    "collect",
    "curveplot",
    "hausman",
    "install_macros",
    "joint",
    "load",
    "lr_test",
    "on",
    "table",
]

# These load on first use, so that importing the package costs little more than importing Polars.
_NAMES_BY_MODULE = {
    "covariance.kinds": ["HAC", "Cluster", "Conley", "Survey"],
    "fitted.comparisons": ["hausman", "joint", "lr_test"],
    "fitted.display": ["coefplot", "curveplot", "table"],
    "fitted.fit": ["Fit", "load"],
    "fitted.fits": ["Fits"],
    "namespace.econ": ["Econ", "collect", "install_macros", "on"],
    "numerics.inference": ["Test"],
}


def _load(module: str, name: str) -> _Any:
    return getattr(_import_module(f"polars_econ.{module}"), name)


if not _TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> _Any:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                return _load(module, name)
        raise AttributeError(f"module 'polars_econ' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__


def _namespace(module: str, name: str) -> _Any:
    return lambda owner: _load(module, name)(owner)


_pl.api.register_dataframe_namespace("econ")(_namespace("namespace.econ", "Econ"))
_pl.api.register_lazyframe_namespace("econ")(_namespace("namespace.econ", "Econ"))
_pl.api.register_expr_namespace("econ")(_namespace("namespace.expressions", "ExprEcon"))
