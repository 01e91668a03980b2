"""A DuckDB connection's settings, names and types change no result, and a fit leaves the connection as it was."""

from contextlib import suppress

import duckdb
import polars as pl
import pytest
from support import close, collected, same_fit

import polars_econ as pe

SETUPS = {
    "order": "SET default_order = 'DESC'; SET default_null_order = 'NULLS_FIRST'",
    "collation": "SET default_collation = 'nocase'",
    "integer division": "SET integer_division = true",
    "no IEEE": "SET SESSION ieee_floating_point_ops = false",
    "formats": "SET preserve_insertion_order = false; SET preserve_identifier_case = false;"
    "SET arrow_lossless_conversion = true; SET arrow_output_version = '1.5'; SET TimeZone = 'Pacific/Apia'",
    "locked": "SET lock_configuration = true; BEGIN READ ONLY",
    "tables": "CREATE SCHEMA other; CREATE TABLE other.p AS FROM p; USE other; CREATE TABLE econ_source AS SELECT 1;"
    + "".join(f"CREATE TABLE econ_values_{i} AS SELECT 1; CREATE TABLE source_{i} AS SELECT 1;" for i in range(12)),
}
MACROS = "CREATE MACRO ln(x) AS log10(x); CREATE MACRO sum(x) AS avg(x); CREATE MACRO abs(x) AS x"


@pytest.fixture(scope="module")
def frame(panel):
    return panel.with_columns(
        date=pl.date("t", 1, 1),
        week=pl.date(1969, 12, 1) + pl.duration(weeks=pl.col("t") - 2000, days=1),
        name=pl.format("{}{}", pl.when(pl.col("firm") % 2 == 0).then(pl.lit("F")).otherwise(pl.lit("f")), "f"),
        flag=pl.col("z") > 0,
    )


def connect(frame, setup="", **config):
    connection = duckdb.connect(config=config)
    connection.from_arrow(frame.to_arrow()).create("p")
    connection.execute(setup)
    return connection


def state(connection):
    catalog = "SELECT table_name FROM information_schema.tables ORDER BY ALL"
    return connection.sql("SELECT name, value FROM duckdb_settings()").fetchall(), connection.sql(catalog).fetchall()


@pytest.mark.parametrize("setup", [*SETUPS.values(), MACROS], ids=[*SETUPS, "macros"])
@pytest.mark.parametrize(
    ("formula", "keywords"),
    [
        ("y ~ lag(x) + C(name) + C(flag) | id", {"entity": "id", "time": "date", "cluster": "state"}),
        ("y ~ log(f - 1) + I(1 / (state - 3)) + sqrt(x + 1) + I((t - 2003) ** -1)", {"vcov": "HC1"}),
        ("y ~ x", {"vcov": pe.HAC(2, time="date", group="id")}),
    ],
    ids=["keys", "domains", "hac"],
)
def test_the_connection_changes_no_result(frame, setup, formula, keywords):
    connection = connect(frame, setup)
    before = state(connection)
    fit, expected = (pe.on(data).reg(formula, **keywords) for data in (connection.table("p"), frame))
    same_fit(fit, expected)
    assert fit.dropped == expected.dropped
    close(collected(fit.predict())["fitted"], collected(expected.predict())["fitted"], equal_nan=True)
    assert state(connection) == before


@pytest.mark.parametrize("setup", ["order", "collation", "integer division", "no IEEE", "formats"])
def test_the_connection_changes_no_macro(frame, setup):
    queries = [
        "SELECT estimate, std_error FROM econ_reg('p', 'y', ['x', 'z'], vcov := 'HC1')",
        "SELECT estimate, std_error FROM econ_reg('p', 'y', ['x', 'z'], absorb := 'id', cluster := 'name')",
        "SELECT product FROM econ_lagged_products('p', ['x', 'y'], 'date', 1, entity := 'id')",
        "SELECT product FROM econ_lagged_products('p', ['x', 'y'], 'week', 1, entity := 'id', every := '1w')",
    ]
    plain, changed = connect(frame), connect(frame, SETUPS[setup])
    for connection in (plain, changed):
        pe.install_macros(connection)
    for query in queries:
        close(changed.sql(query).fetchall(), plain.sql(query).fetchall())


def test_a_collated_key_is_compared_byte_by_byte(frame):
    connection = connect(frame, "CREATE TABLE q AS SELECT * REPLACE (name COLLATE NOCASE AS name) FROM p")
    same_fit(pe.on(connection.table("q")).reg("y ~ x + C(name) | id"), frame.econ.reg("y ~ x + C(name) | id"))


