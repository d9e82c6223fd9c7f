"""What noise, and a spread for joint groups, add to a job's time."""

from collections.abc import Iterator

from jobs.benchmarks.bench import Bench
from jobs.benchmarks.figures import Figure, M, peak_memory, ratio, suite


@suite
def noise(bench: Bench) -> Iterator[Figure]:
    """With an integer key, under k alone and under a spread."""
    table = bench.table("plain", 50 * M)
    secret = bench.folder / "public.secret"
    secret.write_text("a secret for timing, on invented incomes")
    noisy = ("--noise", "5%", "--noise-key", "id", "--secret-file", secret)
    for name, flags in (("k alone", ()), ("spread", ("--min-spread", "10%"))):
        commands = {
            f"{name}, without noise": bench.job(table, *flags),
            f"{name}, with noise": bench.job(table, *flags, *noisy),
        }
        bench.warm(*commands.values())
        without, with_noise = bench.measure(commands)
        yield Figure(f"{name}: with noise / without", ratio(with_noise, without), at_most=1.5)
        yield peak_memory(f"{name}, with noise", 1000, with_noise)


@suite
def joint_spread(bench: Bench) -> Iterator[Figure]:
    table = bench.table("five", M // 2)
    joint = [flag for name in "abcde" for flag in ("-c", name)] + ["--joint", "path"]
    commands = {
        "joint path, without a spread": bench.job(table, *joint),
        "joint path, with a spread": bench.job(table, *joint, "--min-spread", "10%"),
    }
    bench.warm(*commands.values())
    without, with_spread = bench.measure(commands)
    yield Figure("joint path: with a spread / without", ratio(with_spread, without), at_most=1.2)
    yield peak_memory("joint path, with a spread", 1000, with_spread)
