"""Staggered difference-in-differences."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal, TypedDict, Unpack, get_args, overload

import polars as pl

from polars_econ.covariance.kinds import Cluster, Vcov, read_vcov
from polars_econ.errors import EconError, choice, whole_number
from polars_econ.estimators.causal.did.specification import Adjustment, Base, Control, Method, Specification
from polars_econ.expr.tree import walk
from polars_econ.fitted.fit import Fit
from polars_econ.fitted.fits import Fits
from polars_econ.fitted.types import Frame
from polars_econ.formula.columns import Key, as_list
from polars_econ.formula.language import Formula, read_terms
from polars_econ.namespace.base import Call, Methods
from polars_econ.namespace.keywords import Names, WeightsType, shared_keywords


class DidKeywords(TypedDict, total=False):
    cluster: str | None
    weights: str | pl.Expr | None
    weights_type: WeightsType
    engine: Literal["polars", "duckdb", "spark"] | None


class DidMethods(Methods[Frame]):
    @overload
    def did(
        self,
        y: str,
        *,
        entity: Names | None = None,
        time: str,
        cohort: str,
        method: Method = "callaway-santanna",
        control: Control = "never",
        covariates: Names | None = None,
        adjustment: Adjustment = "dr",
        base: Base = "universal",
        anticipation: int = 0,
        by: None = None,
        **options: Unpack[DidKeywords],
    ) -> Fit[Frame]: ...

    @overload
    def did(
        self,
        y: str,
        *,
        entity: Names | None = None,
        time: str,
        cohort: str,
        method: Method = "callaway-santanna",
        control: Control = "never",
        covariates: Names | None = None,
        adjustment: Adjustment = "dr",
        base: Base = "universal",
        anticipation: int = 0,
        by: Names,
        **options: Unpack[DidKeywords],
    ) -> Fits[Frame]: ...

    @shared_keywords(
        vcov="its errors are clustered by entity, or by cluster=.",
        every="event times are differences of the times, or counts of the distinct dates.",
        singletons="each method has its own rule for them.",
    )
    def did(
        self,
        y: str,
        *,
        entity: Names | None = None,
        time: str,
        cohort: str,
        method: Method = "callaway-santanna",
        control: Control = "never",
        covariates: Names | None = None,
        adjustment: Adjustment = "dr",
        base: Base = "universal",
        anticipation: int = 0,
        by: Names | None = None,
        **options: Unpack[DidKeywords],
    ) -> Fit[Frame] | Fits[Frame]:
        """Difference-in-differences with staggered adoption: the effect on each cohort g at each time t.

        Without covariates, ATT(g, t) = E[yₜ − y_b | cohort g] − E[yₜ − y_b | controls], where the base b is the last
        time before g − `anticipation`.

        Parameters
        ----------
        y
            The outcome: a column, or a function such as ``"log(sales)"``.
        entity
            The panel's units. Without it the rows are repeated cross-sections.
        time, cohort
            Both numbers or both dates. The cohort is the first treated time, and null or 0 for the never treated.
        method
            ``"callaway-santanna"`` makes each comparison separately. ``"sun-abraham"`` is one regression on a dummy
            for each cell, with entity and time effects. ``"imputation"`` fits those effects to the untreated rows.
        control
            For Callaway–Sant'Anna: the ``"never"`` treated, or also those ``"not-yet"`` treated.
        covariates
            Terms as in a formula, or a list. Callaway–Sant'Anna takes a panel's from the earlier of the two times.
        adjustment
            How Callaway–Sant'Anna uses them: ``"reg"`` regresses the controls' outcome on them, ``"ipw"`` weighs the
            controls by a logit's odds of treatment, and ``"dr"`` does both.
        base
            For Callaway–Sant'Anna: ``"varying"`` compares each time before g with the one before it.
        anticipation
            How long before g the treatment may have effects: in the units of `time`, or in periods for dates.
        by
            Columns whose groups are each fitted alone.
        **options
            `weights`, `weights_type` and `engine`, as in `Econ`, and one `cluster` that nests the entities.

        Returns
        -------
        Fit
            With terms such as ``ATT(2004, 2006)``, ``aggregate()``, ``test.pretrends()`` and ``plot()``.

        Raises
        ------
        EconError
            If the cohort varies within an entity or is a 0/1 treatment, there is no comparison group, or the
            covariates leave no overlap.

        References
        ----------
        Callaway and Sant'Anna (2021) and Sun and Abraham (2021), Journal of Econometrics 225. Sant'Anna and Zhao
        (2020), Journal of Econometrics 219. Borusyak, Jaravel and Spiess (2024), Review of Economic Studies 91.

        Examples
        --------
        >>> placebo = grunfeld.with_columns(first=pl.col("firm").replace_strict({1: 1945, 4: 1945, 7: 1950}, default=0))
        >>> fit = placebo.econ.did("log(inv)", entity="firm", time="year", cohort="first")
        >>> fit.terms[0], fit.aggregate().terms
        ('ATT(1945, 1935)', ['ATT'])
        """
        from polars_econ.estimators.causal.did.estimator import did

        call = self._call(options, by=by)
        panel = None if entity is None else call.columns.key(entity)
        spec = Specification(
            formula=_formula(call, y, covariates),
            entity=panel,
            time=time,
            cohort=cohort,
            cluster=_cluster(call) or panel,
            method=choice("method", method, get_args(Method)),
            control=choice("control", control, get_args(Control)),
            adjustment=choice("adjustment", adjustment, get_args(Adjustment)),
            base=choice("base", base, get_args(Base)),
            anticipation=whole_number("anticipation", anticipation),
        )
        _check_options(spec)
        keys = (*(panel.columns if panel else ()), *call.options.keys)
        call = replace(call, options=replace(call.options, keys=tuple(dict.fromkeys(keys))), vcov=_vcov(spec))
        return call.fit_by_group(did, spec)


def _cluster(call: Call) -> Key | None:
    ways = call.vcov.cluster_columns
    if len(ways) > 1:
        raise EconError("did() clusters in one way. Pass one column that nests the entities, or 'a^b' for pairs.")
    return call.columns.key(ways[0]) if ways else None


def _vcov(spec: Specification) -> Vcov:
    """The kind of covariance that tables and files name."""
    has_factor = spec.method == "sun-abraham"
    if spec.cluster is None:
        return read_vcov("HC1" if has_factor else "HC0", None, None)
    return Cluster(spec.cluster.name, adjust="stata" if has_factor else "none")


def _formula(call: Call, y: Any, covariates: Names | None) -> Formula:
    if not isinstance(y, str) or ("~" in y and y not in call.columns.schema):
        raise EconError(f"did() takes the outcome's name first, and covariates= apart; got {y!r}.")
    terms = read_terms(call.columns, covariates).text if covariates else "1"
    outcome = f"`{y}`" if y in call.columns.schema and not y.isidentifier() else y
    formula = call.formula(f"{outcome} ~ {terms}")
    if formula.effects or formula.endogenous or not formula.intercept:
        raise EconError(f"covariates= takes terms alone, such as 'x + C(region)'; got {covariates!r}.")
    if any(expr.op == "lag" for factor in formula.factors for expr in walk(factor.exprs)):
        raise EconError("did() takes no lags or differences. Add them to the data as columns first.")
    return replace(formula, text=f"{y} ~ {' + '.join(as_list(covariates))}" if covariates else y)


def _check_options(spec: Specification) -> None:
    if spec.time == spec.cohort or (spec.entity and spec.time in spec.entity.columns):
        raise EconError(f"{spec.time!r} is the time, so it cannot also be the cohort or the entity.")
    if spec.method == "callaway-santanna":
        return
    is_given = {
        "control": spec.control != "never",
        "adjustment": spec.adjustment != "dr",
        "base": spec.base != "universal",
    }
    for name, given in is_given.items():
        if given:
            raise EconError(f"{name}= is for method='callaway-santanna', and this is {spec.method!r}. Leave it out.")
