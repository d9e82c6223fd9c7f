"""Each suite measures a few commands in turn, and yields its figures beside their targets."""

import shutil
import sys
from collections.abc import Iterator

from jobs.benchmarks.bench import Bench, Measured
from jobs.benchmarks.figures import Figure, M, against_plan, peak_memory, ratio, suite

FIVE = [flag for name in "abcde" for flag in ("-c", name)]


def _against_rivals(bench: Bench, shape: str, rows: int) -> list[Measured]:
    table, small = bench.table(shape, rows), bench.table("plain", 1000)
    bench.warm(bench.job(table), bench.rival("in_memory", small, bench.output))
    rivals = {
        "plain copy": "copy",
        "byte-copying floor": "floor",
        "DuckDB, groups of exactly 3": "duckdb_groups",
        "pyarrow + microagg1d": "in_memory",
    }
    commands = {"microagg": bench.job(table)}
    commands |= {name: bench.rival(rival, table, bench.output) for name, rival in rivals.items()}
    return bench.measure({f"{shape}: {name}": command for name, command in commands.items()})


@suite
def wide(bench: Bench) -> Iterator[Figure]:
    job, copy, floor, duckdb, rival = _against_rivals(bench, "wide", 10 * M)
    yield Figure("wide: microagg / plain copy", ratio(job, copy), 0.4)
    yield Figure("wide: microagg / byte-copying floor", ratio(job, floor))
    yield Figure("wide: DuckDB / microagg", ratio(duckdb, job))
    yield Figure("wide: pyarrow + microagg1d / microagg", ratio(rival, job), at_least=8)
    yield peak_memory("wide", 1000, job)


@suite
def narrow(bench: Bench) -> Iterator[Figure]:
    job, copy, floor, duckdb, rival = _against_rivals(bench, "plain", 50 * M)
    yield Figure("narrow: microagg / plain copy", ratio(job, copy), 1.5)
    yield Figure("narrow: microagg / byte-copying floor", ratio(job, floor))
    yield Figure("narrow: DuckDB / microagg", ratio(duckdb, job))
    yield Figure("narrow: pyarrow + microagg1d / microagg", ratio(rival, job), at_least=5)
    twice = 100 * job.printed["reswept_rows"] / job.printed["rows"]
    yield Figure("rows that the shortest path goes over twice, %", twice, 1)
    yield peak_memory("narrow", 1000, job)
    yield from against_plan("narrow", job)


@suite
def verify(bench: Bench) -> Iterator[Figure]:
    table = bench.table("wide", 10 * M)
    release = bench.folder / "verified"
    bench.warm(bench.microagg("run", table, release, "-c", "income", "--overwrite"))
    copy, alone, beside = bench.measure(
        {
            "wide, beside verify: plain copy": bench.rival("copy", table, bench.output),
            "wide: verify": bench.microagg("verify", release),
            "wide: verify --original": bench.microagg("verify", release, "--original", table),
        }
    )
    shutil.rmtree(release)
    yield Figure("verify / plain copy", ratio(alone, copy))
    yield Figure("verify --original / plain copy", ratio(beside, copy), 1)
    yield peak_memory("both", 1000, alone, beside)


@suite
def csv(bench: Bench) -> Iterator[Figure]:
    table = bench.table("wide_csv", 2 * M)
    bench.warm(bench.job(table))
    job, duckdb = bench.measure(
        {
            "wide CSV: microagg": bench.job(table),
            "wide CSV: DuckDB to Parquet": bench.rival("duckdb_convert", table, bench.output),
        }
    )
    yield Figure("wide CSV: microagg / DuckDB's conversion", ratio(job, duckdb), 2)
    yield peak_memory("wide CSV", 1000, job)


