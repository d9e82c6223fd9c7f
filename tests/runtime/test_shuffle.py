"""The shuffle by key brings each row to its bucket, once and in order."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from microagg_dist.runtime.scratch import Scratch
from microagg_dist.runtime.shuffle import Shuffle, buckets_of, count_matrix, scatter
from microagg_dist.storage.local import LocalStore

HASHES = st.lists(st.integers(0, 2**64 - 1), max_size=30)


@settings(max_examples=40)
@given(st.lists(HASHES, min_size=1, max_size=4), st.integers(1, 300), st.integers(1, 20))
def test_each_bucket_gathers_its_own_rows_in_order(tmp_path_factory, chunks, buckets, most_rows):
    work = Scratch(LocalStore(str(tmp_path_factory.mktemp("work"))))
    files = [f"chunk.{index}" for index in range(len(chunks))]
    counts = []
    for file, chunk in zip(files, chunks, strict=True):
        rows = np.array(chunk, np.uint64)
        counts.append(scatter(work, file, rows, buckets_of(rows, buckets), buckets))
    sent = Shuffle(files, count_matrix(counts, buckets))
    everything = [value for chunk in chunks for value in chunk]

    for index, bucket in enumerate(sent.buckets()):
        own = [value for value in everything if (value >> 32) * buckets >> 32 == index]
        assert bucket.gather(work, np.uint64).tolist() == own
    joined = [bucket.gather(work, np.uint64) for bucket in sent.joined_buckets(most_rows)]
    assert sorted(value for rows in joined for value in rows.tolist()) == sorted(everything)
    for rows in joined:
        assert len(rows) <= most_rows or len(set(buckets_of(rows, buckets))) == 1
