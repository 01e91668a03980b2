"""Generated data, written once as Parquet files of bounded size."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import polars as pl

YEARS = 10
FILE_ROWS = 5_000_000
ROWS_A_FIRM = 230
REGRESSORS = [f"x{j}" for j in range(1, 6)]


def written(folder: Path, frames: Callable[[], Iterable[pl.DataFrame]]) -> str:
    """A glob for the folder's files, which are written from `frames` unless they are there."""
    if not folder.exists():
        partial = folder.with_name(f"{folder.name}.partial")
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir(parents=True)
        for i, frame in enumerate(frames()):
            frame.write_parquet(partial / f"{i:04}.parquet")
        partial.rename(folder)
    return str(folder.absolute() / "*.parquet")


def worker_frames(rows: int, *, scattered: bool = False) -> Iterator[pl.DataFrame]:
    """Ten years a worker. `firm` is drawn each year, `emp` changes one year in ten, and `state` nests workers.

    With `scattered` the same rows are dealt over all the files, in random order.
    """
    if scattered:
        yield from _dealt(rows)
        return
    premium = np.random.default_rng(0).normal(size=max(rows // ROWS_A_FIRM, 2))
    for first in range(0, rows, FILE_ROWS):
        yield _workers(first // YEARS, min(FILE_ROWS, rows - first) // YEARS, premium)


def _workers(first: int, count: int, premium: np.ndarray) -> pl.DataFrame:
    rng, shape = np.random.default_rng([1, first]), (count, YEARS)
    worker, year = np.broadcast_arrays(first + np.arange(count)[:, None], np.arange(YEARS))
    firm, emp = rng.integers(0, len(premium), (2, *shape))
    for t in range(1, YEARS):
        emp[:, t] = np.where(rng.random(count) < 0.1, emp[:, t], emp[:, t - 1])
    ability = rng.normal(size=(count, 1))
    x = rng.normal(size=(len(REGRESSORS), *shape)) + (0.3 * ability + 0.2 * premium[emp])
    y = (
        np.tensordot(1 / np.arange(1, 6), x, 1)
        + ability
        + premium[firm]
        + premium[emp]
        + 0.1 * year
        + rng.normal(size=shape)
    )
    columns = {
        "worker": worker,
        "year": year,
        "firm": firm,
        "emp": emp,
        "state": worker % 50,
        **dict(zip(REGRESSORS, x, strict=True)),
        "y": y,
    }
    return pl.DataFrame({name: values.ravel() for name, values in columns.items()})


def _dealt(rows: int) -> Iterator[pl.DataFrame]:
    import tempfile

    files = -(-rows // FILE_ROWS)
    with tempfile.TemporaryDirectory() as folder:
        for i, frame in enumerate(worker_frames(rows)):
            pile = pl.Series("pile", np.random.default_rng([2, i]).integers(0, files, frame.height))
            for (j,), part in frame.with_columns(pile).partition_by("pile", as_dict=True, include_key=False).items():
                part.write_ipc(Path(folder) / f"{j}-{i}.arrow")
        for j in range(files):
            parts = sorted(Path(folder).glob(f"{j}-*.arrow"))
            yield pl.concat(map(pl.read_ipc, parts)).sample(fraction=1, shuffle=True, seed=j)
            for part in parts:
                part.unlink()


def workers(data: Path, rows: int, *, scattered: bool = False) -> str:
    return written(data / f"workers-{rows}{'-scattered' * scattered}", lambda: worker_frames(rows, scattered=scattered))
