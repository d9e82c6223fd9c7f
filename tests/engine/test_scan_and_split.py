"""Splitters that are guessed from a few partitions change the work, but never the result."""

import numpy as np
import pytest
from releases import bits, save, stored
from seam import watching_tasks

from microagg_dist import microaggregate, run

FILES, ROWS = 16, 4000


def shapes():
    random = np.random.default_rng(0)
    mixed = random.lognormal(10, 1, FILES * ROWS)
    unseen = mixed.copy()
    unseen[ROWS : 4 * ROWS] += 1e9  # in files that the guess does not look at
    ties = np.where(random.random(len(mixed)) < 0.9, 0, mixed)
    return {"mixed": mixed, "ties": ties, "sorted": np.sort(mixed), "unseen": unseen}


@pytest.mark.parametrize(
    ("shape", "stored_files", "split_twice"),
    [("mixed", 4, False), ("ties", 4, False), ("sorted", FILES, False), ("unseen", FILES, True)],
)
def test_only_a_few_files_are_stored_unsplit_if_those_stand_for_the_rest(
    tmp_path, shape, stored_files, split_twice
):
    values = shapes()[shape]
    for file, part in enumerate(np.split(values, FILES)):
        save(tmp_path / f"in/{file:02d}.parquet", x=part)
    with watching_tasks() as tasks:
        run(tmp_path / "in", tmp_path / "out", columns="x", chunk_rows=ROWS)
    assert bits(stored(tmp_path / "out")["x"]) == [x.hex() for x in microaggregate(values).tolist()]
    stages = [task.stage for task in tasks]
    chosen = stored_files == FILES  # then one more task chooses the splitters
    assert stages.count("split") == stored_files + chosen + 4 * split_twice
