"""One fixture, `econ`, runs a test on every engine."""

import os

import duckdb
import pytest
from support import make_panel

import polars_econ as pe

# "spilling" is Polars under a limit so small that every grouping, look-up and stage is partitioned through disk.
ENGINES = os.environ.get("ECON_TEST_ENGINES", "polars,duckdb,streamed,spilling").split(",")


@pytest.fixture(params=ENGINES)
def engine(request):
    return request.param


class Streamed(pe.Econ):
    """Passes engine="duckdb" to every call."""

    def _call(self, given, **keywords):
        return super()._call({**given, "engine": "duckdb"}, **keywords)


@pytest.fixture
def econ(engine):
    """A function from a Polars frame to the estimators on this engine."""
    if engine == "duckdb":
        with duckdb.connect() as connection:
            yield lambda frame: pe.on(connection.from_arrow(frame.to_arrow()))
    elif engine == "spark":
        from spark_session import local_session

        spark = local_session()
        yield lambda frame: pe.on(spark.createDataFrame(frame.to_arrow()))
    elif engine == "streamed":
        yield lambda frame: Streamed(frame.lazy())
    else:
        with pe.Config(memory_limit="60KB" if engine == "spilling" else None):
            yield lambda frame: frame.lazy().econ


@pytest.fixture(scope="session")
def panel():
    return make_panel()
