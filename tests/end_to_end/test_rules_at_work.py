"""Rules, units and tails by rank resume, run on a cluster and on S3, and keep their secrets."""

import pyarrow.parquet as pq
import pytest
from interruptions import JOB, interrupt, values
from seam import watching_tasks

from microagg_dist import run

JOBS = {
    "cells": (
        {"min_spread": "10%", "by": "region", "columns": ["income", "age"]},
        ["scan", "sweep", "write"],
    ),
    "spread": (
        {"min_spread": "10%", "unit": "id", "weight": "weight"},
        ["units", "sweep", "members"],
    ),
    "p%": ({"p_percent": 30, "by": "region"}, ["sort", "sweep", "trace"]),
    "tails": ({"above": "90%", "below": "5%", "method": "single"}, ["select", "sweep", "write"]),
}


@pytest.fixture(params=JOBS)
def job(request, source, tmp_path):
    """The settings, the stages to stop at, and the values of an undisturbed local run."""
    settings, stages = JOBS[request.param]
    run(source, tmp_path / "calm", **JOB | settings)
    return settings, stages, values(tmp_path / "calm")


def test_a_stopped_job_resumes_with_the_same_bits(source, out, job):
    settings, stages, expected = job
    for stage in stages:
        interrupt(stage, source, out, **settings)
    summary = run(source, out, **JOB | settings)
    assert summary.reused_tasks > (2 if "cells" in summary.plan.ways.values() else 5)
    assert values(out) == expected


def test_a_cluster_with_its_scratch_on_s3_gives_the_same_bits(s3, cluster, source, out, job):
    settings, _, expected = job
    places = {"scheduler": cluster.address, "work_dir": f"s3://{s3.bucket()}/work"}
    run(source, out, **JOB | settings, **places, storage_options=s3.options)
    assert values(out) == expected


def test_no_original_value_is_a_tasks_result(source, out, job):
    originals = set(pq.read_table(source)["income"].to_pylist())
    with watching_tasks() as tasks:
        run(source, out, **JOB | job[0])
    returned = set(floats_in([task.result for task in tasks]))
    assert len(returned) > 5
    assert originals.isdisjoint(returned)


def floats_in(result):
    if isinstance(result, float):
        yield result
    elif isinstance(result, list | tuple):
        for item in result:
            yield from floats_in(item)
