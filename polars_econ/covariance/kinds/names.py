"""From what a user or a saved file gives to a kind of covariance."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias

from polars_econ.covariance.base import Vcov
from polars_econ.covariance.kinds.cluster import Cluster
from polars_econ.covariance.kinds.heteroskedastic import HC0, HC1, HC2, HC3
from polars_econ.covariance.kinds.iid import IID
from polars_econ.covariance.kinds.outer_product import OPG
from polars_econ.errors import EconError, choice

VcovName: TypeAlias = Literal["iid", "opg", "robust", "hetero", "HC0", "HC1", "HC2", "HC3"]
#: What `vcov=` takes.
VcovLike: TypeAlias = VcovName | Vcov

_BY_NAME: dict[str, Vcov] = {
    "iid": IID,
    "opg": OPG,
    "robust": HC1,
    "hetero": HC1,
    "HC0": HC0,
    "HC1": HC1,
    "HC2": HC2,
    "HC3": HC3,
}
_FOREIGN_NAMES = {
    **dict.fromkeys(["cluster", "clustered", "crv1", "cr1"], "cluster='g', or vcov=pe.Cluster('g')"),
    **dict.fromkeys(["crv3", "cr3", "jackknife"], "vcov=pe.Cluster('g', kind='CR3')"),
    **dict.fromkeys(["hac", "nw", "newey_west", "kernel"], "vcov=pe.HAC(lags, time='t'), with group= in a panel"),
    **dict.fromkeys(["dk", "driscoll_kraay", "driscoll-kraay"], "vcov=pe.HAC(lags, time='t')"),
    **dict.fromkeys(["nonrobust", "unadjusted", "homoskedastic", "classical", "standard", "oim"], "vcov='iid'"),
    **dict.fromkeys(["white", "heteroskedastic", "stata"], "vcov='HC1'"),
    **dict.fromkeys(["conley", "spatial"], "vcov=pe.Conley('lat', 'lon', cutoff_km)"),
    **dict.fromkeys(["survey", "svy", "linearized"], "vcov=pe.Survey(strata='s', psu='p'), with weights="),
    "cr2": "vcov=pe.Cluster('g', kind='CR2')",
    "twoway": "cluster=['a', 'b']",
}


def read_vcov(vcov: VcovLike | None, cluster: str | Sequence[str] | None, default: VcovLike | None = IID) -> Vcov:
    """The kind that the keywords `vcov=` and `cluster=` ask for."""
    if cluster is not None:
        if vcov is not None:
            raise EconError("Give either vcov= or cluster=, not both. cluster='g' is short for vcov=pe.Cluster('g').")
        return Cluster(cluster)
    vcov = default if vcov is None else vcov
    if isinstance(vcov, Vcov):
        return vcov
    if ours := _in_our_spelling(vcov):
        raise EconError(f"vcov={vcov!r} is not known. Write {ours}.")
    try:
        return _BY_NAME[choice("vcov", vcov, _BY_NAME)]
    except EconError as error:
        raise EconError(f"{error} For others, pass pe.Cluster('g'), pe.HAC, pe.Conley or pe.Survey.") from None


def load_vcov(saved: str | Mapping[str, Any]) -> Vcov:
    """The kind whose `saved()` this is."""
    if isinstance(saved, str):
        return _BY_NAME[saved]
    ((class_name, fields),) = saved.items()
    return Vcov.classes[class_name].from_saved(fields)


def _in_our_spelling(vcov: object) -> str | None:
    """What to write for a covariance as Stata, fixest, pyfixest, statsmodels or linearmodels name it."""
    if isinstance(vcov, Mapping) and len(vcov) == 1:
        ((kind, column),) = vcov.items()
        return f"vcov=pe.Cluster({column!r}, kind='CR3')" if kind == "CRV3" else f"cluster={column!r}"
    if not isinstance(vcov, str):
        return None
    if vcov.startswith("~"):
        return f"cluster={vcov[1:].strip()!r}"
    return _FOREIGN_NAMES.get(re.split(r"[\s(]", vcov)[0].casefold())
