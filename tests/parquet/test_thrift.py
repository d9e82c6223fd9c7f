"""Thrift's compact protocol: round trips, real footers, and damaged bytes."""

import random
import tracemalloc
from contextlib import suppress

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from microagg_dist.parquet import thrift
from microagg_dist.parquet.layouts import FILE_METADATA, PAGE_HEADER, ROW_GROUP
from microagg_dist.parquet.pages import walk_pages
from microagg_dist.parquet.stored_schema import columns_of
from microagg_dist.parquet.thrift import (
    UNKNOWN,
    Layout,
    ListOf,
    ThriftError,
    read_struct,
    write_struct,
)

BITS = {thrift.BYTE: 8, thrift.I16: 16, thrift.I32: 32, thrift.I64: 64}


def random_type(rng, depth):
    shape = rng.random() if depth < 3 else 1
    if shape < 0.2:
        return random_layout(rng, depth + 1)
    if shape < 0.4:
        return ListOf(random_type(rng, depth + 1))
    return rng.choice([*BITS, thrift.DOUBLE, thrift.BINARY])


def random_layout(rng, depth=0):
    numbers = rng.sample([*range(1, 40), 300, 32767], rng.randrange(8))
    kinds = [thrift.BOOL if rng.random() < 0.2 else random_type(rng, depth) for _ in numbers]
    return Layout(**{f"f{number}": (number, x) for number, x in zip(numbers, kinds, strict=True)})


def random_value(rng, kind):
    if isinstance(kind, Layout):
        fields = kind.fields.values()
        return {name: random_value(rng, own) for name, _, own in fields if rng.random() < 0.8}
    if isinstance(kind, ListOf):
        return [random_value(rng, kind.item) for _ in range(rng.choice([0, 1, 2, 14, 15]))]
    if kind in BITS:
        top = 1 << rng.choice([BITS[kind] - 1, rng.randrange(BITS[kind])])
        return rng.choice([-top, top - 1, rng.randrange(-top, top)])
    if kind == thrift.BINARY:
        return rng.randbytes(rng.choice([0, 5, 200]))
    return rng.random() < 0.5 if kind == thrift.BOOL else rng.gauss(0, 1e9)


def test_what_is_written_is_read_back():
    rng = random.Random(0)
    for _ in range(300):
        layout = random_layout(rng)
        fields = random_value(rng, layout)
        data = write_struct(fields, layout)
        assert read_struct(b"xy" + data + b"z", layout, 2) == (fields, 2 + len(data))


def test_fields_that_are_not_listed_are_passed_over_and_reported():
    rng = random.Random(1)
    for _ in range(300):
        whole = random_layout(rng)
        fields = random_value(rng, whole)
        listed = {x: (n, kind) for n, (x, _, kind) in whole.fields.items() if rng.random() < 0.5}
        expected = {name: value for name, value in fields.items() if name in listed}
        expected |= {UNKNOWN: True} if len(expected) < len(fields) else {}
        data = write_struct(fields, whole)
        assert read_struct(data, Layout(**listed)) == (expected, len(data))


def test_maps_sets_and_lists_of_truth_values_are_passed_over():
    a_map, a_set, truths, empty_map = (
        b"\x1b\x01\x85\x01a\x02",
        b"\x1a\x25\x02\x04",
        b"\x19\x21\x01\x02",
        b"\x1b\x00",
    )
    data = a_map + a_set + truths + empty_map + b"\x15\x0e\x00"
    assert read_struct(data, Layout(last=(5, thrift.I32))) == (
        {UNKNOWN: True, "last": 7},
        len(data),
    )


@pytest.fixture(scope="module")
def file():
    rows = range(90)
    table = pa.table(
        {"n": rows, "s": [f"t{i % 7}" for i in rows], "l": [[{"x": i / 2}] * (i % 3) for i in rows]}
    )
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, row_group_size=50, write_page_index=True, write_page_checksum=True)
    return sink.getvalue().to_pybytes()


