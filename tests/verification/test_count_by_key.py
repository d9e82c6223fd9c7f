"""The hashing and counting under `verify`."""

from collections import Counter

import numpy as np
import pyarrow as pa

from microagg_dist.runtime.scratch import Scratch
from microagg_dist.storage import open_store
from microagg_dist.verification import count_by_key
from microagg_dist.verification.count_by_key import RowHashes


def digests_of(*columns):
    digests = RowHashes(len(columns[0]))
    for column in columns:
        digests.absorb_column(column)
    return list(zip(*(word.tolist() for word in digests.words), strict=True))


def test_keys_hash_alike_only_if_they_are_equal_in_whatever_batch():
    texts = [
        None,
        *(letter * size for letter in "a\0" for size in (*range(1, 17), 256, 257, 900)),
        "",
    ]
    one, other = (pa.array(side) for side in (texts * len(texts), np.repeat(texts, len(texts))))
    together = digests_of(one, other)
    assert len(set(together)) == len(one)
    for row in range(0, len(one), 17):
        assert digests_of(one[row : row + 1], other[row : row + 1]) == [together[row]]


def test_a_common_key_is_counted_exactly_and_crowds_no_span(tmp_path):
    rng, work = np.random.default_rng(0), Scratch(open_store(str(tmp_path)))
    keys = rng.integers(1, 5000, 20_000, np.uint64) * (rng.random(20_000) < 0.1)
    records = {"key0": keys % 7, "key1": keys, "sum_rows": np.ones(len(keys), np.uint32)}
    layout = count_by_key.layout_of(records)
    spiller = count_by_key.Spiller(work, "values", layout, chunk_rows=500, buckets=81)
    for start in range(0, len(keys), 200):
        spiller.add({name: array[start : start + 200] for name, array in records.items()})
    spans = list(count_by_key.buckets_in(spiller.finish(), 500))
    assert max((span.stops - span.starts).sum() for span in spans) <= 500
    found = [
        pair
        for span in spans
        for totals in count_by_key.totals(work, span, layout, 100)
        for pair in zip(totals["key1"].tolist(), totals["sum_rows"].tolist(), strict=True)
    ]
    assert sorted(found) == sorted(Counter(keys.tolist()).items())


def test_a_dictionary_hashes_by_its_values_whatever_its_codes():
    one = pa.DictionaryArray.from_arrays([0, 1, None, 0], ["a", "b"])
    other = pa.DictionaryArray.from_arrays([2, 0, 1, 2], ["b", None, "a"])
    assert digests_of(one) == digests_of(other)
    assert len(set(digests_of(one))) == 3
