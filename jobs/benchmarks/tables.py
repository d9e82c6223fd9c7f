"""Writes the benchmark's tables: `python tables.py SHAPE ROWS PATH`."""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

ROW_GROUP = 1 << 20
JOINT_COLUMNS = ["a", "b", "c", "d", "e"]


def incomes(random: np.random.Generator, rows: int) -> np.ndarray:
    """Lognormal, in cents."""
    return np.round(random.lognormal(10, 1, rows), 2)


def batches(shape: str, rows: int, sizes: list[int]) -> Iterator[pa.Table]:
    random = np.random.default_rng(0)
    ranked = np.sort(incomes(random, rows)) if shape in ("sorted", "reversed") else None
    spaced = random.permutation(rows) * 0.01 if shape == "even" else None
    whole = (
        ranked[::-1]
        if ranked is not None and shape == "reversed"
        else spaced
        if ranked is None
        else ranked
    )
    start = 0
    for size in sizes:
        ids = np.arange(start, start + size)
        if shape == "five":
            yield pa.table({"id": ids} | {name: incomes(random, size) for name in JOINT_COLUMNS})
        else:
            income = incomes(random, size) if whole is None else whole[ids]
            income[random.random(size) < {"one_value": 0.9, "skewed": 0.7}.get(shape, 0)] = 0
            regions = random.integers(0, 20, size)
            if shape == "strata":  # eight rows each, far apart in the file
                regions = ids * 7919 % max(rows // 8, 1)
            yield pa.table({"id": ids, "region": regions.astype(np.int32), "income": income})
        start += size


def write(shape: str, rows: int, path: Path) -> None:
    first = rows * 4 // 10 if shape == "skewed" else 0  # one very large row group
    step = -(-rows // 1000) if shape == "files" else ROW_GROUP
    sizes = [first] * bool(first) + [min(step, rows - start) for start in range(first, rows, step)]
    tables = batches(shape, rows, sizes)
    options = {"use_dictionary": ["region"]}
    if shape == "files":
        path.mkdir()
        for number, table in enumerate(tables):
            pq.write_table(table, path / f"{number:04d}.parquet", **options)
        return
    table = next(tables)
    if shape == "csv":
        writer = pyarrow.csv.CSVWriter(path, table.schema)
    else:
        writer = pq.ParquetWriter(path, table.schema, **options)
    with writer:
        while table is not None:
            writer.write_table(table, table.num_rows)
            table = next(tables, None)


if __name__ == "__main__":
    write(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]))
