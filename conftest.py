"""Names that the docstrings' examples use."""

from importlib.util import find_spec
from pathlib import Path

import polars as pl
import pytest

import polars_econ as pe

collect_ignore = (
    [] if find_spec("pyspark") else ["polars_econ/engines/sql/spark.py", "polars_econ/engines/sql/spark_types.py"]
)


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    data = Path(__file__).parent / "examples" / "data"
    doctest_namespace.update(
        pl=pl, pe=pe, grunfeld=pl.read_csv(data / "Grunfeld.csv"), capm=pl.read_csv(data / "capm.csv")
    )
