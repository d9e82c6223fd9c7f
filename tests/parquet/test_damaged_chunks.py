"""Damage in a column that would be copied as bytes is refused, and never passed on."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from parquet_inputs import ROWS, mixed
from parquet_surgery import rewrite
from releases import files_of

from microagg_dist import InputError, run
from microagg_dist.parquet.copying.dictionaries import count_uses, renumbered
from microagg_dist.parquet.pages import Page
from microagg_dist.parquet.stored_schema import Leaf
from microagg_dist.parquet.thrift import ThriftError


def test_damaged_codes_are_refused_or_stay_within_the_dictionary():
    rng, refused = np.random.default_rng(0), 0
    leaf = Leaf({"type": 6}, [b"town"], 1, 0)
    kinds = {"definition_level_encoding": 3, "encoding": 8}
    for _ in range(3000):
        rows = int(rng.integers(1, 60))
        page = Page({"type": 0}, kinds | {"num_values": rows}, 0, 0, 0)
        codes = rng.integers(0, rng.choice([8, 256]), rng.integers(0, 40), np.uint8).tobytes()
        content = bytes([2, 0, 0, 0, 2 * rows, 1, rng.choice([0, 1, 3, 9, 32, 200])]) + codes
        uses, again = np.zeros(300, np.int64), np.zeros(300, np.int64)
        try:
            count_uses(page, content, leaf, uses)
        except ThriftError:
            refused += 1
            with pytest.raises(ThriftError):
                renumbered(page, content, leaf, np.arange(300), 300)
            continue
        count_uses(page, renumbered(page, content, leaf, 299 - np.arange(300), 300), leaf, again)
        assert uses.sum() == rows and (again == uses[::-1]).all()
    assert 500 < refused < 2800


def details(header):
    return header.get("data_page_header") or header.get("data_page_header_v2", {})


DAMAGE = {
    "checksum": lambda header, body: body[:-1] + bytes([body[-1] ^ 1]),
    "too many values": lambda header, body: details(header).update(num_values=ROWS + 1),
    "too few values": lambda header, body: details(header).update(num_values=ROWS - 1),
    "size": lambda header, body: header.update(compressed_page_size=len(body) + 9, crc=None),
    "negative size": lambda header, body: header.update(uncompressed_page_size=-1),
    "no dictionary": lambda header, body: header.update(type=header["type"] // 2),
    "no details": lambda header, body: header.update(
        data_page_header=None, data_page_header_v2=None
    ),
    "short dictionary": lambda header, body: header.get("dictionary_page_header", {}).update(
        num_values=5
    ),
    "not snappy": lambda header, body: header.update(crc=None) or b"\xff" * len(body),
}


@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.slow
def test_a_damaged_chunk_is_refused_and_not_copied(damage, version, tmp_path):
    options = {"write_page_checksum": True, "data_page_version": version}
    pq.write_table(mixed(), source := tmp_path / "in.parquet", **options)
    rewrite(source, lambda name, *page: (name == "town" and DAMAGE[damage](*page)) or page[1])
    with pytest.raises(InputError, match=r"in\.parquet is corrupt"):
        run(source, tmp_path / "out", columns=["wage"])
    assert not files_of(tmp_path / "out")
