import csv
import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from releases import bits, stored

from microagg_dist import InputError, microaggregate, optimal_groups, run


def test_all_forty_reference_optima_are_reached(shared_data):
    with open(shared_data / "optimal_sse.csv") as file:
        cases = list(csv.DictReader(file))
    assert len(cases) == 40
    for case in cases:
        values = pq.read_table(shared_data / case["file"])[case["column"]].to_numpy()
        sse = ((values - microaggregate(values, int(case["k"]))) ** 2).sum()
        assert sse == pytest.approx(float(case["optimal_sse"]), rel=1e-9)


def test_cents_on_a_large_offset_are_grouped_as_well_as_without_it():
    cents = np.random.default_rng(0).integers(0, 10_000_000, 1_000_000)
    groups = optimal_groups(10_000_000 + cents / 100)
    means = np.bincount(groups, cents) / np.bincount(groups)
    assert ((cents - means[groups]) ** 2).sum() == pytest.approx(integer_optimum(cents), rel=1e-9)


def integer_optimum(values):
    """For k=3, sixty times each group's SSE is an integer, so this program is exact."""
    x = np.sort(values)
    costs = []
    for size in (3, 4, 5):
        groups = np.lib.stride_tricks.sliding_window_view(x, size) - x[: len(x) - size + 1, None]
        priced = 60 * (groups**2).sum(axis=1) - 60 // size * groups.sum(axis=1) ** 2
        costs.append([2**62] * (size - 1) + priced.tolist())
    best = [2**62] * 4 + [0]
    for three, four, five in zip(*costs, strict=True):
        best.append(min(best[-3] + three, best[-4] + four, best[-5] + five))
    return best[-1] / 60


def test_three_far_outliers_leave_a_million_values_grouped_as_without_them():
    values = np.random.default_rng(0).uniform(0, 1000, 1_000_000)
    released = microaggregate(np.append([-3e12, -2e12, -1e12], values))
    assert np.array_equal(released, np.append([-2e12] * 3, microaggregate(values)))


def test_group_numbers_ascend_with_the_values_and_mark_missing_ones():
    assert optimal_groups([20, None, 2, 3, float("nan"), 21, 3], k=2).tolist() == [
        1,
        -1,
        0,
        0,
        -1,
        1,
        0,
    ]
    assert optimal_groups([]).tolist() == []
    assert optimal_groups([None, None]).tolist() == [-1, -1]


def test_each_kind_of_input_comes_back_in_its_own_kind():
    values, expected = [9, 1, 2], [4.0, 4.0, 4.0]
    assert microaggregate(values).tolist() == expected
    assert microaggregate(np.array(values, ">i4")[::-1]).tolist() == expected
    assert microaggregate(range(3, 6)).tolist() == expected
    assert microaggregate(pa.array([9, None, 1, 2])).to_pylist() == [4.0, None, 4.0, 4.0]
    assert microaggregate(pa.chunked_array([[9], [1, 2]])).to_pylist() == expected
    masked = microaggregate(np.ma.array([9, 77, 1, 2], mask=[0, 1, 0, 0]))
    assert np.array_equal(masked, [4, np.nan, 4, 4], equal_nan=True)
    series = pd.Series([9, None, 1, 2], index=list("abcd"), name="income", dtype="Int64")
    wanted = pd.Series([4, np.nan, 4, 4], index=list("abcd"), name="income")
    pd.testing.assert_series_equal(microaggregate(series), wanted)


def test_dates_stay_dates():
    days = [datetime.date(2026, 1, day) for day in (1, 2, 6)]
    assert microaggregate(pa.array(days)).to_pylist() == [datetime.date(2026, 1, 3)] * 3


def test_the_input_is_not_changed():
    values = np.array([3.0, -0.0, 1.0, np.nan])
    microaggregate(values, by=[1, 1, 1, 1])[:] = 7
    assert values.tobytes() == np.array([3.0, -0.0, 1.0, np.nan]).tobytes()


