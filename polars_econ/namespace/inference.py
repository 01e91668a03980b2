"""Instrumental variables, generalised least squares and correlations."""

from __future__ import annotations

from polars_econ.namespace.base import Methods


class InferenceMethods(Methods):
    pass
