"""Prints the loss of MDAV and of each joint method: `python jobs/joint_losses.py TABLE...`.

Each TABLE is a Parquet file of numeric columns without missing values.
"""

import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from jobs.mdav import information_loss, mdav
from microagg_dist import microaggregate


def print_losses(path: Path) -> None:
    values = np.column_stack([column.to_numpy() for column in pq.read_table(path).columns])
    spreads = values.std(axis=0)
    z = (values - values.mean(axis=0)) / spreads
    for k in (3, 5, 10):
        losses = [information_loss(z, mdav(z, k))]
        for method in ("zsum", "pca", "path"):
            errors = (values - microaggregate(values, k, joint=method)) / spreads
            losses.append(100 * float((errors**2).mean()))
        figures = " | ".join(f"{loss:.3f}" for loss in losses)
        name = f"{path.stem}, {len(z):,} × {z.shape[1]}" if k == 3 else ""
        print(f"| {name} | {k} | {figures} | {1 - losses[-1] / losses[0]:.1%} |")


if __name__ == "__main__":
    print("| Table | k | MDAV | zsum | pca | path | path loses less than MDAV by |")
    print("|---|---|---|---|---|---|---|")
    for argument in sys.argv[1:]:
        print_losses(Path(argument))
