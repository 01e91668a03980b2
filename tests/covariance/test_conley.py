"""Conley's errors against the dense haversine formula."""

import numpy as np
import polars as pl
import pytest
from support import close

import polars_econ as pe
from polars_econ.covariance import neighbours


def places(seed=0, n=240):
    """Around the date line, in both conventions, and around both poles. Some rows share a location."""
    rng = np.random.default_rng(seed)
    third = n // 3
    lat = np.concatenate([rng.uniform(-4, 4, third), rng.uniform(85, 90, third), rng.uniform(-90, -85, third)])
    lon = np.concatenate([rng.uniform(176, 184, third), rng.uniform(-180, 180, 2 * third)])
    lon = np.where((lon > 180) & (rng.random(n) < 0.7), lon - 360, lon)
    lat[:6], lon[:6] = [90, 90, -90, 0, 0, 0], [10, -120, 0, 180, -180, 180]
    lat[-20:], lon[-20:] = lat[20:40], lon[20:40]
    x, z, u, noise = rng.normal(size=(4, n))
    columns = {"lat": lat, "lon": lon, "x": x + z, "z": z, "u": u + x, "y": x + np.sin(lat) + noise}
    return pl.DataFrame(columns).with_columns(g=rng.choice(list("abc"), n), w=rng.integers(1, 4, n))


def kernel_weights(frame, cutoff, kernel="bartlett"):
    lat, lon = np.radians(frame.select("lat", "lon").to_numpy().T)
    across = np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    haversine = np.sin((lat[:, None] - lat) / 2) ** 2 + across
    share = 2 * 6371 * np.arcsin(np.sqrt(np.minimum(haversine, 1))) / cutoff
    return np.maximum(1 - share, 0) if kernel == "bartlett" else 1.0 * (share <= 1)


def by_hand(frame, x, cutoff, kernel="bartlett", w=1.0):
    weighted = x * np.reshape(w, (-1, 1))
    influence = weighted @ np.linalg.inv(weighted.T @ x)
    y = frame["y"].to_numpy()
    scores = influence * (y - x @ influence.T @ y)[:, None]
    return scores.T @ kernel_weights(frame, cutoff, kernel) @ scores * len(x) / (len(x) - x.shape[1])


def with_constant(frame, *names):
    return np.column_stack([np.ones(frame.height), frame.select(names)])


@pytest.mark.parametrize(("cutoff", "kernel"), [(250, "bartlett"), (120, "uniform")])
def test_the_date_line_and_the_poles(econ, cutoff, kernel):
    frame = places()
    fit = econ(frame).reg("y ~ x", vcov=pe.Conley("lat", "lon", cutoff, kernel))
    close(fit.vcov, by_hand(frame, with_constant(frame, "x"), cutoff, kernel))


@pytest.mark.parametrize("cutoff", [0.001, 3000, 15000, 50000])
def test_any_cutoff(cutoff):
    frame = places()
    fit = frame.econ.reg("y ~ x", vcov=pe.Conley("lat", "lon", cutoff))
    close(fit.vcov, by_hand(frame, with_constant(frame, "x"), cutoff))


def test_a_pair_at_the_cutoff_counts():
    frame = places().with_columns(lat=0, lon=pl.int_range(pl.len()))
    degree = 6371 * np.pi / 180
    fit = frame.econ.reg("y ~ x", vcov=pe.Conley("lat", "lon", degree, "uniform"))
    close(fit.vcov, by_hand(frame, with_constant(frame, "x"), 1.5 * degree, "uniform"))


def test_effects_weights_and_missing_coordinates(econ):
    frame = places().with_columns(lat=pl.when(pl.col("z") < 1.5).then("lat"))
    used = frame.drop_nulls()
    x = np.column_stack([used["x"], used["g"].to_dummies()])
    fit = econ(frame).reg("y ~ x | g", weights="w", vcov=pe.Conley("lat", "lon", 200))
    close(fit.vcov, by_hand(used, x, 200, w=used["w"].to_numpy())[:1, :1])


