"""Static and dynamic panel models."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Unpack

from polars_econ.errors import EconError, choice, whole_number
from polars_econ.namespace.base import Methods, Shared
from polars_econ.report.fit import Fit

_KEEPS_SINGLETONS = {"singletons": "it absorbs no effects, so it has no singletons."}


class PanelMethods(Methods):
    def panel(
        self,
        formula: str,
        entity: str | Sequence[str],
        time: str,
        model: str = "within",
        *,
        time_effects: bool = False,
        components: str = "swamy-arora",
        **options: Unpack[Shared],
    ) -> Fit:
        """Least squares for y = x′β + uᵢ + e, after a transform that deals with the entity effect uᵢ.

        Parameters
        ----------
        model
            ``"within"`` uses z − z̄ᵢ for each column z. ``"random"`` uses z − θᵢ·z̄ᵢ, with θᵢ = 1 − σₑ/√(σₑ² + Tᵢ·σᵤ²).
            ``"between"`` uses z̄ᵢ, one row an entity. ``"fd"`` uses the change from the period before, and keeps the
            intercept. ``"pooled"`` uses z.
        time_effects
            Add an effect for each time: as dummies for ``"random"``, and absorbed otherwise.
        components
            How ``"random"`` estimates σᵤ²: ``"swamy-arora"``, from the between regression, or ``"pooled"``, as
            s²_pooled − σₑ². `stats` has `sigma_u`, `sigma_e` and `theta`.
        vcov, cluster, weights, weights_type, every, singletons, engine
            As in `reg`.

        Examples
        --------
        >>> fit = grunfeld.econ.panel("inv ~ value + capital", "firm", "year", model="random")
        >>> round(fit.coef["capital"], 4), round(fit.stats["theta"], 4)
        (0.3081, 0.8612)
        """
        from polars_econ.estimators.panel.static import static_panel

        model = choice("model", model, ["within", "random", "between", "fd", "pooled"])
        components = choice("components", components, ["swamy-arora", "pooled"])
        if components != "swamy-arora" and model != "random":
            raise EconError(f"components= is for model='random', and this is {model!r}. Leave it out.")
        refused = _KEEPS_SINGLETONS if model in ("random", "between") else None
        call = self._call("panel", {**options, "entity": entity, "time": time}, refused=refused)
        return call.fit(static_panel, call.formula(formula), model, time_effects, components)

    def dynamic_panel(
        self,
        formula: str,
        entity: str | Sequence[str],
        time: str,
        gmm: Mapping[str, tuple[int, int | None]] | None = None,
        *,
        method: str = "difference",
        steps: int = 1,
        collapse: bool = False,
        time_effects: bool = False,
        **options: Unpack[Shared],
    ) -> Fit:
        """GMM for y = ρ·lag(y) + x′β + uᵢ + e, from E[z₍ₜ₋ₛ₎·Δeₜ] = 0 for each lag s of each instrument z.

        Parameters
        ----------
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
        vcov, cluster
            The default is robust by entity, with no factor. `cluster` takes a column that nests the entities, and
            ``"iid"`` is for one step on differences.

        Examples
        --------
        >>> fit = grunfeld.econ.dynamic_panel("inv ~ lag(inv) + value", "firm", "year", {"inv": (2, 4)}, collapse=True)
        >>> fit.terms, fit.stats["n_instruments"]
        (['lag(inv)', 'value'], 4)
        """
        from polars_econ.estimators.panel.dynamic import dynamic_panel
        from polars_econ.estimators.panel.specification import cluster_on

        method = choice("method", method, ["difference", "system", "anderson-hsiao"])
        if whole_number("steps", steps, 1) > 2:
            raise EconError(f"steps is 1 or 2; got {steps!r}.")
        if not isinstance(collapse, bool):
            raise EconError(f"collapse is True or False; got {collapse!r}.")
        if method == "anderson-hsiao" and (gmm is not None or steps == 2 or collapse):
            raise EconError(
                "method='anderson-hsiao' is 2SLS with its own instruments, so it takes no gmm=, steps= or collapse=. "
                "Leave them out, or use method='difference'."
            )
        refused = {"weights": "its moments are sums by entity, and each entity counts once.", **_KEEPS_SINGLETONS}
        call = self._call("dynamic_panel", {**options, "entity": entity, "time": time}, refused=refused)
        if call.options.index.entity and options.get("vcov") is None and options.get("cluster") is None:
            call = replace(call, vcov=cluster_on(call.options.index.entity, "none"))
        settings = {"method": method, "steps": steps, "collapse": collapse, "time_effects": time_effects}
        return call.fit(dynamic_panel, call.formula(formula), gmm=gmm, **settings)
