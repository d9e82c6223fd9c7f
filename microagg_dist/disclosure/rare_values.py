"""Finds kept and missing values that occur 1 to k-1 times in a stratum.

Those rows stay out of the sort. Each chunk counts its own, and hands the counts on by the
stratum's hash, so that a million strata take no more memory than a chunk.
"""

import math
from collections import Counter

import numpy as np
import pyarrow as pa

from microagg_dist.columns.arrays import validity
from microagg_dist.columns.records import Grouping, stratum_hashes
from microagg_dist.compiled.kernels import Words
from microagg_dist.engine.partitions import Partition
from microagg_dist.engine.stages.scan import Scanned
from microagg_dist.runtime.runner import Runner
from microagg_dist.runtime.scratch import Scratch
from microagg_dist.runtime.shuffle import Bucket, Shuffle, buckets_of, count_matrix, scatter
from microagg_dist.solver.sort import sort_records

_CLASS, _COUNT = 2, 3  # the words of a tally, after the stratum's hash


def rare_values(runner: Runner, scanned: Scanned, k: int, chunk_rows: int) -> Counter[int]:
    """For null (0), NaN (1) and each kept value (2 on), in how many strata it is rare.

    With `--joint`, 2 stands for any combination of kept and missing values alone.
    """
    grouping = scanned.grouping
    parts = [p for p in scanned.partitions if scanned.profiles[p.index].joining < p.rows]
    if not parts:
        return Counter()
    rows_left_out = sum(part.rows for part in scanned.partitions) - scanned.total.joining
    buckets = math.ceil(2 * rows_left_out / chunk_rows) if grouping.rule.by else 1
    senders = [(part, grouping, buckets) for part in parts]
    counts = runner.map("tally", f"{grouping.key}-tally", _tally_partition, senders)
    files = [_tally_file(grouping, chunk) for part in parts for chunk in part.chunks]
    sent = Shuffle(files, count_matrix(counts, buckets))
    receivers = [(bucket, k) for bucket in sent.buckets()]
    found = runner.map("tally", f"{grouping.key}-rare", _count_rare, receivers)
    return sum(map(Counter, found), Counter())


def _tally_file(grouping: Grouping, chunk: int) -> str:
    return f"{grouping.key}-tally.{chunk}"


def _tally_partition(work: Scratch, part: Partition, grouping: Grouping, buckets: int) -> bytes:
    counts = []
    chunks = part.opened(work).chunked(grouping.inputs)
    for chunk, (_, batches) in zip(part.chunks, chunks, strict=True):
        merged = _merge(np.concatenate([_tally_batch(grouping, batch) for _, batch in batches]))
        ids = buckets_of(merged[:, 1], buckets)
        counts.append(scatter(work, _tally_file(grouping, chunk), merged, ids, buckets))
    return b"".join(counts)


def _tally_batch(grouping: Grouping, batch: pa.RecordBatch) -> Words:
    present = np.logical_or.reduce([validity(batch[name]) for name in grouping.names])
    missing = np.logical_and.reduce([np.isnan(c.floats(batch[c.name])) for c in grouping.codecs])
    classes, patterns = [~present, missing & present], None
    if grouping.kept:
        decoded = grouping.decode(batch, with_hashes=bool(grouping.joint))
        patterns = decoded.hashes
        classes += [~decoded.joins() & ~missing] if grouping.joint else decoded.kept
    if not grouping.rule.by and patterns is None:
        return np.array(
            [(0, 0, kind, np.count_nonzero(rows)) for kind, rows in enumerate(classes)], np.uint64
        )
    hashes, tallies = stratum_hashes(batch, grouping.rule.by) if patterns is None else patterns, []
    for kind, rows in enumerate(classes):
        tallies.append(np.ones((np.count_nonzero(rows), 4), np.uint64))
        tallies[-1][:, :_CLASS], tallies[-1][:, _CLASS] = hashes[rows], kind
    return _merge(np.concatenate(tallies))


def _merge(tallies: Words) -> Words:
    """One tally per stratum and class."""
    if not len(tallies):
        return tallies
    order, _, starts = sort_records(tallies.view(np.float64), _COUNT + 1)
    merged = tallies[order[starts]]
    merged[:, _COUNT] = np.add.reduceat(tallies[order, _COUNT], starts)
    return merged


def _count_rare(work: Scratch, bucket: Bucket, k: int) -> dict[int, int]:
    merged = _merge(bucket.gather(work, np.uint64, _COUNT + 1))
    rare = merged[(merged[:, _COUNT] > 0) & (merged[:, _COUNT] < k), _CLASS].astype(np.int64)
    return {kind: count for kind, count in enumerate(np.bincount(rare).tolist()) if count}
