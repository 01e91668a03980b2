"""Worker and firm effects on Parquet files under a memory limit, with residuals written back. Simulated data."""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import polars_econ as pe

FILES, ROWS_A_FILE, WORKERS, FIRMS = 4, 100_000, 40_000, 2_000
rng = np.random.default_rng(0)
ability, premium = rng.normal(size=WORKERS), rng.normal(size=FIRMS)

with tempfile.TemporaryDirectory() as folder:
    for part in range(FILES):
        worker, firm = rng.integers(0, WORKERS, ROWS_A_FILE), rng.integers(0, FIRMS, ROWS_A_FILE)
        tenure = ability[worker] + rng.normal(size=ROWS_A_FILE)
        wage = 0.05 * tenure + ability[worker] + premium[firm] + rng.normal(size=ROWS_A_FILE)
        rows = pl.DataFrame({"worker": worker, "firm": firm, "tenure": tenure, "log_wage": wage})
        rows.write_parquet(Path(folder) / f"wages-{part}.parquet")

    # So small a limit makes even these few rows go through disk.
    with pe.Config(memory_limit="50MB"):
        fit = pl.scan_parquet(Path(folder) / "wages-*.parquet").econ.reg(
            "log_wage ~ tenure | worker + firm", cluster="firm"
        )
        fit.augment().sink_parquet(Path(folder) / "residuals.parquet")
    print(fit)
    print(pl.read_parquet(Path(folder) / "residuals.parquet").head(3))
