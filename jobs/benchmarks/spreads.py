"""Suites for the jobs under a spread, which count into cells and sort no rows."""

from collections.abc import Iterator

from jobs.benchmarks.bench import Bench
from jobs.benchmarks.figures import (
    AMOUNTS,
    REGISTER_JOB,
    Figure,
    M,
    against_plan,
    peak_memory,
    ratio,
    suite,
)

SPREAD = ["--min-spread", "10%"]


@suite
def headline(bench: Bench) -> Iterator[Figure]:
    """The register job. Neither rival has a spread, so both do less, and protect less."""
    table, small = bench.table("wide", 10 * M), bench.table("wide", 10_000)
    bench.warm(
        bench.job(table, *REGISTER_JOB),
        bench.rival("in_memory_register", small, bench.output, *AMOUNTS),
    )
    job, copy = bench.measure(
        {
            "register: microagg": bench.job(table, *REGISTER_JOB),
            "register: plain copy": bench.rival("copy", table, bench.output),
        }
    )
    rivals = {
        "register: DuckDB, bands of 10%": "duckdb_register",
        "register: pyarrow + microagg1d, k alone": "in_memory_register",
    }
    duckdb, in_memory = bench.measure(
        {name: bench.rival(rival, table, bench.output, *AMOUNTS) for name, rival in rivals.items()},
        repeats=1,
    )
    yield Figure("register: microagg / plain copy", ratio(job, copy), 1)
    yield Figure("register: DuckDB / microagg", ratio(duckdb, job))
    yield Figure("register: pyarrow + microagg1d / microagg", ratio(in_memory, job))
    yield peak_memory("register", 1000, job)
    yield from against_plan("register", job)


@suite
def spread(bench: Bench) -> Iterator[Figure]:
    table = bench.table("plain", 50 * M)
    commands = {
        "narrow, spread": bench.job(table, *SPREAD),
        "narrow, spread, 20 strata": bench.job(table, *SPREAD, "--by", "region"),
    }
    bench.warm(*commands.values())
    commands["narrow, beside a spread: plain copy"] = bench.rival("copy", table, bench.output)
    whole, in_strata, copy = bench.measure(commands)
    scratch = whole.scratch_bytes / whole.printed["rows"]
    yield Figure("narrow with a spread / plain copy", ratio(whole, copy), 1.3)
    yield Figure("the same in 20 strata / plain copy", ratio(in_strata, copy), 2.3)
    yield Figure("narrow with a spread: scratch, bytes a row", scratch, 3)
    yield peak_memory("both", 1000, whole, in_strata)


@suite
def many_cells(bench: Bench) -> Iterator[Figure]:
    """Where there are nearly as many cells as rows, or too many to hold at once."""
    hundred = [flag for number in range(100) for flag in ("-c", f"amount{number}")]
    commands = {
        "a million strata": bench.job(bench.table("strata", 8 * M), *SPREAD, "--by", "region"),
        "a spread of 0.001%": bench.job(bench.table("plain", 20 * M), "--min-spread", "0.001%"),
        "100 columns": bench.job(bench.table("hundred", M), *hundred, *SPREAD),
    }
    bench.warm(commands["a million strata"])
    for name, run in zip(commands, bench.measure(commands, 1), strict=True):
        yield Figure(f"{name}: seconds", run.seconds)
        yield peak_memory(name, 1000, run)


@suite
def billion_spread(bench: Bench) -> Iterator[Figure]:
    jobs = {
        "100M rows with a spread": bench.job(bench.table("plain", 100 * M), *SPREAD),
        "a billion rows with a spread": bench.job(bench.table("plain", 1000 * M), *SPREAD),
    }
    bench.warm(jobs["100M rows with a spread"])
    small, large = bench.measure(jobs, 1)
    yield Figure("a billion rows with a spread: seconds", large.seconds)
    yield Figure("the same / ten times 100M rows", ratio(large, small) / 10, 1.2)
    yield Figure("the same: scratch GB", large.scratch_bytes / 1e9)
    yield peak_memory("100M rows", 1000, small)
    yield peak_memory("a billion rows", 1000, large)
