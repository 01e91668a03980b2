"""Varying slopes against the same model with dummies times slopes."""

import duckdb
import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy.optimize import linprog
from support import Dense, close, collected, dummies, make_panel, same_fit, values

import polars_econ as pe
from polars_econ.absorb import minor_effects
from polars_econ.aggregate import strips

#: Effects, and the columns that they stand for: a key's dummies times a variable.
MODELS = {
    "id[t]": "id*1 id*t",
    "id[t, z]": "id*1 id*t id*z",
    "id[t] + t": "id*1 id*t t*1",
    "id[[z]] + firm": "id*z firm*1",
    "id + firm[z] + state[[t]]": "id*1 firm*1 firm*z state*t",
    "id[t] + firm[t] + g^h": "id*1 id*t firm*1 firm*t g^h*1",
}


@pytest.fixture(scope="module")
def frame():
    """Entity 0 has one value of t and entity 1 of z; entity 2 has z in line with t, and entity 3 has z at zero."""
    z = pl.when(id=1).then(0.3).when(id=2).then(0.1 * pl.col("t")).when(id=3).then(0.0).otherwise("z")
    data = make_panel(entities=30).with_columns(z=z, t=pl.when(id=0).then(2003).otherwise("t"))
    rng = np.random.default_rng(5)
    return data.with_columns(
        a=pl.col("x") + rng.normal(size=data.height),
        k=rng.poisson(np.exp(0.3 * data["x"].to_numpy() + 1.5)),
    )


def spanned(frame, parts):
    """An orthonormal basis for the dummies times their variables."""
    blocks = []
    for key, variable in (part.split("*") for part in parts.split()):
        multiplier = np.ones(frame.height) if variable == "1" else frame[variable].to_numpy()
        blocks.append(dummies(frame, *key.split("^")) * multiplier[:, None])
    columns = np.hstack(blocks)
    basis, sizes, _ = np.linalg.svd(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300), full_matrices=False)
    return basis[:, sizes > 1e-10]


class WithDummies(Dense):
    def __init__(self, frame, parts, weights=None, y="y", x=("x",)):
        self.frame, self.n = frame, frame.height
        self.w = np.ones(self.n) if weights is None else frame[weights].to_numpy().astype(float)
        self.basis = spanned(frame, parts)
        self.y, self.x = self.left_of([y])[:, 0], self.left_of(x)
        self.bread = np.linalg.inv(self.x.T @ (self.x * self.w[:, None]))
        self.coef = self.bread @ self.x.T @ (self.w * self.y)
        self.resid = self.y - self.x @ self.coef
        self.k = len(x) + self.basis.shape[1]
        self.scores = self.x * (self.w * self.resid)[:, None]

    def left_of(self, names):
        columns = self.frame.select(names).to_numpy().astype(float)
        root = np.sqrt(self.w)[:, None]
        return columns - self.basis @ np.linalg.lstsq(self.basis * root, columns * root)[0]

    def hat(self):
        basis = np.linalg.qr(np.hstack([self.basis, self.x]) * np.sqrt(self.w)[:, None])[0]
        return basis @ basis.T


@pytest.mark.parametrize("effects", ["id[t, z]", "id[t] + t", "id + firm[z] + state[[t]]"])
def test_slopes_equal_dummies_times_slopes(econ, frame, effects):
    fit = econ(frame).reg(f"y ~ x | {effects}", weights="w")
    dense = WithDummies(frame, MODELS[effects], "w")
    close(values(fit.coef), dense.coef)
    close(fit.vcov, dense.iid())
    assert fit.df_resid == dense.n - dense.k
    close(collected(fit.augment())["resid"], dense.resid, atol=1e-7)


@pytest.mark.parametrize("effects", [effects for effects in MODELS if "+" in effects])
@pytest.mark.parametrize("is_formed", [True, False])
def test_the_iterative_solver_has_the_exact_rank(frame, monkeypatch, effects, is_formed):
    monkeypatch.setattr(minor_effects, "DIRECT_LEVELS", 0)
    monkeypatch.setattr(minor_effects, "_DIRECT_BESIDE_SPARSE", 7)
    if not is_formed:
        monkeypatch.setattr(strips, "_SMALL_FILL", 0)
        monkeypatch.setattr(strips, "_FILL_ALLOWED", 0)
    islands = frame.with_columns(firm=pl.col("firm") + 100 * (pl.col("id") % 3))
    fit = islands.econ.reg(f"y ~ x | {effects}", singletons="keep")
    dense = WithDummies(islands, MODELS[effects])
    assert fit.df_resid == dense.n - dense.k
    close(values(fit.coef), dense.coef, 1e-7)


