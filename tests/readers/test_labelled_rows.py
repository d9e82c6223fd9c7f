"""The rows of Stata and SPSS files, in each version and byte order, as other readers see them."""

import datetime
import struct

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from microagg_dist import InputError, run
from microagg_dist.columns.labels import labels_of, missing_tags

PAY = [10.0, 20.0, 30.0, 100.0, 200.0, 300.0]


def released(path, **settings):
    out = path.with_name("out")
    summary = run(path, out, columns="pay", overwrite=True, rebuild=True, **settings)
    return pq.read_table(out).drop_columns("pay"), " ".join(summary.warnings)


def to_stata(path, frame, **options):
    frame.assign(pay=PAY).to_stata(path, write_index=False, **options)
    return path


@pytest.mark.parametrize("byteorder", ["<", ">"])
@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_every_type_of_stata_is_read_in_every_version(tmp_path, version, byteorder):
    columns = {
        "b": pd.array([-127, 100, None, 0, 1, 2], "Int8"),
        "i": pd.array([-32767, 32740, None, 0, 1, 2], "Int16"),
        "l": pd.array([1 - 2**31, 2147483620, None, 0, 1, 2], "Int32"),
        "f": pd.array([-(2.0**126), 2.0**126, None, 0, 1.5, 2], "Float32"),
        "d": pd.array([-8e307, 8e307, None, 0, 0.1, 2], "Float64"),
        "text": ["", "a", " a b", "x" * 244, "b", "c"],
    }
    if version > 114:
        columns["note"] = ["n" * 3000, "", "m", "n" * 3000, "m", "o"]
    frame = pd.DataFrame(columns)
    table, _ = released(to_stata(tmp_path / "a.dta", frame, version=version, byteorder=byteorder))
    assert table.to_pydict() == frame.to_dict("list")
    assert list(map(str, table.schema.types[:5])) == ["int8", "int16", "int32", "float", "double"]


@pytest.mark.parametrize("version", [8, 12, 13, 14, 15])
def test_the_stata_files_of_readstat_are_read_with_their_tags(tmp_path, version):
    note = "n" * (3000 if version >= 13 else 200)
    frame = pd.DataFrame(
        {
            "pay": PAY,
            "why": pd.Series([1.5, "a", "z", None, 2.5, 3.5], dtype=object),
            "note": [note, "a", note, "", "b", "c"],
        }
    )
    path = tmp_path / "a.dta"
    pyreadstat.write_dta(frame, path, version=version, missing_user_values={"why": ["a", "z"]})
    table, _ = released(path)
    assert table["note"].to_pylist() == frame["note"].tolist()
    assert bytes(missing_tags(table["why"].to_numpy())) == b"\0az\0\0\0"


def test_what_lies_behind_the_end_of_a_stata_text_is_not_read(tmp_path):
    path = to_stata(tmp_path / "a.dta", pd.DataFrame({"name": ["ab#secret"] * 6}))
    path.write_bytes(path.read_bytes().replace(b"ab#", b"ab\0"))
    assert released(path)[0]["name"].to_pylist() == ["ab"] * 6


def test_a_second_variable_with_a_protected_name_is_refused(tmp_path):
    path = to_stata(tmp_path / "a.dta", pd.DataFrame({"pax": PAY}))
    path.write_bytes(path.read_bytes().replace(b"pax", b"pay"))
    with pytest.raises(InputError, match="'pay'"):
        released(path)


ANSWERS = pd.DataFrame({"can": pd.Categorical(["Can't", "Can"] * 3)})


def test_a_label_that_is_not_the_utf8_of_its_format_is_refused(tmp_path):
    path = to_stata(tmp_path / "a.dta", ANSWERS, version=118)
    path.write_bytes(path.read_bytes().replace(b"Can't", b"Can\x92t"))
    with pytest.raises(InputError, match="--encoding"):
        released(path)
    table, _ = released(path, encoding="cp1252")
    assert dict(labels_of(table.field("can")).values) == {0: "Can", 1: "Can’t"}