def test_frequencies_groups_and_with_vcov():
    frame = places()
    kind = pe.Conley("lat", "lon", 200)
    repeated = frame.select(pl.all().gather(np.repeat(np.arange(frame.height), frame["w"])))
    fit = frame.econ.reg("y ~ x", weights="w", weights_type="frequency").with_vcov(kind)
    close(fit.vcov, by_hand(repeated, with_constant(repeated, "x"), 200))
    group = frame.filter(g="b")
    close(frame.econ.reg("y ~ x", by="g", vcov=kind)["b"].vcov, by_hand(group, with_constant(group, "x"), 200))


def test_instruments_and_their_first_stage():
    frame = places()
    kind = pe.Conley("lat", "lon", 200)
    fit = frame.econ.iv("y ~ 1 | x ~ z", vcov=kind)
    x, z = with_constant(frame, "x"), with_constant(frame, "z")
    scores = z @ np.linalg.inv(x.T @ z) * (frame["y"].to_numpy() - x @ list(fit.coef.values()))[:, None]
    close(fit.vcov, scores.T @ kernel_weights(frame, 200) @ scores * 240 / 238)
    close(fit.stats["first_stage_f"], frame.econ.reg("x ~ z", vcov=kind).wald("z = 0").statistic)


def test_negative_eigenvalues_are_clipped():
    frame = pl.DataFrame({"lat": 0.0, "lon": np.arange(20.0), "y": [1.0, -1.0] * 10})
    with pytest.warns(pe.EconWarning) as caught:
        fit = frame.econ.reg("y ~ 1", vcov=pe.Conley("lat", "lon", 150, "uniform"))
    assert "not positive semi-definite" in str(caught[0].message)
    assert not np.any(fit.vcov)


def test_it_is_saved_and_shown(tmp_path):
    fit = places().econ.reg("y ~ x", vcov=pe.Conley("lat", "lon", np.int64(200), adjust=False))
    fit.save(tmp_path / "fit.json")
    loaded = pe.load(tmp_path / "fit.json")
    close(loaded.vcov, by_hand(places(), with_constant(places(), "x"), 200) * 238 / 240)
    assert "cutoff: 200 km" in " ".join(str(loaded).split())
    assert "Conley (200 km)" in str(pe.table([loaded]))


@pytest.mark.parametrize(
    ("north", "east", "message"),
    [
        (pl.col("lon"), pl.col("lat"), r"may be swapped.*Conley\('east', 'north'"),
        (pl.col("lat") * 1e4, pl.col("lon"), "'north' runs from .* not projected"),
        (pl.col("lat"), pl.col("lon") - 999, "'east' runs from"),
        (pl.col("g"), pl.col("lon"), "'north' is text"),
        (1.0, 2.0, "only one location"),
    ],
)
def test_bad_coordinates(north, east, message):
    with pytest.raises(pe.EconError, match=message):
        places().with_columns(north=north, east=east).econ.reg("y ~ x", vcov=pe.Conley("north", "east", 100))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("Longitude", "site_lat", 100), "swapped"),
        (("lat", "lat", 100), "two columns"),
        *((("lat", "lon", cutoff), "positive number") for cutoff in (0, -1, np.nan, np.inf, "100", True)),
        (("lat", "lon", 100, "parzen"), "kernel="),
    ],
)
def test_bad_options(arguments, message):
    with pytest.raises(pe.EconError, match=message):
        pe.Conley(*arguments)


def test_too_many_pairs_are_refused(monkeypatch):
    monkeypatch.setattr(neighbours, "_MAX_PAIRS", 3000)
    places().econ.reg("y ~ x", vcov=pe.Conley("lat", "lon", 20))
    with pytest.raises(pe.EconError, match="Round the coordinates"):
        places().econ.reg("y ~ x", vcov=pe.Conley("lat", "lon", 2000))


def test_pairs_are_summed_in_partitions():
    frame = places(n=1500)
    with pe.Config(memory_limit="1MB"):
        fit = frame.econ.reg("y ~ x", vcov=pe.Conley("lat", "lon", 100))
    close(fit.vcov, by_hand(frame, with_constant(frame, "x"), 100))
