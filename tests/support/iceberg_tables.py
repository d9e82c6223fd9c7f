"""Iceberg tables in a SQLite catalog, and delete files, which pyiceberg reads but cannot write."""

import json
import struct
import uuid
import zlib

import pyarrow as pa
import pyarrow.parquet as pq
from pyiceberg import manifest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.table.snapshots import Operation, Snapshot, Summary
from pyiceberg.table.update import AddSnapshotUpdate, SetSnapshotRefUpdate
from pyiceberg.typedef import Record
from pyroaring import BitMap

SCHEMA = pa.schema({"id": pa.int32(), "pay": pa.float64(), "month": pa.string()})


def catalog_in(folder, warehouse=None, **properties):
    uri = f"sqlite:///{folder}/catalog.db"
    catalog = SqlCatalog("test", uri=uri, warehouse=warehouse or f"file://{folder}", **properties)
    catalog.create_namespace("db")
    return catalog


def wages(ids, month, names=SCHEMA.names):
    rows = {"id": ids, "pay": [10.0 * n * n for n in ids], "month": [month] * len(ids)}
    return pa.table(rows, SCHEMA).rename_columns(names)


def data_files(table):
    return [task.file for task in table.scan().plan_files()]


def delete_positions(table, file, positions, content=manifest.DataFileContent.POSITION_DELETES):
    """Commits a file of position deletes, as Spark does for merge-on-read."""
    sink = pa.BufferOutputStream()
    pq.write_table(
        pa.table({"file_path": [file.file_path] * len(positions), "pos": positions}), sink
    )
    _commit_deletes(table, file, sink.getvalue().to_pybytes(), "PARQUET", len(positions), content)


def delete_by_vector(table, file, positions):
    """Commits a deletion vector in a Puffin file."""
    body = b"\xd1\xd3\x39\x64" + struct.pack("<QI", 1, 0) + BitMap(positions).serialize()
    blob = struct.pack(">I", len(body)) + body + struct.pack(">I", zlib.crc32(body))
    about = {"type": "deletion-vector-v1", "fields": [], "snapshot-id": -1, "sequence-number": -1}
    about |= {"offset": 4, "length": len(blob)}
    about["properties"] = {"referenced-data-file": file.file_path}
    footer = json.dumps({"blobs": [about], "properties": {}}).encode()
    data = b"PFA1" + blob + b"PFA1" + footer + struct.pack("<II", len(footer), 0) + b"PFA1"
    content = manifest.DataFileContent.POSITION_DELETES
    _commit_deletes(table, file, data, "PUFFIN", len(positions), content)


class _DeleteManifestWriter(manifest.ManifestWriterV2):
    def content(self):
        return manifest.ManifestContent.DELETES


def _commit_deletes(table, target, data, file_format, rows, content):
    parent = table.current_snapshot()
    snapshot_id = parent.snapshot_id // 2
    sequence = table.metadata.next_sequence_number()
    stem = f"{table.location()}/metadata/{uuid.uuid4()}"
    with table.io.new_output(f"{stem}-deletes").create() as file:
        file.write(data)
    deletes = manifest.DataFile.from_args(
        content=content,
        file_path=f"{stem}-deletes",
        file_format=manifest.FileFormat[file_format],
        partition=Record(*(target.partition[at] for at in range(len(target.partition)))),
        record_count=rows,
        file_size_in_bytes=len(data),
    )
    spec = table.specs()[target.spec_id]
    output = table.io.new_output(f"{stem}-m.avro")
    with _DeleteManifestWriter(spec, table.schema(), output, snapshot_id, "null") as writer:
        status = manifest.ManifestEntryStatus.ADDED
        writer.add_entry(
            manifest.ManifestEntry.from_args(
                status=status, snapshot_id=snapshot_id, data_file=deletes
            )
        )
    output = table.io.new_output(f"{stem}-list.avro")
    numbers = (snapshot_id, parent.snapshot_id, sequence)
    with manifest.write_manifest_list(2, output, *numbers, "null") as listing:
        listing.add_manifests([writer.to_manifest_file(), *parent.manifests(table.io)])
    snapshot = Snapshot(
        snapshot_id=snapshot_id,
        parent_snapshot_id=parent.snapshot_id,
        sequence_number=sequence,
        manifest_list=output.location,
        summary=Summary(Operation.DELETE, **parent.summary.additional_properties),
        schema_id=table.schema().schema_id,
    )
    head = SetSnapshotRefUpdate(ref_name="main", type="branch", snapshot_id=snapshot_id)
    table.catalog.commit_table(table, (), (AddSnapshotUpdate(snapshot=snapshot), head))
    table.refresh()
