"""The SQL macros against the Python API, and against dense formulas."""

import datetime
import re

import duckdb
import numpy as np
import polars as pl
import pytest
from support import Dense, close, dataset, values

import polars_econ as pe
from polars_econ.engines.sql.macros import macro_file


@pytest.fixture(scope="module")
def connection():
    with duckdb.connect() as connection:
        pe.install_macros(connection)
        yield connection


@pytest.fixture
def run(connection):
    """Calls a macro on a frame, with Python values written as SQL constants."""

    def call(macro, frame, *args, **keywords):
        connection.register("data", frame.to_arrow())
        given = [*map(constant, args), *(f"{name} := {constant(value)}" for name, value in keywords.items())]
        return connection.sql(f"FROM {macro}('data', {', '.join(given)})").pl()

    return call


def constant(value):
    return f"[{', '.join(map(constant, value))}]" if isinstance(value, list) else str(duckdb.ConstantExpression(value))


@pytest.fixture(scope="module")
def dirty(panel):
    """With every kind of row that the sample drops."""
    row = pl.int_range(pl.len())
    return panel.with_columns(
        x=pl.when(row == 1).then(np.nan).when(row == 2).then(np.inf).when(row != 3).then("x"),
        y=pl.when(row == 4).then(-np.inf).otherwise("y"),
        w=pl.when(row == 5).then(0.0).when(row == 6).then(np.nan).when(row != 7).then("w"),
        f=pl.when(row == 8).then(0).when(row == 9).then(1).when(row == 10).then(2).otherwise("f"),
        id=pl.when(row.is_in([9, 10])).then(row + 100.0).when(row == 11).then(np.nan).when(row != 12).then("id"),
        firm=pl.when(row != 13).then("firm"),
        flag=pl.col("h") == "u",
    )


def same_table(found, fit):
    assert found["term"].to_list() == fit.terms
    for column in ("estimate", "std_error", "statistic"):
        close(found[column], fit.tidy()[column])
    assert found["nobs"].unique().to_list() == [fit.nobs]


@pytest.mark.parametrize("errors", [{}, {"vcov": "HC1"}, {"cluster": "state"}, {"cluster": "firm"}], ids=str)
@pytest.mark.parametrize("weights", [{}, {"weights": "w"}, {"weights": "f", "weights_type": "frequency"}], ids=str)
@pytest.mark.parametrize("absorb", [None, "id"])
def test_regression_equals_the_python_api(run, dirty, absorb, weights, errors):
    fit = dirty.econ.reg("y", x=["x", "z", "flag"], absorb=absorb, **weights, **errors)
    found = run("econ_reg", dirty, "y", ["x", "z", "flag"], absorb=absorb, **weights, **errors)
    same_table(found, fit)
    assert found["df"][0] == fit.wald("x").df[1]


def test_singletons_can_be_kept(run, dirty):
    options = {"absorb": "id", "cluster": "id", "singletons": "keep"}
    same_table(run("econ_reg", dirty, "y", ["x"], **options), dirty.econ.reg("y", x=["x"], **options))


def test_petersens_published_errors(run):
    found = run("econ_reg", dataset("sandwich", "PetersenCL"), "y", ["x"], cluster="firm")
    close(found["std_error"], [0.067013, 0.050596], 1e-5)


@pytest.mark.parametrize("vcov", ["iid", "HC1"])
def test_large_means_and_near_collinearity_keep_their_digits(run, panel, vcov):
    frame = panel.with_columns(far=pl.col("x") + 1e8, t2=pl.col("t") ** 2, tiny=pl.col("z") * 1e-30)
    terms = ["far", "t", "t2", "tiny"]
    same_table(run("econ_reg", frame, "y", terms, vcov=vcov), frame.econ.reg("y", x=terms, vcov=vcov))
    longley = dataset("datasets", "longley")
    terms = longley.columns[:-1]
    same_table(run("econ_reg", longley, "Employed", terms, vcov=vcov), longley.econ.reg("Employed", x=terms, vcov=vcov))


def test_many_regressors(run):
    frame = pl.DataFrame(np.random.default_rng(0).normal(size=(300, 26)))
    y, *x = frame.columns
    same_table(run("econ_reg", frame, y, x, vcov="robust"), frame.econ.reg(y, x=x, vcov="HC1"))


