"""Econometrics as a Polars namespace. Importing this package registers `.econ` on DataFrame, LazyFrame and Expr.

The names in `__all__` and their public methods are the API. The submodules are private.
"""

from polars_econ.algebra.inference import Test
from polars_econ.config import Config
from polars_econ.covariance.kinds import HAC, Cluster
from polars_econ.errors import EconError, EconWarning
from polars_econ.namespace import Econ, on
from polars_econ.namespace.functions import hausman, install_macros, joint, lr_test
from polars_econ.report.fit import Fit
from polars_econ.report.fits import Fits

__all__ = [
    "HAC",
    "Cluster",
    "Config",
    "Econ",
    "EconError",
    "EconWarning",
    "Fit",
    "Fits",
    "Test",
    "hausman",
    "install_macros",
    "joint",
    "lr_test",
    "on",
]
