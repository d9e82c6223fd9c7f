"""Columns that Arrow or Parquet cannot take as they are: released, or refused by name."""

from decimal import Decimal

import dask.dataframe as dd
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from releases import stored

from microagg_dist import InputError, microaggregate, run, verify

INCOMES = [1.0, 2, 6, 10, 20, 60]


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.mark.parametrize("right", [True, False])
@pytest.mark.parametrize("wrap", [lambda frame: frame, lambda frame: dd.from_pandas(frame, 2)])
def test_the_bands_of_pandas_cut_are_released_as_ordered_labels(out, right, wrap):
    bands = pd.cut([5, 12, 6, 13, 7, 14], [0, 9.5, 20, 100], right=right)
    frame = pd.DataFrame({"inc": INCOMES, "band": bands})
    summary = run(wrap(frame), out, columns="inc", by="band")
    assert "changed_type" in summary.warning_codes
    released = pd.read_parquet(out)
    assert released["inc"].tolist() == [9, 24, 9, 24, 9, 24]
    assert released["band"].tolist() == list(map(str, bands))
    assert released["band"].cat.categories.tolist() == list(map(str, bands.categories))
    assert verify(out, original=frame).rows == 6
    dropped = run(wrap(frame), out, columns="inc", drop="band", overwrite=True)
    assert "changed_type" not in dropped.warning_codes
    assert stored(out).column_names == ["inc"]


def test_a_category_of_periods_is_released_as_periods(out):
    months = pd.period_range("2026-01", periods=6, freq="M")
    run(pd.DataFrame({"inc": INCOMES, "month": pd.Categorical(months)}), out, columns="inc")
    assert pd.read_parquet(out)["month"].tolist() == list(months)


def test_polars_128_bit_integers_keep_every_digit_or_are_refused_by_name(out, tmp_path):
    ids = [1, None, 3, 4, -(10**38) + 1, 2**100 + 1]
    frame = pl.DataFrame({"inc": INCOMES, "id": pl.Series(ids, dtype=pl.Int128)})
    run(frame, out, columns="inc")
    assert stored(out)["id"].to_pylist() == [one and Decimal(one) for one in ids]
    assert microaggregate(pl.Series([1, 2, 6], dtype=pl.Int128)).to_list() == [3, 3, 3]
    for other in (pl.lit(2**127 - 1, pl.Int128), pl.concat_list("id")):
        with pytest.raises(InputError, match="Column 'id' holds 128-bit integers"):
            run(frame.with_columns(id=other), out, columns="inc", overwrite=True)
    frame.write_parquet(tmp_path / "in.parquet")
    with pytest.raises(InputError, match="128-bit integers"):
        run(tmp_path / "in.parquet", out, columns="inc", overwrite=True)


def test_a_null_entry_of_a_dictionary_is_a_null(out):
    entries = ["a", None, "b", "c"]
    incomes = [1, 1, 2, 6]
    unused = pa.DictionaryArray.from_arrays([0, 0, 2, 3], entries)
    run(pa.table({"inc": incomes, "hh": unused}), out, columns="inc", unit="hh")
    assert stored(out).to_pydict() == {"inc": [3] * 4, "hh": list("aabc")}
    assert list(microaggregate(incomes, unit=unused)) == [3] * 4
    used = pa.DictionaryArray.from_arrays([0, 1, 2, 3], entries)
    table = pa.table({"inc": incomes, "hh": used})
    with pytest.raises(InputError, match="unit 'hh' is missing"):
        run(table, out, columns="inc", unit="hh", overwrite=True)
    with pytest.raises(InputError, match="is missing"):
        microaggregate(incomes, unit=used)
    run(table, out, columns="inc", overwrite=True)
    assert stored(out)["hh"].to_pylist() == entries
    nested = table.set_column(1, "hh", pa.StructArray.from_arrays([used], ["key"]))
    with pytest.raises(InputError, match="'hh' holds a dictionary with a null entry"):
        run(nested, out, columns="inc", overwrite=True)


def test_a_type_that_parquet_lacks_is_refused_by_name_unless_it_is_only_dropped(out):
    table = pa.table({"inc": INCOMES, "term": [pa.MonthDayNano([1, 2, 3])] * 6})
    for settings in ({}, {"by": "term", "drop": "term"}):
        with pytest.raises(InputError, match="'term' has the type month_day_nano_interval"):
            run(table, out, columns="inc", **settings)
    run(table, out, columns="inc", drop="term")
    assert stored(out).column_names == ["inc"]


def test_parquet_that_is_nested_too_deeply_is_not_called_corrupt(out, tmp_path):
    deep = pa.array(range(6))
    for _ in range(400):
        deep = pa.StructArray.from_arrays([deep], ["inner"])
    pq.write_table(pa.table({"inc": INCOMES, "deep": deep}), tmp_path / "in.parquet")
    with pytest.raises(InputError, match="nested too deeply"):
        run(tmp_path / "in.parquet", out, columns="inc")


def test_a_column_too_deep_for_the_work_folder_is_refused_by_name_unless_dropped(out, tmp_path):
    deep = pa.array(range(6))
    for _ in range(80):
        deep = pa.StructArray.from_arrays([deep], ["inner"])
    table = pa.table({"inc": INCOMES, "key": [0, 1] * 3, "deep": deep})
    pq.write_table(table, tmp_path / "in.parquet")
    for source in (table, tmp_path / "in.parquet"):
        settings = {"columns": "inc", "partition_by": "key", "overwrite": True}
        with pytest.raises(InputError, match="'deep' is nested more than 60 levels"):
            run(source, out, **settings)
        run(source, out, **settings, drop="deep")
        assert stored(out).column_names == ["inc"]