def test_names_stay_text(run, panel):
    names = {"y": "source", "x": 'a"); DROP TABLE data; --', "z": "it's {} #", "w": "z", "id": "level", "firm": "w"}
    frame, x = panel.select(*names).rename(names), [names["x"], names["z"]]
    options = {"weights": "z", "absorb": "level", "cluster": "w"}
    same_table(run("econ_reg", frame, "source", x, **options), frame.econ.reg("source", x=x, **options))
    assert run("econ_within", frame, x, "level").columns == frame.columns


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (["x", "third"], {}, "'third' is collinear"),
        (["x", "z", "shifted"], {}, "'shifted' is collinear"),
        (["tenth", "x"], {}, "'tenth' is collinear"),
        (["x", "state"], {"absorb": "id", "weights": "w"}, "'state' is collinear"),
        (["g"], {}, "'g' has type VARCHAR"),
        (["absent"], {}, "absent"),
        (["empty"], {}, "no rows are left"),
        (["huge"], {}, "too large"),
        (["x"], {"absorb": "z"}, "no rows are left"),
        (["x"], {"absorb": "z", "singletons": "keep"}, "too few rows"),
        (["x"], {"absorb": "y", "weights": "f", "weights_type": "frequency"}, "outcome is constant"),
        (["x"], {"weights": "z"}, "negative"),
        (["x"], {"weights": "w", "weights_type": "frequency"}, "not whole numbers"),
        (["x"], {"weights": "w", "weights_type": "sampling"}, "not known"),
        (["x"], {"vcov": "HC3"}, "not known"),
        (["x"], {"singletons": "no"}, "not known"),
        (["x"], {"vcov": "HC1", "cluster": "id"}, "not both"),
        (["x"], {"cluster": "tenth"}, "only one cluster"),
    ],
)
def test_regression_refuses(run, panel, x, options, message):
    frame = panel.with_columns(
        third=pl.col("x") / 3,
        shifted=pl.col("x") - pl.col("z") + 1e12,
        tenth=0.1,
        empty=pl.lit(None, pl.Float64),
        huge=pl.col("x") * 1e200,
    )
    with pytest.raises(duckdb.Error, match=message):
        run("econ_reg", frame, "y", x, **options)


@pytest.mark.parametrize("weights", [None, "w"])
def test_within_equals_demean(run, dirty, weights):
    found = run("econ_within", dirty, ["x", "y"], "id", weights=weights).sort("z")
    expected = dirty.econ.demean(["x", "y"], by="id", weights=weights).collect().sort("z")
    assert found.columns == dirty.columns
    close(found.select("x", "y", "z").to_numpy(), expected.select("x", "y", "z").to_numpy(), atol=1e-12, equal_nan=True)
    assert found["x"].null_count() == expected["x"].null_count() > 0


def square(found):
    return found["product"].to_numpy().reshape(-1, found["term"].n_unique())


def test_gram(run, panel):
    x, w = panel.select("x", "z").to_numpy(), panel["w"].to_numpy()
    close(square(run("econ_gram", panel, ["x", "z"], weights="w", center=False)), x.T @ (x * w[:, None]))
    far = panel.with_columns(pl.col("x") + 1e7)
    close(square(run("econ_gram", far, ["x", "z"])), np.cov(x.T) * (len(x) - 1))
    with pytest.raises(duckdb.Error, match="Leave center or absorb out"):
        run("econ_gram", panel, ["x"], absorb="id", center=False)


def test_gram_and_cluster_sums_make_the_sandwich(run, panel):
    options = {"weights": "w", "absorb": "id"}
    fit = panel.econ.reg("y", x=["x", "z"], vcov=pe.Cluster("firm", adjust="none"), singletons="keep", **options)
    rows = fit.augment().collect()
    bread = np.linalg.inv(square(run("econ_gram", rows, ["x", "z"], **options)))
    found = run("econ_cluster_sums", rows, ["x", "z"], "resid", "firm", **options)
    sums = found.pivot("term", index="cluster", values="score").select("x", "z").to_numpy()
    close(bread @ sums.T @ sums @ bread, fit.vcov)
    close(fit.vcov, Dense(panel, "y", ["x", "z"], ["id"], "w").cr0("firm"))
    assert found["n"].sum() == 2 * panel.height