@suite
def rules(bench: Bench) -> Iterator[Figure]:
    table, homes, states = (
        bench.table(shape, 50 * M) for shape in ("plain", "households", "states")
    )
    tail = ["--by", "region", "--above", "99.5%", "--method", "single"]
    commands = {
        "without rules": bench.job(table),
        "--min-spread 10%": bench.job(table, "--min-spread", "10%"),
        "--p-percent 10": bench.job(table, "--p-percent", 10),
        "households, without --unit": bench.job(homes),
        "--unit": bench.job(homes, "--unit", "region"),
        "50 strata": bench.job(states, "--by", "region"),
        "their top 0.5%": bench.job(states, *tail),
    }
    bench.warm(*commands.values())
    plain, spread, p_percent, members, units, strata, tails = runs = bench.measure(commands)
    yield Figure("--min-spread 10% / plain", ratio(spread, plain), 1.3)
    yield Figure("--p-percent 10 / plain", ratio(p_percent, plain), 2)
    yield Figure("--unit / plain", ratio(units, members), 3)
    yield Figure("a tail by rank / plain, in 50 strata", ratio(tails, strata), 1.2)
    income = spread.printed["columns"]["income"]
    yield Figure("--min-spread 10%: within 0.1%, %", 100 * income["share_within_0_1pct"], 3)
    yield Figure("--min-spread 10%: SSE/SST", income["information_loss"], 0.002)
    yield peak_memory("all of these", 1000, *runs)


@suite
def variations(bench: Bench) -> Iterator[Figure]:
    table = bench.table("plain", 50 * M)
    report = bench.folder / "report.html"
    ks = ["-c", "income", "-k", "3,5,10,30,100"]
    cases = {
        "k=1000": (bench.job(table, "-k", 1000), 1.5),
        "90% one value": (bench.job(bench.table("one_value", 50 * M)), 1.5),
        "sorted": (bench.job(bench.table("sorted", 50 * M)), 1.5),
        "reversed": (bench.job(bench.table("reversed", 50 * M)), 1.5),
        "evenly spaced": (bench.job(bench.table("even", 50 * M)), 1.5),
        "in 1,000 files": (bench.job(bench.table("files", 50 * M)), 1.5),
        "with a report": (bench.job(table, "--report", report), 1.5),
        "sweep of five k": (bench.microagg("sweep", table, *ks), 2.0),
    }
    medium = bench.table("plain", 4 * M)
    bench.warm(bench.job(medium, "--report", report), bench.job(medium, "-k", 1000))
    bench.warm(bench.microagg("sweep", medium, *ks))
    commands = {name: command for name, (command, _) in cases.items()}
    plain, single, *runs = bench.measure(
        {"plain": bench.job(table), "one worker": bench.job(table, "--workers", 1), **commands}
    )
    yield Figure("one worker / all", ratio(single, plain), at_least=1.6)
    for (name, (_, limit)), run in zip(cases.items(), runs, strict=True):
        yield Figure(f"{name} / plain", ratio(run, plain), limit)
    yield peak_memory("all of these", 1000, *runs)


