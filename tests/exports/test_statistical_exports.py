import datetime
import decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from releases import save, stored

from microagg_dist import InputError, export, run
from microagg_dist.columns.labels import labels_of

both = pytest.mark.parametrize("extension", ["dta", "sav"])


def read(path):
    reader = pyreadstat.read_dta if path.suffix == ".dta" else pyreadstat.read_sav
    frame, about = reader(path, user_missing=True)
    return {name: [None if pd.isna(x) else x for x in frame[name]] for name in frame}, about


def exported(tmp_path, extension, columns):
    rows = len(next(iter(columns.values())))
    source = save(tmp_path / "in.parquet", x=np.arange(rows) * 1.1, **columns)
    run(source, tmp_path / "out", columns="x")
    warnings = export(tmp_path / "out", tmp_path / f"a.{extension}").warnings
    return *read(tmp_path / f"a.{extension}"), " ".join(warnings)


@both
def test_numbers_text_and_dates_come_back_as_they_were(tmp_path, extension):
    columns = {
        "small": pa.array([-128, 127, None], pa.int8()),
        "large": [2**31 - 1, -(2**53), None],
        "single": pa.array([1.5, None, 3e38], pa.float32()),
        "flag": [True, False, None],
        "nothing": pa.nulls(3),
        "text": ["José", "é" * 1000, ""],
        "day": [datetime.date(1900, 1, 2), None, datetime.date(2026, 12, 31)],
        "moment": pa.array([datetime.datetime(2026, 1, 2, 3, 4, 5), None, None], "timestamp[ns]"),
        "clock": [datetime.time(1, 2, 3), None, None],
    }
    cents = [decimal.Decimal("1234.57"), None, decimal.Decimal("0.07")]
    found, _, warnings = exported(tmp_path, extension, columns | {"cents": cents})
    assert found == stored(tmp_path / "out").to_pydict() | {"cents": [1234.57, None, 0.07]}
    assert not warnings
    if extension == "dta":
        frame = pd.read_stata(tmp_path / "a.dta")
        assert (frame["text"][0], frame["day"][2]) == ("José", pd.Timestamp("2026-12-31"))


@both
def test_what_changes_on_the_way_is_warned_of(tmp_path, extension):
    columns = {
        "id": [2**53 + 1, 1, None],
        "zoned": pa.array([1, None, None], pa.timestamp("ns", "Europe/Oslo")),
        "gaps": ["", None, "a"],
        "raw": [b"\xff", b"", b""],
    }
    found, _, warnings = exported(tmp_path, extension, columns)
    assert (found["id"], found["raw"]) == ([str(2**53 + 1), "1", ""], ["ff", "", ""])
    assert found["zoned"][0] == pd.Timestamp("1970-01-01")
    for words in ("beyond 2^53", "in UTC", "beyond milliseconds", "empty text", "hexadecimal"):
        assert words in warnings


@both
def test_names_that_are_not_allowed_are_changed_and_kept_as_labels(tmp_path, extension):
    names = ["a b", "a_b", "A_B", "2026", "with", "é" * 40, "é" * 41, "€.", "str8"]
    found, about, warnings = exported(
        tmp_path, extension, {name: [place] * 3 for place, name in enumerate(names)}
    )
    assert [values[0] for values in found.values()][1:] == list(range(len(names)))
    assert (found["a_b"][0], "'a b' is a_b_2" in warnings) == (1, True)
    for name, new, label in zip(["x", *names], found, about.column_labels, strict=True):
        assert name in (new, label)
    assert ("A_B" in found) == (extension == "dta")


@both
def test_an_ordered_category_is_labelled_codes_in_its_order(tmp_path, extension):
    level = pa.DictionaryArray.from_arrays([2, 0, None], ["low", "mid", "é" * 70], ordered=True)
    found, about, warnings = exported(tmp_path, extension, {"level": level})
    assert found["level"] == [3, 1, None]
    longest = "é" * (70 if extension == "dta" else 60)
    assert about.variable_value_labels["level"] == {1: "low", 2: "mid", 3: longest}
    assert ("were cut" in warnings) == (extension == "sav")


@both
@pytest.mark.parametrize(
    ("value", "cause"),
    [("a\0b", "NUL"), (np.inf, "infinity"), ([1], "lists")],
    ids=["nul", "infinite", "nested"],
)
def test_what_would_be_garbled_is_refused(tmp_path, extension, value, cause):
    with pytest.raises(InputError, match=f"{cause}.*parquet"):
        exported(tmp_path, extension, {"y": [value] * 3})
    assert not (tmp_path / f"a.{extension}").exists()


