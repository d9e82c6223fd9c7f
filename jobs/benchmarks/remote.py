"""Suites on a real Dask cluster and an S3 server, which the tests' helpers start on 127.0.0.1."""

import os
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from jobs.benchmarks.bench import Bench
from jobs.benchmarks.figures import Figure, M, suite


@suite
def cluster(bench: Bench) -> Iterator[Figure]:
    """As many one-thread workers as the local run has threads, started beforehand."""
    from tests.support import servers

    table = bench.table("plain", 50 * M)
    with tempfile.TemporaryDirectory() as folder, servers.Cluster(Path(folder)) as running:
        running.add_workers(os.cpu_count())
        on_cluster = bench.job(table, "--scheduler", running.address)
        bench.warm(on_cluster)
        local, spread = bench.measure({"local threads": bench.job(table), "cluster": on_cluster})
    yield Figure("cluster / local threads", spread.seconds / local.seconds)
    yield Figure("tasks, about", spread.printed["plan"]["tasks"])


@suite
def requests(bench: Bench) -> Iterator[Figure]:
    """Input, work folder and output all on S3. The server's log has a line per request."""
    from tests.support import servers

    os.environ.update(servers.NO_CLOUD)
    spread = ["--min-spread", "10%"]
    cases = [("a spread", 20, spread), ("a spread", 100, spread), ("k alone", 100, [])]
    for job, size, flags in cases:
        name = f"{size}M rows on S3, {job}"
        table = bench.table("plain", size * M)
        with tempfile.TemporaryDirectory() as folder:
            s3 = servers.S3(Path(folder))
            try:
                bucket = s3.bucket()
                s3.client.upload_file(str(table), bucket, "in.parquet")
                before = _requests_in(s3.server.log)
                command = [sys.executable, "-m", "microagg_dist", "run", "-c", "income", "--json"]
                command += [f"s3://{bucket}/in.parquet", f"s3://{bucket}/out", "--quiet"]
                command += ["--work-dir", f"s3://{bucket}/work", "--memory=2GB", *flags]
                command += [f"--storage-option={key}={value}" for key, value in s3.options.items()]
                [run] = bench.measure({name: command}, 1)
                count = _requests_in(s3.server.log) - before
            finally:
                s3.server.kill()
        yield Figure(f"{name}: requests", count)
        yield Figure(f"{name}: requests per million rows", count * M / run.printed["rows"])
        yield Figure(f"{name}: peak MB", run.peak_bytes / M, 2000)


def _requests_in(log: Path) -> int:
    return len(re.findall(r"(?:GET|PUT|POST|HEAD|DELETE) /", log.read_text()))
