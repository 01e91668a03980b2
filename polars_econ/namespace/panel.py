"""Static and dynamic panel models."""

from __future__ import annotations

from polars_econ.namespace.base import Methods


class PanelMethods(Methods):
    pass
