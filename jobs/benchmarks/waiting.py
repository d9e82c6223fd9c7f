"""Suites about what a job waits for besides its work: a distant store, and the compiler."""

import importlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jobs.benchmarks.bench import Bench
from jobs.benchmarks.figures import REGISTER_JOB, Figure, M, ratio, suite

_DELAY_SECONDS = 0.03
_CUT_INTO_FILES = """
import sys, pyarrow.parquet as pq
table, folder, count = pq.read_table(sys.argv[1]), sys.argv[2], int(sys.argv[3])
rows = len(table) // count
for number in range(count):
    pq.write_table(table.slice(number * rows, rows), f"{folder}/{number:03}.parquet")
"""


@suite
def round_trips(bench: Bench) -> Iterator[Figure]:
    """Input, work folder and output on S3, 30 ms away. A busy machine makes the chains longer."""
    sys.path.append(str(Path(__file__).parents[2] / "tests" / "support"))
    servers, relay = map(importlib.import_module, ("servers", "gateway"))
    os.environ.update(servers.NO_CLOUD)
    table = bench.table("plain", 200_000)
    bench.warm(bench.job(table, "--min-spread", "10%"))
    for files, most in ((4, 60), (200, 200)):
        log: list[Any] = []
        with tempfile.TemporaryDirectory() as parts, tempfile.TemporaryDirectory() as folder:
            cut = [sys.executable, "-c", _CUT_INTO_FILES, str(table), parts, str(files)]
            subprocess.run(cut, check=True)
            s3 = servers.S3(Path(folder))
            try:
                bucket = s3.bucket()
                command = [sys.executable, "-m", "microagg_dist", "run", "-c", "income"]
                command += [s3.upload(parts, bucket, "in"), f"s3://{bucket}/out", "--json"]
                command += ["--work-dir", f"s3://{bucket}/work", "--memory=1GB", "--quiet"]
                command += ["--min-spread", "10%"]
                with relay.gateway(s3, lambda _: time.sleep(_DELAY_SECONDS), log=log) as options:
                    command += [f"--storage-option={key}={text}" for key, text in options.items()]
                    bench.measure({f"{files} files on distant S3": command}, 1)
            finally:
                s3.server.kill()
        yield Figure(f"{files} files: requests", len(log))
        yield Figure(f"{files} files: longest chain", len(relay.longest_chain(log)), most)


@suite
def first_run(bench: Bench) -> Iterator[Figure]:
    """The register job in a fresh container: as installed, and after `microagg warm`."""
    job = bench.job(bench.table("wide", M), *REGISTER_JOB)
    bench.warm(job)
    with tempfile.TemporaryDirectory() as empty, tempfile.TemporaryDirectory() as image:
        [cold] = bench.measure({"first run": ["env", f"NUMBA_CACHE_DIR={empty}", *job]}, 1)
        in_image = ["env", f"NUMBA_CACHE_DIR={image}"]
        warm = [*in_image, sys.executable, "-m", "microagg_dist", "warm", "--json", "--quiet"]
        [warming] = bench.measure({"microagg warm": warm}, 1)
        folder = Path(warming.printed["folder"])
        warmed = set(folder.iterdir())
        folder.chmod(0o555)
        [first] = bench.measure({"first run after warm": [*in_image, *job]}, 1)
        [later] = bench.measure({"later run": job})
        folder.chmod(0o755)
        yield Figure("first run / later run", ratio(cold, later))
        yield Figure("first run after warm / later run", ratio(first, later), at_most=1.3)
        # No mode stops root, so this tells whether the cache had to be written to.
        yield Figure("kernels that warm missed", len(set(folder.iterdir()) - warmed))
        yield Figure("microagg warm: seconds", warming.seconds)
        yield Figure("microagg warm: MB", sum(file.stat().st_size for file in warmed) / M)
