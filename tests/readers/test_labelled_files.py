"""Stata, SPSS and SAS files, written by pyreadstat and pandas and read back from the release."""

import datetime
import struct

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import microagg_dist
from microagg_dist import InputError
from microagg_dist.columns.labels import labels_of, missing_tags

PAY = [10.0, 20.0, 30.0, 100.0, 200.0, 300.0]
MEANS = [20.0] * 3 + [200.0] * 3
WRITERS = {
    "a.dta": pyreadstat.write_dta,
    "a.sav": pyreadstat.write_sav,
    "compressed.sav": lambda *given, **more: pyreadstat.write_sav(
        *given, row_compress=True, **more
    ),
    "a.zsav": lambda *given, **more: pyreadstat.write_sav(*given, compress=True, **more),
    "a.xpt": pyreadstat.write_xport,
}


def release(path, columns="pay", **settings):
    out = path.with_name("out")
    summary = microagg_dist.run(path, out, columns=columns, overwrite=True, **settings)
    microagg_dist.verify(out, original=path)
    return pq.read_table(out), " ".join(summary.warnings)


def tags(column):
    return "".join(chr(tag or 45) for tag in missing_tags(column.to_numpy()))


def mixed(*values):
    return pd.Series(values, dtype=object)


def test_tagged_missing_values_join_no_group_and_stay_distinct(tmp_path):
    frame = pd.DataFrame(
        {
            "pay": mixed(*PAY, "a", "z", None, "a"),
            "job": mixed(1, 1, 1, 1, 1, "a", "b", "b", None, 2),
        }
    )
    pyreadstat.write_dta(
        frame,
        tmp_path / "a.dta",
        column_labels=["Pay in €", None],
        missing_user_values={"pay": ["a", "z"], "job": ["a", "b"]},
        variable_value_labels={"job": {1: "Clerk", "a": "Refused"}},
    )
    table, _ = release(tmp_path / "a.dta")
    assert table["pay"].to_pylist()[:6] == MEANS
    assert (tags(table["pay"]), table["pay"].null_count) == ("------az-a", 1)
    assert (tags(table["job"]), table["job"].null_count) == ("-----abb--", 1)
    assert labels_of(table.field("pay")).variable == "Pay in €"
    assert dict(labels_of(table.field("job")).values) == {1: "Clerk", ".a": "Refused"}
    table, _ = release(tmp_path / "a.dta", decimals=0, keep_type=True, compression="zstd")
    assert (tags(table["pay"]), tags(table["job"])) == ("------az-a", "-----abb--")


@pytest.mark.parametrize("joint", [None, "zsum"])
def test_declared_missing_values_and_ranges_are_left_alone(tmp_path, joint):
    codes = [-9.0] * 3 + [-1.5] * 3 + [99.0] * 3
    pyreadstat.write_sav(
        pd.DataFrame({"pay": PAY + codes, "tax": PAY + [1.0, 2.0, 3.0] * 3}),
        path := tmp_path / "a.sav",
        missing_ranges={"pay": [{"lo": -np.inf, "hi": -1}, 99]},
    )
    settings = {"columns": ["pay", "tax"], "joint": joint}
    table, _ = release(path, **settings)
    assert table["pay"].to_pylist() == MEANS + codes
    labels = labels_of(table.field("pay"))
    assert (labels.missing, labels.missing_ranges) == ((99,), ((None, -1),))
    assert microagg_dist.run(path, tmp_path / "out", **settings).up_to_date


def test_a_code_that_is_a_real_value_in_another_file_is_refused(tmp_path):
    (folder := tmp_path / "in").mkdir()
    frame = pd.DataFrame({"pay": PAY})
    pyreadstat.write_sav(frame, folder / "a.sav", missing_ranges={"pay": [300]})
    pyreadstat.write_sav(frame, folder / "b.sav")
    with pytest.raises(InputError, match="different missing values for column 'pay'"):
        release(folder)


def test_a_range_that_holds_very_many_values_is_refused(tmp_path):
    frame = pd.DataFrame({"pay": np.arange(-300.0, 10)})
    pyreadstat.write_sav(frame, tmp_path / "a.sav", missing_ranges={"pay": [{"lo": -999, "hi": 0}]})
    with pytest.raises(InputError, match="more than 200 different values"):
        release(tmp_path / "a.sav")


@pytest.mark.parametrize("name", WRITERS)
def test_dates_times_and_text_keep_their_values(tmp_path, name):
    others = {
        "born": [datetime.date(1880 + 25 * n, 5, 6) for n in range(5)] + [None],
        "seen": [datetime.datetime(2020, 2, 29, 23, 59, n, 250_000) for n in range(6)],
        "starts": [datetime.time(4 * n, 30) for n in range(6)],
        "town": ["Zürich", "café", "", "Київ", " a", "b"],
        "rate": [0.0, -0.1, 1e-30, 1e30, None, 1 / 3],
    }
    WRITERS[name](pd.DataFrame({"pay": PAY} | others), tmp_path / name)
    assert release(tmp_path / name)[0].to_pydict() == {"pay": MEANS} | others


def test_a_time_or_date_that_its_type_cannot_hold_loses_nothing(tmp_path):
    day = 13_797_302_400.0
    pyreadstat.write_sav(
        pd.DataFrame({"pay": PAY, "worked": 90_000.0, "came": day + 60, "left": [day] * 5 + [-1]}),
        tmp_path / "a.sav",
        variable_format={"worked": "TIME8", "came": "DATE11", "left": "DATE11"},
        missing_ranges={"left": [-1]},
    )
    table, warnings = release(tmp_path / "a.sav")
    assert table["worked"][0].as_py() == datetime.timedelta(hours=25)
    assert table["came"][0].as_py() == datetime.datetime(1582, 10, 14) + datetime.timedelta(
        0, day + 60
    )
    assert table["left"].to_pylist() == [day] * 5 + [-1]
    assert "special values of 'left'" in warnings


