"""Sort each partition. Together they are the sorted column, which is addressed by position."""

from typing import NamedTuple

import numpy as np

from microagg_dist.compiled.kernels import Ints
from microagg_dist.engine.sorted_column import (
    Ends,
    SortedColumn,
    join_strata,
    list_strata,
    one_stratum,
)
from microagg_dist.engine.stages.split import Shards, Splitting
from microagg_dist.runtime.disk_array import DiskArray
from microagg_dist.runtime.runner import Runner
from microagg_dist.runtime.scratch import Scratch, Shard
from microagg_dist.solver.sort import sort_records, sorted_rows


class _Incoming(NamedTuple):
    """One sorted partition's shard of each chunk."""

    batch: range
    offsets: Ints
    counts: Ints


def sort(runner: Runner, shards: Shards) -> SortedColumn:
    splitting, counts = shards
    grouping, batches = splitting.grouping, splitting.batches
    key, bounds = grouping.key, np.append(0, np.cumsum(counts.sum(axis=0)))
    rows = DiskArray(f"{key}-sorted", bounds, "f8", (grouping.row_words,))
    orders = DiskArray(f"{key}-order", bounds, "u4")
    listed = DiskArray(f"{key}-strata", bounds, "i8")
    offsets = np.cumsum(counts, axis=1) - counts
    arguments, frees = [], {}
    for batch in batches:
        for index in batch:
            incoming = _Incoming(
                batch, offsets[:, index] - offsets[:, batch.start], counts[:, index]
            )
            arguments.append(
                (splitting, incoming, [own.file(index) for own in (rows, orders, listed)])
            )
        frees[batch.stop] = splitting.files(batch, len(counts))
    ends, k = (
        runner.map("sort", f"{key}-sort", _sort_partition, arguments, frees=frees),
        grouping.largest_k,
    )
    strata = join_strata(listed, ends, k) if grouping.has_strata else one_stratum(listed, k)
    return SortedColumn(rows, strata, bounds, orders)


def _sort_partition(
    work: Scratch, splitting: Splitting, incoming: _Incoming, files: list[str]
) -> Ends:
    grouping, (batch, offsets, counts) = splitting.grouping, incoming
    shards = map(Shard, splitting.files(batch, len(counts)), offsets.tolist(), counts.tolist())
    records = work.gather(list(shards), np.float64, grouping.record_words)
    if not len(records):
        return Ends()
    result = sort_records(records, grouping.key_words)
    work.put(files[0], sorted_rows(records, result, grouping.first_value))
    work.put(files[1], result.order)
    if not grouping.has_strata:
        return Ends(len(records))
    hashes, firsts = records.view(np.int64)[:, :2], result.order[result.starts]
    ids, k = hashes[firsts[[0, -1]]], grouping.largest_k
    return list_strata(work, files[2], result.starts, hashes[firsts, 0], ids, len(records), k)
