"""Warnings of codes that are averaged, of settings that reveal, and of rows in ranges."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from releases import save, stored

from microagg_dist import InputError, read_job_file, run
from microagg_dist.columns.labels import Labels, with_labels
from microagg_dist.settings.parser import parse_settings

RANDOM = np.random.default_rng(0)
INCOME = RANDOM.lognormal(9, 0.8, 4000).round()
CONFIGS = Path(__file__).resolve().parents[2] / "configs"


@pytest.fixture
def warned(tmp_path):
    def of(code, source, **settings):
        if isinstance(source, dict):
            source = save(tmp_path / "in.parquet", **source)
        summary = run(source, tmp_path / "out", overwrite=True, **{"columns": "inc", **settings})
        pairs = zip(summary.warning_codes, summary.warnings, strict=True)
        return [text for own, text in pairs if own == code]

    return of


def test_a_labelled_value_that_would_be_averaged_is_named_with_its_flag(warned, tmp_path):
    source = tmp_path / "in.dta"
    frame = pd.DataFrame({"inc": [1200, 1350, 1500, 2100, 2300, 9999999]})
    labels = {"inc": {9999999: "Not in universe", 9999998: "Unknown"}}
    pyreadstat.write_dta(frame, source, variable_value_labels=labels)
    [text] = warned("missing_codes", source)
    assert "give --keep 9999999, which publishes" in text
    assert warned("missing_codes", source, keep=9999999) == []
    assert stored(tmp_path / "out")["inc"].to_pylist() == [1690] * 5 + [9999999]
    assert warned("missing_codes", source, below=2200) == []


def test_a_labelled_value_is_found_in_one_row_that_no_sample_holds(warned):
    values = np.arange(150_000.0) % 1000
    values[100_000] = -7
    labels = Labels(values=((-7, "Refused"), (-8, "Unknown"), (5, "5")))
    schema = pa.schema([with_labels(pa.field("inc", pa.float64()), labels)])
    [text] = warned("missing_codes", pa.table([values], schema=schema))
    assert re.findall(r"--keep (\S+),", text) == ["-7"]


def with_heap(values, code, rows):
    return {"inc": np.random.default_rng(1).permutation(np.append(values, [code] * rows))}


@pytest.mark.parametrize(
    ("values", "code", "rows"),
    [
        ([*range(100, 900, 20), 8650], 999999, 9),
        (INCOME, 99999998, 5),
        (INCOME, 999999.99, 40),
        (INCOME, -1, 30),
        (INCOME - 8000, -9, 80),
        (RANDOM.integers(1, 8, 2000), 99, 12),
    ],
)
def test_a_heap_on_a_likely_code_is_named_until_it_is_kept(warned, values, code, rows):
    table = with_heap(values, code, rows)
    [text] = warned("missing_codes", table, k=5, min_spread="10%")
    assert f"give --keep {code}, which publishes" in text
    assert warned("missing_codes", table, keep=code) == []


def test_a_heap_of_fewer_than_five_rows_is_warned_of_without_its_value(warned):
    [text] = warned("missing_codes", with_heap(INCOME, 9999999, 3))
    assert not re.search(r"\d", text)


@pytest.mark.parametrize(
    "table",
    [
        with_heap(INCOME, 9999, 200),
        with_heap(INCOME, 250_000, 50),
        with_heap(INCOME, 0, 2000),
        {"inc": RANDOM.integers(0, 100, 4000)},
        {"inc": RANDOM.normal(8, 5, 4000).round()},
        {"inc": RANDOM.integers(-3, 4, 4000)},
        {"inc": np.minimum(RANDOM.normal(90, 8, 4000).round(), 100)},
    ],
    ids=["a price", "a cap", "zeros", "ages", "temperatures", "a scale", "percentages"],
)
def test_other_heaps_and_ordinary_nines_are_no_codes(warned, table):
    assert warned("missing_codes", table) == []


def test_a_kept_code_in_a_total_is_warned_of_and_a_kept_zero_is_not(warned):
    table = {"a": [-9, 0, 1, 2, 3], "b": [5, 0, 4, 5, 6], "t": [-9, 0, 5, 7, 9]}
    job = {"columns": ["a", "b"], "totals": {"t": "a+b"}}
    [text] = warned("missing_codes", table, keep=[-9, 0], **job)
    assert "The total 't' counts the kept value -9 of 'a' and 'b' as a number" in text
    assert warned("missing_codes", table, keep=0, **job) == []


WEIGHTED = {
    "inc": [31250, 33417, 36902],
    "real": [31250.0, 33417.0, 36902.0],
    "w": [212.7391846502731, 187.0456219837465, 305.9182736450918],
}


@pytest.mark.parametrize(
    ("settings", "is_warned"),
    [
        ({}, True),
        ({"dry_run": True}, True),
        ({"digits": 14}, True),
        ({"decimals": 9}, True),
        ({"columns": "real", "keep_type": True}, True),
        ({"digits": 4}, False),
        ({"decimals": 2}, False),
        ({"keep_type": True}, False),
        ({"drop": "w"}, False),
        ({"weight": None}, False),
    ],
)
def test_an_unrounded_mean_with_released_weights_is_warned_of(warned, settings, is_warned):
    found = warned("unrounded_mean", WEIGHTED, **{"weight": "w", **settings})
    assert ["--digits" in text for text in found] == [True] * is_warned


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.stem)
def test_the_example_jobs_round_their_weighted_means(path):
    names = re.findall(r"^\w+ = .*\{(\w+)\}", path.read_text(), re.MULTILINE)
    settings = parse_settings(read_job_file(path, dict.fromkeys(names, "x")), reads_secret=False)
    weighted = [rule for rule in settings.rules if rule.weight]
    assert all(rule.digits or rule.decimals is not None or rule.keep_type for rule in weighted)


@pytest.mark.parametrize(
    ("settings", "is_warned"),
    [
        ({"drop": "region"}, True),
        ({"drop_others": True}, True),
        ({}, False),
        ({"drop": "region", "columns": "inc"}, False),
        ({"drop": "region", "joint": "zsum"}, False),
    ],
)
def test_a_dropped_stratum_of_two_groupings_is_warned_of(warned, settings, is_warned):
    table = {"inc": INCOME[:60], "tax": INCOME[60:120], "region": np.arange(60) % 3}
    found = warned("dropped_strata", table, **{"columns": ["inc", "tax"], **settings}, by="region")
    assert ["'region'" in text for text in found] == [True] * is_warned


@pytest.mark.parametrize("chunk_rows", [None, 12])
def test_weights_that_differ_in_a_unit_are_named_alone(warned, chunk_rows):
    table = {"inc": np.tile(INCOME[:20], 2), "hh": np.arange(40) % 20, "w": np.arange(40) + 1.0}
    job = {"unit": "hh", "weight": "w", "chunk_rows": chunk_rows}
    with pytest.raises(InputError, match=r"differ in the weight 'w'.*household weight") as caught:
        warned("", table, **job)
    assert "'inc'" not in str(caught.value)
    assert "leave out" not in str(caught.value).lower()
    with pytest.raises(InputError, match=r"differ in 'inc', but"):
        warned("", table | {"inc": INCOME[:40], "w": np.ones(40)}, **job)


def test_a_mean_that_is_rounded_to_a_kept_value_names_the_rounding(warned):
    table = {"inc": [0, 0, 0, 100, 200, 300, 5000, 6000, 7000]}
    [text] = warned("released_as_kept", table, keep=0, below="1%", method="single", decimals=-3)
    assert "--decimals -3" in text
    assert "Recode" not in text
    [text] = warned("released_as_kept", {"inc": [0, 0, 0, -1, -1, 2]}, keep=0)
    assert "Recode" in text


def ranges_of(values, count):
    return [RANDOM.permutation(own) for own in np.sort(values).reshape(count, -1)]


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["files", "files in any order", "row groups", "one row group"])
def test_rows_that_lie_in_ranges_of_a_protected_column_count_as_sorted(warned, tmp_path, layout):
    ranges = ranges_of(INCOME, 200 if layout == "files" else 20)
    if layout == "files in any order":
        ranges = RANDOM.permutation(ranges)
    if layout.startswith("files"):
        for number, own in enumerate(ranges):
            save(tmp_path / f"in/{number:03}.parquet", inc=own, age=np.ones(len(own)))
    else:
        size = 200 if layout == "row groups" else None
        save(tmp_path / "in/0.parquet", size, inc=np.concatenate(ranges), age=np.ones(4000))
    [text] = warned("sorted_rows", tmp_path / "in")
    assert "sorted by 'inc'" in text
    assert "export --shuffle" in text


def test_files_that_drift_or_hold_whole_firms_are_not_in_ranges(warned, tmp_path):
    for year, own in enumerate(INCOME.reshape(8, -1)):
        save(tmp_path / f"years/{year}.parquet", inc=own * 1.2**year, age=np.ones(len(own)))
    assert warned("sorted_rows", tmp_path / "years") == []
    panel = np.repeat(INCOME[:100], 40) * RANDOM.normal(1, 0.01, 4000)
    assert warned("sorted_rows", {"inc": panel, "firm": np.arange(4000) // 40}) == []
