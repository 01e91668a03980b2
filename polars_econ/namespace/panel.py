"""Static and dynamic panel models."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, TypeAlias, Unpack, get_args

from polars_econ.errors import EconError, choice, whole_number
from polars_econ.fitted.fit import Fit
from polars_econ.fitted.types import Frame
from polars_econ.namespace.base import Methods
from polars_econ.namespace.by_group import estimator_keywords
from polars_econ.namespace.keywords import Names, PanelKeywords, refuse

PanelModel: TypeAlias = Literal["within", "random", "between", "fd", "pooled"]
Components: TypeAlias = Literal["swamy-arora", "pooled"]
DynamicMethod: TypeAlias = Literal["difference", "system", "anderson-hsiao"]
_NO_SINGLETONS = "it absorbs no effects, so it has no singletons."


class PanelMethods(Methods[Frame]):
    @estimator_keywords()
    def panel(
        self,
        formula: str,
        entity: Names,
        time: str,
        model: PanelModel = "within",
        *,
        time_effects: bool = False,
        components: Components = "swamy-arora",
        **options: Unpack[PanelKeywords],
    ) -> Fit[Frame]:
        """Least squares for y = x′β + uᵢ + e, after a transform that deals with the entity effect uᵢ.

        Parameters
        ----------
        formula
            As in `reg`.
        entity, time
            The panel's index.
        model
            ``"within"`` uses z − z̄ᵢ for each column z. ``"random"`` uses z − θᵢ·z̄ᵢ, with θᵢ = 1 − σₑ/√(σₑ² + Tᵢ·σᵤ²).
            ``"between"`` uses z̄ᵢ, one row an entity. ``"fd"`` uses the change from the period before, and keeps the
            intercept. ``"pooled"`` uses z.
        time_effects
            Add an effect for each time: as dummies for ``"random"``, and absorbed otherwise.
        components
            How ``"random"`` estimates σᵤ²: ``"swamy-arora"``, from the between regression, or ``"pooled"``, as
            s²_pooled − σₑ².
        **options
            The other keywords of `Econ`.

        Returns
        -------
        Fit
            With `sigma_u`, `sigma_e` and `theta` in `stats` for random effects, and ``test.effects()``.

        Raises
        ------
        EconError
            If too few entities or periods are left for the model, or an option belongs to another model.

        References
        ----------
        Swamy and Arora (1972), Econometrica 40. Unbalanced: Baltagi and Chang (1994), Journal of Econometrics 62.

        Examples
        --------
        >>> fit = grunfeld.econ.panel("inv ~ value + capital", "firm", "year", model="random")
        >>> round(fit.coef["capital"], 4), round(fit.stats["theta"], 4)
        (0.3081, 0.8612)
        """
        from polars_econ.estimators.panel.static import static_panel

        model = choice("model", model, get_args(PanelModel))
        components = choice("components", components, get_args(Components))
        if components != "swamy-arora" and model != "random":
            raise EconError(f"components= is for model='random', and this is {model!r}. Leave it out.")
        if model in ("random", "between"):
            refuse("panel", options, singletons=_NO_SINGLETONS)
        call = self._call({**options, "entity": entity, "time": time})
        return call.fit(static_panel, call.formulas(formula), model, time_effects, components)

    @estimator_keywords(
        weights="its moments are sums by entity, and each entity counts once.", singletons=_NO_SINGLETONS
    )
    def dynamic_panel(
        self,
        formula: str,
        entity: Names,
        time: str,
        gmm: Mapping[str, tuple[int, int | None]] | None = None,
        *,
        method: DynamicMethod = "difference",
        steps: Literal[1, 2] = 1,
        collapse: bool = False,
        time_effects: bool = False,
        **options: Unpack[PanelKeywords],
    ) -> Fit[Frame]:
        """GMM for y = ρ·lag(y) + x′β + uᵢ + e, from E[z₍ₜ₋ₛ₎·Δeₜ] = 0 for each lag s of each instrument z.

        Parameters
        ----------
        formula
            Such as ``"y ~ lag(y) + x"``.
        entity, time
            The panel's index.
        gmm
            Each expression's first and last lag as an instrument; `None` as the last takes all. Start at 2 for the
            outcome or an endogenous regressor, and at 1 for a predetermined one. Regressors built on none of them, nor
            on the outcome, instrument themselves. The default is the outcome from lag 2 on.
        method
            ``"difference"`` (Arellano–Bond); ``"system"`` (Blundell–Bond), which adds the equations in levels with
            lagged differences as instruments; ``"anderson-hsiao"``, 2SLS on differences with y lagged twice.
        steps
            1 or 2. Two-step errors have Windmeijer's correction.
        collapse
            One instrument for each lag, rather than for each lag and period.
        time_effects
            Add a dummy for each period, as a regressor and an instrument.
        **options
            The other keywords of `Econ`, but for weights. Errors are by default robust by entity, with no factor.
            `cluster` takes a column that nests the entities, and ``vcov="iid"`` is for one step on differences.

        Returns
        -------
        Fit
            With ``stats["n_instruments"]``, ``test.ar(order)`` and ``test.hansen_j()``.

        Raises
        ------
        EconError
            If an entity has a time twice, or the instruments do not identify the terms.

        References
        ----------
        Anderson and Hsiao (1981), Journal of the American Statistical Association 76. Arellano and Bond (1991), Review
        of Economic Studies 58. Blundell and Bond (1998) and Windmeijer (2005), Journal of Econometrics 87 and 126.

        Examples
        --------
        >>> fit = grunfeld.econ.dynamic_panel("inv ~ lag(inv) + value", "firm", "year", {"inv": (2, 4)}, collapse=True)
        >>> fit.terms, fit.stats["n_instruments"]
        (['lag(inv)', 'value'], 4)
        """
        from polars_econ.estimators.panel.dynamic import dynamic_panel
        from polars_econ.estimators.panel.specification import cluster_on

        method = choice("method", method, get_args(DynamicMethod))
        if whole_number("steps", steps, 1) > 2:
            raise EconError(f"steps is 1 or 2; got {steps!r}.")
        if not isinstance(collapse, bool):
            raise EconError(f"collapse is True or False; got {collapse!r}.")
        if method == "anderson-hsiao" and (gmm is not None or steps == 2 or collapse):
            raise EconError(
                "method='anderson-hsiao' is 2SLS with its own instruments, so it takes no gmm=, steps= or collapse=. "
                "Leave them out, or use method='difference'."
            )
        call = self._call({**options, "entity": entity, "time": time})
        if call.options.index.entity and options.get("vcov") is None and options.get("cluster") is None:
            call = replace(call, vcov=cluster_on(call.options.index.entity, "none"))
        return call.fit(
            dynamic_panel,
            call.formulas(formula),
            gmm=gmm,
            method=method,
            steps=steps,
            collapse=collapse,
            time_effects=time_effects,
        )
