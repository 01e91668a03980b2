"""Staggered designs by the book, in memory. Errors come from the numerical derivative in each cluster's weight."""

import numpy as np
import polars as pl

YEARS = range(2001, 2006)


def staggered_rows(seed=0, entities=120, seen=1.0, years=YEARS, cohorts=(0, 0, 2003, 2004, 2005)):
    """In random order. `state` nests `id`, `w` and `f` are constant within it, and `v` is not."""
    rng = np.random.default_rng(seed)
    entity, period = np.indices((entities, len(years))).reshape(2, -1)
    first = np.resize(cohorts, entities)[entity]
    year = np.array(years)[period]
    x = rng.normal(size=len(year)) + 0.3 * (first > 0)
    effect = np.where((first > 0) & (year >= first), 1 + 0.5 * (year - first) + 0.3 * x, 0)
    frame = pl.DataFrame(
        {
            "id": entity,
            "year": year,
            "first": first,
            "state": rng.integers(0, 15, entities)[entity],
            "w": rng.uniform(0.5, 2, entities)[entity],
            "f": rng.integers(1, 3, entities)[entity],
            "v": rng.uniform(0.5, 2, len(year)),
            "x": x,
            "z": rng.normal(size=entities)[entity] + 0.1 * rng.normal(size=len(year)),
            "y": rng.normal(size=entities)[entity] + 0.2 * period * (1 + x) + effect + rng.normal(size=len(year)),
        }
    )
    return frame.filter(pl.Series(rng.random(len(year)) < seen)).sample(fraction=1, shuffle=True, seed=seed)


def _mean(values, w):
    return w @ values / w.sum()


def _fitted(x, y, w):
    return x @ np.linalg.solve((x.T * w) @ x, (x.T * w) @ y)


def _odds(x, d, w):
    coef = np.zeros(x.shape[1])
    for _ in range(7):
        p = 1 / (1 + np.exp(-x @ coef))
        coef = coef + np.linalg.solve((x.T * w * p * (1 - p)) @ x, x.T @ (w * (d - p)))
    return np.exp(x @ coef)


def _panel_effect(change, d, x, w, adjustment):
    if adjustment != "ipw":
        change = change - _fitted(x, change, w * (1 - d))
    controls = 0 if adjustment == "reg" else _mean(change, w * (1 - d) * _odds(x, d, w))
    return _mean(change, w * d) - controls


def _cross_section_gap(y, d, now, x, w, adjustment):
    """Between the treated and the controls, at one of the two times."""
    untreated = _fitted(x, y, w * (1 - d) * now)
    if adjustment == "reg":
        return _mean(y, w * d * now) - _mean(untreated, w * d)
    odds = w * (1 - d) * now * _odds(x, d, w)
    if adjustment == "ipw":
        return _mean(y, w * d * now) - _mean(y, odds)
    return _mean(_fitted(x, y, w * d * now) - untreated, w * d) - _mean(y - untreated, odds)


def callaway_santanna(
    frame, entity=None, covariates=(), weights=None, cluster=None, control="never", adjustment="dr", **timing
):
    """The cells and their averages by event time, each as (estimates, covariance)."""
    y, year, ids = (frame[name].to_numpy() for name in ("y", "year", "id"))
    first = np.where(frame["first"] > 0, frame["first"], np.inf)
    x = frame.select(*covariates, one=pl.repeat(1.0, pl.len())).to_numpy()
    anticipation = timing.get("anticipation", 0)
    comparisons = []
    for g in np.unique(first)[:-1]:
        for t in np.unique(year):
            b = t - 1 if timing.get("base") == "varying" and t < g else g - anticipation - 1
            if b == t or b < year.min():
                continue
            is_member = (first == g) | (np.isinf(first) if control == "never" else first - anticipation > max(t, b))
            now, then = (np.flatnonzero(is_member & (year == time)) for time in (t, b))
            if entity:
                _, i, j = np.intersect1d(ids[now], ids[then], return_indices=True)
                now, then = now[i], then[j]
            comparisons.append((g, t, b, now, then))
    events = np.array([t - g for g, t, *_ in comparisons])

    def estimates(w):
        cells, sizes = [], []
        for g, t, b, now, then in comparisons:
            if entity:
                d = 1.0 * (first[now] == g)
                cells.append(_panel_effect(y[now] - y[then], d, x[now if t < b else then], w[now], adjustment))
                sizes.append(w[now] @ d)
            else:
                both = np.append(now, then)
                d = 1.0 * (first[both] == g)
                gaps = [_cross_section_gap(y[both], d, year[both] == s, x[both], w[both], adjustment) for s in (t, b)]
                cells.append(gaps[0] - gaps[1])
                sizes.append(w @ (first == g))
        cells, sizes = np.array(cells), np.array(sizes)
        return np.append(cells, [_mean(cells, sizes * (events == event)) for event in np.unique(events)])

    w = frame[weights].to_numpy() if weights else np.ones(len(y))
    clusters = frame[cluster or entity].to_numpy() if cluster or entity else np.arange(len(y))
    influence = np.array([estimates(w * (1 + 1e-20j * (clusters == c))).imag * 1e20 for c in np.unique(clusters)])
    coef, vcov = estimates(w), influence.T @ influence
    n = len(events)
    return (coef[:n], vcov[:n, :n]), (coef[n:], vcov[n:, n:])


def imputation(frame, entity=None, covariates=(), weights=None, cluster=None, anticipation=0):
    y, year, first = (frame[name].to_numpy() for name in ("y", "year", "first"))
    w = frame[weights].to_numpy() if weights else np.ones(len(y))
    x = frame.select(*covariates, "year", entity or "first").to_dummies(["year", entity or "first"]).to_numpy()
    is_treated = (first > 0) & (year >= first - anticipation)
    root = np.sqrt(w * ~is_treated)
    annihilator = np.eye(len(y)) - x @ np.linalg.pinv(x * root[:, None], rcond=1e-10) * root
    cells = sorted(set(zip(first[is_treated], year[is_treated], strict=True)))
    is_in = np.array([(first == g) & (year == t) for g, t in cells])
    loadings = (is_in * w / (is_in @ w)[:, None]) @ annihilator

    clusters = frame[cluster or entity].to_numpy() if cluster or entity else np.arange(len(y))
    in_cluster = 1.0 * (clusters == np.unique(clusters)[:, None])
    mass = is_in * w * ((is_in * w) @ in_cluster.T @ in_cluster)
    effects = annihilator @ y
    scores = (loadings * (effects - (mass @ effects / mass.sum(axis=1)) @ is_in)) @ in_cluster.T
    return loadings @ y, scores @ scores.T
