"""The splitters that a sample gives change the work, but never the result."""

import numpy as np
import pytest
from releases import bits, save, stored
from seam import watching_tasks

from microagg_dist import microaggregate, run

FILES, ROWS = 16, 4000


def shapes():
    random = np.random.default_rng(0)
    mixed = random.lognormal(10, 1, FILES * ROWS)
    apart = mixed.copy()
    apart[ROWS : 4 * ROWS] += 1e9
    ties = np.where(random.random(len(mixed)) < 0.9, 0, mixed)
    return {"mixed": mixed, "ties": ties, "sorted": np.sort(mixed), "apart": apart}


@pytest.mark.parametrize("shape", ["mixed", "ties", "sorted", "apart"])
@pytest.mark.slow
def test_each_file_is_split_once_however_the_values_lie_in_the_files(tmp_path, shape):
    values = shapes()[shape]
    for file, part in enumerate(np.split(values, FILES)):
        save(tmp_path / f"in/{file:02d}.parquet", x=part)
    with watching_tasks() as tasks:
        run(tmp_path / "in", tmp_path / "out", columns="x", chunk_rows=ROWS)
    assert bits(stored(tmp_path / "out")["x"]) == [x.hex() for x in microaggregate(values).tolist()]
    assert [task.stage for task in tasks].count("split") == FILES + 1  # one chooses the splitters
