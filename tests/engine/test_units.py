"""`--unit`: the rows of a household are one record."""

import numpy as np
import pyarrow as pa
import pytest
from releases import bits, save, stored

from microagg_dist import InputError, microaggregate, run


def released(folder, table, **settings):
    source = save(folder / "in.parquet", 40, **table)
    summary = run(source, folder / "out", **{"columns": "x"} | settings)
    return stored(folder / "out"), summary


def test_k_counts_households(tmp_path):
    table = {"home": list("aaabcc"), "x": [10, 10, 10, 20, 60, 60]}
    result, summary = released(tmp_path, table, unit="home")
    assert result["x"].to_pylist() == [30] * 6
    assert summary.columns["x"].smallest_group == 3
    assert microaggregate(table["x"], unit=table["home"]).tolist() == [30] * 6
    with pytest.raises(InputError, match="fewer than k=4 units"):
        microaggregate(table["x"], 4, unit=table["home"])


@pytest.mark.parametrize("chunk_rows", [None, 25])
@pytest.mark.parametrize("scattered", [False, True])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"by": "year", "weight": "w", "keep": 0, "min_spread": "20%"},
        {"by": "year", "above": 30, "below": 4, "k": 9, "small_strata": "suppress"},
        {"columns": ["x", "y"], "joint": "path", "by": "year", "small_strata": "suppress"},
        {"columns": ["x", "y"], "statistic": "median", "keep_type": True},
    ],
)
@pytest.mark.slow
def test_the_result_is_that_of_one_row_per_unit(tmp_path, settings, scattered, chunk_rows):
    random, count = np.random.default_rng(5), 150
    x = np.floor(random.lognormal(2, 1.2, count))
    units = {
        "home": np.arange(count) // 2 % 25,
        "street": np.array(list("abc"))[np.arange(count) // 50],
        "year": np.arange(count) % 2,
        "x": pa.array(x, mask=random.random(count) < 0.05),
        "y": random.integers(0, 50, count),
        "w": random.uniform(1, 5, count),
    }
    members = np.repeat(np.arange(count), np.append(120, random.integers(1, 5, count - 1)))
    members = random.permutation(members) if scattered else members
    firsts = list(dict.fromkeys(members.tolist()))
    key = ["home", "street"] + ["year"] * ("by" not in settings)
    table = pa.table(units)
    one_each, expected = released(tmp_path / "a", table.take(firsts).to_pydict(), **settings)
    everyone = table.take(members).to_pydict()
    result, summary = released(
        tmp_path / "b", everyone, unit=key, chunk_rows=chunk_rows, **settings
    )
    copied = one_each.take([firsts.index(unit) for unit in members])
    assert [bits(column) for column in result] == [bits(column) for column in copied]
    assert summary.columns["x"].to_dict() == pytest.approx(expected.columns["x"].to_dict())
    assert summary.warnings == expected.warnings


@pytest.mark.parametrize("chunk_rows", [None, 12])
@pytest.mark.parametrize("column", ["x", "w"])
def test_rows_of_a_unit_that_differ_are_refused(tmp_path, column, chunk_rows):
    table = {"home": np.arange(100) % 50, "x": np.arange(100.0) % 50, "w": np.ones(100)}
    table[column][99] = 777.25
    table["year"] = np.arange(100) // 50
    settings = {"unit": "home", "weight": "w", "chunk_rows": chunk_rows}
    with pytest.raises(
        InputError, match=f"differ in (the weight )?'{column}', .*--by PERIOD"
    ) as caught:
        released(tmp_path, table, **settings)
    assert "777" not in str(caught.value)
    assert released(tmp_path, table, by="year", **settings)[0].num_rows == 100


@pytest.mark.parametrize(
    "keys", [[1, 2, None], [1.0, 2.0, float("nan")], pa.array(["a", None, "b"]).dictionary_encode()]
)
def test_a_missing_key_is_refused(tmp_path, keys):
    with pytest.raises(InputError, match="The unit 'home' is missing on some rows"):
        released(tmp_path, {"home": keys, "x": [1, 2, 3]}, unit="home")


def test_the_key_can_be_dropped_and_an_empty_input_is_released(tmp_path):
    table = {"home": [1, 1, 2, 3], "x": [1, 1, 2, 6]}
    assert released(tmp_path / "a", table, unit="home", drop="home")[0].to_pydict() == {
        "x": [3] * 4
    }
    empty = {"home": pa.array([], pa.int8()), "x": pa.array([], pa.float64())}
    assert released(tmp_path / "b", empty, unit="home")[0].num_rows == 0