def footer_of(file):
    return file[-8 - int.from_bytes(file[-8:-4], "little") : -8]


def read_all(footer):
    fields = read_struct(footer, FILE_METADATA)[0]
    groups = [read_struct(footer, ROW_GROUP, place)[0] for place in fields["row_groups"]]
    return fields | {"row_groups": groups}, columns_of(fields["schema"])


def test_a_footer_is_read_as_pyarrow_reads_it_and_pyarrow_reads_it_rewritten(file):
    (fields, columns), theirs = read_all(footer_of(file)), pq.read_metadata(pa.BufferReader(file))
    leaves = [leaf for column in columns for leaf in column.leaves]
    for number, leaf in enumerate(leaves):
        described, chunk = theirs.schema.column(number), theirs.row_group(1).column(number)
        assert b".".join(leaf.path).decode() == described.path
        assert leaf[2:] == (described.max_definition_level, described.max_repetition_level)
        ours = fields["row_groups"][1]["columns"][number]["meta_data"]
        for key in ("num_values", "total_compressed_size", "data_page_offset"):
            assert ours[key] == getattr(chunk, key)
    fields["row_groups"] = [write_struct(group, ROW_GROUP) for group in fields["row_groups"]]
    footer = write_struct(fields, FILE_METADATA)
    again = file[: -8 - len(footer_of(file))] + footer + len(footer).to_bytes(4, "little") + b"PAR1"
    assert pq.read_table(pa.BufferReader(again)) == pq.read_table(pa.BufferReader(file))


def damaged(rng, data):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 8])):
        at = rng.randrange(len(data))
        patch = rng.choice(
            [rng.randbytes(1), rng.randbytes(4), b"\xff" * 5, b"\xff\xff\xff\x7f", b""]
        )
        data[at : at + rng.choice([len(patch), 1])] = patch
    return bytes(data[: rng.randrange(len(data))] if rng.random() < 0.1 else data)


class Counted(bytes):
    """Counts how often it is looked at, which stands for time."""

    looks = 0

    def __getitem__(self, place):
        self.looks += 1
        return super().__getitem__(place)


def test_damaged_bytes_are_read_or_refused_in_linear_time(file):
    rng, refused = random.Random(2), 0
    for _ in range(1500):
        footer = Counted(damaged(rng, footer_of(file)))
        try:
            read_all(footer)
        except ThriftError:
            refused += 1
        assert footer.looks <= 6 * len(footer) + 10
        pages = memoryview(damaged(rng, file[4:600]))
        with suppress(ThriftError):
            list(walk_pages(lambda at, count, data=pages: data[at : at + count], 0, len(pages)))
    assert 500 < refused < 1500


HUGE = b"\xff\xff\xff\xff\x07"


@pytest.mark.parametrize(
    "data",
    [
        b"\x29\xfc" + HUGE,  # so many schema elements
        b"\x68" + HUGE,  # so long a text
        b"\xf9\xf1" + HUGE,  # so many truth values in an unknown field
        b"\xfb" + HUGE + b"\x11",  # so large a map
        b"\xfc" * 100_000,  # structs within structs
        b"\xf9" + b"\x19" * 100_000,  # lists within lists
        b"\x15" + b"\xff" * 100_000,  # a number without end
        b"\x15" + b"\xff" * 5 + b"\x01",  # too large for 32 bits
        b"\x15\x02\x05\x02\x02",  # one field twice
        b"",
    ],
    ids=range(10),
)
@pytest.mark.parametrize("layout", [FILE_METADATA, PAGE_HEADER], ids=["footer", "page"])
def test_false_lengths_and_depths_are_refused_in_little_memory(data, layout):
    data += b"\x00" * 50
    tracemalloc.start()
    try:
        with pytest.raises(ThriftError):
            read_struct(data, layout)
        assert tracemalloc.get_traced_memory()[1] < 200_000
    finally:
        tracemalloc.stop()
