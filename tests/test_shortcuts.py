"""The ways in which a large regression saves work. Each must give the numbers of the plain way."""

import duckdb
import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from support import close, same_fit

import polars_econ as pe
from polars_econ.design import projection
from polars_econ.engines import polars_held, polars_sizes, sql_order
from polars_econ.engines.polars_cells import count_cells

OPENERS = {"polars": pl.scan_csv, "duckdb": lambda path: duckdb.connect().read_csv(str(path))}


@pytest.fixture(scope="module")
def workers():
    rng, n = np.random.default_rng(0), 24_000
    keys = {"worker": np.arange(n) // 8, "year": np.arange(n) % 8, "firm": rng.integers(0, 2000, n)}
    values = {"x": rng.normal(size=n), "z": rng.normal(size=n), "w": rng.uniform(1, 2, n)}
    frame = pl.DataFrame(keys | values)
    return frame.with_columns(y=(pl.col("x") + pl.Series(rng.normal(size=n)) > 0).cast(pl.Float64))


def one_row(name, value, row=23_000):
    return pl.when(pl.int_range(pl.len()) == row).then(value).otherwise(name).alias(name)


FAULTS = {
    "null": (one_row("x", None), "missing"),
    "NaN": (one_row("y", np.nan), "missing"),
    "infinite": (one_row("z", -np.inf), "infinite"),
    "no cluster": (one_row("year", None), "missing"),
    "zero weight": (one_row("w", 0.0), "zero_weight"),
    "NaN weight": (one_row("w", np.nan), "missing"),
}


@pytest.mark.parametrize("engine", ["polars", "duckdb"])
@pytest.mark.parametrize("effects", ["", "| worker", "| worker + year"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_row_far_from_the_first_is_dropped(workers, engine, effects, fault):
    change, reason = FAULTS[fault]
    keywords = {"weights": "w", "cluster": "year", "engine": engine}
    fit = workers.with_columns(change).econ.reg(f"y ~ x + z {effects}", **keywords)
    same_fit(fit, workers.filter(pl.int_range(pl.len()) != 23_000).econ.reg(f"y ~ x + z {effects}", **keywords))
    assert fit.dropped == {reason: 1}


def test_a_bad_row_among_the_first_saves_a_scan(workers):
    early, late = (workers.with_columns(one_row("x", None, row)).econ.reg("y ~ x") for row in (3, 23_000))
    assert early.explain().count("-- query") == late.explain().count("-- query") - 1


CHANGES = {
    "one value where the outcome is zero": pl.col("x") + 0.1 * ((pl.col("y") == 0).cum_sum() == 1) * (1 - pl.col("y")),
    "a sign": -pl.col("z"),
    "the order of one column": pl.col("z").reverse(),
    "one outcome": one_row("y", 1 - pl.col("y")),
    "one key": one_row("year", 7 - pl.col("year")),
    "the order of the weights": pl.col("w").reverse(),
}


@pytest.mark.parametrize("opener", OPENERS)
@pytest.mark.parametrize("change", CHANGES)
def test_every_kind_of_change_to_the_source_is_noticed(workers, tmp_path, opener, change):
    path = tmp_path / "data.csv"
    workers.write_csv(path)
    fit = pe.on(OPENERS[opener](path)).reg("y ~ x + z | worker + year", weights="w")
    workers.with_columns(CHANGES[change]).write_csv(path)
    for vcov in ("iid", "HC1", pe.Cluster("worker"), pe.Cluster("firm")):
        with pytest.raises(pe.EconError, match="different rows"):
            fit.with_vcov(vcov)


@pytest.mark.parametrize("vcov", ["HC1", pe.Cluster("worker")], ids=str)
def test_scores_that_balance_need_no_scan_to_verify_them(workers, vcov):
    classical, robust = (workers.econ.reg("y ~ x + z | worker + year", vcov=v).explain() for v in ("iid", vcov))
    assert ".hash(" in classical.split("-- query")[-1]
    assert robust.count(".hash(") < classical.count(".hash(")


@pytest.mark.parametrize("in_ranges", [False, True])
@pytest.mark.parametrize(("share", "is_filtered", "is_held"), [
    (1.0, False, True), (0.45, False, True), (0.2, False, False), (1.0, True, True), (0.9, True, False),
])  # fmt: skip
def test_rows_kept_decoded_stand_in_for_the_file(
    workers, tmp_path, monkeypatch, in_ranges, share, is_filtered, is_held
):
    formula, wanted = "y ~ x | worker + year + firm", (pl.col("z") < 9) if is_filtered else None
    expected = workers.econ.reg(formula, cluster="worker")
    monkeypatch.setattr(polars_held, "_MOST_BYTES", share * workers.height * 5 * 8)
    monkeypatch.setattr(polars_sizes, "_RANGE_ROWS", 5000 if in_ranges else 10**6)
    workers.write_parquet(tmp_path / "data.parquet", row_group_size=1000)
    source = pl.scan_parquet(tmp_path / "data.parquet")
    fit = (source if wanted is None else source.filter(wanted)).econ.reg(formula, cluster="worker")
    same_fit(fit, expected, 1e-7)
    assert ("DF [" in fit.explain().split("-- query")[2]) == is_held
    assert (fit.explain().count("Parquet SCAN") == 1) == (share == 1)


@pytest.mark.parametrize("most", [7, 8, 63])
@pytest.mark.parametrize("direct_levels", [1500, 25])
def test_counts_packed_into_one_sum_do_not_carry(econ, monkeypatch, most, direct_levels):
    monkeypatch.setattr(projection, "_FETCHED_BYTES", 0)
    monkeypatch.setattr(projection, "DIRECT_LEVELS", direct_levels)
    rng, n = np.random.default_rng(most), 120 * most
    worker = np.arange(n) // most
    # A third of the workers have all their rows in one year, so that a digit is full.
    year = np.where(worker < 40, worker % 20, rng.integers(0, 20, n))
    frame = pl.DataFrame({"worker": worker, "year": year, "firm": rng.integers(0, 70, n)})
    frame = frame.with_columns(x=rng.normal(size=n), y=rng.normal(size=n))
    fit = econ(frame).reg("y ~ x | worker + year + firm", singletons="keep")
    dense = smf.ols("y ~ x + C(worker) + C(year) + C(firm)", frame.to_pandas()).fit()
    close([fit.coef["x"], fit.se["x"]], [dense.params["x"], dense.bse["x"]])


@pytest.mark.parametrize(
    "keys",
    [
        {"a": [-3, 5, -3, 5, 5], "b": [9, -9, 9, 0, -9]},
        {"a": pl.Series([255, 0, 255], dtype=pl.UInt8), "b": pl.Series([-128, 127, -128], dtype=pl.Int8), "c": [1] * 3},
        {"a": [0, 2**40, 0], "b": [2**40, 0, 2**40]},
        {"a": pl.Series([2**64 - 1, 2**64 - 2, 2**64 - 1], dtype=pl.UInt64), "b": [1, 1, 1]},
        {"a": [1, None, None], "b": [1, 2, 2]},
        {"a": ["p", "q", "p"], "b": [1, 2, 1]},
    ],
)
def test_cells_counted_by_sorting_are_those_of_a_grouping(keys):
    frame = pl.DataFrame(keys)
    expected = frame.group_by(frame.columns).agg(n=pl.len().cast(pl.Float64)).sort(frame.columns)
    found = count_cells(frame, "n").collect().sort(frame.columns)
    assert found.equals(expected)
    assert found.schema == expected.schema


@pytest.mark.parametrize("is_shuffled", [False, True])
@pytest.mark.parametrize("formula", ["y ~ x | worker + year", "y ~ lag(x) | worker"])
def test_duckdb_sorts_only_scattered_keys_that_would_spill(workers, monkeypatch, is_shuffled, formula):
    frame = workers.sample(fraction=1, shuffle=True, seed=0) if is_shuffled else workers
    keywords = {"cluster": "firm", "entity": "worker", "time": "year"}
    source = pe.on(duckdb.connect().from_arrow(frame.to_arrow()))
    plain = source.reg(formula, **keywords)
    monkeypatch.setattr(sql_order, "_STATE_BYTES", 10**6)
    monkeypatch.setattr(sql_order, "_SAMPLED_ROWS", 1000)
    fit = source.reg(formula, **keywords)
    same_fit(fit, plain)
    assert "ORDER BY worker" not in plain.explain()
    assert ("ORDER BY worker" in fit.explain()) == is_shuffled