def test_stata_months_stay_numbers_and_small_integers_stay_small(tmp_path):
    month = pd.Timestamp("2020-03-01")
    frame = pd.DataFrame({"pay": PAY, "month": month, "sex": np.int8(1), "note": "é" * 3000})
    frame.to_stata(
        tmp_path / "a.dta", convert_dates={"month": "tm"}, write_index=False, version=118
    )
    table, _ = release(tmp_path / "a.dta")
    assert (table["month"][0].as_py(), labels_of(table.field("month")).format) == (722, "%tm")
    assert (table["sex"].type, table["note"][5].as_py()) == (pa.int8(), "é" * 3000)


def test_text_in_an_old_encoding_stays_intact(tmp_path):
    frame = pd.DataFrame({"pay": PAY, "town": "café"})
    frame.to_stata(path := tmp_path / "a.dta", write_index=False, variable_labels={"town": "Cité"})
    table, warnings = release(path)
    assert (table["town"][0].as_py(), labels_of(table.field("town")).variable) == ("café", "Cité")
    assert "Windows-1252" in warnings
    path.write_bytes(path.read_bytes().replace(b"caf\xe9", "Київ".encode("cp1251")))
    assert release(path, encoding="cp1251")[0]["town"][0].as_py() == "Київ"


def test_an_spss_file_is_read_in_the_encoding_that_it_names_or_that_is_given(tmp_path):
    pyreadstat.write_sav(pd.DataFrame({"pay": PAY, "town": "WXYZ"}), path := tmp_path / "a.sav")
    cyrillic = path.read_bytes().replace(b"WXYZ", "Київ".encode("cp1251"))
    path.write_bytes(cyrillic)
    with pytest.raises(InputError, match=r"a\.sav holds text in another encoding.*--encoding"):
        release(path)
    assert release(path, encoding="cp1251")[0]["town"][0].as_py() == "Київ"
    named = cyrillic.replace(struct.pack("=i", 65001), struct.pack("=i", 1251))
    path.write_bytes(
        named.replace(struct.pack("=i5s", 5, b"UTF-8"), struct.pack("=i6s", 6, b"CP1251"))
    )
    assert release(path)[0]["town"][0].as_py() == "Київ"


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_cut_short_is_refused_by_name(tmp_path, name):
    frame = pd.DataFrame({"pay": np.random.default_rng(0).random(500), "town": "abcde"})
    WRITERS[name](frame, path := tmp_path / name)
    whole = path.read_bytes()
    for size in (0, 100, len(whole) // 160 * 80, len(whole) - 30):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match=f"{name} is cut short"):
            release(path)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.slow
def test_a_file_of_several_batches_keeps_its_rows_in_order(tmp_path, name):
    numbers = np.arange(70_002.0)
    WRITERS[name](pd.DataFrame({"pay": numbers, "id": numbers}), tmp_path / name)
    table, _ = release(tmp_path / name)
    assert np.array_equal(table["id"], numbers)
    assert np.array_equal(table["pay"], numbers // 3 * 3 + 1)


def test_an_spss_file_that_does_not_count_its_rows_is_read_to_its_end(tmp_path):
    WRITERS["compressed.sav"](pd.DataFrame({"pay": PAY}), path := tmp_path / "a.sav")
    whole = path.read_bytes()
    path.write_bytes(whole[:80] + struct.pack("=i", -1) + whole[84:])
    assert release(path)[0]["pay"].to_pylist() == MEANS


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_keeps_its_tags_and_may_hold_one_data_set_only(tmp_path, version):
    frame = pd.DataFrame({"pay": [*PAY, None, None, None]})
    pyreadstat.write_xport(frame, path := tmp_path / "a.xpt", file_format_version=version)
    dot = b"." + bytes(7)
    whole = path.read_bytes().replace(dot, b"R" + bytes(7), 1).replace(dot, b"_" + bytes(7), 1)
    path.write_bytes(whole)
    table, _ = release(path)
    assert (table["pay"].to_pylist()[:6], tags(table["pay"])) == (MEANS, "------r_-")
    path.write_bytes(whole + whole[240:])
    with pytest.raises(InputError, match="several data sets"):
        release(path)


def test_labels_and_codes_survive_an_export_and_a_second_run_is_warned_of_the_codes(tmp_path):
    frame = pd.DataFrame({"pay": PAY + [-9.0] * 3, "born": datetime.date(1980, 1, 2)})
    about = {"missing_ranges": {"pay": [-9]}, "variable_value_labels": {"pay": {-9: "Refusé"}}}
    pyreadstat.write_sav(frame, tmp_path / "a.sav", **about)
    assert "declares missing codes" not in release(tmp_path / "a.sav")[1]
    microagg_dist.export(tmp_path / "out", tmp_path / "b.sav")
    found, header = pyreadstat.read_sav(tmp_path / "b.sav", user_missing=True)
    assert found.to_dict("list") == frame.assign(pay=MEANS + [-9] * 3).to_dict("list")
    assert header.missing_ranges == {"pay": [{"lo": -9, "hi": -9}]}
    assert header.variable_value_labels == about["variable_value_labels"]
    again = microagg_dist.run(tmp_path / "out", tmp_path / "again", columns="pay")
    assert "declares missing codes" in " ".join(again.warnings)
