"""What must work in a clean install: a clustered two-way regression on both engines, and the packaged files."""

import math
from importlib.resources import files

import duckdb
import polars as pl

import polars_econ as pe

connection = duckdb.connect()
pe.install_macros(connection)
rows = connection.sql(
    "SELECT range // 5 AS id, range % 5 AS t, sin(range) AS x, "
    "2 * x + id + t + cos(range * range) / 9 AS y FROM range(500)"
)
fits = [pe.on(source).reg("y ~ x | id + t", cluster="id") for source in (rows, pl.DataFrame(rows))]
assert abs(fits[0].coef["x"] - 2) < 0.05
assert math.isclose(fits[0].se["x"], fits[1].se["x"])
assert (files("polars_econ") / "py.typed").is_file()
assert "site-packages" in pe.__file__
print(fits[0])