def test_wide_effects_and_categories_beside_slopes(econ, frame):
    wide = frame.with_columns(cell=pl.int_range(pl.len()) % 26, job=pl.int_range(pl.len()) % 27)
    fit = econ(wide).reg("y ~ x + C(job) | id[t] + cell", cluster="state")
    jobs = wide.with_columns((pl.col("job") == job).alias(f"job{job}") for job in range(1, 27))
    dense = WithDummies(jobs, "id*1 id*t cell*1", x=["x", *(f"job{job}" for job in range(1, 27))])
    close(values(fit.coef), dense.coef, 1e-7)
    close(fit.vcov, dense.cr0("state") * 7 / 6 * (dense.n - 1) / (dense.n - dense.k + 29), 1e-6)


def test_slopes_alone_leave_the_intercept(frame):
    fit = frame.econ.reg("y ~ x | id[[z]]")
    dense = WithDummies(frame.with_columns(one=1), "id*z", x=["one", "x"])
    assert list(fit.terms) == ["Intercept", "x"]
    close(fit.vcov, dense.iid())
    uncentred = frame.econ.reg("y ~ 0 + x | id[[z]]")
    close(uncentred.stats["r2"], 1 - uncentred.stats["ssr"] / (frame["y"] ** 2).sum())


def test_spellings_of_one_model_agree(frame):
    fit = frame.econ.reg("y ~ x | id[t, z]")
    same_fit(frame.econ.reg("y ~ x | id + id[[t]] + C(id)[[z]]"), fit)
    same_fit(frame.econ.reg("y", x="x", absorb="id[t, I(2 * z)]"), fit)
    same_fit(frame.select("y", "x", "id", "t", "z").econ.reg("y ~ . | id[t, z]"), fit)
    same_fit(frame.rename({"id": "id[t]"}).econ.reg("y", x="x", absorb="id[t]"), frame.econ.reg("y ~ x | id"))


def test_a_slope_variable_may_be_far_from_zero(frame):
    near = frame.with_columns(s=pl.col("t") - 2003.0)
    far = near.with_columns(s=pl.col("s") + 1e9)
    same_fit(far.econ.reg("y ~ x | id[s] + t + firm[s]"), near.econ.reg("y ~ x | id[s] + t + firm[s]"), 1e-10)
    cubic = WithDummies(near.with_columns(s2=pl.col("s") ** 2, s3=pl.col("s") ** 3), "id*1 id*s id*s2 id*s3")
    close(near.econ.reg("y ~ x | id[t, I(t * t), I(t * t * t)]").vcov, cubic.iid(), 1e-6)


def test_frequency_weights_missing_slopes_and_singletons(econ, frame):
    # Entity 0 has a slope only through a row that is alone in its firm.
    extra = frame.filter(id=0).head(1).with_columns(t=pl.lit(2007, pl.Int64), firm=pl.lit(99, pl.Int64), f=1)
    data = pl.concat([frame, extra], how="vertical_relaxed").with_columns(
        t=pl.when(pl.int_range(pl.len()) != 5).then("t"), id="k" + pl.col("id").cast(pl.String)
    )
    fit = econ(data).reg("y ~ x | id[t] + firm", weights="f", weights_type="frequency")
    used = data.drop_nulls().filter(pl.col("firm") != 99)
    repeated = used[np.repeat(np.arange(used.height), used["f"])]
    close(fit.vcov, WithDummies(repeated, "id*1 id*t firm*1").iid())
    assert fit.dropped == {"missing": 1, "singleton": 1}


@pytest.mark.parametrize(("effects", "nested"), [("id[t] + t", 30), ("id[[z]] + firm", 1)])
def test_nested_slopes_count_in_full(econ, frame, effects, nested):
    dense = WithDummies(frame, MODELS[effects], "w")
    factor = 30 / 29 * (dense.n - 1) / (dense.n - dense.k + nested - 1)
    close(econ(frame).reg(f"y ~ x | {effects}", weights="w", cluster="id").vcov, dense.cr0("id") * factor)


@pytest.mark.parametrize("effects", ["id[t] + t", "id + firm[z] + state[[t]]"])
def test_corrections_for_leverage(frame, effects):
    dense = WithDummies(frame, MODELS[effects], "w")
    fit = frame.econ.reg(f"y ~ x | {effects}", weights="w", vcov="HC3")
    close(fit.vcov, dense.sandwich(np.diag((1 - np.diag(dense.hat())) ** -2.0)), 1e-6)

    dense = WithDummies(frame, MODELS[effects])
    eigenvalues, vectors = np.linalg.eigh((np.eye(dense.n) - dense.hat()) * dense.same("state"))
    adjusted = (vectors / np.sqrt(np.where(eigenvalues > 1e-8, eigenvalues, np.inf))) @ vectors.T @ dense.resid
    dense.scores = dense.x * adjusted[:, None]
    close(frame.econ.reg(f"y ~ x | {effects}", vcov=pe.Cluster("state", kind="CR2")).vcov, dense.cr0("state"), 1e-6)


