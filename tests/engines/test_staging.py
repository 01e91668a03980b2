"""The staged, coded copy of a sample, and the ways in which it saves work. None may change a number."""

import duckdb
import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from support import close, same_fit

import polars_econ as pe
from polars_econ.absorb import minor_effects
from polars_econ.aggregate import products
from polars_econ.engines.polars import coding, steps
from polars_econ.engines.sql import duckdb_grouping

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


def test_a_frequency_that_is_not_a_number_is_a_missing_value(econ):
    frame = pl.DataFrame({"y": [1.0, 3, 2, 5, 4], "x": [0.0, 1, 2, 3, 4], "n": [2.0, 1, np.nan, 3, 1]})
    fit = econ(frame).reg("y ~ x", weights="n", weights_type="frequency")
    same_fit(fit, frame[[0, 0, 1, 3, 3, 3, 4]].econ.reg("y ~ x"))
    assert fit.dropped == {"missing": 1}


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


def test_a_changed_cluster_or_time_is_noticed(workers, tmp_path):
    path = tmp_path / "data.parquet"
    for change in (pl.col("firm").reverse(), 7 - pl.col("year")):
        workers.write_parquet(path)
        fit = pl.scan_parquet(path).econ.reg("y ~ x", cluster="firm", entity="worker", time="year")
        workers.with_columns(change.name.keep()).write_parquet(path)
        with pytest.raises(pe.EconError, match="different rows"):
            fit.with_vcov("HC1")


def test_a_python_function_in_a_relation_runs_once_a_row(workers):
    calls, connection = [], duckdb.connect()
    connection.create_function("slow", lambda x: calls.append(1) or x, ["DOUBLE"], "DOUBLE")
    relation = connection.from_arrow(workers.head(400).to_arrow()).project("* REPLACE (slow(x) AS x)")
    pe.on(relation).reg("y ~ x | worker + year", cluster=["worker", "firm"])
    assert len(calls) == 400


KEY_TYPES = {
    "compact": lambda key: key - 5,
    "ten digits": lambda key: key * 1_000_003 + 10**9,
    "unsigned": lambda key: pl.lit(2**64 - 1, pl.UInt64) - key.cast(pl.UInt64),
    "text": lambda key: pl.format("a name that is too long to be kept inline {}", key + 10**5),
    "float": lambda key: key / 4,
    "date": lambda key: key.cast(pl.Date),
}


@pytest.fixture(scope="module")
def register():
    """Workers with one to five rows, in firms some of which are tiny, so that singletons go in several rounds."""
    rng = np.random.default_rng(1)
    worker = np.repeat(np.arange(150), rng.integers(1, 6, 150))
    size = len(worker)
    firm = np.where(rng.random(size) < 0.15, rng.integers(10, 70, size), rng.integers(0, 10, size))
    keys = {"worker": worker, "firm": firm, "year": rng.integers(0, 3, size)}
    return pl.DataFrame(keys | {"x": rng.normal(size=size), "y": rng.normal(size=size), "w": rng.uniform(1, 2, size)})


def dense_fit(frame):
    while (kept := frame.filter(pl.len().over("worker") > 1, pl.len().over("firm") > 1)).height < frame.height:
        frame = kept
    data = frame.to_pandas()
    fit = smf.wls("y ~ x + C(worker) + C(firm) + C(year)", data, weights=data["w"]).fit()
    return fit.get_robustcov_results("cluster", groups=data["worker"], use_correction=False)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize("limit", [None, "20KB"])
@pytest.mark.parametrize("is_shuffled", [False, True])
@pytest.mark.parametrize("key_type", KEY_TYPES)
def test_rows_sorted_by_a_coded_key_give_the_fit_with_dummies(register, monkeypatch, key_type, is_shuffled, limit):
    monkeypatch.setattr(coding, "RUNS_FROM", 100)
    monkeypatch.setattr(coding, "SORTED_FROM", 100)
    monkeypatch.setattr(coding, "_CACHED_ROWS", 120)
    monkeypatch.setattr(steps, "_CACHED_VALUES", 500)
    monkeypatch.setattr(minor_effects, "DIRECT_LEVELS", 5)
    monkeypatch.setattr(minor_effects, "_DIRECT_BESIDE_SPARSE", 5)
    frame = register.with_columns(KEY_TYPES[key_type](pl.col(key)).alias(key) for key in ("worker", "firm"))
    frame = frame.sample(fraction=1, shuffle=True, seed=0) if is_shuffled else frame
    with pe.Config(memory_limit=limit):
        fit = frame.econ.reg("y ~ x | worker + firm + year", weights="w", vcov=pe.Cluster("worker", adjust="none"))
        levels = fit.fixef()["worker"]
    dense = dense_fit(register)
    close([fit.nobs, fit.coef["x"], fit.se["x"]], [dense.nobs, dense.params[-1], dense.bse[-1]])
    assert levels["worker"].dtype == frame["worker"].dtype
    assert levels["worker"].is_in(frame["worker"].implode()).all()
    assert levels["worker"].n_unique() == levels.height == len(set(dense.model.data.frame["worker"]))


@pytest.mark.parametrize("most", [7, 8, 63])
@pytest.mark.parametrize("direct_levels", [1500, 25])
def test_counts_packed_into_one_sum_do_not_carry(econ, monkeypatch, most, direct_levels):
    monkeypatch.setattr(products, "_FETCHED_BYTES", 0)
    monkeypatch.setattr(minor_effects, "DIRECT_LEVELS", direct_levels)
    rng, n = np.random.default_rng(most), 120 * most
    worker = np.arange(n) // most
    # A third of the workers have all their rows in one year, so that a digit is full.
    year = np.where(worker < 40, worker % 20, rng.integers(0, 20, n))
    frame = pl.DataFrame({"worker": worker, "year": year, "firm": rng.integers(0, 70, n)})
    frame = frame.with_columns(x=rng.normal(size=n), y=rng.normal(size=n))
    fit = econ(frame).reg("y ~ x | worker + year + firm", singletons="keep")
    dense = smf.ols("y ~ x + C(worker) + C(year) + C(firm)", frame.to_pandas()).fit()
    close([fit.coef["x"], fit.se["x"]], [dense.params["x"], dense.bse["x"]])


@pytest.mark.parametrize("is_shuffled", [False, True])
@pytest.mark.parametrize("formula", ["y ~ x | worker + year", "y ~ lag(x) | worker"])
def test_duckdb_sorts_only_scattered_keys_that_would_spill(workers, monkeypatch, is_shuffled, formula):
    frame = workers.sample(fraction=1, shuffle=True, seed=0) if is_shuffled else workers
    keywords = {"cluster": "firm", "entity": "worker", "time": "year"}
    source = pe.on(duckdb.connect().from_arrow(frame.to_arrow()))
    plain = source.reg(formula, **keywords)
    monkeypatch.setattr(duckdb_grouping, "_STATE_BYTES", 10**6)
    monkeypatch.setattr(duckdb_grouping, "_SAMPLED_ROWS", 1000)
    fit = source.reg(formula, **keywords)
    same_fit(fit, plain)
    assert "ORDER BY worker" not in plain.explain()
    assert ("ORDER BY worker" in fit.explain()) == is_shuffled
