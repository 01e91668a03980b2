"""The covariances a user can ask for."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from polars_econ.errors import EconError, choice, whole_number
from polars_econ.formula.columns import Columns, as_list

_NAMES = {"iid": "iid", "opg": "opg", "robust": "HC1", "hetero": "HC1"} | {f"HC{i}": f"HC{i}" for i in range(4)}
_FOREIGN_NAMES = {
    **dict.fromkeys(["cluster", "clustered", "crv1", "cr1"], "cluster='g', or vcov=pe.Cluster('g')"),
    **dict.fromkeys(["crv3", "cr3", "jackknife"], "vcov=pe.Cluster('g', kind='CR3')"),
    **dict.fromkeys(["hac", "nw", "newey_west", "kernel"], "vcov=pe.HAC(lags, time='t'), with group= in a panel"),
    **dict.fromkeys(["dk", "driscoll_kraay", "driscoll-kraay"], "vcov=pe.HAC(lags, time='t')"),
    **dict.fromkeys(["nonrobust", "unadjusted", "homoskedastic", "classical", "standard", "oim"], "vcov='iid'"),
    **dict.fromkeys(["white", "heteroskedastic", "stata"], "vcov='HC1'"),
    "cr2": "vcov=pe.Cluster('g', kind='CR2')",
    "twoway": "cluster=['a', 'b']",
}
_MAX_WAYS = 6


@dataclass(frozen=True, init=False)
class Cluster:
    """Cluster-robust errors: V = c · B (Σ_g s_g s_g′) B′, where s_g sums the scores of cluster g.

    Parameters
    ----------
    columns
        One column, or several for multi-way clustering by inclusion–exclusion. ``"a^b"`` clusters on the pair.
    kind
        ``"CR1"``; ``"CR2"``, Bell and McCaffrey's, with Satterthwaite degrees of freedom; ``"CR3"``, the jackknife.
    adjust
        CR1's factor c. ``"stata"``: G/(G−1)·(N−1)/(N−K) with the smallest G. ``"each"``: the same with each term's
        own G. ``"groups"``: G/(G−1) alone. ``"none"``: 1.

    Examples
    --------
    >>> fit = grunfeld.econ.reg("inv ~ value + capital", vcov=pe.Cluster("firm", "year"))
    >>> round(fit.se["value"], 4)
    0.0164
    """

    columns: tuple[str, ...]
    kind: str
    adjust: str

    def __init__(self, *columns: str | Sequence[str], kind: str = "CR1", adjust: str = "stata") -> None:
        names = [name for column in columns for name in as_list(column)]
        if not names or not all(isinstance(name, str) for name in names):
            raise EconError(f"Clusters are given by column name, as in cluster='firm'; got {list(columns)}.")
        object.__setattr__(self, "columns", tuple(dict.fromkeys(names)))
        object.__setattr__(self, "kind", choice("kind", kind, ["CR1", "CR2", "CR3"]))
        object.__setattr__(self, "adjust", choice("adjust", adjust, ["stata", "each", "groups", "none"]))
        if len(self.columns) > _MAX_WAYS:
            raise EconError(
                f"At most {_MAX_WAYS} cluster columns can be combined. For their combinations, write 'a^b'."
            )
        if self.kind != "CR1" and (len(self.columns) > 1 or self.adjust != "stata"):
            raise EconError(f"{self.kind} takes one cluster column and has its own correction. Use kind='CR1'.")


@dataclass(frozen=True)
class HAC:
    """Errors robust to serial correlation: V = c · B (Γ₀ + Σ_m k(m/(lags+1)) (Γ_m + Γ_m′)) B′.

    Scores are summed by (group, period), and Γ_m sums the products of those m periods apart in the same group.
    Without `group` this is Newey–West for a time series, and Driscoll–Kraay when a period has many rows.

    Parameters
    ----------
    lags
        The default is ⌊4 (T/100)^(2/9)⌋ for T periods.
    time
        The default is the fit's `time`.
    kernel
        ``"bartlett"``, ``"truncated"``, ``"parzen"`` or ``"qs"`` (quadratic spectral, which weighs every lag).
    adjust
        Whether c is N/(N−K) or 1.

    Examples
    --------
    >>> fit = grunfeld.econ.reg("inv ~ value + capital", vcov=pe.HAC(3, time="year", group="firm"))
    >>> round(fit.se["value"], 4)
    0.0107
    """

    lags: int | None = None
    time: str | None = None
    group: str | None = None
    kernel: str = "bartlett"
    adjust: bool = True

    def __post_init__(self) -> None:
        if self.lags is not None:
            object.__setattr__(self, "lags", whole_number("lags", self.lags))
        object.__setattr__(self, "kernel", choice("kernel", self.kernel, ["bartlett", "truncated", "parzen", "qs"]))
        if not isinstance(self.adjust, bool):
            raise EconError(f"HAC's adjust is True or False; got {self.adjust!r}.")


Vcov: TypeAlias = str | Cluster | HAC


def read_vcov(vcov: Vcov | None, cluster: str | Sequence[str] | None, default: Vcov | None = "iid") -> Vcov:
    if cluster is not None:
        if vcov is not None:
            raise EconError("Give either vcov= or cluster=, not both. cluster='g' is short for vcov=pe.Cluster('g').")
        return Cluster(cluster)
    vcov = default if vcov is None else vcov
    if isinstance(vcov, Cluster | HAC):
        return vcov
    if ours := _in_our_spelling(vcov):
        raise EconError(f"vcov={vcov!r} is not known. Write {ours}.")
    try:
        return _NAMES[choice("vcov", vcov, _NAMES)]
    except EconError as error:
        raise EconError(f"{error} For others, pass pe.Cluster('g') or pe.HAC(...).") from None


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


def with_separate_columns(vcov: Vcov, columns: Columns) -> Vcov:
    """`"a + b"` is two ways of clustering, unless a column has that name."""
    if not isinstance(vcov, Cluster):
        return vcov
    names = [name for text in vcov.columns for name in columns.summands(text)]
    return Cluster(names, kind=vcov.kind, adjust=vcov.adjust)


def unadjusted(vcov: Vcov) -> Vcov:
    """The same dependence without any small-sample factor or correction, as GMM's weight takes it."""
    if isinstance(vcov, Cluster):
        return Cluster(*vcov.columns, adjust="none")
    if isinstance(vcov, HAC):
        return replace(vcov, adjust=False)
    return "HC0" if vcov.startswith("HC") else vcov


def corrects_leverage(vcov: Vcov) -> bool:
    return vcov.kind != "CR1" if isinstance(vcov, Cluster) else vcov in ("HC2", "HC3")


def columns_needed(vcov: Vcov, columns: Columns) -> tuple[str, ...]:
    """The columns that must have a value on every row."""
    if isinstance(vcov, Cluster):
        return tuple(name for text in vcov.columns for name in columns.key(text).columns)
    if isinstance(vcov, HAC):
        group = () if vcov.group is None else columns.key(vcov.group).columns
        return (*group, *(() if vcov.time is None else columns.key([vcov.time]).columns))
    return ()
