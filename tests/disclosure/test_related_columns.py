"""Warnings of columns that rise or fall with a protected one, or often equal it."""

import re

import numpy as np
import pyarrow as pa
import pytest
from releases import save

from microagg_dist import run

ROWS = 2000
RANDOM = np.random.default_rng(0)
WAGE = RANDOM.lognormal(10, 0.8, ROWS).round(2)
RANK = WAGE.argsort().argsort()
OTHER = RANDOM.lognormal(10, 0.8, ROWS).round(2)
REGION = RANDOM.integers(0, 8, ROWS)
AGE = RANDOM.integers(18, 90, ROWS)
NOISE = RANDOM.normal(0, 1, ROWS)
SOME = RANDOM.random(ROWS)


@pytest.fixture
def related(tmp_path):
    def of(table, source=None, **settings):
        source = source or save(tmp_path / "in.parquet", **{"wage": WAGE, "r": REGION, **table})
        summary = run(source, tmp_path / "out", overwrite=True, **{"columns": "wage", **settings})
        pairs = zip(summary.warning_codes, summary.warnings, strict=True)
        return [text for code, text in pairs if code == "related_column"]

    return of


CASES = {
    "logarithm": ({"x": np.log(WAGE)}, {}, "rises with"),
    "rounded logarithm": ({"x": np.log(WAGE).round(1).astype(np.float32)}, {}, "rises with"),
    "square": ({"x": WAGE**2}, {}, "rises with"),
    "square of either sign": ({"wage": WAGE - 2e4, "x": (WAGE - 2e4) ** 2}, {}, "rises with"),
    "rank": ({"x": RANK}, {}, "rises with"),
    "inverse": ({"x": 1 / WAGE}, {}, "falls with"),
    "tax": ({"x": np.maximum(WAGE - 40_000, 0) ** 1.1}, {}, "rises with"),
    "mostly null": ({"x": pa.array(np.log(WAGE), mask=SOME < 0.8)}, {}, "rises with"),
    "with codes": ({"x": np.where(SOME < 0.03, 99, np.log(WAGE))}, {}, "rises with"),
    "with zeros": ({"wage": WAGE * (SOME < 0.2), "x": np.log(WAGE)}, {"keep": 0}, "rises with"),
    "in each stratum": ({"x": np.log(WAGE) + REGION}, {"by": "r"}, "rises with"),
    "in a small tail": ({"x": np.log(WAGE)}, {"above": "99.8%"}, "rises with"),
    "birthday": (
        {"wage": AGE, "x": pa.array((-365 * (AGE + SOME)).astype(np.int32), pa.date32())},
        {},
        "falls with",
    ),
    "quintile": ({"x": RANK * 5 // ROWS}, {}, "holds bands of"),
    "class as text": ({"x": np.array(list("qzamkc"))[RANK * 6 // ROWS]}, {}, "holds bands of"),
    "age group": ({"wage": AGE, "x": AGE // 10}, {}, "holds bands of"),
    "a third equal": ({"x": np.where(SOME < 0.3, WAGE, OTHER)}, {}, "often equals"),
    "equal in a tail by rank": (
        {"x": np.where(RANK > ROWS - 30, WAGE, OTHER)},
        {"above": "99.5%", "method": "single"},
        "often equals",
    ),
    "equal in a tail by value": (
        {"x": np.where(WAGE > 150_000, WAGE, OTHER)},
        {"above": 150_000},
        "often equals",
    ),
}


@pytest.mark.parametrize(("table", "settings", "how"), CASES.values(), ids=CASES)
@pytest.mark.slow
def test_a_column_that_follows_a_protected_one_is_named(related, table, settings, how):
    [text] = related(table, **settings)
    assert f"column 'x' {how} " in text
    assert "'wage'" in text
    assert text.endswith("--drop x.")
    assert not re.search(r"\d", text)


QUIET = {
    "correlated 0.9": ({"x": np.log(WAGE) + 0.4 * NOISE}, {}),
    "correlated 0.999": ({"x": np.log(WAGE) + 0.035 * NOISE}, {}),
    "bands of a correlate": ({"x": np.digitize(np.log(WAGE) + 0.1 * NOISE, range(8, 13))}, {}),
    "bands of a near age": ({"wage": AGE, "x": (AGE + NOISE) // 10}, {}),
    "sawtooth": ({"x": RANK % 200}, {}),
    "household": ({"wage": np.repeat(WAGE[:500], 4), "x": np.arange(ROWS) // 4}, {}),
    "spouse": ({"wage": AGE, "x": AGE + (2 * NOISE).round()}, {}),
    "same zeros": ({"wage": WAGE * (SOME < 0.1), "x": OTHER * (SOME < 0.1)}, {}),
    "same code": (
        {"wage": np.where(SOME < 0.3, -9, WAGE), "x": np.where(SOME < 0.3, -9, OTHER)},
        {},
    ),
    "names": ({"x": [f"name {number}" for number in range(ROWS)]}, {}),
    "its stratum": ({"x": RANK * 5 // ROWS}, {"by": "x"}),
    "capped below the tail": ({"x": np.minimum(WAGE, 1e5)}, {"above": 1e5}),
    "dropped": ({"x": np.log(WAGE)}, {"drop": "x"}),
    "protected": ({"x": np.log(WAGE)}, {"columns": ["wage", "x"]}),
    "a copy, which has its own warning": ({"x": WAGE}, {}),
    "a multiple, which has its own warning": ({"x": 12 * WAGE}, {}),
}


@pytest.mark.parametrize(("table", "settings"), QUIET.values(), ids=QUIET)
@pytest.mark.filterwarnings("error")
def test_a_column_that_is_merely_correlated_is_not(related, table, settings):
    assert related(table, **settings) == []


def test_a_column_that_the_first_file_lacks_is_searched_too(related, tmp_path):
    save(tmp_path / "in/0.parquet", wage=OTHER)
    save(tmp_path / "in/1.parquet", wage=WAGE, x=np.log(WAGE))
    assert len(related({}, tmp_path / "in")) == 1


def test_a_column_that_follows_in_another_way_in_each_file_is_named(related, tmp_path):
    for year, wages in enumerate(WAGE.reshape(4, -1)):
        save(tmp_path / f"in/{year}.parquet", wage=wages, x=np.log(wages / 1.1**year))
    assert len(related({}, tmp_path / "in")) == 1
