"""Rerun Tables 1 and 2 of Hansen and Mukherjee (2003), and print our figures beside theirs.

Each run draws 1,000 values and divides the SSE of fixed-size groups by that of the optimal
partition. The exit status is 1 if a mean is more than 3% from the paper's, or a ratio is below 1.
"""

import argparse
import sys
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from microagg_dist import microaggregate
from microagg_dist.compiled.kernels import Floats

VALUES = 1000
RUNS = 10_000  # the widest spread, the exponential's, then leaves a mean uncertain by about 0.3%
TOLERANCE = 0.03
_ROUNDING = 1e-12
_RUNS_AT_ONCE = 250

Case = tuple[str, int]  # the distribution, and k
DRAW: dict[str, Callable[[np.random.Generator, int], Floats]] = {
    "uniform": lambda random, size: random.uniform(0, 1000, size),
    "normal": lambda random, size: random.normal(500, 150, size),
    "exponential": lambda random, size: random.exponential(500, size),
}
MEASURE: dict[str, Callable[[Floats], float]] = {
    "mean": lambda ratios: float(ratios.mean()),
    "std": lambda ratios: float(ratios.std(ddof=1)),
    "min": lambda ratios: float(ratios.min()),
    "max": lambda ratios: float(ratios.max()),
}
TABLE_1: dict[Case, tuple[float, ...]] = {
    ("uniform", 3): (1.7964, 0.18447, 1.3605, 2.4208),
    ("normal", 3): (1.1533, 0.22668, 1.0072, 3.5602),
    ("exponential", 3): (1.1514, 0.39815, 1.0003, 5.0515),
}
TABLE_2: dict[Case, tuple[float, ...]] = {
    ("normal", 2): (1.3177, 7.0436),
    ("normal", 3): (1.1537, 2.6761),
    ("normal", 4): (1.085, 1.7621),
    ("normal", 5): (1.0542, 1.4708),
    ("normal", 6): (1.0441, 1.3747),
    ("normal", 7): (1.0338, 1.2883),
    ("normal", 8): (1.0254, 1.1786),
    ("uniform", 2): (2.253, 3.4144),
    ("uniform", 3): (1.7867, 2.3866),
    ("uniform", 4): (1.5358, 1.876),
    ("uniform", 5): (1.4136, 1.8215),
    ("uniform", 6): (1.3415, 1.6334),
    ("uniform", 7): (1.3001, 1.5869),
    ("uniform", 8): (1.2723, 1.6431),
}
TABLES = (
    ("Table 1", TABLE_1, ("mean", "std", "min", "max")),
    ("Table 2", TABLE_2, ("mean", "max")),
)


def sse_ratios(case: Case, runs: int, seed: int) -> Floats:
    """Fixed over optimal, for each run. A run is a stratum, so that one call solves many."""
    distribution, k = case
    random = np.random.default_rng([seed, list(DRAW).index(distribution), k])
    ratios = []
    for done in range(0, runs, _RUNS_AT_ONCE):
        values = DRAW[distribution](random, min(_RUNS_AT_ONCE, runs - done) * VALUES)
        ratios.append(_sse_by_run(values, k, "fixed") / _sse_by_run(values, k, "optimal"))
    return np.concatenate(ratios)


def _sse_by_run(values: Floats, k: int, method: Literal["optimal", "fixed"]) -> Floats:
    released = microaggregate(values, k, by=np.arange(len(values)) // VALUES, method=method)
    sse: Floats = ((values - released) ** 2).reshape(-1, VALUES).sum(axis=1)
    return sse


def faults(ratios: Floats, paper_mean: float) -> list[str]:
    found = []
    if not abs(ratios.mean() / paper_mean - 1) <= TOLERANCE:
        found.append(f"the mean is more than {TOLERANCE:.0%} from the paper's")
    if ratios.min() < 1 - _ROUNDING:
        found.append("a ratio is below 1")
    return found


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=RUNS, help="per row (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=2003, help="(default: %(default)s)")
    options = parser.parse_args(arguments)
    if options.runs < 2 or options.seed < 0:
        parser.error("--runs must be at least 2, and --seed at least 0")
    ratios = {case: sse_ratios(case, options.runs, options.seed) for case in TABLE_1 | TABLE_2}
    failures = []
    for title, table, measures in TABLES:
        print(f"{title}: SSE of fixed over optimal groups, {options.runs:,} runs; ours (paper's)")
        print(f"{'':<12}{'k':>2}", *(f"{name:>18}" for name in measures), f"{'mean off by':>12}")
        for (name, k), paper in table.items():
            own = ratios[name, k]
            pairs = zip((MEASURE[measure](own) for measure in measures), paper, strict=True)
            cells = (f"{ours:9.4f} ({theirs:6.4f})" for ours, theirs in pairs)
            print(f"{name:<12}{k:>2}", *cells, f"{own.mean() / paper[0] - 1:>+12.1%}")
            failures += [f"{title}, {name}, k={k}: {fault}." for fault in faults(own, paper[0])]
        print()
    if failures:
        print(*failures, sep="\n", file=sys.stderr)
        return 1
    print(f"Every mean is within {TOLERANCE:.0%} of the paper's, and no ratio is below 1.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
