"""What the job is measured against, each as a whole process: `python rivals.py NAME ...`."""

import json
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

CORES = os.cpu_count() or 1


def _row_groups(source: str) -> list[tuple[Path, int]]:
    files = sorted(Path(source).glob("*.parquet")) or [Path(source)]
    return [
        (file, group) for file in files for group in range(pq.read_metadata(file).num_row_groups)
    ]


def _writing(schema: pa.Schema) -> dict[str, Any]:
    """Snappy, and a dictionary only where values repeat: trying one on the others is slow."""
    repeating = [name for name in schema.names if name not in ("id", "income")]
    return {"compression": "snappy", "use_dictionary": repeating}


def _on_all_cores(
    output: str, work: Callable[[str, list[tuple[Path, int]]], None], source: str
) -> None:
    groups = _row_groups(source)
    Path(output).mkdir()
    with ThreadPoolExecutor(CORES) as pool:
        shares = [groups[core::CORES] for core in range(min(CORES, len(groups)))]
        list(pool.map(work, (f"{output}/{core}.parquet" for core in range(CORES)), shares))


def copy(source: str, output: str) -> None:
    """The plain copy: each core reads a share of the row groups and writes them again."""

    def copy_share(path: str, groups: list[tuple[Path, int]]) -> None:
        files = {file: pq.ParquetFile(file) for file in dict(groups)}
        schema = files[groups[0][0]].schema_arrow
        with pq.ParquetWriter(path, schema, **_writing(schema)) as writer:
            for file, group in groups:
                writer.write_table(files[file].read_row_group(group, use_threads=False))

    _on_all_cores(output, copy_share, source)


def floor(source: str, output: str) -> None:
    """The least that any tool must do: decode and encode `income`, and copy the other bytes.

    It finds no groups and writes no footer.
    """

    def copy_share(path: str, groups: list[tuple[Path, int]]) -> None:
        files = {file: pq.ParquetFile(file) for file in dict(groups)}
        with open(path, "wb", buffering=0) as target:
            for file, group in groups:
                income = files[file].read_row_group(group, ["income"], use_threads=False)
                sink = pa.BufferOutputStream()
                described = files[file].metadata.row_group(group)
                pq.write_table(income, sink, use_dictionary=False)
                target.write(sink.getvalue())
                with open(file, "rb") as original:
                    for chunk in map(described.column, range(described.num_columns)):
                        if chunk.path_in_schema != "income":
                            start = chunk.dictionary_page_offset or chunk.data_page_offset
                            size = chunk.total_compressed_size
                            os.copy_file_range(original.fileno(), target.fileno(), size, start)

    _on_all_cores(output, copy_share, source)


def duckdb_groups(source: str, output: str) -> None:
    """Groups of exactly three, in SQL. They lose more, and the rows do not keep their order."""
    import duckdb

    table = f"read_parquet({list(map(str, dict(_row_groups(source))))})"
    duckdb.sql(f"""
        COPY (
            WITH ranked AS (
                SELECT id, income, least(
                    (row_number() OVER (ORDER BY income) - 1) // 3,
                    (SELECT count(*) FROM {table}) // 3 - 1
                ) AS number FROM {table}
            ), means AS (SELECT id, avg(income) OVER (PARTITION BY number) AS mean FROM ranked)
            SELECT original.* REPLACE (mean AS income) FROM {table} original JOIN means USING (id)
        ) TO '{output}' (FORMAT parquet, PER_THREAD_OUTPUT)
    """)


def duckdb_convert(source: str, output: str) -> None:
    import duckdb

    Path(output).mkdir()
    duckdb.read_csv(source).write_parquet(f"{output}/0.parquet")


def in_memory(source: str, output: str) -> None:
    """pyarrow + microagg1d + bincount, at k=3."""
    from microagg1d import univariate_microaggregation

    table = pq.read_table(source)
    values = table["income"].to_numpy()
    groups = univariate_microaggregation(values, 3)
    means = np.bincount(groups, values) / np.bincount(groups)
    Path(output).mkdir()
    released = table.set_column(
        table.schema.get_field_index("income"), "income", pa.array(means[groups])
    )
    pq.write_table(released, f"{output}/0.parquet", **_writing(table.schema))


def duckdb_register(source: str, output: str, *amounts: str) -> None:
    """The nearest that SQL comes to the register job: the means of fixed bands, 10% wide.

    A band can have fewer than k rows or less than the spread, and the rows lose their order.
    """
    import duckdb

    table = f"read_parquet({list(map(str, dict(_row_groups(source))))})"
    joins = []
    replaced = []
    for name in amounts:
        band = f"floor(ln(nullif(original.{name}, 0)) / ln(1.1))"
        means = f"SELECT code2, {band} AS band, avg({name}) AS mean FROM {table} original"
        joins.append(
            f"LEFT JOIN ({means} GROUP BY ALL) of_{name} "
            f"ON of_{name}.code2 = original.code2 AND of_{name}.band = {band}"
        )
        replaced.append(f"coalesce(of_{name}.mean, 0) AS {name}")
    duckdb.sql(f"""
        COPY (
            SELECT original.* EXCLUDE (id) REPLACE ({", ".join(replaced)})
            FROM {table} original {" ".join(joins)}
        ) TO '{output}' (FORMAT parquet, PER_THREAD_OUTPUT)
    """)


def in_memory_register(source: str, output: str, *amounts: str) -> None:
    """pyarrow + microagg1d in each stratum, with zeros kept, at k=5. It knows no spread."""
    from microagg1d import univariate_microaggregation

    table = pq.read_table(source).drop_columns("id")
    keys = table["code2"].to_numpy()
    strata = [np.flatnonzero(keys == key) for key in np.unique(keys)]
    for name in amounts:
        values = table[name].to_numpy().copy()
        for stratum in strata:
            rows = stratum[values[stratum] != 0]
            groups = univariate_microaggregation(values[rows], 5)
            values[rows] = (np.bincount(groups, values[rows]) / np.bincount(groups))[groups]
        table = table.set_column(table.schema.get_field_index(name), name, pa.array(values))
    Path(output).mkdir()
    pq.write_table(table, f"{output}/0.parquet", **_writing(table.schema))


def groups(library: str, rows: str, k: str) -> None:
    """Prints the seconds of one call, after a small one that loads the compiled code."""
    if library == "microagg1d":
        from microagg1d import univariate_microaggregation as solve
    else:
        from microagg_dist import optimal_groups as solve

    values = np.round(np.random.default_rng(0).lognormal(10, 1, int(rows)), 2)
    solve(values[: 5 * int(k)].copy(), int(k))
    started = time.perf_counter()
    solve(values, int(k))
    print(json.dumps({"call_seconds": time.perf_counter() - started}))


def mdav(source: str) -> None:
    """Prints SSE / SST at k=3, over all columns but the first."""
    sys.path.insert(0, str(Path(__file__).parents[2]))
    from jobs.mdav import information_loss, mdav

    values = np.column_stack([column.to_numpy() for column in pq.read_table(source).columns[1:]])
    z = (values - values.mean(axis=0)) / values.std(axis=0)
    print(json.dumps({"joint_information_loss": information_loss(z, mdav(z, 3)) / 100}))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
