"""Sort each partition. Together they are the sorted column, which is addressed by position."""

import numpy as np

from microagg_dist.engine.sorted_column import (
    Ends,
    SortedColumn,
    join_strata,
    list_strata,
    one_stratum,
)
from microagg_dist.engine.stages.split import Shards, Splitting
from microagg_dist.runtime.disk_array import DiskArray
from microagg_dist.runtime.runner import Tasks
from microagg_dist.runtime.scratch import Arrays
from microagg_dist.runtime.shuffle import Bucket, Shuffle
from microagg_dist.solver.sort import sort_records, sorted_rows


def sort(runner: Tasks, shards: Shards) -> SortedColumn:
    splitting, counts = shards
    grouping = splitting.grouping
    key = grouping.key
    bounds = np.append(0, np.cumsum(counts.sum(axis=0)))
    rows = DiskArray(f"{key}-sorted", bounds, "f8", (grouping.row_words,))
    orders = DiskArray(f"{key}-order", bounds, "u4")
    listed = DiskArray(f"{key}-strata", bounds, "i8")
    arguments = []
    frees = {}
    for batch in splitting.batches:
        incoming = Shuffle(splitting.files(batch, len(counts)), counts[:, batch.start : batch.stop])
        for index, bucket in zip(batch, incoming.buckets(), strict=True):
            files = [array.file(index) for array in (rows, orders, listed)]
            arguments.append((splitting, bucket, files))
        frees[batch.stop] = incoming.files
    ends = runner.map("sort", f"{key}-sort", _sort_partition, arguments, frees=frees)
    k = grouping.largest_k
    strata = join_strata(listed, ends, k) if grouping.has_strata else one_stratum(listed, k)
    return SortedColumn(rows, strata, bounds, orders)


def _sort_partition(work: Arrays, splitting: Splitting, bucket: Bucket, files: list[str]) -> Ends:
    grouping = splitting.grouping
    records = bucket.gather(work, np.float64, grouping.record_words)
    if not len(records):
        return Ends()
    result = sort_records(records, grouping.key_words)
    work.put(files[0], sorted_rows(records, result, grouping.first_value))
    work.put(files[1], result.order)
    if not grouping.has_strata:
        return Ends(len(records))
    hashes = records.view(np.int64)[:, :2]
    firsts = result.order[result.starts]
    ids = hashes[firsts[[0, -1]]]
    k = grouping.largest_k
    return list_strata(work, files[2], result.starts, hashes[firsts, 0], ids, len(records), k)
