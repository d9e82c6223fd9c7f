"""Reads CSV text the way the pipeline does: profile, settle, convert."""

import pickle
import tempfile
from contextlib import nullcontext
from pathlib import Path

import msgspec
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from microagg_dist.errors import InputError
from microagg_dist.readers.csv import FileProfile, Roles, profile_file, read_batches, settle
from microagg_dist.readers.interface import Part, spool
from microagg_dist.settings.declarations import CsvOptions
from microagg_dist.storage import open_store


def convert_file(store, entry, reading, writing, budget):
    part = Part(
        0, reading.schema, reading.rows, 1, lambda: read_batches(store, entry, reading, budget)
    )
    spool(part, entry.name, writing, budget)
    return reading.rows


class Reader:
    def __init__(self, folder):
        self.folder = folder

    def __call__(self, *contents, protected=("x",), roles=None, budget=1 << 22, **given):
        folder = Path(tempfile.mkdtemp(dir=self.folder))
        for number, content in enumerate(contents):
            data = content.encode() if isinstance(content, str) else content
            (folder / f"file{number}.csv").write_bytes(data)
        store, options = open_store(str(folder)), CsvOptions(**given)
        roles = roles or Roles(protected=protected, named=protected)
        entries = store.entries()
        self.sent = [
            msgspec.msgpack.encode(profile_file(store, entry, options, roles, budget))
            for entry in entries
        ]
        profiles = [msgspec.msgpack.decode(data, type=FileProfile) for data in self.sent]
        self.conversion = settle([store.label(e.name) for e in entries], profiles, options, roles)
        tables = []
        for number, entry in enumerate(entries):
            self.path = str(folder / f"{number}.parquet")
            reading = pickle.loads(pickle.dumps(self.conversion.reading(number)))
            rows = convert_file(store, entry, reading, lambda _: nullcontext(self.path), budget)
            tables.append(pq.ParquetFile(self.path).read())
            assert rows == profiles[number].rows == tables[-1].num_rows
            assert tables[-1].schema == self.conversion.schema(number)
        return pa.concat_tables(tables, promote_options="default")

    def column(self, *cells, name="x", **given):
        """The values of a column of these cells in a file with semicolons."""
        other = "y" if name == "x" else "x"
        text = f"{name};{other}\n" + "".join(f"{cell};1\n" for cell in cells)
        return self(text, **given)[name].to_pylist()

    def refusal(self, *contents, **given):
        with pytest.raises(InputError) as caught:
            self(*contents, **given)
        assert caught.value.__cause__ is None
        assert caught.value.__context__ is None
        return str(caught.value).replace(str(self.folder), "")


@pytest.fixture
def convert():
    return convert_file


@pytest.fixture
def read(tmp_path):
    return Reader(tmp_path)


@pytest.fixture(scope="module")
def reader(tmp_path_factory):
    """As `read`, for all the examples of a property."""
    return Reader(tmp_path_factory.mktemp("examples"))
