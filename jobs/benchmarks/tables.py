"""Writes the benchmark's tables: `python tables.py SHAPE ROWS PATH`."""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

ROW_GROUP = 1 << 20
WIDE_ROW_GROUP = 500_000
JOINT_COLUMNS = ["a", "b", "c", "d", "e"]


def incomes(random: np.random.Generator, rows: int) -> np.ndarray:
    """Lognormal, in cents."""
    return np.round(random.lognormal(10, 1, rows), 2)


def wide(random: np.random.Generator, ids: np.ndarray) -> pa.Table:
    """A register of 40 columns: codes, amounts that are mostly zero, labels and dates."""
    size = len(ids)
    columns = {"id": ids, "income": incomes(random, size)}
    for number in range(20):
        levels = (2, 5, 20, 100)[number % 4]
        columns[f"code{number}"] = random.integers(0, levels, size, np.int32)
    for number in range(10):
        amounts = np.round(random.lognormal(7, 1, size))
        columns[f"amount{number}"] = amounts * (random.random(size) >= 0.6)
    for number in range(6):
        labels = pa.array([f"label {number}-{value}" for value in range(400)])
        columns[f"text{number}"] = labels.take(random.integers(0, 400, size))
    for number in range(2):
        columns[f"date{number}"] = pa.array(random.integers(0, 20_000, size, np.int32), pa.date32())
    return pa.table(columns)


def _whole_column(random: np.random.Generator, shape: str, rows: int) -> np.ndarray | None:
    """The incomes of the shapes that cannot be drawn a row group at a time."""
    if shape == "sorted":
        return np.sort(incomes(random, rows))
    if shape == "reversed":
        return np.sort(incomes(random, rows))[::-1]
    return random.permutation(rows) * 0.01 if shape == "even" else None


def batches(shape: str, rows: int, sizes: list[int]) -> Iterator[pa.Table]:
    random = np.random.default_rng(0)
    whole = _whole_column(random, shape, rows)
    homes = incomes(random, max(rows // 3, 1) if shape == "households" else 0)
    start = 0
    for size in sizes:
        ids = np.arange(start, start + size)
        if shape.startswith("wide"):
            yield wide(random, ids)
        elif shape == "five":
            yield pa.table({"id": ids} | {name: incomes(random, size) for name in JOINT_COLUMNS})
        elif shape == "hundred":
            yield pa.table({f"amount{number}": incomes(random, size) for number in range(100)})
        else:
            income = incomes(random, size) if whole is None else whole[ids]
            income[random.random(size) < {"one_value": 0.9, "skewed": 0.7}.get(shape, 0)] = 0
            regions = random.integers(0, 50 if shape == "states" else 20, size)
            if shape == "strata":  # eight rows each, far apart in the file
                regions = ids * 7919 % max(rows // 8, 1)
            if shape == "households":  # three rows each, far apart in the file
                regions = ids * 7919 % max(rows // 3, 1)
                income = homes[regions]
            yield pa.table({"id": ids, "region": regions.astype(np.int32), "income": income})
        start += size


def write(shape: str, rows: int, path: Path) -> None:
    first = rows * 4 // 10 if shape == "skewed" else 0  # one very large row group
    step = {"files": -(-rows // 1000), "wide": -(-rows // 10)}.get(shape, ROW_GROUP)
    sizes = [first] * bool(first) + [min(step, rows - start) for start in range(first, rows, step)]
    tables = batches(shape, rows, sizes)
    options = {"use_dictionary": ["region"]}
    if shape in ("files", "wide"):
        path.mkdir()
        for number, table in enumerate(tables):
            own = {"row_group_size": WIDE_ROW_GROUP} if shape == "wide" else options
            pq.write_table(table, path / f"{number:04d}.parquet", **own)
        return
    if shape in ("dta", "sav"):
        import pyreadstat

        frame = pa.concat_tables(tables).to_pandas()
        if shape == "dta":
            pyreadstat.write_dta(frame, path)
        else:
            pyreadstat.write_sav(frame, path, row_compress=True)
        return
    table = next(tables)
    if shape.endswith("csv"):
        writer = pyarrow.csv.CSVWriter(path, table.schema)
    else:
        writer = pq.ParquetWriter(path, table.schema, **options)
    with writer:
        while table is not None:
            writer.write_table(table, table.num_rows)
            table = next(tables, None)


if __name__ == "__main__":
    write(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]))
