"""What linkage and `tune` cost."""

from collections.abc import Iterator

from jobs.benchmarks.bench import Bench
from jobs.benchmarks.figures import AMOUNTS, REGISTER_JOB, Figure, M, peak_memory, ratio, suite

FIVE_KNOWN = [flag for name in AMOUNTS[:5] for flag in ("--known", name)]
THREE_COLUMNS = ["-c", "a", "-c", "b", "-c", "c", "-k", "5"]
LIMITS = ["--limit", "share_linked=10%", "--limit", "share_within_5pct=40%"]


@suite
def linkage(bench: Bench) -> Iterator[Figure]:
    table = bench.table("wide", 10 * M)
    commands = {
        "register job": bench.job(table, *REGISTER_JOB),
        "register job, five known": bench.job(table, *REGISTER_JOB, *FIVE_KNOWN),
        "a tenth of it, five known": bench.job(bench.table("wide", M), *REGISTER_JOB, *FIVE_KNOWN),
    }
    bench.warm(commands["a tenth of it, five known"])
    plain, linked, tenth = bench.measure(commands)
    yield Figure("five known / register job", ratio(linked, plain), at_most=2)
    yield Figure("five known: ten times the rows", ratio(linked, tenth), at_most=12)
    yield peak_memory("five known", 1000, linked)


@suite
def tuning(bench: Bench) -> Iterator[Figure]:
    table = bench.table("five", M)
    commands = {
        "--joint path, three columns": bench.job(table, *THREE_COLUMNS, "--joint", "path"),
        "tune, three columns": bench.microagg("tune", table, *THREE_COLUMNS, *LIMITS),
    }
    bench.warm(bench.microagg("tune", bench.table("five", 6000), *THREE_COLUMNS, *LIMITS))
    joint, tuned = bench.measure(commands, repeats=1)
    yield Figure("tune / --joint path", ratio(tuned, joint), at_most=10)
    yield Figure("tune: tries", len(tuned.printed["trials"]))
    yield peak_memory("tune", 1000, tuned)
