import math

import numpy as np
import pytest

from microagg_dist.engine.plan import (
    MB,
    Machine,
    MemoryEstimate,
    count_segments,
    make_plan,
    plan_partitions,
)
from microagg_dist.errors import InputError


@pytest.mark.parametrize("rows", [0, 1, 10**5, 10**8, 10**9])
@pytest.mark.parametrize("memory", [500 * MB, 768 * MB, 64_000 * MB])
def test_a_plan_fits_its_budget(rows, memory):
    plan = make_plan(MemoryEstimate(rows, 60), Machine(memory, 16))
    assert plan.threads * (60 * plan.chunk_rows + plan.io_bytes) < plan.memory <= memory


def test_threads_give_way_unless_they_were_asked_for():
    assert make_plan(MemoryEstimate(10**8, 60), Machine(600 * MB, 64)).threads < 64
    with pytest.raises(InputError, match="fewer threads"):
        make_plan(MemoryEstimate(10**8, 60), Machine(600 * MB, 64, threads_are_fixed=True))


def test_a_given_chunk_size_is_used_raised_for_k_or_refused():
    machine = Machine(1000 * MB, 2)
    assert make_plan(MemoryEstimate(10**6, 60), machine, 5000).chunk_rows == 5000
    assert make_plan(MemoryEstimate(10**6, 60, least_chunk=8000), machine, 5000).chunk_rows == 8000
    for chunk_rows in (10, 10**8):  # too many pieces, and too many rows
        with pytest.raises(InputError, match="--chunk-rows"):
            make_plan(MemoryEstimate(10**8, 60), machine, chunk_rows)


def test_pieces_on_an_object_store_grow_in_step_with_the_rows():
    machine = Machine(16_000 * MB, 4, True, processes=25, remote_store=True, remote_work=True)
    plan = make_plan(MemoryEstimate(10**10, 60), machine)
    slices = plan_partitions([[10**6] * 10**4], [20], plan)
    assert len(slices) * math.ceil(10**10 / plan.chunk_rows) < 10**10 / 100_000
    vast = make_plan(MemoryEstimate(10**10, 60), machine._replace(processes=2500))
    assert math.ceil(10**10 / vast.chunk_rows) ** 2 < 10**10 / 30_000


def test_slices_hold_every_row_group_once_and_in_order():
    random, plan = (
        np.random.default_rng(0),
        make_plan(MemoryEstimate(100, 60), Machine(1000 * MB, 2), 10),
    )
    for _ in range(200):
        files = [random.choice([0, 1, 5, 30], random.integers(0, 5)).tolist() for _ in range(6)]
        slices = plan_partitions(files, [8] * 6, plan)
        spans = [span for some in slices for span in some]
        covered = [(s.file, group) for s in spans for group in range(s.first_group, s.stop_group)]
        assert covered == [(file, group) for file in range(6) for group in range(len(files[file]))]
        assert {span.file for span in spans} == set(range(6))
        for some in slices:
            sizes = [size for s in some for size in files[s.file][s.first_group : s.stop_group]]
            assert 0 < sum(sizes) <= max(10, *sizes) or not any(map(any, files))


def test_a_large_k_gets_few_lanes():
    assert count_segments(50_000_000, 24, 3, 2) == 24
    assert count_segments(50_000_000, 24, 1000, 2) == 2
    assert count_segments(5_000_000, 4, 1000, 2) == 1
