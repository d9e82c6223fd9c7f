"""`microagg warm`: compile every kernel ahead of time, for an image or a shared installation.

A kernel is compiled for the types that it is called with. So this runs small jobs that between them
take every way through the package. A test fails if they miss a kernel.
"""

import importlib
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from msgspec import Struct

from microagg_dist.commands.call import Call
from microagg_dist.commands.microaggregate import microaggregate, optimal_groups
from microagg_dist.compiled import cache, processors
from microagg_dist.errors import Cause, RunError
from microagg_dist.settings.declarations import SETTINGS
from microagg_dist.solver.shortest_path import LEAST_SIMD_ROWS
from microagg_dist.storage.local import disk_errors

Job = tuple[str, dict[str, Any]]  # a command, and its arguments

_FEW_ROWS = 3000
_MANY_ROWS = 2 * LEAST_SIMD_ROWS
# The shortest path has code of its own for each small k, and for a k beyond one byte.
_SMALL_KS = (1, 2, 3, 4, 5)
_LARGE_KS = (10, 200)


class Warmed(Struct, kw_only=True):
    folder: str
    kernels: int
    processors: list[str]  # the levels of this family that there is code for
    tied_kernels: int  # those that only this kind of processor can run


def warm() -> Warmed:
    folder = _writable_folder()
    run_jobs()
    names = list(cache.used)
    with disk_errors("write in", str(folder)):
        tied = sum(not cache.make_portable(name, folder) for name in names)
    levels = list(processors.levels())
    return Warmed(folder=str(folder), kernels=len(names), processors=levels, tied_kernels=tied)


def _writable_folder() -> Path:
    """NUMBA_CACHE_DIR, or else the package's own folder, or else the user's."""
    places = sorted(cache.folders(), key=lambda folder: folder != cache.INSTALLED)
    for folder in places:
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    raise RunError(
        f"The compiled code cannot be written to {' or '.join(map(str, places))}. Run this as the "
        "user who installed the package, or set NUMBA_CACHE_DIR here and for the jobs.",
        cause=Cause.ACCESS_DENIED,
    )


def run_jobs() -> None:
    with tempfile.TemporaryDirectory(prefix="microagg-warm-") as folder:
        for command, given in _jobs(Path(folder)):
            module = importlib.import_module(f"microagg_dist.commands.{command}")
            call = Call(given | {"work_dir": folder}, as_json=False, quiet=True, notices=[])
            module.perform(call, None)
    values = np.arange(float(_FEW_ROWS))
    microaggregate(values)
    optimal_groups(values)


def _table(rows: int) -> pa.Table:
    random = np.random.default_rng(0)
    return pa.table(
        {
            "id": np.arange(rows),
            "name": [f"person {number}" for number in range(rows)],
            "household": np.arange(rows) // 2,
            "region": random.choice(["north", "south", "west"], rows),
            "sex": random.integers(0, 2, rows),
            "tenure": pa.DictionaryArray.from_arrays(
                np.arange(rows) % 2, ["own", "rent", "unused"]
            ),
            "weight": random.uniform(1, 9, rows),
            "wage": random.lognormal(10, 1, rows).round() * (random.random(rows) > 0.1),
            "tax": random.lognormal(8, 1, rows),
            "rent": random.lognormal(6, 1, rows // 2).repeat(2),
        }
    )


def _jobs(folder: Path) -> Iterator[Job]:
    few, many, text, secret = (
        str(folder / name) for name in ("few.parquet", "many.parquet", "few.csv", "secret")
    )
    table = _table(_FEW_ROWS)
    pq.write_table(table, few, data_page_size=1000, write_batch_size=100)
    pq.write_table(_table(_MANY_ROWS).select(["region", "tax"]), many)
    pyarrow.csv.write_csv(table, text, pyarrow.csv.WriteOptions(quoting_style="none"))
    Path(secret).write_text("These tables are made up, so this is no secret.")
    out = str(folder / "release")

    def run(input: str = few, /, **settings: Any) -> Job:
        given = {"input": input, "output": out, "overwrite": True, "columns": ["tax"]}
        return "run", given | settings

    both = {"columns": ["wage", "tax"], "by": ["region", "sex"]}
    spread = both | {"min_spread": "10%", "keep": [0], "drop": ["id"]}
    noise = {"noise": "5%", "secret_file": secret}
    reviewed = {"verify": True, "report": str(folder / "report.html")}
    shuffled = {"shuffle": True, "overwrite": False, "raw_text": False}
    in_chunks = {"chunk_rows": _FEW_ROWS // 4}

    for k in _SMALL_KS:
        yield run(many, k=k)
    for k in _LARGE_KS:
        yield run(k=k, **in_chunks)
        yield run(k=k, weight="weight")
    for statistic in SETTINGS["statistic"].choices:
        yield run(statistic=statistic)
    yield run(many, min_spread="10%", by=["region"])
    yield run(text, **spread)
    yield run(**spread, **reviewed, **in_chunks)
    yield "export", {"release": out, "file": str(folder / "all.parquet"), **shuffled}
    yield run(**both, **reviewed, **in_chunks, keep=[0])
    yield run(**spread, **reviewed, weight="weight")
    yield run(**spread, **noise, noise_key=["id", "name"], border=[5000], **reviewed)
    yield run(**spread, known=["wage", "region"], compare_by=["sex"])
    yield run(**both, known=["wage", "tax"], compare_by=["region"], weight="weight")
    yield run(**both, **reviewed, **in_chunks, joint="path")
    yield run(**both, joint="path", weight="weight")
    yield run(**both, joint="pca", min_spread="10%")
    yield run(columns=["rent"], unit=["household"], **reviewed, **in_chunks)
    yield run(**both, **reviewed, **in_chunks, above="10%", below="10%", method="single")
    yield run(**both, method="fixed", **in_chunks)
    yield run(**both, p_percent=10, digits=3)
    yield "inspect", {"input": few}
    yield "sweep", {"input": few, **both, "k": [3, 5]}
    yield "sweep", {"input": few, **both, "k": [3, 5], "min_spread": ["5%", "10%"]}