def test_instruments(frame):
    fit = frame.econ.iv("y ~ 1 | id[t] + firm | x ~ a")
    dense = WithDummies(frame, "id*1 id*t firm*1")
    (x,), (a,) = dense.x.T, dense.left_of(["a"]).T
    coef = a @ dense.y / (a @ x)
    close(fit.coef["x"], coef)
    close(fit.se["x"], np.sqrt(np.square(dense.y - coef * x).sum() / (dense.n - dense.k) * (a @ a)) / abs(a @ x))


def test_poisson(econ, frame):
    effects = "id[t] + t"
    fit = econ(frame).poisson(f"k ~ x | {effects}")
    columns = np.column_stack([frame["x"], spanned(frame, MODELS[effects])])
    peer = sm.GLM(frame["k"].to_numpy(), columns, sm.families.Poisson()).fit(tol=1e-13)
    close([fit.coef["x"], fit.se["x"]], [peer.params[0], peer.bse[0]], 1e-6)
    close(collected(fit.predict(frame))["fitted"], peer.fittedvalues, 1e-6)


def unseparated(frame, outcome, parts):
    """The rows that no direction separates, by a linear programme."""
    towards = np.column_stack([frame["x"], spanned(frame, parts)]) * (2.0 * frame[outcome].to_numpy() - 1)[:, None]
    rows, size = towards.shape
    gains = np.r_[np.zeros(size), -np.ones(rows)]
    bounds = [(None, None)] * size + [(0, 1)] * rows
    solution = linprog(gains, np.hstack([-towards, np.eye(rows)]), np.zeros(rows), bounds=bounds)
    return frame.filter(solution.x[size:] < 0.5)


@pytest.mark.parametrize(("effects", "parts"), [*list(MODELS.items())[:2], ("state + id[[z]]", "state*1 id*z")])
def test_logit_drops_the_rows_that_slopes_separate(frame, effects, parts):
    latent = pl.when(id=4).then("z").otherwise(pl.col("a") - 0.7 * pl.col("x"))
    data = frame.with_columns(d=(latent > 0).cast(pl.Float64))
    with pytest.warns(pe.EconWarning, match="would be infinite in"):
        fit = data.econ.logit(f"d ~ x | {effects}")
    left = unseparated(data, "d", parts)
    peer = sm.Logit(left["d"].to_numpy(), np.column_stack([left["x"], spanned(left, parts)])).fit(disp=0)
    assert fit.nobs == left.height
    close([fit.coef["x"], fit.se["x"]], [peer.params[0], peer.bse[0]], 1e-6)


def test_fixef_adds_up_to_the_fit(econ, frame):
    fit = econ(frame).reg("y ~ x | id[t] + firm[[z]]")
    effects = fit.fixef()
    assert list(effects) == ["id", "id[[t]]", "firm[[z]]"]

    def of_rows(name, key):
        return frame.join(effects[name], on=key, maintain_order="left")["effect"]

    index = of_rows("id", "id") + of_rows("id[[t]]", "id") * frame["t"] + of_rows("firm[[z]]", "firm") * frame["z"]
    close(frame["y"] - index - fit.coef["x"] * frame["x"], WithDummies(frame, "id*1 id*t firm*z").resid, atol=1e-8)
    with pytest.warns(pe.EconWarning, match="one solution of many"):
        econ(frame).reg("y ~ x | id[t] + t").fixef()


