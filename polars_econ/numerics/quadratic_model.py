"""A function's quadratic model at a point, and the best steps under it."""

from __future__ import annotations

import numpy as np

from polars_econ.expr.tree import Array
from polars_econ.numerics.matrices import scaled_eigen

TINY = 1e-300  # stands in for zero in a divisor
FLAT = 1e-14  # of the greatest curvature: a direction with less has none
# Eigenvalues of the curvature, scaled to a unit diagonal.
_INDEFINITE = -1e-10
_SADDLE = -1e-6
_LEAST_BEND = 1e-100  # of the greatest slope, so that no step overflows
_COMPARABLE = 1e-290  # of a parameter's spread: a ratio to less curvature would overflow
_RADIUS_SLACK = 1.05
_MAX_DAMPINGS = 100
_LEADING = 1e-3  # of a unit vector: its first entry beyond this is made positive


class QuadraticModel:
    """In the `free` parameters, with every curvature turned downwards. Steps have an entry for every parameter.

    `spread` is the function's squared sensitivity to each parameter, against which lengths are measured.
    """

    def __init__(self, gradient: Array, hessian: Array, spread: Array, free: Array) -> None:
        self.free = free
        self._gradient = gradient
        self._curvature = -hessian[np.ix_(free, free)]
        self._scale = _sensitivities(spread[free], np.abs(np.diag(self._curvature)))
        values, vectors, scale = self._axes()
        slopes = vectors.T @ (gradient[free] / scale)
        least = max(FLAT * np.abs(values).max(initial=0), _LEAST_BEND * np.abs(slopes).max(initial=0), TINY)
        bends = np.maximum(np.abs(values), least)
        self._newton = vectors @ (slopes / bends) / scale
        self._root = np.sqrt(bends)[:, None] * vectors.T * scale
        #: Twice the gain that a full step promises.
        self.decrement = float(slopes @ (slopes / bends))

    @property
    def steepness(self) -> float:
        """The gain for a unit of length, straight uphill."""
        return float(np.linalg.norm(self._gradient[self.free] / self._scale))

    def length(self, step: Array) -> float:
        return float(np.linalg.norm(step[self.free] * self._scale))

    def gain(self, step: Array) -> float:
        return float(step @ self._gradient - 0.5 * np.square(self._root @ step[self.free]).sum())

    def step(self, radius: float = np.inf) -> Array:
        """The best step of at most about this length: Newton's, or else one with Levenberg's damping."""
        if np.linalg.norm(self._newton * self._scale) <= _RADIUS_SLACK * radius:
            return self._padded(self._newton)
        _, roots, axes = np.linalg.svd(self._root / self._scale)
        slopes = axes @ (self._gradient[self.free] / self._scale)
        bends = roots**2
        damping = max((np.abs(slopes) / radius - bends).max(), TINY)
        for _ in range(_MAX_DAMPINGS):
            along = slopes / (bends + damping)
            if (length := np.linalg.norm(along)) <= _RADIUS_SLACK * radius:
                break
            damping += (length / radius - 1) / np.sum((along / length) ** 2 / (bends + damping))
        return self._padded(along @ axes / self._scale)

    def way_up(self, unit: float) -> Array | None:
        """At a saddle, a step that gains `unit`/2 in the direction that curves upwards most."""
        values, vectors, scale = scaled_eigen(self._curvature)
        if not len(values) or values[0] > _SADDLE:
            return None
        direction = vectors[:, 0]
        direction = direction * np.sign(direction[np.argmax(np.abs(direction) > _LEADING)])
        return self._padded(direction / scale * np.sqrt(unit / -values[0]))

    def _axes(self) -> tuple[Array, Array, Array]:
        """Eigenvalues, eigenvectors and their scale. That is the curvature's own where the function is concave."""
        if (np.abs(np.diag(self._curvature)) > 0).all():
            values, vectors, scale = scaled_eigen(self._curvature)
            if values.min(initial=0) > _INDEFINITE:
                return values, vectors, scale
        values, vectors = np.linalg.eigh(self._curvature / self._scale / self._scale[:, None])
        return values, vectors, self._scale

    def _padded(self, step: Array) -> Array:
        full = np.zeros(len(self.free))
        full[self.free] = step
        return full


def _sensitivities(spread: Array, curvature: Array) -> Array:
    """A score can vanish where the curvature does not, and the reverse, so each stands in for the other."""
    has_both = (spread > 0) & (curvature > _COMPARABLE * spread)
    ratio = np.min(spread[has_both] / curvature[has_both]) if has_both.any() else 1.0
    squares = np.maximum(spread, curvature * ratio)
    return np.sqrt(np.where(squares > 0, squares, 1.0))
