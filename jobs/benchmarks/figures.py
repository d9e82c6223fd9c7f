"""What a suite is made of. To add one, put a function like this in any file of this folder:

    @suite
    def weights(bench: Bench) -> Iterator[Figure]:
        table = bench.table("plain", 50 * M)
        commands = {"plain": bench.job(table), "weighted": bench.job(table, "--weight", "region")}
        bench.warm(*commands.values())
        plain, weighted = bench.measure(commands)
        yield Figure("weighted / plain", ratio(weighted, plain), at_most=2)

Such a file must import no array library at its top; see `Bench`.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from jobs.benchmarks.bench import Bench, Measured

M = 1_000_000
# What the manual advises, on the table "wide": eight amounts in 20 strata.
AMOUNTS = ["income", *(f"amount{number}" for number in range(7))]
REGISTER_JOB = [flag for name in AMOUNTS for flag in ("-c", name)]
REGISTER_JOB += ["-k", "5", "--min-spread", "10%", "--keep", "0", "--by", "code2", "--drop", "id"]


class Figure(NamedTuple):
    name: str
    value: float
    at_most: float | None = None
    at_least: float | None = None

    @property
    def is_met(self) -> bool:
        return self.value <= (self.at_most or self.value) and self.value >= (self.at_least or 0)


Suite = Callable[[Bench], Iterator[Figure]]
SUITES: dict[str, Suite] = {}


def suite(function: Suite) -> Suite:
    """Offer the function on the command line, under its name."""
    SUITES[function.__name__] = function
    return function


def ratio(one: Measured, other: Measured) -> float:
    return one.seconds / other.seconds


def peak_memory(name: str, budget_mb: int, *runs: Measured) -> Figure:
    return Figure(f"{name}: peak MB", max(run.peak_bytes for run in runs) / M, budget_mb)


def against_plan(name: str, run: Measured) -> Iterator[Figure]:
    plan = run.printed["plan"]
    yield Figure(f"{name}: peak memory / planned", run.peak_bytes / plan["memory_bytes"], 1)
    yield Figure(f"{name}: peak scratch / planned", run.scratch_bytes / plan["scratch_bytes"])
