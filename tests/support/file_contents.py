"""All that a file holds, opened up so that it can be searched for markers."""

import base64

import pyarrow as pa
import pyarrow.parquet as pq
from parquet_surgery import pages_of


def contents(path):
    """A file's name and bytes; for Parquet, also its decompressed pages and its Arrow schema."""
    data = path.read_bytes()
    yield from (str(path).encode(), data)
    if path.suffix == ".parquet":
        file, sink = pq.ParquetFile(path), pa.BufferOutputStream()
        table = pq.ParquetFile(path, read_dictionary=file.schema_arrow.names).read()
        with pa.ipc.new_stream(sink, table.schema) as stream:
            stream.write_table(table)
        yield sink.getvalue().to_pybytes()
        yield base64.b64decode(file.metadata.metadata.get(b"ARROW:schema", b""))
        yield from pages_of(path)
