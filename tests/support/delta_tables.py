"""Delta logs written by the protocol, for what deltalake does not write."""

import json
import struct
import uuid
import zlib

import pyarrow as pa
import pyarrow.parquet as pq

Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


def people(ids, **more):
    return pa.table({"id": ids, "pay": [10.0 * n for n in ids]} | more)


def commit_file(table, version):
    return table / f"_delta_log/{version:020d}.json"


def commit(table, version, *actions):
    (table / "_delta_log").mkdir(parents=True, exist_ok=True)
    commit_file(table, version).write_text("\n".join(map(json.dumps, actions)))


def action(table, kind):
    lines = commit_file(table, 0).read_text().splitlines()
    return next(one[kind] for one in map(json.loads, lines) if kind in one)


def protocol(*features):
    versions = {"minReaderVersion": 3, "minWriterVersion": 7}
    return {"protocol": versions | {"readerFeatures": features, "writerFeatures": features}}


def field(name, kind, number=None, stored=None, **notes):
    if number:
        notes = {"delta.columnMapping.id": number, "delta.columnMapping.physicalName": stored}
    return {"name": name, "type": kind, "nullable": True, "metadata": notes}


def struct_of(*fields):
    return {"type": "struct", "fields": fields}


def metadata(fields, partition_by=(), mapping=None):
    settings = {"delta.columnMapping.mode": mapping, "delta.columnMapping.maxColumnId": "20"}
    body = {
        "id": str(uuid.UUID(int=1)),
        "format": {"provider": "parquet", "options": {}},
        "schemaString": json.dumps(struct_of(*fields)),
        "partitionColumns": partition_by,
        "configuration": settings if mapping else {},
    }
    return {"metaData": body}


def added(table, name, rows, partition=None, **more):
    """Writes the rows as a data file, and gives the action that adds it."""
    table.mkdir(exist_ok=True)
    pq.write_table(pa.table(rows), table / name)
    body = {"path": name, "partitionValues": partition or {}, "dataChange": True}
    return {"add": body | {"size": (table / name).stat().st_size, "modificationTime": 1} | more}


def deletion_vector(table, deleted):
    """Writes one 64-bit roaring bitmap, which holds one 32-bit bitmap with one array of rows."""
    name = uuid.UUID(int=7)
    count = len(deleted)
    bitmap = struct.pack(
        f"<IQIIIHHI{count}H", 1681511377, 1, 0, 12346, 1, 0, count - 1, 16, *deleted
    )
    stored = struct.pack(">BI", 1, len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    table.mkdir(exist_ok=True)
    (table / f"deletion_vector_{name}.bin").write_bytes(stored)
    words = struct.unpack(">4I", name.bytes)
    path = "".join(Z85[word // 85**place % 85] for word in words for place in range(4, -1, -1))
    vector = {"storageType": "u", "pathOrInlineDv": path, "offset": 1}
    return vector | {"sizeInBytes": len(bitmap), "cardinality": count}
