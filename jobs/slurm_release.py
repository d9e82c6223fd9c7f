"""Release and verify on Dask workers that SLURM starts. Needs the extra `slurm`. From a checkout:

    sbatch --time 12:00:00 --wrap "python -m jobs.slurm_release configs/local.toml \\
        --var month=2026-01 --work-dir /scratch/$USER --interface ib0 --jobs 8"

The scheduler runs in this process, and listens on loopback unless --interface names the network
that the nodes share. There, Dask encrypts all traffic with a certificate made for this run, so
other users of the cluster cannot connect. The queue, account and wall time of the workers can
also come from dask-jobqueue's own settings.
"""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import Any

from dask_jobqueue import SLURMCluster
from distributed import Client, Security
from distributed.utils import get_ip_interface

from jobs.monthly_release import exit_status, job_parser, release_and_verify
from microagg_dist.errors import InputError
from microagg_dist.jobfile import with_job_file

LOOPBACK = "127.0.0.1"


def release_on_slurm(given: argparse.Namespace) -> None:
    flags = {"config": given.config, "var": dict(given.var), "work_dir": given.work_dir}
    job = with_job_file(flags)
    if "scheduler" in job or "scheduler_file" in job:
        raise InputError("This job starts its own cluster. Take scheduler out of the job file.")
    if "work_dir" not in job:
        raise InputError("Give --work-dir: a folder or URL that all the nodes see.")
    # The workers read the certificate from a file, so it lies on the shared disk, and is private.
    with (
        tempfile.TemporaryDirectory(prefix=".microagg-tls-", dir=Path.cwd()) as keys,
        _cluster(given, keys) as cluster,
        Client(cluster),
    ):
        cluster.scale(jobs=given.jobs)
        release_and_verify(job)


def _cluster(given: argparse.Namespace, keys: str) -> Any:
    try:
        host = get_ip_interface(given.interface) if given.interface else LOOPBACK
    except ValueError as error:
        raise InputError(f"--interface is wrong: {error}.") from None
    network = ["--interface", given.interface] if given.interface else ["--host", LOOPBACK]
    return SLURMCluster(
        cores=given.cores,
        processes=1,
        memory=given.memory,
        queue=given.queue,
        account=given.account,
        walltime=given.walltime,
        protocol="tls://",
        security=Security.temporary(),
        shared_temp_directory=keys,
        scheduler_options={"host": host, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
        worker_extra_args=[*network, "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"],
    )


def main() -> int:
    parser = job_parser(__doc__)
    parser.add_argument("--work-dir", help="scratch space that all the nodes see")
    parser.add_argument("--interface", help="the network between the nodes, such as ib0")
    parser.add_argument("--jobs", type=int, default=4, help="SLURM jobs, of one worker each")
    parser.add_argument("--cores", type=int, default=8, help="per job")
    parser.add_argument("--memory", default="16GB", help="per job")
    for name in ("queue", "account", "walltime"):
        parser.add_argument(f"--{name}", help="as for sbatch")
    given = parser.parse_args()
    return exit_status(lambda: release_on_slurm(given))


if __name__ == "__main__":
    sys.exit(main())
