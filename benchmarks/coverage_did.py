"""A simulation of `did`. It fits one sample, and gives (estimate − truth)/error."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

import polars_econ as pe

ENTITIES = 400
PERIODS = 4
#: Each cohort's effect. They differ, so that estimating the cohorts' shares matters.
EFFECTS = {0: 0.0, 3: 1.5, 4: 0.5}
#: The cohorts are equally likely, and are treated for two periods and for one.
OVERALL = (2 * EFFECTS[3] + EFFECTS[4]) / 3


def staggered(rng: np.random.Generator, **keywords: Any) -> list[float]:
    """Errors are a random walk in a panel. With covariates, trends are parallel only given x."""
    entity, period = np.indices((ENTITIES, PERIODS)).reshape(2, -1)
    time = period + 1
    is_panel = "entity" in keywords
    unit = entity if is_panel else np.arange(len(entity))
    choice = rng.integers(0, len(EFFECTS), len(entity))[unit]
    cohort = np.array(list(EFFECTS))[choice]
    x = rng.normal(size=len(entity))[unit] + 0.5 * (cohort > 0)
    noise = rng.normal(size=(ENTITIES, PERIODS)).cumsum(axis=1).ravel() if is_panel else rng.normal(size=len(x))

    # The other methods take the cohorts' sizes as given, so their truth is the sample's own average.
    effect = np.array(list(EFFECTS.values()))[choice] * (time >= cohort)
    truth = effect[effect > 0].mean() if "method" in keywords else OVERALL
    y = x * (time if "covariates" in keywords else 1) + np.sin(time) + effect + noise
    rows = pl.DataFrame({"id": entity, "t": time, "first": cohort, "x": x, "y": y})
    fit = pe.on(rows).did("y", time="t", cohort="first", **keywords).aggregate()
    return [(fit.coef["ATT"] - truth) / fit.se["ATT"]]