def test_text_that_is_too_long_for_spss_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"text of more.*parquet"):
        exported(tmp_path, "sav", {"y": ["a" * 40_000] * 3})
    assert not (tmp_path / "a.sav").exists()


@both
def test_a_release_without_rows_gives_its_variables(tmp_path, extension):
    columns = {"n": pa.array([], pa.int64()), "s": pa.array([], pa.string())}
    assert exported(tmp_path, extension, columns)[0] == {"x": [], "n": [], "s": []}


DAYS = [datetime.date(2026, 1, day) for day in range(1, 7)]
LABELS = {"wage": "Hourly wage", "sex": "Sex of José"}


@pytest.fixture
def from_stata(tmp_path):
    wage = pd.Series([10.0, "a", 20.0, "z", None, 60.0], dtype=object)
    pyreadstat.write_dta(
        pd.DataFrame({"wage": wage, "sex": [1, 2] * 3, "born": DAYS}),
        tmp_path / "in.dta",
        column_labels=LABELS,
        variable_value_labels={"sex": {1: "Man", 2: "Woman"}, "wage": {"a": "Refused"}},
        missing_user_values={"wage": ["a", "z"]},
    )
    run(tmp_path / "in.dta", tmp_path / "out", columns="wage")
    return tmp_path / "out"


@pytest.fixture
def from_spss(tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"wage": [10, -9, 20, 999, None, 60], "sex": list("mf?mfm"), "born": DAYS}),
        tmp_path / "in.sav",
        column_labels=LABELS,
        variable_value_labels={"sex": {"m": "Man", "f": "Woman"}, "wage": {-9: "Refused"}},
        missing_ranges={"wage": [{"lo": -99, "hi": -1}, 999], "sex": ["?"]},
    )
    run(tmp_path / "in.sav", tmp_path / "out", columns="wage")
    return tmp_path / "out"


@pytest.mark.parametrize(("source", "extension"), [("from_stata", "dta"), ("from_spss", "sav")])
def test_labels_dates_and_kinds_of_missing_value_survive(tmp_path, request, source, extension):
    summary = export(request.getfixturevalue(source), tmp_path / f"a.{extension}")
    (found, about), (original, said) = (read(tmp_path / f"{x}.{extension}") for x in ("a", "in"))
    wages = [30 if wage in (10, 20, 60) else wage for wage in original["wage"]]
    assert (found, summary.warnings) == (original | {"wage": wages}, [])
    for key in ("column_labels", "variable_value_labels", "missing_ranges"):
        assert getattr(about, key) == getattr(said, key)
    assert about.original_variable_types["born"] == said.original_variable_types["born"]


def test_statas_missing_values_stay_distinct_in_the_other_formats(tmp_path, from_stata):
    assert "user-missing" in export(from_stata, tmp_path / "a.sav").warnings[0]
    found, about = read(tmp_path / "a.sav")
    assert (found["wage"], found["born"]) == ([30, 901, 30, 926, None, 30], DAYS)
    assert about.variable_value_labels["wage"] == {901: "Refused", 926: ".z"}
    assert pyreadstat.read_sav(tmp_path / "a.sav")[0]["wage"].mean() == 30
    export(from_stata, tmp_path / "a.csv", shuffle=True)
    cells = pd.read_csv(tmp_path / "a.csv", dtype=str, na_filter=False)["wage"]
    assert sorted(cells) == ["", ".a", ".z", "30.0", "30.0", "30.0"]
    export(from_stata, tmp_path / "a.parquet", shuffle=True)
    table = pq.read_table(tmp_path / "a.parquet")
    assert len(set(table["wage"].drop_null().to_numpy().view(np.uint64))) == 3
    assert labels_of(table.schema.field("wage")).values == ((".a", "Refused"),)


def test_the_missing_codes_of_spss_become_missing_values_in_stata(tmp_path, from_spss):
    warnings = " ".join(export(from_spss, tmp_path / "a.dta").warnings)
    found, about = read(tmp_path / "a.dta")
    assert (found["wage"], found["born"]) == ([30, "a", 30, "b", None, 30], DAYS)
    assert about.variable_value_labels == {"wage": {"a": "Refused", "b": "999"}}
    assert "became .a" in warnings and "lost in: 'sex'" in warnings