@pytest.mark.parametrize("effects", ["id[t, z]", "id[t] + t"])
def test_new_rows_are_predicted_only_where_their_slopes_are_known(econ, frame, effects, tmp_path):
    new = pl.DataFrame(
        {
            "id": [5, 0, 0, 1, 1, 2, 2],
            "t": [2004, 2003, 2004, 2001, 2001, 2005, 2005],
            "z": [7.0, 1.0, 1.0, 0.3, 0.4, 200.5, 1.0],
            "x": 0.5,
        }
    )
    # A row is identified if adding it leaves the rank as it is, and its prediction is then what leaves it no residual.
    dense = WithDummies(frame, MODELS[effects])
    expected = []
    for row in new.iter_slices(1):
        both = [pl.concat([frame, row.with_columns(y=y)], how="diagonal_relaxed") for y in (0.0, 1.0)]
        at_zero, at_one = (WithDummies(data, MODELS[effects]) for data in both)
        low, high = at_zero.resid[-1], at_one.resid[-1]
        expected.append(low / (low - high) if at_zero.k == dense.k else np.nan)

    fit = econ(frame).reg(f"y ~ x | {effects}")
    fit.save(tmp_path / "fit.json")
    by_sql = duckdb.sql(f"SELECT {fit.predict_sql('duckdb')} FROM new").pl()
    for predicted in (collected(fit.predict(new)), collected(pe.load(tmp_path / "fit.json").predict(new)), by_sql):
        close(predicted[:, -1].to_numpy(), expected, 1e-6, equal_nan=True)


def test_margins_equal_those_with_dummies(frame):
    data = frame.with_columns(s=pl.col("t") - 2003)
    with pytest.warns(pe.EconWarning, match="leaves out 's'"):
        absorbed = data.econ.poisson("k ~ x + x:s | state[s]").margins()
    explicit = data.econ.poisson("k ~ x + x:s + C(state) * s").margins().filter(term="x")
    assert absorbed["term"].to_list() == ["x"]
    close(absorbed.select("estimate", "std_error").row(0), explicit.select("estimate", "std_error").row(0), 1e-6)


def test_tests_of_residuals_equal_those_with_dummies(frame):
    data = frame.filter(pl.col("id").is_between(4, 15)).with_columns(s=pl.col("t") - 2003)
    fits = [data.econ.reg(f"y ~ x {rest}", entity="id", time="t") for rest in ("| id[t]", "+ C(id) * s")]
    close(*(fit.test.durbin_watson().p_value for fit in fits), 1e-6)
    clustered = [fit.with_vcov(pe.Cluster("t")) for fit in fits]
    close(*(fit.test.wild_bootstrap("x = 1", reps=99, seed=1).p_value for fit in clustered))


def test_demean(econ, frame):
    demeaned = collected(econ(frame).demean("y", by=["id[t]", "firm"], weights="w"))
    close(demeaned["y"], WithDummies(frame, "id*1 id*t firm*1", "w").y, atol=1e-9)


@pytest.mark.parametrize(
    ("effects", "keywords"), [("id[t]", {"cluster": "id"}), ("id[[z]]", {"vcov": "HC2"}), ("id[t] + g", {})]
)
def test_groups_equal_subsets(econ, frame, effects, keywords):
    halves = frame.with_columns(half=pl.col("id") % 2)
    fits = econ(halves).reg(f"y ~ x | {effects}", by="half", **keywords)
    for half in (0, 1):
        same_fit(fits[half], halves.filter(half=half).econ.reg(f"y ~ x | {effects}", **keywords))


def test_several_models_equal_each_alone(frame):
    fits = frame.econ.reg("y + k ~ csw(x, a) | sw(id, id[t]) + firm", cluster="id")
    assert len(fits) == 8
    for formula in ("y ~ x | id + firm", "k ~ x + a | id[t] + firm"):
        same_fit(fits[formula], frame.econ.reg(formula, cluster="id"))


def test_summaries_and_tables_name_the_slopes(frame):
    fits = [frame.econ.reg(f"y ~ x | {effects}") for effects in ("id", "id[t]")]
    assert "Absorbed: id (30), id[[t]] (30)" in str(fits[1].summary())
    rows = [line.split() for line in str(pe.table(fits)).splitlines()]
    assert ["id", "effects", "Yes", "Yes"] in rows
    assert ["t", "slopes", "by", "id", "No", "Yes"] in rows


@pytest.mark.parametrize(
    ("effects", "message"),
    [
        ("id[]", "Cannot read the effects"),
        ("id[t + z]", "Cannot read the effects"),
        ("id[t]^firm", "Cannot read the effects"),
        ("id[[t], z]", "Cannot read the effects"),
        ("id[g]", "must be a number"),
        ("id[tt]", "no column 'tt'"),
        ("id[y]", "also a slope"),
        ("id[poly(t, 2)]", "cannot be a slope"),
        ("id + state[[I(t + 1e7)]]", "varies too little"),
    ],
)
def test_bad_slopes_are_refused(frame, effects, message):
    with pytest.raises(pe.EconError, match=message):
        frame.econ.reg(f"y ~ x | {effects}")


def test_panel_refuses_slopes(frame):
    with pytest.raises(pe.EconError, match="takes no varying slopes"):
        frame.econ.panel("y ~ x | id[t]", entity="id", time="t")
