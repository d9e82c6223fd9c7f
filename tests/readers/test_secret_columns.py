"""A dropped column is as secret as a protected one, and named values mean the same in all files."""

import re
import struct

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from releases import save, stored

from microagg_dist import InputError, run, verify
from microagg_dist.disclosure import duplicate_columns

WAGES = np.arange(12) * 1000.0
NUMBERS = np.arange(12) ** 2 + 700_100_200
IDS = {
    "number": NUMBERS,
    "text": [f"{number}-X" for number in NUMBERS],
    "date": pd.date_range("1970-03-01", periods=12),
}


def release(tmp_path, **settings):
    summary = run(tmp_path / "in", tmp_path / "out", **{"columns": ["wage"]} | settings)
    verify(tmp_path / "out", original=tmp_path / "in")
    return " ".join(summary.warnings)


@pytest.mark.parametrize("name", ["ssn", "SSN ", "person", None])
@pytest.mark.parametrize("kind", IDS)
def test_an_index_that_repeats_a_dropped_column_is_left_out(tmp_path, kind, name):
    frame = pd.DataFrame({"wage": WAGES, "ssn": IDS[kind]}).set_index("ssn", drop=False)
    (tmp_path / "in").mkdir()
    frame.rename_axis(name).to_parquet(tmp_path / "in/a.parquet")
    if name == "SSN ":
        with pytest.raises(InputError, match="originals of 'ssn'"):
            release(tmp_path, drop=["ssn"])
    else:
        assert "pandas index" in release(tmp_path, drop=["ssn"])
        assert stored(tmp_path / "out").column_names == ["wage"]


@pytest.mark.parametrize("other", ["SSN", "ssn.1"])
def test_another_spelling_of_a_dropped_column_is_refused_by_file(tmp_path, other):
    (tmp_path / "in").mkdir()
    for file, name in (("a", "ssn"), ("b", other)):
        pd.DataFrame({"wage": WAGES, name: NUMBERS}).to_csv(
            tmp_path / f"in/{file}.csv", index=False
        )
    with pytest.raises(InputError, match=rf"b\.csv has a column '{other}'"):
        release(tmp_path, drop=["ssn"])
    release(tmp_path, drop=["ssn", other])
    assert stored(tmp_path / "out").column_names == ["wage"]


def test_a_copy_of_a_dropped_column_is_found_whatever_each_files_type(tmp_path):
    for file, ssn in (("a", NUMBERS), ("b", NUMBERS.astype(str))):
        save(
            tmp_path / f"in/{file}.parquet",
            wage=np.roll(WAGES, 6),
            ssn=ssn,
            key=NUMBERS,
            next=NUMBERS + 1,
        )
    warnings = " ".join(run(tmp_path / "in", tmp_path / "out", columns="wage", drop="ssn").warnings)
    assert "--drop key" in warnings and "next" not in warnings


def test_a_dropped_column_can_still_be_a_stratum_or_a_weight(tmp_path):
    save(tmp_path / "in/a.parquet", wage=WAGES, sex=[1, 2] * 6, w=np.arange(12) % 3 + 5)
    release(tmp_path, by=["sex"], weight="w", drop=["sex", "w"])
    assert stored(tmp_path / "out").column_names == ["wage"]


def test_no_message_quotes_a_dropped_folder_key(tmp_path):
    save(tmp_path / "in/ssn=700100200/a.parquet", wage=WAGES, note=["a"] * 12)
    save(tmp_path / "in/ssn=700100201/a.parquet", wage=WAGES)
    assert "ssn=*/a.parquet" in release(tmp_path, drop=["ssn"])
    save(tmp_path / "in/ssn=700100202/a.parquet", wage=[np.inf])
    with pytest.raises(InputError, match=r"ssn=\*/a.parquet holds an infinity"):
        release(tmp_path, drop=["ssn"], overwrite=True)


def test_columns_of_nulls_are_compared_with_nothing(tmp_path, monkeypatch):
    calls, words = [], duplicate_columns._words
    monkeypatch.setattr(duplicate_columns, "_words", lambda *x: calls.append(1) or words(*x))
    nulls = {f"n{at}": pa.nulls(12, pa.float64()) for at in range(2000)}
    save(tmp_path / "in/a.parquet", wage=WAGES, other=NUMBERS, **nulls)
    run(tmp_path / "in", tmp_path / "out", columns=["wage"])
    assert len(calls) == 2


@pytest.mark.parametrize("option, code", [("keep", 99.9), ("above", 99.9), ("below", -99.9)])
def test_a_value_that_float32_reads_differently_is_refused_with_a_way_out(tmp_path, option, code):
    far = [code * 2, code * 3, code * 4]
    save(tmp_path / "in/a.parquet", wage=np.float32([code, 1, 2, 3, 4]))
    save(tmp_path / "in/b.parquet", wage=[code, *far])
    with pytest.raises(InputError, match=r"float32 in .*a\.parquet") as refusal:
        release(tmp_path, **{option: code})
    advised = re.search(rf"Give --{option} (\S+)", str(refusal.value))[1]
    release(tmp_path, **{option: [code, advised] if option == "keep" else advised})
    released = stored(tmp_path / "out")["wage"].to_pylist()
    assert (released[0], released[5]) == (float(np.float32(code)), code)


def test_a_time_without_an_offset_is_refused_where_the_files_zones_differ(tmp_path):
    for zone in ("UTC", "CET"):
        times = pd.date_range("2026-01-01", periods=5, tz=zone)
        save(tmp_path / f"in/{zone}.parquet", wage=times)
    with pytest.raises(InputError, match="different time zones"):
        release(tmp_path, keep=["2026-01-01"])
    release(tmp_path, keep=["2026-01-01T00:00:00+01:00"])


def test_missing_codes_that_haven_declares_get_a_warning_until_they_are_kept(tmp_path):
    declared = b"X\n\0\0\0\x09na_values" + struct.pack(">II2d", 14, 2, 999998, 999999)
    metadata = {"ARROW:extension:name": "arrow.r.vctrs", "ARROW:extension:metadata": declared}
    schema = pa.schema([pa.field("wage", pa.float64(), metadata=metadata)])
    (tmp_path / "in").mkdir()
    pq.write_table(pa.table([[*WAGES, 999998, 999999]], schema=schema), tmp_path / "in/a.parquet")
    assert "declares missing codes" in release(tmp_path, keep=[999998])
    assert "missing codes" not in release(tmp_path, keep=[999998, 999999], overwrite=True)


def test_several_columns_in_one_name_get_a_hint_unless_a_column_has_that_name(tmp_path):
    save(tmp_path / "in/a.parquet", wage=WAGES, tax=NUMBERS, **{"a,b": -WAGES})
    with pytest.raises(InputError, match="-c wage -c tax"):
        release(tmp_path, columns=["wage,tax"])
    release(tmp_path, columns=["a,b"])
