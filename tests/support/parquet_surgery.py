"""Rewrites the bytes of a Parquet file, to make what no writer at hand makes."""

import pyarrow.parquet as pq

from microagg_dist.parquet import layouts
from microagg_dist.parquet.pages import decompressed, walk_pages
from microagg_dist.parquet.thrift import BINARY, Layout, ListOf, read_struct, write_struct


def with_spare(kind):
    """The layout with a field `spare` in each struct, as a later version might add."""
    if isinstance(kind, ListOf):
        return ListOf(with_spare(kind.item))
    if not isinstance(kind, Layout):
        return kind
    fields = {name: (number, with_spare(own)) for number, (name, _, own) in kind.fields.items()}
    return Layout(**fields, spare=(99, BINARY))


def rewrite(path, page=lambda name, header, body: body, footer=lambda fields: None, gap=b""):
    """`page` may change a header and returns the body; `footer` may change the footer's fields.

    `gap` goes between the chunks, and also after the last page within each.
    """
    data, out = memoryview(path.read_bytes()), bytearray(b"PAR1")
    old = data[-8 - int.from_bytes(data[-8:-4], "little") : -8]
    fields = read_struct(old, layouts.FILE_METADATA)[0]
    fields["row_groups"] = [read_struct(old, layouts.ROW_GROUP, x)[0] for x in fields["row_groups"]]
    for chunk in (x["meta_data"] for group in fields["row_groups"] for x in group["columns"]):
        start = chunk.pop("dictionary_page_offset", 0) or chunk["data_page_offset"]
        stop, out = start + chunk["total_compressed_size"], out + gap
        chunk["data_page_offset"] = new_start = len(out)
        for one in walk_pages(lambda at, count: data[at : at + count], start, stop):
            name = chunk["path_in_schema"][0].decode()
            body = page(name, one.header, bytes(data[one.body : one.stop]))
            out += write_struct(one.header, with_spare(layouts.PAGE_HEADER)) + body
            if one.is_dictionary:
                chunk.update(dictionary_page_offset=new_start, data_page_offset=len(out))
        out += gap
        chunk["total_compressed_size"] = len(out) - new_start
    footer(fields)
    groups = [write_struct(x, with_spare(layouts.ROW_GROUP)) for x in fields["row_groups"]]
    new = write_struct(fields | {"row_groups": groups}, with_spare(layouts.FILE_METADATA))
    path.write_bytes(out + new + len(new).to_bytes(4, "little") + b"PAR1")


def chunks_of(path):
    """The bytes of each leaf's chunks, where pyarrow says that they are."""
    data, metadata, found = path.read_bytes(), pq.read_metadata(path), {}
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for chunk in map(group.column, range(group.num_columns)):
            start = chunk.dictionary_page_offset or chunk.data_page_offset
            own = found.setdefault(chunk.path_in_schema, [])
            own.append(data[start : start + chunk.total_compressed_size])
    return found


def pages_of(path):
    """The decompressed content of every page."""
    for chunk, page, body in _pages(path):
        yield bytes(decompressed(page, body, chunk["codec"]))


def page_versions(path):
    """The versions of each column's data pages."""
    found, versions = {}, {layouts.DATA_PAGE: "1.0", layouts.DATA_PAGE_V2: "2.0"}
    for chunk, page, _ in _pages(path):
        if not page.is_dictionary:
            own = found.setdefault(chunk["path_in_schema"][0].decode(), set())
            own.add(versions[page.header["type"]])
    return found


def _pages(path):
    data = memoryview(path.read_bytes())
    footer = data[-8 - int.from_bytes(data[-8:-4], "little") : -8]
    groups = read_struct(footer, layouts.WHOLE_FILE_METADATA)[0]["row_groups"]
    for chunk in (x["meta_data"] for group in groups for x in group["columns"]):
        start = chunk.get("dictionary_page_offset") or chunk["data_page_offset"]
        stop = start + chunk["total_compressed_size"]
        for page in walk_pages(lambda at, count: data[at : at + count], start, stop):
            yield chunk, page, data[page.body : page.stop]
