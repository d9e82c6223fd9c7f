"""What a Stata, SPSS or SAS file says of its variables, after a release and an export."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from releases import save

from microagg_dist import export, run

PAY = [10.0, 20.0, 30.0, 100.0, 200.0, 301.0]
MOMENT = datetime.datetime(2020, 3, 16, 12, 30)
READERS = {".dta": pyreadstat.read_dta, ".sav": pyreadstat.read_sav}


def through(source, name, **options):
    """The export's path, and the warnings about formats of both steps."""
    out = source.with_name("out")
    first = run(source, out, columns="pay", overwrite=True, **options)
    second = export(out, path := source.with_name(name))
    pairs = zip(first.warning_codes, first.warnings, strict=True)
    return path, [text for code, text in pairs if code == "lost_metadata"] + second.warnings


def read(path, **options):
    return READERS[path.suffix](path, **options)


def test_a_stata_file_keeps_its_label_storage_types_and_formats(tmp_path):
    frame = pd.DataFrame(
        {
            "pay": PAY,
            "b": np.int8(1),
            "i": np.int16(1),
            "l": np.int32(1),
            "f": np.float32(0.1),
            "d": 1.0,
            "why": np.int8([1, 2, 3, 4, 5, 77]),
            "day": np.float32(21990),
            "clock": 45_000_000.0,
            "month": np.int16(722),
            "town": "abcdefgh",
            "note": "short",
        }
    )
    source = tmp_path / "in.dta"
    frame.to_stata(
        source, write_index=False, version=118, convert_strl=["note"], data_label="Löhne"
    )
    whole = bytearray(source.read_bytes().replace(b"abcdefgh", b"abc\0\0\0\0\0"))
    whole[whole.index(b"\x4d" + frame["day"].to_numpy()[:1].tobytes())] = 103  # .b
    for name, format in {"day": "%tdDD/NN/CCYY", "clock": "%tcHH:MM", "month": "%tm"}.items():
        at = whole.index(b"<formats>") + 9 + 57 * frame.columns.get_loc(name)
        whole[at : at + 57] = format.encode().ljust(57, b"\0")
    source.write_bytes(whole)

    path, warnings = through(source, "a.dta")
    options = {"user_missing": True, "disable_datetime_conversion": True}
    found, about = read(path, **options)
    original, said = read(source, **options)
    assert (about.file_label, found["why"][5], warnings) == ("Löhne", "b", [])
    pd.testing.assert_frame_equal(found.drop(columns="pay"), original.drop(columns="pay"))
    for key in ("readstat_variable_types", "variable_storage_width", "original_variable_types"):
        assert getattr(about, key) == getattr(said, key)
    assert pd.read_stata(path)["note"].tolist() == ["short"] * 6


@pytest.mark.parametrize(("options", "storage"), [({}, "double"), ({"decimals": 0}, "int16")])
def test_a_protected_variable_is_widened_only_if_its_means_need_it(tmp_path, options, storage):
    pd.DataFrame({"pay": np.int16(PAY)}).to_stata(tmp_path / "in.dta", write_index=False)
    found, about = read(through(tmp_path / "in.dta", "a.dta", **options)[0])
    assert about.readstat_variable_types["pay"] == storage
    assert found["pay"][5] == (200 if options else pytest.approx(601 / 3, rel=1e-15))


def test_an_spss_file_keeps_its_label_measurement_levels_and_formats(tmp_path):
    frame = pd.DataFrame(
        {"pay": PAY, "V2": 1.0, "a_longer_name": 13e9, "V1": 90.0, "größe": "not asked é", "t": "a"}
    )
    pyreadstat.write_sav(
        frame,
        source := tmp_path / "in.sav",
        file_label="Löhne",
        note="Smith earns 301",
        variable_measure={"pay": "scale", "V2": "ordinal", "größe": "nominal"},
        variable_display_width={"pay": 14},
        variable_format={"pay": "DOLLAR12.2", "a_longer_name": "QYR8", "V1": "MTIME8.2"},
        variable_value_labels={"größe": {"not asked é": "No"}},
        missing_ranges={"größe": ["-", "?"]},
    )
    path, [warning] = through(source, "a.sav")
    found, about = read(path, user_missing=True)
    original, said = read(source, user_missing=True)
    pd.testing.assert_frame_equal(found.drop(columns="pay"), original.drop(columns="pay"))
    differing = {key for key, value in vars(about).items() if value != getattr(said, key)}
    assert differing - {"creation_time", "modification_time"} == {"notes"}
    assert "notes" in warning and b"Smith" not in path.read_bytes()


