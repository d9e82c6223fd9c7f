"""`inspect` reads a sample, so it takes less time than the plainest run."""

from collections.abc import Iterator

from jobs.benchmarks.bench import Bench
from jobs.benchmarks.figures import Figure, M, peak_memory, ratio, suite


@suite
def inspect(bench: Bench) -> Iterator[Figure]:
    table = bench.table("wide", 10 * M)
    commands = {"wide, inspect": bench.microagg("inspect", table), "wide, run": bench.job(table)}
    bench.warm(*commands.values())
    inspected, released = bench.measure(commands)
    yield Figure("inspect / a plain run, wide table", ratio(inspected, released), at_most=1)
    yield peak_memory("inspect, wide table", 1000, inspected)
