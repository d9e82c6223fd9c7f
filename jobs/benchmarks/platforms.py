"""Ten times the rows of an Iceberg table and of an Arrow stream, in the same memory."""

import shutil
import subprocess
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path

from jobs.benchmarks.bench import Bench, Command
from jobs.benchmarks.figures import Figure, M, peak_memory, ratio, suite

_SCRIPT = Path(__file__).with_name("platform_inputs.py")
_SIZES = (5 * M, 50 * M)
_MEMORY_MB = 700


@suite
def iceberg(bench: Bench) -> Iterator[Figure]:
    commands = {}
    for rows in map(bench.rows, _SIZES):
        table = _iceberg_table(bench, rows)
        commands[f"Iceberg, {rows:,} rows"] = bench.job(table, memory=f"{_MEMORY_MB}MB")
    yield from _growth(bench, "Iceberg", commands)


@suite
def stream(bench: Bench) -> Iterator[Figure]:
    room = (bench.output, bench.work, f"{_MEMORY_MB}MB")
    commands = {
        f"stream, {rows:,} rows": [sys.executable, _SCRIPT, "stream", rows, *room]
        for rows in map(bench.rows, _SIZES)
    }
    yield from _growth(bench, "stream", commands)


def _growth(bench: Bench, name: str, commands: Mapping[str, Command]) -> Iterator[Figure]:
    bench.warm(next(iter(commands.values())))
    small, large = bench.measure(commands)
    yield Figure(f"{name}: ten times the rows / once", ratio(large, small), at_most=12)
    yield peak_memory(name, _MEMORY_MB, small, large)


def _iceberg_table(bench: Bench, rows: int) -> Path:
    """Its metadata file. The table holds absolute paths, so it is written where it stays."""
    folder = bench.folder / f"iceberg-{rows}"
    finished = folder / "current.metadata.json"
    if not finished.exists():
        shutil.rmtree(folder, ignore_errors=True)
        subprocess.run([sys.executable, _SCRIPT, "iceberg", str(rows), finished], check=True)
    return finished
