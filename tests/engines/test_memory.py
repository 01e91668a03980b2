import errno
import io
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pytest
from support import close, collected, same_fit

import polars_econ as pe
from polars_econ import config
from polars_econ.absorb import minor_effects
from polars_econ.engines import progress
from polars_econ.engines.polars import aggregates
from polars_econ.engines.sql import duckdb as duckdb_engine
from polars_econ.engines.store import Store
from polars_econ.engines.workspace import Workspace


@pytest.fixture(scope="module")
def workers():
    rng = np.random.default_rng(0)
    n = 6000
    keys = {"worker": np.arange(n) // 6, "year": np.arange(n) % 6, "firm": rng.integers(0, 300, n), "t": np.arange(n)}
    frame = pl.DataFrame(keys | {name: rng.normal(size=n) for name in "xzy"})
    return frame.with_columns(name=pl.format("w{}", "worker"), x=pl.when(pl.col("z") < 2).then("x"))


@pytest.fixture
def files_written(monkeypatch):
    suffixes, original = [], Workspace.new_file
    monkeypatch.setattr(
        Workspace, "new_file", lambda self, owner, suffix: suffixes.append(suffix) or original(self, owner, suffix)
    )
    return suffixes


MODELS = {
    "groups": ("y ~ x | worker", {"cluster": "worker"}),
    "look-ups": ("y ~ x | name + year", {"vcov": "HC1"}),
    "strips": ("y ~ x | worker + year + firm", {"cluster": ["worker", "firm"]}),
    "another key": ("y ~ x | worker", {"cluster": "t"}),
    "panel lags": ("y ~ lag(x) | worker", {"entity": "worker", "time": "year", "vcov": pe.HAC(2, group="worker")}),
    "one series": ("y ~ lag(x, [1, 2])", {"time": "t", "vcov": pe.HAC(40)}),
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("layout", ["sorted", "filtered", "shuffled", "csv"])
def test_a_tiny_limit_gives_the_same_numbers(workers, tmp_path, monkeypatch, files_written, model, layout):
    monkeypatch.setattr(minor_effects, "DIRECT_LEVELS", 50)
    formula, keywords = MODELS[model]
    frame = workers.sample(fraction=1, shuffle=True, seed=1) if layout in ("shuffled", "csv") else workers
    path = tmp_path / "data"
    frame.write_csv(path) if layout == "csv" else frame.write_parquet(path, row_group_size=500)
    source = pl.scan_csv(path) if layout == "csv" else pl.scan_parquet(path)
    source = source.filter(pl.col("z") > -9) if layout == "filtered" else source
    expected = frame.econ.reg(formula, **keywords)
    assert not files_written
    with pe.Config(memory_limit="300KB", temp_dir=tmp_path / "spill"):
        fit = source.econ.reg(formula, **keywords)
        residuals = fit.augment()
    same_fit(fit, expected, 1e-7)
    close(collected(residuals)["resid"], collected(expected.augment())["resid"], atol=1e-6, equal_nan=True)
    assert not list((tmp_path / "spill").iterdir())
    assert fit.explain().count("-- query") > expected.explain().count("-- query")
    if layout in ("shuffled", "csv"):
        assert ".arrow" in files_written
    if model == "strips":
        assert ".npy" in files_written


def test_a_second_cluster_with_few_levels_adds_no_trip_through_disk(workers, files_written):
    rows = workers.sample(fraction=1, shuffle=True, seed=0).with_columns(pl.col("firm") % 100).drop("x")
    counts = []
    for cluster in ("worker", ["worker", "firm"]):
        with pe.Config(memory_limit="300KB"):
            rows.econ.reg("y ~ z | worker", cluster=cluster)
        counts.append(len(files_written))
        files_written.clear()
    assert 0 < counts[1] < 1.5 * counts[0]


def test_duckdb_takes_its_strips_in_pieces(workers, monkeypatch, files_written):
    monkeypatch.setattr(minor_effects, "DIRECT_LEVELS", 50)
    formula, keywords = MODELS["strips"]
    with pe.Config(memory_limit="150KB"):
        fit = workers.econ.reg(formula, engine="duckdb", **keywords)
    assert ".npy" in files_written
    same_fit(fit, workers.econ.reg(formula, **keywords), 1e-7)


@pytest.mark.parametrize(
    ("failure", "raised", "message"),
    [
        (OSError(errno.ENOSPC, "No space left on device"), pe.EconError, "disk is full"),
        (KeyboardInterrupt(), KeyboardInterrupt, None),
    ],
)
def test_temporary_files_go_on_a_full_disk_or_an_interrupt(workers, tmp_path, monkeypatch, failure, raised, message):
    original, written = pl.DataFrame.write_ipc, []

    def write_three(frame, path, **keywords):
        if len(written) == 3:
            raise failure
        written.append(original(frame, path, **keywords))

    monkeypatch.setattr(pl.DataFrame, "write_ipc", write_three)
    with pe.Config(memory_limit="100KB", temp_dir=tmp_path), pytest.raises(raised, match=message):
        workers.econ.reg("y ~ x | name")
    assert not list(tmp_path.iterdir())


ENDLESS = """
import sys, duckdb, polars as pl, polars_econ as pe
rows = pl.LazyFrame({"a": range(1_000_000)})
source = {
    "polars": rows.join(rows, how="cross").select(x=pl.col("a").sin(), y=pl.col("a_right").cos()),
    "duckdb": duckdb.sql("SELECT sin(range) AS x, cos(range) AS y FROM range(1000000000000)"),
}[sys.argv[1]]
pe.on(pl.DataFrame({"x": [1, 2, 4], "y": [1, 3, 2]})).reg("y ~ x", engine=sys.argv[1])
try:
    print("started", flush=True)
    pe.on(source).reg("y ~ x")
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
@pytest.mark.parametrize("engine", ["polars", "duckdb"])
def test_ctrl_c_stops_a_fit_that_would_take_hours(engine):
    def hear_interrupts():  # a background shell passes SIGINT on as ignored
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(
        [sys.executable, "-c", ENDLESS, engine], stdout=subprocess.PIPE, text=True, preexec_fn=hear_interrupts
    ) as child:
        try:
            assert child.stdout.readline() == "started\n"
            time.sleep(1)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0].split()[-1] == "interrupted"
        finally:
            child.kill()


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "setting", "delay", "shown"),
    [
        (Terminal, None, 0, True),
        (Terminal, False, 0, False),
        (Terminal, None, 600, False),
        (io.StringIO, None, 0, False),
        (io.StringIO, True, 0, True),
    ],
)
def test_the_progress_bar(workers, monkeypatch, stream, setting, delay, shown):
    monkeypatch.setattr(progress, "DELAY_SECONDS", delay)
    monkeypatch.setattr(sys, "stderr", stream())
    with pe.Config(progress=setting):
        workers.econ.reg("y ~ x | worker")
    assert ("Fitting" in sys.stderr.getvalue()) == shown


def test_config_is_a_call_or_a_block():
    pe.Config(memory_limit="1.5GB")
    try:
        with pe.Config(memory_limit="512 MiB"):
            assert config.memory_limit() == 512 * 2**20
        assert config.memory_limit() == 1_500_000_000
    finally:
        pe.Config.restore_defaults()
    assert config.settings() == config.Settings()
    with pytest.raises(pe.EconError, match="'2GB'"):
        pe.Config(memory_limit="lots")


@pytest.mark.parametrize(
    "files",
    [
        {
            "job/memory.max": "3000",
            "job/memory.current": "1500",
            "job/memory.stat": "inactive_file 500",
            "job/step/memory.max": "max",
        },
        {"memory/memory.limit_in_bytes": "2500", "memory/memory.usage_in_bytes": "500"},
    ],
)
def test_the_default_limit_respects_containers(tmp_path, files):
    files = {"proc/meminfo": "MemAvailable: 9000 kB", "proc/self/cgroup": "0::/job/step"} | {
        f"cgroup/{k}": v for k, v in files.items()
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert config.available_memory(tmp_path / "proc", tmp_path / "cgroup") == 2000
    assert config.available_memory(tmp_path / "proc", Path("absent")) == 9000 * 1024


@pytest.mark.parametrize("size", [None, 1234])
def test_polars_settings_are_left_as_they_were(workers, size):
    with pl.Config(streaming_chunk_size=size):
        before = dict(os.environ)
        workers.lazy().filter(pl.col("z") > 0).econ.reg("y ~ x | worker")
        assert dict(os.environ) == before


def test_duckdb_does_not_sort_rows_that_pass_the_limit(workers, monkeypatch):
    fit = pe.on(duckdb.connect().from_arrow(workers.to_arrow())).reg("y ~ x | worker")
    ordered = fit.augment()
    monkeypatch.setattr(duckdb_engine, "_LEAST_LIMIT", 0)
    with pe.Config(memory_limit="100KB"):
        monkeypatch.setattr(duckdb_engine, "_LIMIT_SHARE", 5000)
        unordered, predicted = fit.augment(), fit.predict()
    assert ["ORDER BY" in rows.sql_query() for rows in (ordered, unordered, predicted)] == [True, False, True]
    close(collected(unordered).sort("t")["resid"], collected(ordered)["resid"], atol=1e-12, equal_nan=True)


def test_sums_by_a_second_large_key_need_no_second_copy_of_the_rows(workers, monkeypatch):
    monkeypatch.setattr(aggregates, "_STREAMED_GROUPS", 10)
    monkeypatch.setattr(minor_effects, "DIRECT_LEVELS", 50)
    dealt, deal = [], Store.deal
    monkeypatch.setattr(Store, "deal", lambda self, rows: dealt.append(rows.height) or deal(self, rows))
    rows = workers.sample(fraction=1, shuffle=True, seed=0)
    with pe.Config(memory_limit="300KB"):
        fit = rows.econ.reg("y ~ x + z | name + firm + year", cluster="firm")
    assert not dealt
    same_fit(fit, workers.econ.reg("y ~ x + z | worker + firm + year", cluster="firm"), 1e-7)


def test_few_groups_of_many_sums_are_not_partitioned(files_written):
    rng = np.random.default_rng(0)
    rows = pl.DataFrame(rng.normal(size=(3000, 16)), schema=["y", *(f"x{j}" for j in range(15))])
    formula = f"y ~ {' + '.join(rows.columns[1:])}"
    with pe.Config(memory_limit="5MB"):
        fit = rows.econ.lasso(formula)
    assert not files_written
    close(list(fit.coef.values()), list(rows.econ.lasso(formula).coef.values()), atol=1e-10)
