"""Real servers for tests: a Dask cluster and an S3 stand-in, as processes on 127.0.0.1 only."""

import json
import os
import socket
import subprocess
import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path

import boto3
import psutil

import microagg_dist

LOOPBACK = "127.0.0.1"
KEY, SECRET = "DUMMYKEY4TESTS", "dummy-secret-4-tests"
PACKAGE = Path(microagg_dist.__file__).parent


def wait_until(condition, what):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return found


def environment(**more):
    """For a process that runs this very copy of the package, and knows no real cloud account."""
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("AWS_")}
    own = {
        "PYTHONPATH": str(PACKAGE.parent),
        # On Python 3.11, Dask's profiler can deadlock a worker (dask/distributed#8616).
        "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "false",
    }
    return inherited | NO_CLOUD | own | more


NO_CLOUD = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "NO_GCE_CHECK": "true",
    "no_proxy": f"{LOOPBACK},localhost",
}


class Server:
    """A Python module, or a program given as a Path, as a process with its output in a file."""

    def __init__(self, folder, program, *arguments, **variables):
        command = [program] if isinstance(program, Path) else [sys.executable, "-m", program]
        self.log = folder / f"{uuid.uuid4().hex}.log"
        with self.log.open("wb") as log:
            self.process = subprocess.Popen(
                [*command, *map(str, arguments)],
                cwd=folder,
                env=environment(**variables),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def listening(self):
        assert self.process.poll() is None, self.log.read_text()
        sockets = psutil.Process(self.process.pid).net_connections()
        return [one.laddr for one in sockets if one.status == psutil.CONN_LISTEN]

    def kill(self):
        self.process.kill()
        self.process.wait()


class S3:
    """moto_server, with a plain client to look behind the job's back."""

    scheme = "s3"

    def __init__(self, folder):
        self.server = Server(folder, "moto.server", "-H", LOOPBACK, "-p", 0)
        self.port = wait_until(self.server.listening, "moto_server")[0].port
        self.endpoint = f"http://{LOOPBACK}:{self.port}"
        self.options = self.options_at(self.port)
        self.client = boto3.Session(KEY, SECRET, region_name="us-east-1").client(
            "s3", endpoint_url=self.endpoint
        )

    def options_at(self, port):
        return {"endpoint_url": f"http://{LOOPBACK}:{port}", "key": KEY, "secret": SECRET}

    def put(self, bucket, key, data):
        self.client.put_object(Bucket=bucket, Key=key, Body=data)

    def bucket(self, name=None):
        name = name or f"b{uuid.uuid4().hex}"
        self.client.create_bucket(Bucket=name)
        return name

    def upload(self, folder, bucket, prefix):
        for path in Path(folder).rglob("*.*"):
            key = f"{prefix}/{path.relative_to(folder).as_posix()}"
            self.client.put_object(Bucket=bucket, Key=key, Body=path.read_bytes())
        return f"s3://{bucket}/{prefix}"

    def keys(self, bucket):
        pages = self.client.get_paginator("list_objects_v2").paginate(Bucket=bucket)
        return [item["Key"] for page in pages for item in page.get("Contents", ())]

    def contents(self, bucket, prefix=""):
        return {
            key.removeprefix(prefix): self.client.get_object(Bucket=bucket, Key=key)["Body"].read()
            for key in self.keys(bucket)
            if key.startswith(prefix)
        }


class Cluster:
    """`dask scheduler` and `dask worker` processes. They inherit `variables`."""

    _ON_LOOPBACK = ("--host", LOOPBACK, "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0")

    def __init__(self, folder, protocol="tcp", **variables):
        self.folder, self.file = folder, folder / "scheduler.json"
        self._variables, self.workers = variables, []
        self._common = (*self._ON_LOOPBACK, "--protocol", protocol, "--scheduler-file", self.file)
        self.scheduler = Server(
            folder, "dask", "scheduler", *self._common, "--port", 0, **variables
        )

    def __enter__(self):
        return self

    def __exit__(self, *failure):
        for server in (*self.workers, self.scheduler):
            server.kill()

    @property
    def address(self):
        def read():
            with suppress(OSError, ValueError):
                return json.loads(self.file.read_text())["address"]

        return wait_until(read, "the scheduler")

    def add_workers(self, count, **variables):
        arguments = ("--no-nanny", "--nthreads", 1, "--memory-limit", "2GB")
        arguments += ("--local-directory", self.folder, *self._common)
        variables = self._variables | variables
        added = [
            Server(self.folder, "dask", "worker", *arguments, **variables) for _ in range(count)
        ]
        self.workers += added
        for worker in added:
            wait_until(lambda w=worker: w.listening() and _registered(w), "a worker")
        for server in (self.scheduler, *added):
            assert {address.ip for address in server.listening()} == {LOOPBACK}
        return added

    def logs(self):
        return "".join(server.log.read_text() for server in (self.scheduler, *self.workers))


def _registered(worker):
    return "Registered to:" in worker.log.read_text()


def unused_port():
    """A bound socket that does not listen: connections to its port are refused."""
    holder = socket.socket()
    holder.bind((LOOPBACK, 0))
    return holder
