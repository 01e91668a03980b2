"""Simulated data in which an estimator's assumptions hold. Every slope is `SLOPE`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy import stats
from scipy.signal import lfilter

SLOPE = 0.15
INSTRUMENTS = ("z1", "z2", "z3", "z4", "z5")
_PERSISTENCE = 0.4


@dataclass(frozen=True)
class Design:
    """A balanced panel of `id` and `t`, with regressors x1, x2, … and the outcome y.

    `dependence` is shared by the regressors and the error, so that a covariance which ignored it would be wrong:
    "none", "scale" (heteroskedastic), "weights" (variance 1/w), "entity", "two-way", "serial" or "period".
    `outcome` is "normal", "heavy", "logit", "probit", "poisson", "exponential", "smooth", "walk", "dynamic",
    "logistic", "gamma", "negbin" or "selected" (the error is correlated with `s`).
    """

    entities: int = 100
    periods: int = 5
    dependence: str = "none"
    outcome: str = "normal"
    #: "fixed" effects are correlated with the regressors, and "random" ones are not.
    effects: str | None = None
    #: Whether x1 is correlated with the error, and moved by the `INSTRUMENTS`.
    endogenous: bool = False

    def __str__(self) -> str:
        parts = [
            f"{self.entities}×{self.periods}",
            *[self.dependence] * (self.dependence != "none"),
            *[self.outcome] * (self.outcome != "normal"),
            *[f"{self.effects} effects"] * bool(self.effects),
        ]
        return ", ".join(parts)

    def draw(self, rng: np.random.Generator, slopes: int) -> pl.DataFrame:
        shape = (self.entities, self.periods)
        error, smooth, *others = (self._field(rng) for _ in range(2 + slopes + len(INSTRUMENTS)))
        x, z = np.array(others[:slopes]), np.array(others[slopes:])
        weight = np.exp(rng.normal(0, 0.7, shape))
        if self.dependence == "scale":
            scale = rng.uniform(0.3, 1.5, shape)
            x, z, error = x * scale, z * scale, error * scale
        if self.dependence == "weights":
            error = error / np.sqrt(weight)
        if self.endogenous:
            x[0] += 0.7 * z.sum(axis=0) + 0.5 * error
        effect = rng.normal(0, 0.5, (self.entities, 1)) if self.effects else 0.0
        if self.effects == "fixed":
            x += 0.3 * effect
        entity, period = np.indices(shape)
        columns = {"id": entity, "t": period, "w": weight, "s": smooth}
        columns |= {"stratum": entity % 5, "lat": entity // 20 % 90, "lon": entity % 20}
        columns["y"] = self._outcome(SLOPE * x.sum(axis=0) + effect, error, smooth)
        columns |= {f"x{j}": values for j, values in enumerate(x, start=1)} | dict(zip(INSTRUMENTS, z, strict=True))
        return pl.DataFrame({name: values.ravel() for name, values in columns.items()})

    def _field(self, rng: np.random.Generator) -> np.ndarray:
        """Standard normal on every row."""
        own = rng.normal(size=(self.entities, self.periods))
        by_entity, by_period = rng.normal(size=(self.entities, 1)), rng.normal(size=(1, self.periods))
        match self.dependence:
            case "entity":
                return (own + by_entity) / np.sqrt(2)
            case "two-way":
                return (own + by_entity + by_period) / np.sqrt(3)
            case "serial":
                return _autoregressive(own)
            case "period":
                return (own + _autoregressive(by_period)) / np.sqrt(2)
        return own

    def _outcome(self, index: np.ndarray, error: np.ndarray, smooth: np.ndarray) -> np.ndarray:
        """Other distributions come from the normal error's rank, which keeps its dependence."""
        rank = stats.norm.cdf(error)
        match self.outcome:
            case "heavy":
                return index + stats.t.ppf(rank, 4)
            case "logit":
                return (index + stats.logistic.ppf(rank) > 0) * 1.0
            case "probit":
                return (index + error > 0) * 1.0
            case "poisson":
                return stats.poisson.ppf(rank, np.exp(3 + index))
            case "logistic":
                return index + stats.logistic.ppf(rank)
            case "gamma":
                return np.exp(index) * stats.gamma.ppf(rank, 2)
            case "negbin":
                return stats.nbinom.ppf(rank, 2, 2 / (2 + np.exp(1 + index)))
            case "selected":
                return index + 0.6 * smooth + 0.8 * error
            case "exponential":
                return np.exp(index) + 0.5 * error
            case "smooth":
                return index + np.sin(smooth) + error
            case "walk":
                return index + error.cumsum(axis=1)
            case "dynamic":
                return lfilter([1], [1, -SLOPE], index + error, axis=1)
        return index + error


def _autoregressive(shocks: np.ndarray) -> np.ndarray:
    scaled = shocks * np.sqrt(1 - _PERSISTENCE**2)
    scaled[:, 0] = shocks[:, 0]
    return lfilter([1], [1, -_PERSISTENCE], scaled, axis=1)
