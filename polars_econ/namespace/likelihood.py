"""Likelihoods and moment conditions."""

from __future__ import annotations

from polars_econ.namespace.base import Methods


class LikelihoodMethods(Methods):
    pass
