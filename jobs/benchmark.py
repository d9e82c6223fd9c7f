"""Measures speed and memory as whole processes, and prints each ratio beside its target.

    python jobs/benchmark.py                  the register job and its rivals
    python jobs/benchmark.py all              every suite but those of a billion rows
    python jobs/benchmark.py strata joint     some suites

Needs the extras `benchmark` and `test`, and Linux.
"""

import argparse
import importlib
import json
import shutil
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from jobs.benchmarks.bench import Bench
from jobs.benchmarks.figures import SUITES, Figure


def load_suites() -> None:
    """Import the files that hold suites. The others are scripts, which import array libraries."""
    for file in sorted((Path(__file__).parent / "benchmarks").glob("*.py")):
        if "\n@suite\n" in file.read_text():
            importlib.import_module(f"jobs.benchmarks.{file.stem}")


def main() -> None:
    load_suites()
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"all, {', '.join(SUITES)}")
    parser.add_argument("--folder", type=Path, help="keep the tables here, for the next run")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every row count")
    parser.add_argument("--repeats", type=int, default=3, help="the median of this many counts")
    parser.add_argument("--json", type=Path, help="write every measurement to this file")
    arguments = parser.parse_args()
    names = arguments.suites or ["headline"]
    if names == ["all"]:
        names = [name for name in SUITES if not name.startswith("billion")]
    if unknown := set(names) - set(SUITES):
        parser.error(f"no such suite: {', '.join(sorted(unknown))}")

    with tempfile.TemporaryDirectory(prefix="microagg-benchmark-", dir="/var/tmp") as passing:
        folder = arguments.folder / "microagg-benchmark" if arguments.folder else Path(passing)
        folder.mkdir(parents=True, exist_ok=True)
        bench = Bench(folder, arguments.scale, arguments.repeats)
        print("| Figure | Measured | Target | |\n|---|---|---|---|")
        for name in names:
            for figure in SUITES[name](bench):
                print(_row(figure), flush=True)
        shutil.rmtree(bench.output, ignore_errors=True)
    if arguments.json:
        results = {name: result._asdict() for name, result in bench.results.items()}
        arguments.json.write_text(json.dumps(results, indent=1))


def _row(figure: Figure) -> str:
    target = f"at most {figure.at_most:g}" if figure.at_most else ""
    target = f"at least {figure.at_least:g}" if figure.at_least else target
    verdict = target and ("met" if figure.is_met else "MISSED")
    value = f"{figure.value:,.0f}" if figure.value >= 100 else f"{figure.value:.3g}"
    return f"| {figure.name} | {value} | {target} | {verdict} |"


if __name__ == "__main__":
    main()
