"""Finds kept and missing values that occur 1 to k-1 times in a stratum.

The tasks that decoded the input have counted them, and handed the counts on by the stratum's
hash, so that a million strata take no more memory than a chunk.
"""

from collections import Counter

import numpy as np

from microagg_dist.engine.left_out import COUNT, COUNT_WORDS, KIND, shuffle_of
from microagg_dist.engine.stages.scan import Scanned
from microagg_dist.runtime.runner import Runner
from microagg_dist.runtime.scratch import Scratch
from microagg_dist.runtime.shuffle import Bucket
from microagg_dist.solver.sort import sort_records


def rare_values(runner: Runner, scanned: Scanned, k: int, chunk_rows: int) -> Counter[int]:
    """For each kind of row in `engine/left_out.py`, in how many strata it is rare."""
    sent = shuffle_of([file for profile in scanned.profiles for file in profile.left_out])
    receivers = [(bucket, k) for bucket in sent.joined_buckets(chunk_rows // 2)]
    found = runner.map("tally", f"{scanned.grouping.key}-rare", _count_rare, receivers)
    return sum(map(Counter, found), Counter())


def _count_rare(work: Scratch, bucket: Bucket, k: int) -> dict[int, int]:
    counts = bucket.gather(work, np.uint64, COUNT_WORDS)
    if not len(counts):
        return {}
    order, _, starts = sort_records(counts.view(np.float64), COUNT_WORDS)
    totals = np.add.reduceat(counts[order, COUNT], starts)
    return dict(Counter(counts[order[starts], KIND][totals < k].tolist()))
