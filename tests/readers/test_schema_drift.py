import datetime
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pytest
from parquet_inputs import put, source_of, table_of

from microagg_dist import InputError, run

DAY = datetime.datetime(2026, 3, 4)
MOMENT = DAY.replace(tzinfo=datetime.UTC)
CODES = pa.dictionary(pa.int8(), pa.string())
array = pa.array


def two_files(folder, first, second):
    return put(folder, {"a.parquet": {"x": first}, "b.parquet": {"x": second}})


LOSSLESS = [
    (array([0.1], "float32"), array([0.1]), pa.float64()),
    (array([1.5], "float16"), array([0.1], "float32"), pa.float32()),
    (array([-1], "int8"), array([2**32 - 1], "uint32"), pa.int64()),
    (array([2**24 + 1], "int32"), array([0.5], "float32"), pa.float64()),
    (array([2**53]), array([0.5]), pa.float64()),
    (array([None]), array([[1]]), pa.list_(pa.int64())),
    (array([None], "float64"), array(["a"]), pa.string()),
    (array([None], "string"), array(["a"], CODES), CODES),
    (array(["a"]), array(["b"], "large_string"), pa.large_string()),
    (array(["a"]), array(["b"], pa.string_view()), pa.large_string()),
    (array(["a"], CODES), array(["b"]), pa.string()),
    (array(["a"], CODES), array(["b"]).dictionary_encode(), pa.dictionary("int32", "string")),
    (array([b"a"], pa.binary(1)), array([b"bc"]), pa.binary()),
    (array([DAY], pa.timestamp("ms")), array([DAY], pa.timestamp("ns")), pa.timestamp("ns")),
    (array([MOMENT], pa.timestamp("us", "CET")), array([MOMENT]), pa.timestamp("us", "UTC")),
    (array([DAY.time()], pa.time32("ms")), array([DAY.time()]), pa.time64("us")),
    (array([1], pa.duration("s")), array([1], pa.duration("us")), pa.duration("us")),
    (array([Decimal("123.4")]), array([Decimal("0.001")]), pa.decimal128(6, 3)),
    (array([Decimal("0.5")]), array([2**63 - 1]), pa.decimal128(20, 1)),
    (array([Decimal(10**37)]), array([Decimal("0.5")]), pa.decimal256(39, 1)),
    (array([[]]), array([[{"a": 1}]]), pa.list_(pa.struct({"a": "int64"}))),
    (array([[1]], pa.list_(pa.int8(), 1)), array([[2, 300]]), pa.list_(pa.int64())),
    (array([[1]], pa.large_list(pa.int8())), array([[0.5]]), pa.large_list(pa.float64())),
    (
        array([[("k", 1)]], pa.map_("string", "int8")),
        array([[("k", 300)]], pa.map_("string", "int16")),
        pa.map_("string", "int16"),
    ),
]


@pytest.mark.parametrize(
    ("first", "second", "kind"), LOSSLESS, ids=lambda x: str(getattr(x, "type", ""))
)
def test_drifted_types_are_unified_without_loss_in_either_order(tmp_path, first, second, kind):
    for pair in ((first, second), (second, first)):
        column = table_of(source_of(two_files(tmp_path, *pair)))["x"]
        assert column.type == kind
        assert column.to_pylist() == pair[0].to_pylist() + pair[1].to_pylist()


def test_struct_members_are_matched_by_name(tmp_path):
    two_files(tmp_path, [{"a": 1, "b": 2}, None], [{"c": "x", "b": 0.5, "a": 3}])
    assert table_of(source_of(tmp_path))["x"].to_pylist() == [
        {"a": 1, "b": 2, "c": None},
        None,
        {"a": 3, "b": 0.5, "c": "x"},
    ]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (array([1], "uint64"), [1]),
        ([1], ["1"]),
        ([True], [1]),
        ([Decimal("0.1")], [0.1]),
        ([DAY], [MOMENT]),
        ([[1]], [["1"]]),
    ],
)
def test_drift_that_could_lose_data_is_refused_with_both_files_named(tmp_path, first, second):
    with pytest.raises(InputError, match=r"'x' is .*b\.parquet.*a\.parquet"):
        source_of(two_files(tmp_path, first, second))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ([2**53 + 1], [0.5]),
        ([[2**53 + 1]], [[0.5]]),
        ([datetime.datetime(9999, 12, 31)], array([1], pa.timestamp("ns"))),
        ([datetime.date(9999, 12, 31)], array([1], pa.timestamp("ns"))),
    ],
)
def test_a_value_that_the_wider_type_cannot_hold_is_refused_unquoted(tmp_path, first, second):
    source = source_of(two_files(tmp_path, first, second))
    with pytest.raises(InputError, match=r"'x' is .*a\.parquet.*exactly") as caught:
        table_of(source)
    assert "9007199" not in str(caught.value)
    assert caught.value.__context__ is None


def test_columns_keep_the_first_order_and_added_ones_are_null_elsewhere(tmp_path):
    field = pa.field("a", pa.int64(), nullable=False, metadata={"unit": "m"})
    first = pa.table([[1], [2]], pa.schema([field, field.with_name("b")]))
    second = pa.table([[4], [3]], pa.schema([field.with_name("c"), field]))
    source = source_of(put(tmp_path, {"a.parquet": first, "b.parquet": second}))
    assert table_of(source).to_pydict() == {"a": [1, 3], "b": [2, None], "c": [None, 4]}
    assert [field.nullable for field in source.reader.schema] == [False, True, True]
    assert source.reader.schema.field("a").metadata[b"unit"] == b"m"
    assert len(source.warnings) == 2


@pytest.mark.parametrize("second", ["Int64", "Int32", "int64", "absent"])
def test_pandas_reads_large_nullable_ids_back_where_the_files_differ(tmp_path, second):
    ids = [2**60 + 1, None, 2**60 + 2]
    (source := tmp_path / "in").mkdir()
    first = pd.DataFrame({"id": pd.array(ids, "Int64"), "pay": [1, 2, 3]}, index=list("abc"))
    first.to_parquet(source / "a.parquet")
    other = pd.DataFrame({"pay": [4.5]}, index=["d"])
    if second != "absent":
        other["id"] = pd.array([7], second)
    other.to_parquet(source / "b.parquet")
    run(source, tmp_path / "out", columns="pay")
    released = pd.read_parquet(tmp_path / "out")
    expected = pd.Series([*ids, None if second == "absent" else 7], list("abcd"), "Int64", "id")
    pd.testing.assert_series_equal(released["id"], expected)
    assert list(released["pay"]) == [2.625] * 4
