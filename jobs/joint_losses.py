"""Prints the loss of MDAV and of each joint method: `python jobs/joint_losses.py TABLE...`.

Each TABLE is a Parquet file of numeric columns without missing values. A column `id` is skipped.

With `--tiles`, it prints what the borders between the tiles of `path` cost at k = 3: the loss and
CPU time with mended borders, with the first round alone, and with all the rows in one tile.
"""

import argparse
import contextlib
import sys
import time
from pathlib import Path
from typing import Literal
from unittest.mock import patch

import numpy as np
import pyarrow.parquet as pq

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from jobs.mdav import information_loss, mdav
from microagg_dist import microaggregate
from microagg_dist.engine.stages import local_search
from microagg_dist.solver.local_search import search


def read(path: Path) -> np.ndarray:
    """The table's columns, without the row numbers of the benchmark's tables."""
    table = pq.read_table(path)
    return np.column_stack([table[name].to_numpy() for name in table.column_names if name != "id"])


def joint_loss(values: np.ndarray, k: int, method: Literal["zsum", "pca", "path"]) -> float:
    errors = (values - microaggregate(values, k, joint=method)) / values.std(axis=0)
    return 100 * float((errors**2).mean())


def print_losses(path: Path) -> None:
    values = read(path)
    z = (values - values.mean(axis=0)) / values.std(axis=0)
    for k in (3, 5, 10):
        losses = [information_loss(z, mdav(z, k))]
        losses += [joint_loss(values, k, method) for method in ("zsum", "pca", "path")]
        figures = " | ".join(f"{loss:.3f}" for loss in losses)
        name = f"{path.stem}, {len(z):,} × {z.shape[1]}" if k == 3 else ""
        print(f"| {name} | {k} | {figures} | {1 - losses[-1] / losses[0]:.1%} |")


def print_cost_of_tiles(path: Path) -> None:
    values = read(path)
    with patch.object(search, "_MOST_ROWS", 64):  # compiles both rounds before the clock starts
        joint_loss(values[:200], 3, "path")
    searches: dict[str, contextlib.AbstractContextManager[object]] = {
        "One tile": patch.multiple(search, _MOST_ROWS=len(values), _MOST_VALUES=values.size),
        "First round alone": patch.object(
            local_search, "_mend_borders", lambda runner, key, problem, *_: problem.column
        ),
        "Mended borders": contextlib.nullcontext(),
    }
    losses = []
    for name, change in searches.items():
        with change:
            start = time.process_time()
            losses.append(joint_loss(values, 3, "path"))
            seconds = time.process_time() - start
        figures = f"{losses[-1]:.4f} | {losses[-1] / losses[0] - 1:.1%} | {seconds:.1f}"
        print(f"| {path.stem} | {name} | {figures} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", metavar="TABLE", type=Path, nargs="+")
    parser.add_argument("--tiles", action="store_true", help="compare with one tile, not with MDAV")
    arguments = parser.parse_args()
    if arguments.tiles:
        print("| Table | Search | Loss | More than in one tile | CPU seconds |")
        print("|---|---|---|---|---|")
    else:
        print("| Table | k | MDAV | zsum | pca | path | path loses less than MDAV by |")
        print("|---|---|---|---|---|---|---|")
    for table in arguments.tables:
        (print_cost_of_tiles if arguments.tiles else print_losses)(table)
