"""`fit.test`: the tests of a fitted model."""

from __future__ import annotations

from polars_econ.results.model_tests import ModelTests


class Tests(ModelTests):
    """Each method returns a `pe.Test`."""
