"""Plants marker values in protected and dropped columns, and searches all that a run puts out."""

import logging
import re
import struct
import traceback

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from file_contents import contents
from parquet_surgery import rewrite
from seam import hooked

from microagg_dist import InputError, LimitError, inspect, run, sweep, tune, verify
from microagg_dist.columns import metadata
from microagg_dist.parquet.copying import chunks

ROWS = 60
FAULTS = ["infinity", "small stratum", "cut short", "spelling", "text", "weight"]


def planted(rng):
    """The wages are far apart and have nine digits, so no group's mean is a marker."""
    wages = np.round(rng.uniform(1e6, 9e6, ROWS), 2)
    ssn = rng.integers(10**8, 10**9, ROWS)
    frame = pd.DataFrame({"wage": wages, "ssn": ssn, "name": [f"Zq{x:x}" for x in ssn * 7]})
    frame["tax"] = np.round(rng.uniform(1e6, 9e6, ROWS), 2)
    return frame.assign(region=["north", "south"] * (ROWS // 2), w=rng.integers(1, 4, ROWS))


def spellings(frame):
    for value in (*frame["wage"], *frame["tax"]):
        yield from (struct.pack(order + "d", value) for order in "<>")
        yield from (text.encode() for text in (f"{value:.2f}", repr(value), f"{value:,.2f}"))
    for value in frame["ssn"]:
        yield from (struct.pack(kind, value) for kind in ("<q", ">q", "<d"))
        yield from (str(value).encode(), f"{value:,}".encode())
    yield from (name.encode() for name in frame["name"])


def write_input(rng, frame, folder, as_csv, fault):
    frame, index = frame.copy(), rng.choice(["wage", "ssn", "name"])
    by_folder, index_name = rng.random() < 0.4, rng.choice([index, "key", None])
    frame.loc[ROWS - 1, "wage"] = np.inf if fault == "infinity" else frame["wage"].iloc[-1]
    frame.loc[0, "w"] = -1 if fault == "weight" else 1
    for number, part in enumerate((frame[: ROWS // 2], frame[ROWS // 2 :])):
        place = folder / f"home={part['name'].iloc[0]}" if by_folder else folder
        place.mkdir(parents=True, exist_ok=True)
        path = place / f"{number}.{'csv' if as_csv else 'parquet'}"
        part = part.set_index(index, drop=False).rename_axis(index_name)
        if number and fault == "spelling":
            part = part.rename(columns={"ssn": "SSN"})
        if number and fault == "text":
            part = part.assign(wage=part["wage"].astype(str) + " or so")
        if as_csv:
            part.to_csv(path, index=False)
        else:
            note = {"largest": f"{part['wage'].max()} of {part['name'].iloc[0]}"}
            part.attrs = note
            levels = ["north", "south", *part["name"]]  # the names are entries that no row uses
            table = pa.table(part.astype({"region": pd.CategoricalDtype(levels)}))
            fields = [field.with_metadata(note) for field in table.schema]
            table = table.cast(pa.schema(fields, table.schema.metadata | note))
            pq.write_table(table, path, row_group_size=11, write_page_index=True)
        if number and fault == "cut short":
            path.write_bytes(path.read_bytes().rpartition(b",")[0] if as_csv else b"PAR1")
    return ["ssn", "name", *["home"] * by_folder]


def options(rng, fault):
    """Those that release an original on purpose, such as a median or a tail, are left out."""
    choices = {
        "k": [3, 4, 7],
        "by": [None, ["region"]],
        "weight": [None, "w"],
        "joint": [None, None, "zsum", "pca"],
        "method": ["optimal", "fixed"],
        "partition_by": [None, ["region"]],
        "compression": ["none", "snappy", "zstd", "gzip"],
        "chunk_rows": [None, 25],
    }
    chosen = {key: values[rng.integers(len(values))] for key, values in choices.items()}
    forced = {"small stratum": {"by": ["ssn"]}, "weight": {"weight": "w"}}
    return chosen | forced.get(fault, {})


def markers_found(seed, tmp_path, caplog, capfd, fault=None):
    rng, public = np.random.default_rng(seed), tmp_path / "public"
    frame = planted(rng)
    drop = write_input(rng, frame, tmp_path / "in", seed % 3 == 2, fault)
    public.mkdir()
    caplog.set_level(logging.DEBUG)
    settings = options(rng, fault) | {"drop": drop, "report": public / "report.html"}
    is_refused = seed % 6 == 4
    settings["limits"] = {"information_loss": 0 if is_refused else 1}
    settings |= {"audit": public / "audit.json", "verify": seed % 4 == 0}
    try:
        said = repr(run(tmp_path / "in", public / "out", columns=["wage", "tax"], **settings))
        said += repr(verify(public / "out", original=tmp_path / "in")) if seed % 2 else ""
        assert not fault and (public / "report.html").exists() and (public / "audit.json").exists()
    except LimitError as error:
        said = "".join(traceback.format_exception(error)) + repr(error.summary)
        assert is_refused and (public / "report.html").exists()
    except InputError as error:
        said = "".join(traceback.format_exception(error))
        assert fault, said
    seen = [said.encode(), caplog.text.encode(), "".join(capfd.readouterr()).encode()]
    seen += [data for path in public.rglob("*") if path.is_file() for data in contents(path)]
    return set(re.findall(b"|".join(map(re.escape, spellings(frame))), b"\n".join(seen)))


@pytest.mark.parametrize("seed", range(18))
def test_no_marker_is_in_a_release_or_a_report_or_a_log(seed, tmp_path, caplog, capfd):
    assert not markers_found(seed, tmp_path, caplog, capfd)


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("seed", range(6))
def test_no_marker_is_in_what_a_failing_run_says(seed, fault, tmp_path, caplog, capfd):
    assert not markers_found(seed, tmp_path, caplog, capfd, fault)


@pytest.mark.parametrize("fault", [None, "cut short", "text", "spelling"])
@pytest.mark.parametrize("seed", range(6))
def test_no_marker_is_in_what_inspect_says_or_drafts(seed, fault, tmp_path, caplog, capfd):
    rng = np.random.default_rng(seed)
    frame = planted(rng)
    write_input(rng, frame, tmp_path / "in", seed % 3 == 2, fault)
    caplog.set_level(logging.DEBUG)
    try:
        said = repr(inspect(tmp_path / "in", write=tmp_path / "job.toml", json=True))
        said += (tmp_path / "job.toml").read_text()
    except InputError as error:
        said = "".join(traceback.format_exception(error))
        assert fault, said
    said += caplog.text + "".join(capfd.readouterr())
    assert not [marker for marker in spellings(frame) if marker in said.encode()]


@pytest.mark.parametrize("seed", range(3))
def test_no_marker_is_in_a_measure_or_in_what_tune_says_or_writes(seed, tmp_path, caplog, capfd):
    rng = np.random.default_rng(seed)
    frame = planted(rng)
    drop = write_input(rng, frame, tmp_path / "in", seed == 2, None)
    caplog.set_level(logging.DEBUG)
    settings = {"columns": ["wage", "tax"], "drop": drop, "known": ["wage", "region"]}
    settings |= {"compare_by": ["region", "ssn"][: 1 + seed % 2], "json": True}
    results = []
    with hooked(on_result=lambda stage, arguments, result: results.append((stage, result))):
        said = repr(sweep(tmp_path / "in", **settings, k=4))
    said += repr([result for stage, result in results if stage == "compare"])
    job = tmp_path / "job.toml"
    said += repr(tune(tmp_path / "in", **settings, limits={"share_linked": "40%"}, write=job))
    said += job.read_text() + caplog.text + "".join(capfd.readouterr())
    assert "compare" in dict(results)
    assert not [marker for marker in spellings(frame) if marker in said.encode()]


@pytest.mark.parametrize("fault", [None, "infinity", "small stratum"])
@pytest.mark.parametrize("seed", range(3))
def test_no_marker_leaves_a_job_that_counts_into_cells(seed, fault, tmp_path, caplog, capfd):
    """Nor is one in a task's result, which goes into checkpoints and to the scheduler."""
    rng = np.random.default_rng(seed)
    frame = planted(rng)
    drop = write_input(rng, frame, tmp_path / "in", seed == 2, fault)
    public = tmp_path / "public"
    public.mkdir()
    caplog.set_level(logging.DEBUG)
    settings = options(rng, fault) | {"weight": None, "joint": None, "method": "optimal"}
    settings |= {"drop": drop, "min_spread": "10%", "audit": public / "audit.json"}
    results = []
    with hooked(on_result=lambda stage, arguments, result: results.append((stage, result))):
        try:
            summary = run(tmp_path / "in", public / "out", columns=["wage", "tax"], **settings)
            assert not fault and set(summary.plan.ways.values()) == {"cells"}
            assert "sweep" in dict(results)
            said = repr(summary)
        except InputError as error:
            said = "".join(traceback.format_exception(error))
            assert fault, said
    said += repr([result for stage, result in results if stage in ("scan", "sweep", "write")])
    seen = [said.encode(), caplog.text.encode(), "".join(capfd.readouterr()).encode()]
    seen += [data for path in public.rglob("*") if path.is_file() for data in contents(path)]
    assert not re.findall(b"|".join(map(re.escape, spellings(frame))), b"\n".join(seen))


def test_the_search_finds_markers_in_metadata_that_is_let_through(
    tmp_path, caplog, capfd, monkeypatch
):
    monkeypatch.setattr(metadata, "clean_field", lambda field: field)
    assert markers_found(0, tmp_path, caplog, capfd)


def test_the_search_finds_markers_in_compressed_dictionaries(tmp_path):
    levels = pa.array(["Zq123456" * 9, "north"])
    table = pa.table({"region": pa.DictionaryArray.from_arrays([1], levels)})
    pq.write_table(table, tmp_path / "a.parquet", compression="gzip", write_statistics=False)
    _, raw, *opened = contents(tmp_path / "a.parquet")
    assert b"Zq123456" * 9 not in raw and b"Zq123456" * 9 in b"".join(opened)


def from_pyarrow(frame, path):
    levels = ["north", "south", *frame["name"]]
    table = pa.table(frame.astype({"region": pd.CategoricalDtype(levels)}))
    pq.write_table(
        table.sort_by("wage"),
        path,
        row_group_size=25,
        write_page_index=True,
        sorting_columns=[pq.SortingColumn(0)],
        bloom_filter_options={name: {"ndv": ROWS} for name in ("wage", "ssn", "name")},
    )


def from_duckdb(frame, path):
    """DuckDB writes a bloom filter for each column that has a dictionary."""
    levels = ", ".join(f"'{level}'" for level in ("north", "south", *frame["name"]))
    rows = f"select * replace (region::enum({levels}) as region) from table_, range(20)"
    duckdb.from_arrow(pa.table(frame)).create_view("table_")
    duckdb.sql(f"copy ({rows}) to '{path}' (dictionary_size_limit 1000)").fetchall()


def from_polars(frame, path):
    """Its categories are shared between columns, so `region` knows all the names."""
    table = pl.from_pandas(frame).cast({"name": pl.Categorical, "region": pl.Categorical})
    table.write_parquet(path, statistics="full", row_group_size=25)


def with_hiding_places(frame, path, version="1.0"):
    """Markers in gaps, and in a field that no reader knows in each struct of the file."""
    marker = frame["name"][0].encode()

    def hide(fields):
        for value in fields.values() if isinstance(fields, dict) else fields:
            if isinstance(value, dict | list):
                hide(value)
        if isinstance(fields, dict) and not fields.keys() & {"STRING", "TYPE_ORDER"}:
            fields["spare"] = marker

    def footer(fields):
        hide(fields)
        fields["created_by"] += b" for " + marker
        fields["schema"][0]["name"] = marker

    pq.write_table(pa.table(frame), path, row_group_size=25, data_page_version=version)
    gap = struct.pack("<d", frame["wage"][0]) + marker
    rewrite(path, lambda name, header, body: hide(header) or body, footer, gap)


def with_hiding_places_in_version_2(frame, path):
    with_hiding_places(frame, path, "2.0")


def with_numeric_categories(frame, path):
    """As fastparquet writes them: all the categories are in the dictionary page."""
    numbers = frame["ssn"].to_numpy().astype("<i8").tobytes()

    def page(name, header, body):
        if name != "w" or "dictionary_page_header" not in header:
            return body
        header["dictionary_page_header"]["num_values"] += ROWS
        header["compressed_page_size"] = header["uncompressed_page_size"] = len(body + numbers)
        return body + numbers

    frame.astype({"w": "category"}).to_parquet(path, compression=None)
    rewrite(path, page)


COPIED = [
    from_pyarrow,
    from_duckdb,
    from_polars,
    with_hiding_places,
    with_hiding_places_in_version_2,
    with_numeric_categories,
]


def markers_in_a_copy(write, tmp_path, **settings):
    frame, source = planted(np.random.default_rng(0)), tmp_path / "in.parquet"
    write(frame, source)
    job = {
        "columns": ["wage", "tax"],
        "drop": ["ssn", "name"],
        "k": 40 if write is from_duckdb else 3,
    }
    summary = run(source, tmp_path / "out", **job, **settings)
    [file] = (tmp_path / "out").glob("*.parquet")
    assert summary.copied_bytes or settings
    kept = ["region", "w"]
    assert (
        pq.read_table(file, columns=kept).to_pylist()
        == pq.read_table(source, columns=kept).to_pylist()
    )
    pattern = b"|".join(map(re.escape, spellings(frame)))
    return file, set(re.findall(pattern, b"\n".join(contents(file))))


@pytest.mark.parametrize("settings", [{}, {"compression": "gzip"}], ids=str)
@pytest.mark.parametrize("write", COPIED)
def test_no_marker_follows_the_copied_chunks(write, settings, tmp_path):
    file, found = markers_in_a_copy(write, tmp_path, **settings)
    assert not found
    # A bloom filter or an index holds no marker as such, so the pages must fill the whole file.
    footer, end = pq.read_metadata(file), 4
    for group in map(footer.row_group, range(footer.num_row_groups)):
        assert not group.sorting_columns
        for chunk in map(group.column, range(group.num_columns)):
            assert (chunk.dictionary_page_offset or chunk.data_page_offset) == end
            assert not (
                chunk.has_column_index or chunk.has_offset_index or chunk.bloom_filter_offset
            )
            end += chunk.total_compressed_size
    assert end + footer.serialized_size + 8 == file.stat().st_size


@pytest.mark.parametrize("write", [from_pyarrow, with_numeric_categories])
def test_the_search_finds_unused_entries_that_are_let_through(write, tmp_path, monkeypatch):
    monkeypatch.setattr(chunks, "_pruned", lambda source, leaf: None)
    assert markers_in_a_copy(write, tmp_path)[1]


def test_the_search_finds_unknown_fields_that_are_let_through(tmp_path, monkeypatch):
    monkeypatch.setattr(chunks, "UNKNOWN", "never")
    assert markers_in_a_copy(with_hiding_places, tmp_path)[1]
