"""Pages that are checked many at a time are copied, or refused, just as they are one at a time."""

import io

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from parquet_surgery import chunks_of, rewrite

from microagg_dist import run
from microagg_dist.parquet.copying import chunks, page_runs
from microagg_dist.parquet.copying.footers import StoredFooter, footer_bytes
from microagg_dist.parquet.pages import walk_pages
from microagg_dist.parquet.thrift import ThriftError
from microagg_dist.storage.checksums import ChecksummedFile

OPTIONS = [
    {},
    {"compression": "none", "write_statistics": False},
    {"data_page_version": "2.0", "write_page_checksum": True},
    {"data_page_version": "2.0", "compression": "none", "use_dictionary": False},
    {"dictionary_pagesize_limit": 600, "write_batch_size": 20},  # the encoding changes on the way
]


def write(where, **options):
    rng = np.random.default_rng(0)
    words = pa.array(["x" * size for size in rng.integers(0, 150, 400)], mask=rng.random(400) < 0.2)
    table = pa.table({"id": np.arange(400), "word": words, "wage": rng.random(400)})
    pq.write_table(table, where, max_rows_per_page=20, **{"data_page_version": "1.0"} | options)


def stored_chunks(options):
    write(sink := io.BytesIO(), **options)
    data = sink.getvalue()
    footer = StoredFooter(footer_bytes(lambda at, count: data[at : at + count], len(data)))
    [group] = footer.row_groups()
    for column, chunk in zip(footer.columns, group["columns"], strict=True):
        yield data, column.leaves[0], chunk["meta_data"]


def source_in(data, metadata):
    return chunks.SourceChunk.at(lambda at, count: memoryview(data)[at : at + count], metadata)


def copied(data, leaf, metadata):
    file = ChecksummedFile("copy", sink := io.BytesIO())
    try:
        described, _ = chunks.copy_chunk(file, leaf, [source_in(data, metadata)])
    except ThriftError as error:
        return str(error)
    file.finish()
    return described, sink.getvalue()


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_runs_hold_many_of_the_pages(options):
    data, _, metadata = next(stored_chunks(options))
    source, runs = source_in(data, metadata), []
    alone = len(list(source.pages(lambda first, one: runs.append(one.pages))))
    assert alone + sum(runs) == len(list(source.pages())) and sum(runs) > alone


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.slow
def test_damaged_headers_end_the_same_with_and_without_runs(options, monkeypatch):
    rng, outcomes = np.random.default_rng(1), set()
    for data, leaf, metadata in stored_chunks(options):
        source = source_in(data, metadata)
        pages = list(walk_pages(source.read_at, source.start, source.stop))
        for _ in range(300):
            damaged, page = bytearray(data), pages[rng.integers(len(pages))]
            for place in rng.integers(page.start, page.body + 2, rng.integers(3)):
                damaged[place] ^= int(rng.choice([1, 2, 16, 128, rng.integers(256)]))
            stated = metadata | {
                key: metadata[key] - int(rng.choice([0, 0, 0, 0, 0, 0, 1, 20, -20]))
                for key in ("num_values", "total_compressed_size")
            }
            monkeypatch.setattr(page_runs, "_RUN_BYTES", int(rng.choice([300, 5000, 1 << 19])))
            monkeypatch.setattr(chunks, "LARGEST_PAGE", 0)
            expected = copied(damaged, leaf, stated)
            monkeypatch.setattr(chunks, "LARGEST_PAGE", page_runs.LARGEST_PAGE)
            assert copied(damaged, leaf, stated) == expected
            outcomes.add(type(expected))
    assert outcomes == {str, tuple}


def test_an_unknown_field_in_the_middle_of_a_run_stays_behind(tmp_path):
    write(source := tmp_path / "in.parquet")
    clean, turns = chunks_of(source), iter(range(1000))

    def plant(name, header, body):
        header["spare"] = b"a secret" if next(turns) % 7 == 5 else None
        return body

    rewrite(source, plant)
    assert source.read_bytes().count(b"a secret") > 5
    run(source, tmp_path / "out", columns=["wage"])
    [file] = (tmp_path / "out").glob("*.parquet")
    assert b"a secret" not in file.read_bytes() and chunks_of(file)["id"] == clean["id"]
