"""The interface that every kind of covariance has."""

import ast
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from support import close

import polars_econ as pe
from polars_econ.aggregate.products import gram
from polars_econ.covariance.base import Covariance, Vcov
from polars_econ.covariance.sandwich import sandwich
from polars_econ.expr.tree import count, sum_of

NAMES = {"iid", "opg", "HC0", "HC1", "HC2", "HC3", "CR1", "CR2", "CR3"}


def asks_for_the_kind(node):
    if isinstance(node, ast.Compare):
        return any(isinstance(part, ast.Constant) and part.value in NAMES for part in ast.walk(node))
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
        return any(isinstance(part, ast.Name) and part.id in Vcov.classes for part in ast.walk(node.args[1]))
    return False


def test_only_the_covariance_folder_asks_which_kind_it_has():
    root = Path(pe.__file__).parent
    outside = [path for path in root.rglob("*.py") if root / "covariance" not in path.parents]
    questions = [
        f"{path.relative_to(root)}: {ast.unparse(node)}"
        for path in outside
        for node in ast.walk(ast.parse(path.read_text()))
        if asks_for_the_kind(node)
    ]
    assert outside
    assert not questions


@dataclass(frozen=True)
class Stratified(Vcov):
    """A kind written from docs/architecture.md: Σ n/(n − 1)·Σ(s − s̄)(s − s̄)′, with n counted in the source."""

    strata: str
    psu: str

    def required_columns(self, columns):
        return (self.strata, self.psu)

    def meat(self, scores):
        sample = scores.sample
        strata = sample.columns.key(self.strata).exprs
        units = (*strata, *sample.columns.key(self.psu).exprs)
        n = sample.rows.group(*units).group(*strata).lookup(count())
        unit_sums = scores.summed(units)
        by_unit = sample.table.group(*units)
        stratum_sums = [sum_of(column) for column in unit_sums]
        return gram(by_unit, unit_sums, n / (n - 1.0)) - gram(by_unit.group(*strata), stratum_sums, 1.0 / (n - 1.0))

    def covariance(self, scores):
        return Covariance(self, sandwich(scores.bread, self.meat(scores)), scores.degrees(27), "stratified")


DESIGN = Stratified("stratum", "psu")


@pytest.fixture(scope="module")
def survey():
    """Three strata of ten units. One unit has no outcomes, so it is not in the sample."""
    rng = np.random.default_rng(5)
    psu = np.repeat(np.arange(30), 12)
    x, z, noise = rng.normal(size=(3, len(psu)))
    y = np.where(psu == 4, np.nan, x + noise + rng.normal(size=30)[psu])
    columns = {"psu": psu, "stratum": psu // 10, "half": np.arange(len(psu)) % 2, "x": x, "z": z + x, "y": y}
    return pl.DataFrame(columns, nan_to_null=True)


def stratified_by_hand(survey):
    used = survey.drop_nulls()
    x = np.column_stack([np.ones(used.height), used["x"]])
    y = used["y"].to_numpy()
    bread = np.linalg.inv(x.T @ x)
    sums = np.zeros((30, 2))
    np.add.at(sums, used["psu"].to_numpy(), x * (y - x @ bread @ x.T @ y)[:, None])
    return bread @ sum(10 * np.cov(stratum.T) for stratum in sums.reshape(3, 10, 2)) @ bread


def test_a_new_kind_can_count_units_before_rows_are_dropped(econ, survey):
    expected = stratified_by_hand(survey)
    close(econ(survey).reg("y ~ x", vcov=DESIGN).vcov, expected)
    close(econ(survey).reg("y ~ x").with_vcov(DESIGN).vcov, expected)


def test_a_new_kind_is_saved_and_shown(survey, tmp_path):
    fit = survey.econ.reg("y ~ x", vcov=DESIGN)
    fit.save(tmp_path / "fit.json")
    loaded = pe.load(tmp_path / "fit.json")
    close(loaded.vcov, fit.vcov)
    assert "stratified" in str(loaded)
    assert "Stratified" in str(pe.table([loaded]))


def test_a_new_kind_serves_groups_and_moment_estimators(survey):
    fits = survey.econ.reg("y ~ x", vcov=DESIGN, by="half")
    close(fits[1].vcov, stratified_by_hand(survey.filter(half=1)))
    close(survey.econ.iv("y ~ 1 | x ~ I(2 * x)", method="gmm", vcov=DESIGN).vcov, stratified_by_hand(survey))
