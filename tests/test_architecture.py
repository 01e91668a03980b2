import ast
import subprocess
import sys
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import duckdb
import polars as pl
import pytest
from support import collected, same_fit

import polars_econ as pe

LAYERS = [
    "errors",
    "config",
    "expr",
    "numerics",
    "plan",
    "engines",
    "aggregate",
    "formula",
    "sample",
    "absorb",
    "covariance",
    "estimators",
    "diagnostics",
    "results",
    "report",
    "fitted",
    "namespace",
    "__init__",
]
ROOT = Path(pe.__file__).parent


def imports(path):
    for statement in ast.walk(ast.parse(path.read_text())):
        if isinstance(statement, ast.Import):
            yield from (alias.name for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom):
            assert not statement.level, "relative imports would hide from this test"
            yield from (f"{statement.module}.{alias.name}" for alias in statement.names)


def test_imports_point_down():
    for path in ROOT.rglob("*.py"):
        layer = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for library, *inner in (name.split(".") for name in imports(path)):
            if library == "polars_econ":
                assert LAYERS.index(inner[0]) <= LAYERS.index(layer), f"{path} imports {inner}"
            if layer in ("expr", "numerics", "covariance", "estimators"):
                assert library not in ("polars", "duckdb", "pyspark", "pyarrow"), f"{path} imports {library}"
                assert inner[:2] not in (["engines", "polars"], ["engines", "sql"]), f"{path} imports an engine"
            assert library != "pandas"


def import_graph():
    """The package's modules that each module imports, inside functions and for type checkers too."""
    paths = {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in ROOT.rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        # `from a import b` names the module a.b if there is one, and otherwise something in a.
        targets = {name if name in paths else name.rpartition(".")[0] for name in imports(path)}
        graph[module] = targets & paths.keys()
    return graph


def test_imports_have_no_cycles():
    try:
        TopologicalSorter(import_graph()).prepare()
    except CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))


def test_nothing_is_evaluated():
    for path in ROOT.rglob("*.py"):
        names = {node.id for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Name)}
        assert not names & {"eval", "exec"}, path


def test_heavy_libraries_wait_until_they_are_needed():
    script = """
import sys, polars as pl, polars_econ
pl.DataFrame({"x": [1, 2, 3, 4], "y": [1, 3, 2, 5]}).econ.reg("y ~ x").se
print(*sorted({"scipy", "duckdb", "sqlglot", "pandas", "pyarrow", "tqdm"} & set(sys.modules)))
"""
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.strip() == ""
    )


@pytest.mark.parametrize("vcov", ["iid", "HC1", pe.Cluster("id")], ids=str)
@pytest.mark.parametrize(("formula", "scans"), [("y ~ x + z", 2), ("y ~ x + g | id + t + firm", 1)])
@pytest.mark.parametrize("engine", ["polars", "duckdb"])
def test_a_costly_source_is_scanned_twice_or_staged_once(panel, vcov, formula, scans, engine):
    seen = []
    source = panel.with_columns(z=pl.when(pl.col("w") > 0.6).then("z")).lazy()
    source.map_batches(lambda rows: seen.append(1) or rows).econ.reg(formula, vcov=vcov, engine=engine)
    assert len(seen) == scans


def test_duckdb_runs_in_a_read_only_database_and_leaves_nothing(panel, tmp_path):
    with duckdb.connect(tmp_path / "data.db") as connection:
        connection.from_arrow(panel.to_arrow()).create("panel")
    connection = duckdb.connect(tmp_path / "data.db", read_only=True)
    connection.execute("SET memory_limit = '1234MB'; CREATE TEMP MACRO twice(x) AS 2 * x")
    state = """SELECT table_name FROM information_schema.tables UNION ALL SELECT value FROM duckdb_settings()
               WHERE name IN ('memory_limit', 'temp_directory', 'disabled_optimizers')"""
    before = connection.sql(state).fetchall()
    relation = connection.sql("SELECT a.*, twice(b.x) AS v FROM panel a JOIN panel b USING (id, t)")
    with pe.Config(memory_limit="500MB", temp_dir=tmp_path / "spill"):
        fit = pe.on(relation).reg("y ~ lag(v) + g | id + t", entity="id", time="t", cluster="firm")
        with pytest.raises(pe.EconError, match="constant"):
            pe.on(relation).reg("id ~ v | id + t")
        residuals = fit.augment()
    assert isinstance(residuals, duckdb.DuckDBPyRelation)
    assert collected(residuals).height == panel.height
    assert connection.sql(state).fetchall() == before
    assert not list((tmp_path / "spill").iterdir())
    assert "GROUP BY" in fit.explain()
    same_fit(fit, panel.econ.reg("y ~ lag(I(2 * x)) + g | id + t", entity="id", time="t", cluster="firm"))


def test_duckdb_types_and_names_that_differ_in_case(panel):
    connection = duckdb.connect()
    relation = connection.from_arrow(panel.to_arrow()).project(
        """y, x, z AS "X", g::ENUM('none', 'c', 'b', 'a') AS g, md5(id::VARCHAR)::UUID AS id, state::HUGEINT AS state"""
    )
    fit = pe.on(relation).reg("y ~ x + X + g | id + state", cluster="state")
    same_fit(fit, panel.cast({"g": pl.Enum(["c", "b", "a"])}).econ.reg("y ~ x + z + g | id + state", cluster="state"))
    assert collected(fit.predict())["fitted"].null_count() == 0
