"""What the job is measured against, each as a whole process: `python rivals.py NAME ...`."""

import json
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

WRITING = {"compression": "snappy", "use_dictionary": ["region"]}  # what the job chooses too


def copy(source: str, output: str) -> None:
    """The floor: each core reads a share of the row groups and writes them again."""
    cores = os.cpu_count() or 1
    Path(output).mkdir()

    def copy_share(core: int) -> None:
        file = pq.ParquetFile(source)
        with pq.ParquetWriter(f"{output}/{core}.parquet", file.schema_arrow, **WRITING) as writer:
            for group in range(core, file.num_row_groups, cores):
                writer.write_table(file.read_row_group(group, use_threads=False))

    with ThreadPoolExecutor(cores) as pool:
        list(pool.map(copy_share, range(cores)))


def in_memory(source: str, output: str) -> None:
    """pyarrow + microagg1d + bincount, at k=3."""
    from microagg1d import univariate_microaggregation

    table = pq.read_table(source)
    values = table["income"].to_numpy()
    groups = univariate_microaggregation(values, 3)
    means = np.bincount(groups, values) / np.bincount(groups)
    Path(output).mkdir()
    released = table.set_column(2, "income", pa.array(means[groups]))
    pq.write_table(released, f"{output}/0.parquet", **WRITING)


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
