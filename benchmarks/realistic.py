"""Generated data with the awkward parts of real files: long and text ids, gaps, missing values and an unhelpful order.

Each function gives the frames of its Parquet files, with about `rows` rows in all.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import polars as pl

_LARGE_PRIME = 8_999_999_993


def _ids(count: int) -> np.ndarray:
    """Distinct ten-digit numbers in no order."""
    return 10**9 + np.arange(1, count + 1) * 2_654_435_761 % _LARGE_PRIME


def _sometimes_missing(name: str, one_in: int) -> pl.Expr:
    return pl.when(pl.col(name).hash() % one_in > 0).then(name)


def payroll(rows: int) -> Iterator[pl.DataFrame]:
    """Twelve yearly files in employer order. People come and go, one in seven moves a year, and sizes are skewed."""
    rng, years = np.random.default_rng(1), 12
    people, employers = rows // 5, max(rows // 85, 10)
    person_id, employer_id = _ids(people), _ids(employers)
    skill, generosity = rng.normal(0, 0.5, people), rng.normal(0, 0.15, employers)
    enters = np.maximum(rng.integers(-4, years, people), 0)
    leaves = enters + rng.geometric(0.1, people)
    employer, seniority = np.zeros(people, dtype=np.int64), rng.uniform(0, 8, people)
    for year in range(years):
        movers = np.flatnonzero(rng.random(people) < (1 / 7 if year else 1))
        employer[movers] = employers * rng.random(len(movers)) ** 2.5
        seniority += 1
        seniority[movers] *= 0.1
        present = np.flatnonzero((enters <= year) & (year < leaves))
        present = present[np.argsort(employer[present], kind="stable")]
        hours, subsidy, taste, luck = rng.standard_normal((4, len(present)))
        courses = 0.5 * subsidy + taste
        effects = skill[present] + generosity[employer[present]] + 0.01 * year
        columns = {
            "person": person_id[present],
            "employer": employer_id[employer[present]],
            "pay": np.exp(10 + effects + 0.015 * seniority[present] + 0.03 * hours + 0.05 * courses + 0.2 * luck),
            "seniority": seniority[present],
            "hours": 36 + 6 * hours,
            "courses": courses,
            "subsidy": subsidy,
            "weight": rng.uniform(0.25, 3, len(present)),
        }
        yield pl.DataFrame(columns).with_columns(
            _sometimes_missing("pay", 30),
            _sometimes_missing("hours", 100),
            year=pl.lit(2012 + year),
            name="N" + pl.col("person").cast(pl.String),
        )


def rollout(rows: int) -> Iterator[pl.DataFrame]:
    """A policy reaches the shops of 50 regions in different months. `since` is −1 where it never does."""
    rng, months, window = np.random.default_rng(2), 24, 10
    shops = max(rows // months, 50)
    start = rng.integers(window // 2, months - 4, 50)
    shop = np.repeat(np.arange(shops), months)
    month, region = np.tile(np.arange(months), shops), shop * 7919 % 50
    since = np.where(region % 3 == 0, -1, np.clip(month - start[region], -window, window))
    sales = rng.standard_normal(shops)[shop] + 0.05 * month + 0.1 * (since >= 0) + rng.standard_normal(len(shop))
    frame = pl.DataFrame({"shop": shop, "month": month, "region": region, "since": since, "sales": sales})
    yield frame.filter(pl.col("sales").hash() % 20 > 0)


def visits(rows: int) -> Iterator[pl.DataFrame]:
    """An online experiment in order of arrival, with three visits a visitor and text categories."""
    rng = np.random.default_rng(3)
    visitor = rng.integers(0, max(3 * rows // 10, 10), rows)
    history = rng.gamma(2, 2, visitor.max() + 1)[visitor]
    shown = (visitor * 40_503 >> 7) % 2
    columns = {
        "visitor": visitor,
        "shown": shown.astype(np.int8),
        "history": history,
        "market": pl.Series([f"market {j:02}" for j in range(30)]).gather((visitor % 997) ** 2 * 30 // 997**2),
        "screen": pl.Series(["large", "medium", "small"]).gather(rng.integers(0, 3, rows)),
        "basket": rng.exponential(history + 0.1 * shown),
        "ordered": (0.2 * history + 0.1 * shown + rng.logistic(size=rows) > 2).astype(np.int8),
    }
    yield pl.DataFrame(columns)


def shipments(rows: int) -> Iterator[pl.DataFrame]:
    """Forty years of trade between every pair of countries, with many zeros."""
    rng, years = np.random.default_rng(4), 40
    countries = max(round((rows / years) ** 0.5), 8)
    pair, year = np.divmod(np.arange(countries**2 * years), years)
    seller, buyer = np.divmod(pair, countries)
    output, ties = rng.standard_normal((countries, years)), rng.standard_normal(countries**2)
    union = (year >= rng.integers(0, 3 * years, countries**2)[pair]).astype(float)
    duty = rng.random(len(pair))
    expected = np.exp(output[seller, year] + output[buyer, year] + ties[pair] + 0.3 * union - 0.5 * duty)
    value = rng.poisson(expected) * rng.lognormal(0, 0.5, len(pair))
    keys = {"seller": seller, "buyer": buyer, "year": year, "pair": pair}
    yield pl.DataFrame(keys | {"value": value, "union": union, "duty": duty}).filter(seller != buyer)


def questionnaire(rows: int) -> Iterator[pl.DataFrame]:
    """Sixty answers from people in 3,000 towns."""
    rng = np.random.default_rng(5)
    town = rng.integers(0, 3000, rows)
    shared = rng.normal(0, 0.3, 3000)[town]
    answers = {f"q{j}": shared + rng.standard_normal(rows) for j in range(60)}
    yield pl.DataFrame({"town": town, "score": answers["q0"] + answers["q1"] + rng.standard_normal(rows), **answers})


def prices(rows: int) -> Iterator[pl.DataFrame]:
    """Ten years of daily returns on three factors, in day order."""
    rng, days = np.random.default_rng(6), 2500
    shares = max(rows // days, 2)
    day, share = np.divmod(np.arange(days * shares), shares)
    factors = {name: rng.standard_normal(days)[day] for name in ("market", "size", "value")}
    explained = sum(rng.normal(1, 0.4, shares)[share] * factor for factor in factors.values())
    yield pl.DataFrame({"day": day, "share": share, "gain": explained + rng.normal(0, 2, len(day)), **factors})
