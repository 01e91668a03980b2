"""From a DuckDB file with a join to residuals and a coefficient table in the same file. No row enters Python."""

import tempfile
from pathlib import Path

import duckdb

import polars_econ as pe

grunfeld = str(Path(__file__).parent / "data" / "Grunfeld.csv")

with tempfile.TemporaryDirectory() as folder, duckdb.connect(Path(folder) / "firms.duckdb") as con:
    con.read_csv(grunfeld).select("firm, year, inv").create("investment")
    con.read_csv(grunfeld).select("firm, year, value, capital").create("accounts")

    rows = con.sql("FROM investment JOIN accounts USING (firm, year)")
    fit = pe.on(rows).reg("inv ~ value + capital | firm", cluster="firm")
    print(fit)

    fit.augment().create("residuals")
    con.from_arrow(fit.tidy()).create("coefficients")
    print(con.sql("FROM coefficients"))
    print(con.sql("SELECT firm, stddev(resid) AS spread FROM residuals GROUP BY firm ORDER BY spread DESC LIMIT 3"))

    # The view holds the coefficients and effects, so it scores new accounts without Python.
    con.execute(f"CREATE VIEW expected AS SELECT firm, year, {fit.predict_sql()} AS inv FROM accounts")
    print(con.sql("FROM expected ORDER BY firm, year LIMIT 3"))

    # The same table from SQL alone.
    pe.install_macros(con)
    print(con.sql("FROM econ_reg('residuals', 'inv', ['value', 'capital'], absorb := 'firm', cluster := 'firm')"))