@pytest.mark.parametrize("name", ["a.sav", "a.dta"])
def test_sas_dates_beside_a_missing_code_are_the_same_dates(tmp_path, name):
    values = {"moment": MOMENT, "day": MOMENT.date(), "clock": MOMENT.time()}
    frame = pd.DataFrame({"pay": PAY} | {key: [x] * 5 + [None] for key, x in values.items()})
    pyreadstat.write_xport(frame, source := tmp_path / "in.xpt")
    source.write_bytes(source.read_bytes().replace(b"." + bytes(7), b"R" + bytes(7)))
    path, _ = through(source, name)
    found, _ = read(path)
    assert found.drop(columns="pay").iloc[0].to_dict() == values
    assert found.iloc[5].isna().tolist() == [False, True, True, True]
    assert read(path, user_missing=True)[0].iloc[5].notna().all()
    [warning] = export(tmp_path / "out", tmp_path / "a.csv").warnings
    assert "stay numbers" in warning and "'moment', 'day', 'clock'" in warning


def test_spss_dates_beside_a_missing_code_are_the_same_dates_in_stata(tmp_path):
    day = (MOMENT.date() - datetime.date(1582, 10, 14)).total_seconds()
    pyreadstat.write_sav(
        pd.DataFrame({"pay": PAY, "day": [day] * 5 + [-9]}),
        source := tmp_path / "in.sav",
        variable_format={"day": "DATE11"},
        missing_ranges={"day": [-9]},
    )
    found, about = read(through(source, "a.dta")[0], user_missing=True)
    assert found["day"].tolist() == [MOMENT.date()] * 5 + ["a"]
    assert about.variable_value_labels == {"day": {"a": "-9"}}


def test_a_duration_has_its_format_in_spss_and_its_unit_named_for_stata(tmp_path):
    source = save(tmp_path / "in.parquet", pay=PAY, wait=pa.array([90_000] * 6, pa.duration("s")))
    path, [warning] = through(source, "a.dta")
    assert pd.read_stata(path)["wait"][0] == 90_000_000
    assert "milliseconds" in warning and "'wait'" in warning
    path, warnings = through(source, "a.sav")
    found, about = read(path, disable_datetime_conversion=True)
    assert (found["wait"][0], warnings) == (90_000, [])
    assert about.original_variable_types["wait"].startswith("DTIME")


@pytest.mark.parametrize("length", [2000, 3000, 40_000])
@pytest.mark.parametrize("origin", ["dta", "parquet"])
def test_a_long_text_among_short_ones_is_written_as_strl(tmp_path, origin, length):
    notes = [f"{row % 7}" * (row % 3) for row in range(3000)]
    notes[5] = "é" * (length // 2)
    frame = pd.DataFrame({"pay": np.arange(3000.0), "note": notes, "other": notes[::-1]})
    source = tmp_path / f"in.{origin}"
    if origin == "dta":
        frame.to_stata(source, write_index=False, version=118, convert_strl=["note", "other"])
    else:
        frame.to_parquet(source)
    path, warnings = through(source, "a.dta")
    assert path.stat().st_size < 200_000 and not warnings
    for found in (pd.read_stata(path), read(path)[0]):
        assert (found["note"].tolist(), found["other"].tolist()) == (notes, notes[::-1])


@pytest.mark.parametrize("name", ["a.dta", "a.sav"])
def test_rows_that_are_written_in_many_pieces_stay_whole(tmp_path, name):
    rows = range(2100)
    columns = {"fixed": [f"{row:04}" * 500 for row in rows], "id": list(rows)}
    columns["note"] = ["x" * 3000, *map(str, rows[1:])]
    found, _ = read(through(save(tmp_path / "in.parquet", pay=list(rows), **columns), name)[0])
    assert found.drop(columns="pay").to_dict("list") == columns


NUMBERS = st.none() | st.sampled_from([-100, -99, -0.0, 1e-20, 151, 152]) | st.floats(-1e300, 1e300)
TEXTS = st.builds(str.__mul__, st.text("aé€", max_size=3), st.sampled_from([1, 8, 85, 252, 255]))


@pytest.mark.slow
@settings(max_examples=15)
@given(st.lists(st.tuples(NUMBERS, TEXTS, st.integers(-(2**33), 2**33)), min_size=6, max_size=6))
def test_any_numbers_and_text_are_read_back_by_readstat(tmp_path_factory, rows):
    numbers, texts, integers = zip(*rows, strict=True)
    source = tmp_path_factory.mktemp("rows") / "in.parquet"
    save(source, number=pa.array(numbers, pa.float64()), text=texts, integer=integers, pay=PAY)
    for name in ("a.dta", "a.sav"):
        found, _ = read(through(source, name)[0], output_format="dict")
        assert list(zip(found["number"], found["text"], found["integer"], strict=True)) == rows
