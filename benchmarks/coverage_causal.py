"""Simulations of `ate`, `rd` and `binscatter`. Each fits one sample, and gives (estimate − truth)/error."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

import polars_econ as pe

EFFECT = 0.5
BINS = 10


def _standardised(fit: pe.Fit, term: str) -> list[float]:
    return [(fit.coef[term] - EFFECT) / fit.se[term]]


def treatment_effect(rng: np.random.Generator, method: str) -> list[float]:
    """Treatment depends on x, but for Lin's estimator. The weighting methods meet an outcome that is not linear."""
    x, noise = rng.normal(size=(2, 1000))
    chance = 0.3 if method == "lin" else 1 / (1 + np.exp(-0.6 * x))
    d = rng.random(len(x)) < chance
    y = x + (0 if method == "ra" else np.tanh(2 * x)) + EFFECT * d + (1 + d) * noise
    return _standardised(pe.on(pl.DataFrame({"y": y, "x": x, "d": d})).ate("y ~ x", "d", method), "ATE")


def discontinuity(rng: np.random.Generator, **keywords: Any) -> list[float]:
    """The outcome curves differently on the two sides, and rows of a town share a shock."""
    x = rng.uniform(-1, 1, 3000)
    town = rng.integers(0, 200, len(x))
    noise = rng.normal(size=len(x))
    d = rng.normal(size=len(x)) + noise / 2 < np.where(x >= 0, 1.2, -1.2) if "fuzzy" in keywords else x >= 0
    shock = rng.normal(size=200)[town] * (x >= 0) if "cluster" in keywords else 0
    y = np.where(x >= 0, -2, 2) * x**2 + x + EFFECT * d + (noise + shock) / 2
    fit = pe.on(pl.DataFrame({"y": y, "x": x, "d": d, "town": town})).rd("y ~ x", **keywords)
    return _standardised(fit, "robust")


def binned_scatter(rng: np.random.Generator) -> list[float]:
    """x takes one value a bin, so that each bin's level is known. The control and the effects are centred."""
    x = np.repeat(np.arange(BINS), 100)
    z, noise = rng.normal(size=(2, len(x)))
    z += x / BINS
    firm = rng.integers(0, 20, len(x))
    others = z + rng.normal(size=20)[firm]
    y = np.sin(x) + others - others.mean() + noise * (1 + x / BINS)
    bins = pe.on(pl.DataFrame({"y": y, "x": x, "z": z, "firm": firm})).binscatter("y ~ x + z | firm", BINS)
    return ((bins["fit"] - bins["x"].sin()) / bins["std_error"]).to_list()
