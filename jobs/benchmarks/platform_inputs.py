"""The narrow table as a platform holds it.

python platform_inputs.py iceberg ROWS METADATA_FILE       writes it as an Iceberg table
python platform_inputs.py stream ROWS OUTPUT WORK MEMORY   releases it from an Arrow stream
"""

import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

SCHEMA = {"id": "int64", "region": "int32", "income": "float64"}
_FILES = 10
_BATCH_ROWS = 1 << 17


def write_iceberg(rows: int, metadata_file: Path) -> None:
    """One data file for each commit. So a larger table has larger files, not more of them."""
    import pyarrow as pa
    from pyiceberg.catalog.sql import SqlCatalog

    folder = metadata_file.parent
    folder.mkdir()
    catalog = SqlCatalog("bench", uri=f"sqlite:///{folder}/catalog.db", warehouse=folder.as_uri())
    catalog.create_namespace("db")
    table = catalog.create_table("db.incomes", pa.schema(SCHEMA))
    for batch in _batches(rows, -(-rows // _FILES)):
        table.append(pa.table(batch))
    shutil.copy(table.metadata_location.removeprefix("file://"), metadata_file)


def release_stream(rows: int, output: str, work: str, memory: str) -> None:
    """The rows are made as they are asked for, so that the source holds one batch only."""
    import pyarrow as pa

    import microagg_dist

    stream = pa.RecordBatchReader.from_batches(pa.schema(SCHEMA), _batches(rows, _BATCH_ROWS))
    microagg_dist.run(stream, output, columns="income", memory=memory, work_dir=work, json=True)


def _batches(rows: int, step: int) -> Iterator[object]:
    from jobs.benchmarks.tables import batches

    sizes = [min(step, rows - start) for start in range(0, rows, step)]
    for table in batches("plain", rows, sizes):
        yield from table.to_batches()


if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
    if sys.argv[1] == "iceberg":
        write_iceberg(int(sys.argv[2]), Path(sys.argv[3]))
    else:
        release_stream(int(sys.argv[2]), *sys.argv[3:])