@pytest.mark.parametrize(
    "key",
    [
        "to_days({}::INT)",
        "md5_number({}::VARCHAR)",
        "(md5_number({}::VARCHAR) >> 1)::HUGEINT",
        "if({0} = 3, DATE 'infinity', if({0} = 4, DATE '-infinity', DATE '2000-01-01' + {0}::INT))",
        "if({0} = 3, TIMESTAMPTZ 'infinity', to_timestamp({0}))",
        "if({0} = 3, 'infinity', make_timestamp({0} * 1000000))::TIMESTAMP_S",
        "make_time(1, {}, 0)::TIME_NS",
        "md5({}::VARCHAR)::UUID",
        "encode('k' || {})",
    ],
)
def test_keys_of_duckdbs_own_types(frame, key):
    replaced = ", ".join(f"{key.format(name)} AS {name}" for name in ("id", "firm", "state"))
    relation = connect(frame).sql(f"SELECT * REPLACE ({replaced}) FROM p")
    formula, keywords = "y ~ x + lag(x) + C(state):z | id + firm", {"entity": "id", "time": "t", "cluster": "id"}
    fit, expected = (pe.on(data).reg(formula, **keywords) for data in (relation, frame))
    close([fit.coef["x"], fit.se["x"]], [expected.coef["x"], expected.se["x"]])
    close(collected(fit.predict())["fitted"], collected(expected.predict())["fitted"], equal_nan=True)


@pytest.mark.parametrize("dtype", [pl.Duration("ns"), pl.Time, pl.Int128, pl.UInt128, pl.Float16], ids=str)
def test_streamed_keys_of_polars_own_types(frame, dtype):
    recoded = frame.with_columns(pl.col("id", "firm").cast(dtype))
    fit, expected = recoded.econ.reg("y ~ x | id + firm", engine="duckdb"), frame.econ.reg("y ~ x | id + firm")
    same_fit(fit, expected)
    close(collected(fit.predict())["fitted"], collected(expected.predict())["fitted"])


def test_an_infinite_date_in_polars_is_named(frame):
    rows = connect(frame).sql("SELECT *, if(t = 2003, DATE 'infinity', date) AS ends FROM p").pl()
    with pytest.raises(pe.EconError, match=r"infinity.*clip"):
        rows.econ.reg("y ~ x + C(ends)")


def test_streamed_times_keep_their_own_zones(frame):
    month = pl.datetime(2020, pl.col("t") - 1999, 1, time_zone="Asia/Tokyo")
    zoned = frame.with_columns(month=month, logged=month.dt.convert_time_zone("America/New_York"))
    keywords = {"vcov": pe.HAC(1, time="month"), "every": "1q"}
    fit, expected = (zoned.econ.reg("y ~ x + C(logged)", engine=name, **keywords) for name in ("duckdb", "polars"))
    same_fit(fit, expected)
    assert fit.terms == expected.terms
    close(collected(fit.predict())["fitted"], collected(expected.predict())["fitted"])


def test_months_of_another_calendar_are_refused(frame):
    relation = connect(frame, "SET Calendar = 'hebrew'").sql("SELECT *, to_timestamp(t * 86400) AS moment FROM p")
    with pytest.raises(pe.EconError, match="SET Calendar"):
        pe.on(relation).reg("y ~ x", vcov=pe.HAC(1, time="moment"), every="1mo")


def spill(connection):
    connection.execute("CREATE TEMP TABLE big AS SELECT random() a, random() b FROM range(2500000); DROP TABLE big")


def test_a_connection_keeps_its_folder_and_its_transaction(frame, tmp_path):
    connection = connect(frame, memory_limit="30MB", threads=1, temp_directory=str(tmp_path / "own"))
    spill(connection)
    connection.execute("BEGIN; CREATE TABLE unsaved AS SELECT 1")
    before = state(connection)
    with pe.Config(temp_dir=tmp_path / "fits"):
        pe.on(connection.table("p")).reg("y ~ x | id")
    connection.execute("COMMIT")
    assert state(connection) == before
    spill(connection)


def test_a_refused_setting_leaves_the_transaction_open(frame):
    connection = connect(frame, "SET lock_configuration = true; BEGIN; CREATE TABLE unsaved AS SELECT 1")
    with pe.Config(memory_limit="1GB"), suppress(pe.EconError):
        pe.on(connection.table("p")).reg("y ~ x | id")
    connection.execute("COMMIT")
    assert connection.sql("FROM unsaved").fetchall() == [(1,)]


@pytest.mark.parametrize("config", [{}, {"memory_limit": "777MB", "temp_directory": ""}])
def test_a_fit_that_aborts_the_transaction_restores_the_settings(frame, tmp_path, config):
    connection = connect(frame, "SET disabled_optimizers = 'top_n'", **config)
    before = state(connection)
    connection.execute("BEGIN")
    with pe.Config(memory_limit="300MB", temp_dir=tmp_path), pytest.raises(pe.EconError, match="convert"):
        pe.on(connection.sql("SELECT y, g::DOUBLE AS x FROM p")).reg("y ~ x")
    connection.execute("ROLLBACK")
    assert state(connection) == before


def test_a_read_only_database(frame, tmp_path):
    with duckdb.connect(tmp_path / "a.db") as connection:
        connection.from_arrow(frame.to_arrow()).create("p")
    with duckdb.connect(tmp_path / "a.db", read_only=True) as connection:
        same_fit(pe.on(connection.table("p")).reg("y ~ x | id + firm"), frame.econ.reg("y ~ x | id + firm"))


def test_a_fit_on_the_rows_of_another(frame):
    first = pe.on(connect(frame).table("p")).reg("y ~ x | firm")
    second = pe.on(first.augment()).reg("resid ~ z | id + t")
    same_fit(second, frame.econ.reg("y ~ x | firm").augment().econ.reg("resid ~ z | id + t"))
