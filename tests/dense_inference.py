"""Textbook formulas with N×N matrices, for the tests of inference."""

import numpy as np
import polars as pl
from support import dummies


def matrix(frame, columns, effects=(), weights=None, intercept=True):
    """The columns and then a constant or the effects' dummies, times the root of the weights."""
    parts = [frame.select(columns).to_numpy().astype(float).reshape(frame.height, len(columns))] if columns else []
    parts += [dummies(frame, effect) for effect in effects] or [np.ones((frame.height, int(intercept)))]
    return np.hstack(parts) * (1 if weights is None else np.sqrt(frame[weights].to_numpy())[:, None])


def vector(frame, column, weights=None):
    return matrix(frame, [column], weights=weights)[:, 0]


def pinv(x):
    return np.linalg.pinv(x, rcond=1e-10)


def hat(x):
    return x @ pinv(x)


def members(frame, key):
    return dummies(frame, key).T.astype(bool)


def expanded(frame, counts="f"):
    return frame[np.repeat(np.arange(frame.height), frame[counts])]


def with_instruments(panel, strength=1.0, seed=1):
    """Adds instruments z1 to z4, and d1 and d2, which share the error of the outcome v."""
    rng = np.random.default_rng(seed)
    z, noise = rng.normal(size=(4, panel.height)), rng.normal(size=(2, panel.height))
    error, x = (panel["y"] - panel["x"] + 0.5 * panel["z"]).to_numpy(), panel["x"].to_numpy()
    d1 = strength * (z[0] + 0.5 * z[1]) + 0.3 * x + 0.4 * error + noise[0]
    d2 = strength * (z[2] - 0.4 * z[0] + 0.3 * z[3]) - 0.2 * error + noise[1]
    columns = {f"z{j + 1}": column for j, column in enumerate(z)}
    return panel.hstack(pl.DataFrame({**columns, "d1": d1, "d2": d2, "v": d1 - d2 + x + error}))


def earlier(frame, periods, entity="id", time="t"):
    """The matrix that takes each row's value that many periods before, or zero."""
    t, who = frame[time].to_numpy(), frame[entity].to_numpy() if entity else np.zeros(frame.height)
    return ((t[:, None] - t == periods) & (who[:, None] == who)).astype(float)
