"""Robust, adaptive, penalised and kernel estimators."""

from __future__ import annotations

from polars_econ.namespace.base import Methods


class RobustMethods(Methods):
    pass