def test_weights_strata_and_statistics_take_effect():
    assert microaggregate([10, 20, 40], weights=[0.5, 1.5, 2]).tolist() == [28.75] * 3
    values, keys = [1, 2, 3, 4, 5, 9], ["a", None, "a", None, "a", None]
    for by in (
        keys,
        [keys, [0] * 6],
        list(zip(keys, [0] * 6, strict=True)),
        pd.DataFrame({"x": keys}),
    ):
        assert microaggregate(values, by=by).tolist() == [3, 5] * 3
    assert microaggregate(values, by=keys, statistic="max").tolist() == [5, 9] * 3
    lonely = microaggregate([1, 2, 3, 4], by=list("aaab"), small_strata="suppress")
    assert np.array_equal(lonely, [2, 2, 2, np.nan], equal_nan=True)


def test_a_table_is_protected_column_by_column_or_jointly():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=["a", 7])
    frame.index += 100
    apart = microaggregate(frame)
    pd.testing.assert_series_equal(apart[7], microaggregate(frame[7]))
    together = microaggregate(frame, joint="pca")
    assert together.index.equals(frame.index)
    assert together.value_counts().min() >= 3 > apart.value_counts().min()
    assert np.array_equal(microaggregate(frame.to_numpy(), joint="pca"), together.to_numpy())


def test_integers_beyond_float64_are_warned_of():
    with pytest.warns(UserWarning, match="2\\^53"):
        microaggregate([2**60, 2**60 + 1, 2**60 + 2])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"values": [1, 2, None]}, "fewer than k=3"),
        ({"values": [1, 2, np.inf]}, "infinity"),
        ({"values": [1, 2, 1e200]}, "too large to square"),
        ({"values": ["a", "b", "c"]}, "string"),
        ({"values": [1, "secret", 3]}, "all of one type"),
        ({"values": pd.Series(pd.period_range("2026-01", periods=3, freq="M"))}, "periods"),
        ({"values": 5}, "list or an array"),
        ({"k": 0}, "k is wrong"),
        ({"k": 2.5}, "k is wrong"),
        ({"statistic": "mode"}, "one of"),
        ({"weights": [1, 0, 1]}, "zero"),
        ({"weights": [1, 1]}, "same length"),
        ({"weights": [1, 1, 1], "statistic": "median"}, "mean only"),
        ({"by": [1, 1, 2]}, "2 strata have fewer"),
        ({"values": pd.Series([1, 2, 3]), "by": pd.Series([1, 1, 1], index=[2, 1, 0])}, "index"),
    ],
)
def test_bad_arguments_are_refused_with_the_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):
        microaggregate(**({"values": [1, 2, 3]} | arguments))


@pytest.mark.parametrize(
    "by",
    [
        pd.cut(pd.Series([20, 70] * 3), [0, 50, 100]),
        pd.MultiIndex.from_arrays([["a", "b"] * 3, [1] * 6]),
        np.array(["a", np.nan] * 3, object),
        [1, pd.NA] * 3,
        np.array(["2026-01", "2026-02"] * 3, "datetime64[M]"),
    ],
    ids=["bands", "levels", "nan", "na", "months"],
)
def test_strata_can_be_bands_index_levels_months_or_lists_with_gaps(by):
    assert microaggregate([1, 2, 3, 4, 5, 6], by=by).tolist() == [3, 4] * 3


def test_keys_in_a_tuple_must_have_the_index_of_the_values():
    values = pd.Series([1, 2, 3, 4, 5, 6])
    with pytest.raises(InputError, match="same pandas index"):
        microaggregate(values, by=((values > 3)[::-1],))


def test_keep_is_not_offered_for_an_infinity_which_it_refuses():
    with pytest.raises(InputError, match=r"Replace it with null\.$"):
        microaggregate([1, 2, np.inf])