def test_lagged_products_make_the_hac_meat(run, panel):
    fit = panel.econ.reg("y ~ 0 + x + z", vcov=pe.HAC(2, time="t", group="id", adjust=False))
    scores = fit.augment().collect().with_columns(pl.col("x", "z") * pl.col("resid"))
    products = square(run("econ_lagged_products", scores, ["x", "z"], "t", 2, entity="id", center=False))
    half = np.tensordot([1 / 2, 2 / 3, 1 / 3], products.reshape(3, 2, 2), 1)
    bread = np.linalg.inv(square(run("econ_gram", panel, ["x", "z"], center=False)))
    close(np.sqrt(np.diag(bread @ (half + half.T) @ bread)), values(fit.se))


STEP = pl.col("t") - 2000 + (pl.col("t") > 2003)  # one period has no row at all


@pytest.mark.filterwarnings("ignore::polars_econ.EconWarning")
@pytest.mark.parametrize(
    ("time", "every"),
    [
        (STEP * 5 - 12, None),
        (STEP + 2**60, None),
        (STEP, "observed"),
        (STEP / 4 + 1990, 0.25),
        (pl.date(2000, STEP + 1, 28), None),
        (pl.date(2000, STEP + 1, pl.col("state") + 1), "1mo"),
        (datetime.datetime(1969, 12, 1) + pl.duration(weeks=STEP, days=pl.col("state")), "1w"),
    ],
    ids=range(7),
)
def test_lags_match_periods_as_the_python_api_does(run, panel, time, every):
    frame = panel.with_columns(t=time, x=pl.when(pl.col("w") > 0.7).then("x"))
    found = run("econ_lagged_products", frame, ["x"], "t", 2, entity="id", every=every)
    frame = frame.with_columns(pl.col("x") - pl.col("x").mean())
    for m in (1, 2):
        fit = frame.econ.reg(f"I(x * lag(x, {m})) ~ 1", entity="id", time="t", every=every)
        assert found["n"][m] == fit.nobs
        close(found["product"][m], fit.coef["Intercept"] * fit.nobs)


@pytest.mark.parametrize(
    ("time", "lags", "options", "message"),
    [
        ("t", 1, {}, "period is repeated"),
        ("g", 1, {"entity": "x"}, "type VARCHAR"),
        ("x", 1, {}, "not whole numbers"),
        ("t", 1, {"entity": "id", "every": 2}, "whole number of steps"),
        ("t", 1, {"entity": "id", "every": "1mo"}, "positive number"),
        ("t", -1, {"entity": "id"}, "at least 0"),
    ],
)
def test_lagged_products_refuses(run, panel, time, lags, options, message):
    with pytest.raises(duckdb.Error, match=message):
        run("econ_lagged_products", panel, ["y"], time, lags, **options)


def test_macros_are_temporary_and_read_files_and_ctes(panel, tmp_path):
    panel.write_parquet(tmp_path / "it's.parquet")
    duckdb.connect(tmp_path / "data.db").close()
    with duckdb.connect(tmp_path / "data.db", read_only=True) as connection:
        pe.install_macros(connection)
        pe.install_macros(connection)
        path, fit = constant(str(tmp_path / "it's.parquet")), panel.econ.reg("y ~ x")
        same_table(connection.sql(f"FROM econ_reg({path}, 'y', ['x'])").pl(), fit)
        same_table(connection.sql(f"WITH mine AS (FROM {path}) FROM econ_reg('mine', 'y', ['x'])").pl(), fit)
        chained = f"WITH mine AS (FROM econ_gram({path}, ['x', 'z'])) FROM econ_gram('mine', ['product'])"
        assert connection.sql(chained).pl()["n"].item() == 4
    with pytest.raises(pe.EconError, match="DuckDB connection"):
        pe.install_macros("data.db")


def test_the_readme_runs_and_shows_each_public_macro(monkeypatch):
    folder = macro_file().parent
    text = (folder / "README.md").read_text(encoding="utf-8")
    monkeypatch.chdir(folder.parent)
    with duckdb.connect() as connection:
        pe.install_macros(connection)
        blocks = re.findall(r"```sql\n(.*?)```", text, re.DOTALL)
        assert all(connection.execute(block).fetchall() for block in blocks)
        names = connection.sql("SELECT function_name FROM duckdb_functions() WHERE NOT internal").fetchall()
    public = {name for (name,) in names if not name.startswith("econ__")}
    assert public == set(re.findall(r"\b(econ_[a-z_]+)\(", "".join(blocks)))