def test_an_old_stata_file_that_is_cut_within_its_labels_is_refused(tmp_path):
    path = to_stata(tmp_path / "a.dta", ANSWERS, version=114)
    whole = path.read_bytes()
    table_bytes = 40 + 24 + len("Can Can't ")
    for cut in range(1, table_bytes):
        path.write_bytes(whole[:-cut])
        with pytest.raises(InputError, match="cut short"):
            released(path)
    path.write_bytes(whole[:-table_bytes])  # which a whole file can look like too
    assert "lacks value labels" in released(path)[1]


def test_an_spss_file_with_a_password_is_refused_as_such(tmp_path):
    head = b"\x1c" + bytes(7) + b"ENCRYPTEDSAV\x15" + bytes(15)
    (tmp_path / "a.sav").write_bytes(head + np.random.default_rng(0).bytes(512))
    with pytest.raises(InputError, match=r"a\.sav is encrypted with a password.*save a copy"):
        released(tmp_path / "a.sav")


def test_the_weighting_of_an_spss_file_is_not_lost_in_silence(tmp_path):
    pyreadstat.write_sav(pd.DataFrame({"pay": PAY, "w": 2.0}), path := tmp_path / "a.sav")
    whole = path.read_bytes()
    assert "WEIGHT BY" not in released(path)[1]
    path.write_bytes(whole[:76] + struct.pack("=i", 2) + whole[80:])
    assert "WEIGHT BY" in released(path)[1]


NUMBERS = st.none() | st.integers(-101, 153) | st.floats(-1e300, 1e300)
TEXTS = st.builds(
    str.__mul__, st.text("aé ", max_size=4), st.sampled_from([1, 2, 63, 64, 85, 126, 200])
)


@pytest.mark.slow
@settings(max_examples=15)
@given(
    rows=st.lists(st.tuples(NUMBERS, TEXTS, NUMBERS), min_size=6, max_size=6),
    packing=st.sampled_from([{}, {"row_compress": True}, {"compress": True}]),
)
def test_spss_rows_are_read_as_they_were_written(tmp_path_factory, rows, packing):
    frame = pd.DataFrame(rows, columns=["a", "größere_Überschrift", "b"]).assign(pay=PAY)
    path = tmp_path_factory.mktemp("rows") / "a.sav"
    pyreadstat.write_sav(frame.astype({"a": float, "b": float}), path, **packing)
    found = [tuple(row.values()) for row in released(path)[0].to_pylist()]
    assert found == [(a, text.rstrip(), b) for a, text, b in rows]


def test_a_big_endian_spss_file_with_another_bias_is_read(tmp_path):
    def variable(width, name):
        format = 0x010800 if width else 0x050802
        return struct.pack(">6i8s", 2, width, 0, 0, format, format, name.ljust(8))

    head = struct.pack(">64s5id84s", b"$FL2", 2, 3, 1, 0, 3, 50.0, b"01 Jan 9900:00:00".ljust(84))
    head += variable(0, b"pay") + variable(0, b"n") + variable(8, b"t") + struct.pack(">2i", 999, 0)
    rows = bytes([51, 253, 253, 52, 255, 254, 53, 43]) + struct.pack(">d8s", 0.25, b"abc     ")
    (tmp_path / "a.sav").write_bytes(head + rows + bytes([254, 252, 0, 0, 0, 0, 0, 0]))
    table, _ = released(tmp_path / "a.sav")
    assert table.to_pydict() == {"n": [0.25, None, -7], "t": ["abc", "", ""]}


def test_a_sas_date_is_a_date_whichever_part_of_it_is_shown(tmp_path):
    days = ["YEAR4.", "MONNAME9.", "QTR1.", "WEEKDAY1.", "DOWNAME9.", "DEUDFDD10.", "WEEKV9."]
    formats = {f"d{at}": format for at, format in enumerate(days)}
    frame = pd.DataFrame({"pay": PAY, "moment": 21990 * 86400 + 1.0, "plain": 21990.0})
    pyreadstat.write_xport(
        frame.assign(**dict.fromkeys(formats, 21990.0)),
        tmp_path / "a.xpt",
        variable_format=formats | {"moment": "EURDFDT20.", "plain": "COMMA9."},
    )
    [row, *_] = released(tmp_path / "a.xpt")[0].to_pylist()
    assert row == dict.fromkeys(formats, datetime.date(2020, 3, 16)) | {
        "moment": datetime.datetime(2020, 3, 16, 0, 0, 1),
        "plain": 21990,
    }
