import gc

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from microagg_dist import run, verify
from microagg_dist.engine.plan import MB, Machine, MemoryEstimate, make_plan
from microagg_dist.errors import InputError


def test_the_plan_pays_for_the_footer_of_a_long_and_wide_row_group():
    demand = MemoryEstimate(10**6, 60, file_bytes=6400 * MB, file_columns=800)
    with pytest.raises(InputError, match="at least --memory"):
        make_plan(demand, Machine(500 * MB, 2))
    plan = make_plan(demand, Machine(768 * MB, 2))
    assert plan.threads == 1
    assert demand.file_bytes / plan.io_bytes < 120


@pytest.mark.slow
def test_no_footer_waits_for_the_garbage_collector(tmp_path):
    source, output = tmp_path / "in.parquet", tmp_path / "out"
    pq.write_table(pa.table({"x": [1, 2, 3], "text": ["a", "b", "c"]}), source)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        run(source, output, columns=["x"])
        verify(output, original=source)
        gc.collect()
        assert not [item for item in gc.garbage if isinstance(item, pq.FileMetaData)]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
