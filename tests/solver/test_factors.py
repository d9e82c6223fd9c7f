"""The permanent factors. If a test here fails, mend the code: a factor must never change."""

import datetime
from decimal import Decimal

import factors
import numpy as np
import pyarrow as pa
import pytest
from factors import SECRET, factor
from hypothesis import given
from hypothesis import strategies as st

from microagg_dist import microaggregate
from microagg_dist.settings.declarations import Rule
from microagg_dist.settings.secret import Secret
from microagg_dist.solver.factors import absorb_integers, absorb_texts
from microagg_dist.verification.factors import Factors, siphash

# From vectors.h of SipHash's reference implementation, by Aumasson and Bernstein. The key is the
# bytes 0 to 15, and the message of each length is the bytes from 0 on.
VECTORS = {
    0: 0x726FDB47DD0E0E31,
    7: 0xAB0200F58B01D137,
    8: 0x93F5F5799A932462,
    9: 0x9E0082DF0BA9E4B0,
    10: 0x7A5DBBC594DDB9F3,
    11: 0xF4B32F46226BADA7,
    12: 0x751E8FBC860EE5FB,
    13: 0x14EA5627C0843D90,
    14: 0xF723CA908E7AF2EE,
    15: 0xA129CA6149BE45E5,
    16: 0x3F2ACC7F57C29BDB,
    17: 0x699AE9F52CBE4794,
    23: 0xA80C038CCD5CCEC8,
    24: 0xB8AD50C6F649AF94,
    32: 0x7127512F72F27CCE,
    63: 0x958A324CEB064572,
}
KEY = bytes(range(16))


@pytest.fixture(autouse=True)
def secret(monkeypatch):
    monkeypatch.setenv("MICROAGG_SECRET", SECRET)


def factors_of(name="income", noise="5%", **keys):
    """As a run finds them, which `verify` must agree with. With k = 1, a 1 becomes its factor."""
    table = pa.table(keys)
    table = table.append_column(name, pa.array([1.0] * len(table)))
    found = microaggregate(table, 1, noise=noise, noise_key=list(keys), columns=[name])[name]
    rule = Rule(name=name, noise=noise, noise_key=tuple(keys))
    checked = Factors(rule, Secret(SECRET.encode())).of(table.to_batches()[0])
    assert found.to_pylist() == checked.tolist()
    return found.to_pylist()


@pytest.mark.parametrize(("length", "expected"), VECTORS.items())
def test_each_siphash_gives_the_published_vectors(length, expected):
    message = np.arange(length, dtype=np.uint8)
    assert factors.siphash(KEY, message.tobytes()) == expected
    assert siphash(KEY, message.reshape(1, length)).tolist() == [expected]
    keys = np.frombuffer(KEY * 2, "<u8").copy()
    if length >= 8:  # the kernels' messages begin with the hash so far
        hashes = message[:8].view("<u8").copy()
        absorb_texts(hashes, message, np.array([8, length]), keys)
        assert hashes.tolist() == [expected]
    if length == 16:
        hashes = message[:8].view("<u8").copy()
        absorb_integers(hashes, message[8:].view("<u8"), keys)
        assert hashes.tolist() == [expected]


def test_the_factors_and_the_series_of_a_fixed_secret_never_change():
    assert factors_of(id=[0, 123, -1]) == [
        0.9748118499258828,
        1.030349670302774,
        0.9939727665632205,
    ]
    assert factors_of(id=["007", "Zoë"]) == [1.0431022325319064, 0.9905946850703642]
    assert factors_of("wages", "2.5%", person=[1], household=["H-1"]) == [1.0044160427294144]
    assert Secret(SECRET.encode()).series([("income", "5%", ["id"])]) == "2d14110d34fd6705"


@pytest.mark.parametrize(
    "key",
    [
        *(pa.array([123], kind) for kind in ("i1", "u1", "i2", "i4", "u4", "i8", "u8", "f4", "f8")),
        pa.array(np.array([123], np.float16)),
        *(pa.array(["123"], kind) for kind in (pa.string(), pa.large_string(), pa.string_view())),
        pa.array([b"123"]),
        pa.array([b"123"], pa.binary(3)),
        pa.array(["9", "123"]).dictionary_encode()[1:],
        pa.array([Decimal("123")]),
        pa.array([Decimal("123.00")]),
    ],
    ids=lambda key: str(key.type),
)
def test_a_key_has_one_factor_in_every_type(key):
    assert factors_of(id=key) == [factor("income", "5%", 123)]


@pytest.mark.parametrize(
    ("key", "texts"),
    [
        (pa.array([2**64 - 1, 2**63, 5], pa.uint64()), [2**64 - 1, 2**63, 5]),
        (pa.array([1.5, -0.0, 7.0, 2.0**70, 1e-7]), ["1.5", 0, 7, 2**70, "0.0000001"]),
        (pa.array([1.1, 3], pa.float32()), ["1.1", 3]),
        (pa.array([Decimal("1.50"), Decimal("-10.00"), Decimal("0.00")]), ["1.5", -10, 0]),
        (pa.array([datetime.date(1970, 3, 1)]), ["1970-03-01"]),
        (pa.array([datetime.date(1970, 3, 1)], pa.date64()), ["1970-03-01"]),
        (pa.array([True, False]), [1, 0]),
    ],
    ids=lambda key: str(getattr(key, "type", "")),
)
def test_any_other_key_has_the_factor_of_its_text(key, texts):
    assert factors_of(id=key) == [factor("income", "5%", text) for text in texts]


NEARLY_NUMBERS = [
    "-",
    "-0",
    "00",
    "+1",
    "1 ",
    "1.0",
    "\u0661",
    str(2**63),
    str(-(2**63) - 1),
    "9" * 19,
]
TEXTS = st.one_of(
    st.text(min_size=1, max_size=40),
    st.integers(-(2**63), 2**63 - 1).map(str),
    st.sampled_from([*NEARLY_NUMBERS, str(2**63 - 1), str(-(2**63)), "x" * 300]),
)


@given(st.lists(st.tuples(TEXTS, TEXTS), min_size=1, max_size=8))
def test_the_factors_are_those_of_the_definition(keys):
    first, second = map(list, zip(*keys, strict=True))
    assert factors_of(b=second, a=first) == [factor("income", "5%", *key) for key in keys]


def test_factors_are_uniform_and_unrelated_between_columns_and_sizes_of_noise():
    ids = np.arange(20_000)
    choices = [("a", 5), ("b", 5), ("a", 10)]
    draws = [(np.array(factors_of(n, f"{x}%", id=ids)) - 1) * 100 / x for n, x in choices]
    for own in draws:
        assert np.abs(np.sort(own) - np.linspace(-1, 1, len(ids))).max() < 0.03
        assert np.abs(own).max() <= 1
    assert np.abs(np.corrcoef(draws) - np.eye(3)).max() < 0.03
