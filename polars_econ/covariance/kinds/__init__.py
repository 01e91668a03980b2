"""The covariances that a user can ask for, a file for each."""

from polars_econ.covariance.base import Vcov
from polars_econ.covariance.kinds.cluster import Cluster
from polars_econ.covariance.kinds.conley import Conley
from polars_econ.covariance.kinds.fama_macbeth import FamaMacBeth
from polars_econ.covariance.kinds.hac import HAC
from polars_econ.covariance.kinds.heteroskedastic import HC0, HC1
from polars_econ.covariance.kinds.iid import IID
from polars_econ.covariance.kinds.names import VcovLike, VcovName, load_vcov, read_vcov
from polars_econ.covariance.kinds.survey import Survey

__all__ = [
    "HAC",
    "HC0",
    "HC1",
    "IID",
    "Cluster",
    "Conley",
    "FamaMacBeth",
    "Survey",
    "Vcov",
    "VcovLike",
    "VcovName",
    "load_vcov",
    "read_vcov",
]
