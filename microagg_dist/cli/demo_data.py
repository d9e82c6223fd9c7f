"""The invented tables that the demo writes, and that the manual's examples and recipes read."""

import functools
from collections.abc import Callable

import numpy as np
import pyarrow as pa

from microagg_dist.compiled.kernels import Array, Floats

_REGIONS = np.array(["Capital", "Coast", "East", "Highlands", "North", "West"])
_SHARES = (0.30, 0.22, 0.17, 0.02, 0.11, 0.18)
_PAY_LEVELS = np.array([1.25, 1.05, 0.9, 0.8, 0.95, 1.0])


def register(rows: int = 200_000) -> pa.Table:
    """A row for each person. Some incomes are zero, and a few are missing."""
    random = np.random.default_rng(2003)
    region = random.choice(len(_REGIONS), rows, p=_SHARES)
    age = np.rint(random.triangular(16, 38, 95, rows)).astype(np.int16)
    income = _pay(random, age, region)
    income[random.random(rows) < np.where(age < 22, 0.5, 0.06)] = 0
    return pa.table(
        {
            "person_id": np.arange(1, rows + 1),
            "region": _REGIONS[region],
            "age": age,
            "income": pa.array(np.round(income, 2), mask=random.random(rows) < 0.01),
        }
    )


def register_month(month: int, rows: int = 20_000) -> pa.Table:
    """A small register in one of its months, counted from 1.

    Each month 1% of the people are replaced, 2% get a new income, and all incomes rise by 0.25%.
    """
    table = register(rows)
    ids = table["person_id"].to_numpy()
    income = table["income"].to_numpy()
    random = np.random.default_rng(2007)
    for _ in range(1, month):
        chance = random.random(rows)
        ids = np.where(chance < 0.01, ids + rows, ids)
        income = np.where(chance < 0.03, random.permutation(income), income) * 1.0025
    income = pa.array(np.round(income, 2), mask=np.isnan(income))
    return table.set_column(0, "person_id", pa.array(ids)).set_column(3, "income", income)


def survey(households: int = 8_000) -> pa.Table:
    """A row for each person, which repeats the household's weight, income and rent."""
    random = np.random.default_rng(2004)
    region = random.choice(len(_REGIONS), households, p=_SHARES)
    size = random.choice([1, 2, 3, 4, 5], households, p=(0.3, 0.33, 0.16, 0.14, 0.07))
    home = np.repeat(np.arange(households), size)
    place = np.arange(len(home)) - (np.cumsum(size) - size)[home]
    adults_age = random.triangular(22, 42, 90, households)[home] + random.uniform(-4, 4, len(home))
    age = np.where(place < 2, adults_age, random.uniform(0, 22, len(home))).astype(np.int16)
    works = (age >= 18) & (age < 67)
    wages = _some(random, 0.8 * works, _pay(random, age, region[home]))
    profit = random.lognormal(9.8, 1, len(home)) - random.lognormal(8.5, 0.9, len(home))
    self_employment = _some(random, 0.2 * works, profit)
    transfers = _some(random, 1, random.lognormal(9.3, 0.6, households))
    income = transfers + np.add.reduceat(wages + self_employment, np.cumsum(size) - size)
    rent = _some(random, 0.45, 800 * _PAY_LEVELS[region] * random.lognormal(0, 0.35, households))
    # Households that turned out to lie outside the survey's scope stay in the file, with weight 0.
    weight = _some(random, 0.98, random.uniform(150, 450, households))
    return pa.table(
        {
            "household_id": home + 1,
            "person_id": np.arange(1, len(home) + 1),
            "region": _REGIONS[region[home]],
            "weight": weight[home],
            "household_income": income[home],
            "rent": rent[home],
            "age": age,
            "wages": wages,
            "self_employment": self_employment,
            "earnings": wages + self_employment,
        }
    )


def firms(rows: int = 3_000) -> pa.Table:
    """A row for each firm. Three kinds of sales add up to its turnover. A few firms are huge."""
    random = np.random.default_rng(2005)
    sectors = ["Construction", "Manufacturing", "Services", "Trade"]
    sector = random.choice(sectors, rows)
    size = random.lognormal(6.5, 1.5, rows)
    sales = {
        name: _some(random, share, part * size * random.lognormal(0, 0.5, rows))
        for name, share, part in [("goods", 0.8, 1), ("services", 0.9, 0.6), ("exports", 0.3, 0.8)]
    }
    columns = {"firm_id": np.arange(1, rows + 1), "sector": sector}
    return pa.table(columns | sales | {"turnover": sum(sales.values())})


def tax_returns(rows: int = 5_000) -> pa.Table:
    """A row for each return in a sample. Its amounts are correlated, and many are zero."""
    random = np.random.default_rng(2006)
    status = random.choice(["joint", "single"], rows)
    means = random.lognormal(10.8, 0.9, rows) * np.where(status == "joint", 1.6, 1)
    amounts = {
        name: _some(random, share, part * means * random.lognormal(0, scatter, rows))
        for name, share, part, scatter in [
            ("wages", 0.85, 0.9, 0.2),
            ("state_tax", 0.7, 0.05, 0.3),
            ("property_tax", 0.6, 0.03, 0.5),
            ("interest", 0.5, 0.01, 1.0),
            ("dividends", 0.3, 0.03, 1.2),
        ]
    }
    income = amounts["wages"] + amounts["interest"] + amounts["dividends"]
    weight = random.integers(900, 1500, rows)
    columns = {"return_id": np.arange(1, rows + 1), "filing_status": status, "weight": weight}
    return pa.table(columns | amounts | {"total_income": income})


def _pay(random: np.random.Generator, age: Array, region: Array) -> Floats:
    career = np.exp(-(((age - 48) / 35) ** 2))
    pay: Floats = 36_000 * career * _PAY_LEVELS[region] * random.lognormal(0, 0.55, len(age))
    return pay


def _some(random: np.random.Generator, share: float | Array, amounts: Floats) -> Array:
    """Whole amounts for this share of the rows, and zero for the others."""
    return np.where(random.random(len(amounts)) < share, np.rint(amounts), 0).astype(np.int64)


TABLES: dict[str, Callable[[], pa.Table]] = {
    "register.parquet": register,
    "survey.parquet": survey,
    "firms.parquet": firms,
    "tax_returns.parquet": tax_returns,
    **{f"month-2026-0{n}.parquet": functools.partial(register_month, n) for n in (1, 2, 3)},
}