@suite
def growth(bench: Bench) -> Iterator[Figure]:
    for what, shape, rows, flags in (
        ("rows", "plain", 20 * M, []),
        ("rows with --min-spread", "plain", 5 * M, ["--min-spread", "10%"]),
        ("rows with --p-percent", "plain", 5 * M, ["--p-percent", "10"]),
        ("rows with --unit", "households", 5 * M, ["--unit", "region"]),
        ("CSV rows", "csv", 2 * M, []),
        ("Stata rows", "dta", M // 2, []),
        ("compressed SPSS rows", "sav", M // 2, []),
    ):
        names = [f"{size / M:g}M {what}" for size in (rows, 10 * rows)]
        jobs = [bench.job(bench.table(shape, size), *flags) for size in (rows, 10 * rows)]
        bench.warm(jobs[0])
        small, large = bench.measure(dict(zip(names, jobs, strict=True)))
        yield Figure(f"{names[1]} / {rows / M:g}M", ratio(large, small), 12)
        yield peak_memory(names[0], 1000, small)
        yield peak_memory(names[1], 1000, large)


@suite
def memory(bench: Bench) -> Iterator[Figure]:
    name = "100M rows, 70% one value, 40M in one row group"
    table = bench.table("skewed", 100 * M)
    cases = {name: [], "the same with --min-spread 10%": ["--min-spread", "10%"]}
    jobs = {name: bench.job(table, *flags, memory="768MB") for name, flags in cases.items()}
    for name, run in zip(cases, bench.measure(jobs, 1), strict=True):
        yield peak_memory(name, 768, run)
        yield from against_plan("the same", run)


@suite
def startup(bench: Bench) -> Iterator[Figure]:
    job = bench.job(bench.table("plain", 1000))
    imports = [sys.executable, "-c", "import dask, numba, pyarrow.parquet"]
    bench.warm(job, imports)
    small, bare = bench.measure({"1,000 rows": job, "imports": imports}, 3 * bench.repeats)
    yield Figure("1,000 rows / imports", ratio(small, bare), 3)


@suite
def arrays(bench: Bench) -> Iterator[Figure]:
    for k in (3, 30, 1000):
        ours, theirs = bench.measure(
            {
                f"{library}, 10M values, k={k}": bench.rival(
                    "groups", library, bench.rows(10 * M), k
                )
                for library in ("optimal_groups", "microagg1d")
            }
        )
        yield Figure(f"microagg1d / optimal_groups, k={k}", ratio(theirs, ours), at_least=4)


@suite
def strata(bench: Bench) -> Iterator[Figure]:
    table = bench.table("strata", 4 * M)
    bench.warm(bench.job(table, "--by", "region"))
    plain, stratified = bench.measure(
        {"4M rows": bench.job(table), "in 500,000 strata": bench.job(table, "--by", "region")}
    )
    yield Figure("500,000 strata / none", ratio(stratified, plain), 3)


@suite
def joint(bench: Bench) -> Iterator[Figure]:
    small, medium, large = (bench.table("five", rows) for rows in (100_000, M, 10 * M))
    bench.warm(*(bench.job(small, *FIVE, "--joint", method) for method in ("pca", "path")))
    apart, pca, path, longer = bench.measure(
        {
            "10M rows, five columns one at a time": bench.job(large, *FIVE),
            "10M rows, pca": bench.job(large, *FIVE, "--joint", "pca"),
            "100,000 rows, path": bench.job(small, *FIVE, "--joint", "path"),
            "1M rows, path": bench.job(medium, *FIVE, "--joint", "path"),
        }
    )
    [mdav] = bench.measure({"100,000 rows, MDAV": bench.rival("mdav", small)}, 1)
    loss, mdav_loss = (run.printed["joint_information_loss"] for run in (path, mdav))
    yield Figure("pca / one at a time", ratio(pca, apart), 3)
    yield Figure("MDAV / path", ratio(mdav, path), at_least=20)
    yield Figure("path, 1M rows / 100,000", ratio(longer, path), 12)
    yield Figure("loss of path / loss of MDAV", loss / mdav_loss, 1)
    yield peak_memory("all of these", 1000, apart, pca, path, longer)


@suite
def billion(bench: Bench) -> Iterator[Figure]:
    table = bench.table("plain", 1000 * M)
    [run] = bench.measure({"a billion rows": bench.job(table, memory="2GB")}, 1)
    checks = {
        "verify": bench.microagg("verify", bench.output, memory="2GB"),
        "verify --original": bench.microagg(
            "verify", bench.output, "--original", table, memory="2GB"
        ),
    }
    verified = bench.measure(checks, 1, fresh=False)
    for name, result in zip(["a billion rows", *checks], [run, *verified], strict=True):
        yield Figure(f"{name}: seconds", result.seconds)
        yield peak_memory(name, 2000, result)
        yield Figure(f"{name}: scratch GB", result.scratch_bytes / 1e9)
    yield from against_plan("a billion rows", run)