@pytest.fixture
def survey():
    random = np.random.default_rng(0)
    wage, rent = (random.integers(0, 50, 90) * 137 for _ in range(2))
    columns = {"note": [f"n{i}" for i in range(90)], "wage": wage, "rent": rent, "sum": wage + rent}
    columns |= {"tax": np.repeat(random.lognormal(size=45), 2), "home": np.arange(90) // 2}
    return pa.table(columns | {"w": random.integers(0, 9, 90), "region": ["n", "n", "s"] * 30})


@pytest.mark.parametrize(
    "settings",
    [
        {"columns": ["wage"], "by": "region", "weight": "w", "keep": [0, 137], "decimals": -1},
        {"columns": {"wage": {"k": 7, "above": "80%"}, "rent": {"below": 999}}, "digits": 2},
        {"columns": ["wage", "rent"], "totals": {"sum": "wage+rent"}, "keep_type": True},
        {"columns": "tax", "unit": ["home"], "min_spread": "20%", "p_percent": 10},
        {"columns": {"rent": {"block": "b"}, "tax": None, "wage": {"block": "b"}}, "joint": "pca"},
    ],
)
def test_a_table_with_columns_gets_the_bits_of_run_and_keeps_the_rest(tmp_path, survey, settings):
    pq.write_table(survey, tmp_path / "in.parquet")
    run(tmp_path / "in.parquet", tmp_path / "out", **settings)
    expected = stored(tmp_path / "out")
    for given in (survey, survey.to_pandas(), pl.from_arrow(survey)):
        released = microaggregate(given, **settings)
        assert type(released) is type(given)
        assert pa.table(given).to_pydict() == survey.to_pydict()
        assert list(map(bits, pa.table(released).columns)) == list(map(bits, expected.columns))


def test_a_polars_series_comes_back_as_one():
    released = microaggregate(pl.Series("x", [9, None, 1, 2]), by=pl.Series(["a"] * 4))
    assert (released.name, released.to_list()) == ("x", [4.0, None, 4.0, 4.0])


def test_columns_that_are_named_as_keys_are_not_protected():
    frame = pd.DataFrame({"x": [10, 20, 40], "w": [0.5, 1.5, 2], "s": "a"}).rename_axis("row")
    released = microaggregate(frame, by=["s"], weights="w")
    pd.testing.assert_frame_equal(released, frame.assign(x=28.75))
    by_level = microaggregate(frame.set_index("s"), columns="x", by="s", weights=frame["w"].values)
    assert by_level["x"].tolist() == [28.75] * 3


def test_other_columns_need_no_arrow_type_and_nullable_integers_stay_so():
    frame = pd.DataFrame({7: pd.array([1, None, 2, 6], "Int64"), "any": [1, "a", {}, None]})
    released = microaggregate(frame, columns=[7], keep_type=True)
    frame[7] = pd.array([3, None, 3, 3], "Int64")
    pd.testing.assert_frame_equal(released, frame)


def test_a_list_with_a_text_for_each_row_is_keys_and_a_name_may_occur_twice():
    frame = pd.DataFrame([[1, 10], [3, 30], [5, 50], [7, 70]], columns=["a", "a"])
    released = microaggregate(frame, 2, by=["a", "b", "a", "b"])
    assert released.to_numpy().tolist() == [[3, 30], [5, 50]] * 2


def test_an_index_with_a_protected_columns_name_is_warned_of():
    with pytest.warns(UserWarning, match="index 'x'"):
        microaggregate(pd.DataFrame({"x": [1, 2, 3]}).set_index("x", drop=False))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"columns": "wag"}, "no column 'wag'"),
        ({"columns": "wage", "by": "wage"}, "cannot be in --by"),
        ({"columns": "wage", "weight": "w", "weights": "w"}, "not both"),
        ({"columns": "wage", "drop": "note"}, "Unknown setting 'drop'"),
        ({"values": [1, 2, 3], "columns": "wage"}, "table with names"),
    ],
)
def test_bad_names_are_refused(survey, settings, cause):
    with pytest.raises(InputError, match=cause):
        microaggregate(**{"values": survey} | settings)
