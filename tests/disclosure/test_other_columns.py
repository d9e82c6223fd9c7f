"""Warnings of released columns, and of an order of rows, that give a secret column away."""

import re
import shlex

import numpy as np
import pyarrow as pa
import pytest
from releases import save

from microagg_dist import run
from microagg_dist.disclosure import derived_columns, relations

ROWS = 600


def amounts(seed, rows=ROWS, zeros=0.0):
    random = np.random.default_rng(seed)
    return random.lognormal(8, 1, rows).round(2) * (random.random(rows) >= zeros)


A, B, C, D = map(amounts, range(4))
NOISE = {f"noise{seed}": amounts(seed, zeros=seed % 3 * 0.45) for seed in range(10, 22)}


def sampled_warnings(source, output, **settings):
    summary = run(source, output, overwrite=True, **{"columns": ["a"], **settings})
    return [text for text in summary.warnings if text.startswith("In a sample")]


@pytest.fixture
def warned(tmp_path):
    def of(table, **settings):
        source = save(tmp_path / "in.parquet", **table)
        return sampled_warnings(source, tmp_path / "out", **settings)

    return of


def mends(text, settings):
    """The settings after each way out that the warning names."""
    found = []
    for way in re.split(r", or ", text.rpartition(" away. ")[2]):
        way, _, replaced = way.rstrip(".").partition(" in place of -c ")
        words = shlex.split(way)
        given = {
            flag: [words[place + 1] for place, word in enumerate(words) if word == flag]
            for flag in ("-c", "--drop", "--total")
        }
        columns = [name for name in settings.get("columns", ["a"]) if name != replaced]
        found.append(
            {
                "columns": columns + given["-c"],
                "drop": settings.get("drop", []) + given["--drop"],
                "totals": dict(total.split("=") for total in given["--total"]),
            }
        )
    return found


@pytest.mark.parametrize(
    "other",
    [
        A * 12,
        (A / 12).round(2),
        (A / 12).round().astype(int),
        A // 12,
        (A * 0.8731).astype(np.float32),
        -A,
        pa.array(A * 12, mask=np.arange(ROWS) % 3 == 0),
        np.where(np.arange(ROWS) % 25 == 0, 999_999, A * 12),
        pa.array((A / 12).round(2)).cast(pa.decimal128(12, 2)),
    ],
    ids=["exact", "cents", "whole", "floor", "float32", "sign", "nulls", "codes", "decimal"],
)
def test_a_multiple_is_noticed_and_its_factor_is_not_told(warned, other):
    [text] = warned({"a": A, **NOISE, "other": other})
    assert "column 'other' is a multiple of 'a'" in text
    assert text.endswith("--drop other.")
    assert not re.search(r"\d", text)


@pytest.mark.parametrize(
    ("table", "settings", "advice"),
    [
        ({"t": A + B - C}, {"columns": ["a", "b", "c"]}, "--total t=a+b-c, or"),
        ({"t": A + B + C}, {}, "--total t=a+b+c, or"),
        ({"t": (A + B).round()}, {}, "--total t=a+b, or"),
        ({"t": (A + B) // 1}, {}, "--total t=a+b, or"),
        ({"t": np.where(D > 9000, 999_999, A + B)}, {}, "--total t=a+b, or"),
        ({"t": pa.array(A + B, mask=D > 5000)}, {}, "--total t=a+b, or"),
        ({"t": A + B + C * (D > 20_000)}, {}, "--total t=a+b, or"),
        ({"t": A - B}, {"columns": ["a", "b"]}, "--total t=a-b, or"),
        ({"t": A + B}, {"columns": ["t"]}, "-c a -c b --total t=a+b in place of -c t"),
        ({"t": A + B + C}, {"columns": ["t", "a"]}, "Give --total t=a+b+c in place of -c t"),
        ({"t": A + B}, {"drop": ["b"]}, "Leave it out with --drop t."),
        ({"t": A + B}, {"columns": ["c"], "drop": ["t"]}, "Protect them with -c a -c b, or"),
        ({"t": B * 52}, {"drop": ["b"]}, "a multiple of 'b'"),
        ({"t": 12 * A + B}, {}, "a weighted sum of 'a' and 'b'"),
        ({"t": A.round()}, {}, "nearly the same as 'a'"),
        ({"net-pay": D, "all pay": A + D}, {}, "--total 'all pay=a+`net-pay`', or"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.slow
def test_a_sum_is_noticed_and_each_way_out_ends_the_warning(warned, table, settings, advice):
    table = {"a": A, "b": B, **NOISE, "c": C, **table}
    [text] = warned(table, **settings)
    assert advice in text
    for mended in mends(text, settings):
        assert warned(table, **mended) == []


def test_each_column_that_gives_a_protected_one_away_has_its_own_warning(warned):
    table = {"a": A, "b": B, "year": A * 12, "week": (A * 12 / 52).round(2), "t": A + B}
    assert {text.split()[-1] for text in warned(table)} == {"year.", "week.", "t."}


def test_a_multiple_of_a_recomputed_total_is_noticed(warned):
    [text] = warned({"a": A, "b": B, "t": A + B, "u": (A + B) * 12}, totals={"t": "a+b"})
    assert "'u' is a multiple of 't'" in text


def test_components_that_are_mostly_zero_or_missing_are_all_found(warned):
    a, b, c = (amounts(seed, 5000, zeros) for seed, zeros in enumerate([0.95, 0.5, 0.9]))
    [text] = warned({"a": a, "b": pa.array(b, mask=b == 0), "c": c, "t": a + b + c})
    assert "--total t=a+b+c," in text


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_a_random_sum_among_correlated_columns_is_found_exactly(seed):
    random = np.random.default_rng(seed)
    count = random.choice([12, 40, 300])
    values = (random.lognormal(8, 1, 400) * random.lognormal(0, 0.7, (count, 400))).round()
    terms = np.sort(random.choice(np.arange(1, count), random.integers(2, 10), replace=False))
    signs = random.choice([1, 1, -1], len(terms))
    others = np.arange(1, count)
    assert relations.Regression(values).relation(0, others) is None
    values[0] = signs @ values[terms] + seed % 2 * random.integers(-1, 2, 400)
    found = relations.Regression(values).relation(0, others)
    assert sorted(zip(*found, strict=True)) == list(zip(terms, signs, strict=True))


def test_the_rest_of_the_input_can_refute_what_its_first_file_suggests(tmp_path):
    save(tmp_path / "in/0.parquet", a=A, b=np.zeros(ROWS), t=A)
    save(tmp_path / "in/1.parquet", a=B, b=C, t=B + C)
    [text] = sampled_warnings(tmp_path / "in", tmp_path / "out")
    assert "--total t=a+b," in text


@pytest.mark.parametrize(
    ("file", "columns", "advice"),
    [
        ("eia", ["OTHRSALES"], ["--total TOTSALES=RESSALES+COMSALES+INDSALES+OTHRSALES,"]),
        ("eia", ["RESREVENUE", "COMREVENUE"], ["--drop TOTREVENUE."]),
        ("census", ["POTHVAL"], ["--total PTOTVAL=POTHVAL+PEARNVAL,", "'INTVAL' often equals"]),
        (
            "census",
            ["AGI", "FEDTAX", "FICA", "TAXINC"],
            [
                "'PTOTVAL' often equals 'AGI'",
                "'PEARNVAL' rises with 'FICA'",
                "'WSALVAL' rises with 'FICA'",
            ],
        ),
        ("household", ["income", "expend", "savings", "age", "roof"], []),
        ("tarragona", ["FIXED.ASSETS", "SALES"], ["sorted by 'FIXED.ASSETS'"]),
    ],
)
def test_the_public_files_get_the_warnings_that_they_deserve(
    tmp_path, shared_data, file, columns, advice
):
    found = sampled_warnings(shared_data / f"{file}.parquet", tmp_path / "out", columns=columns)
    assert all(part in text for part, text in zip(advice, found, strict=True))


def small_integers(seed, most):
    return np.random.default_rng(seed).integers(0, most, ROWS)


@pytest.mark.parametrize(
    "table",
    [
        {"a": A, **NOISE},
        {"a": A, "close": A * np.random.default_rng(9).normal(12, 0.1, ROWS)},
        {"a": np.full(ROWS, 5.0), "b": np.full(ROWS, 60.0), "c": np.zeros(ROWS)},
        {"a": A, "b": np.full(ROWS, 7), "c": np.zeros(ROWS), "d": pa.nulls(ROWS, pa.int32())},
        {name: amounts(seed, zeros=0.99) for seed, name in enumerate("abcdefgh")},
        {"a": A * (B > 9000), "b": C * (B > 9000), "c": D * (B > 9000)},
        {"a": np.where(B > 900, -9, A), "b": np.where(B > 900, -9, C)},
        {name: small_integers(seed, 3) for seed, name in enumerate("abcdefgh")},
        {"a": 10**9 + small_integers(1, 300), "b": 10**9 + small_integers(2, 300)},
        {"a": A[:12], **{name: values[:12] for name, values in NOISE.items()}},
        {"a": A, "b": B, "c": C, "t": B + C},
        {"a": A, "b": np.where(B > 5000, np.inf, B * 1e300), "c": C * 1e-300},
    ],
    ids=[
        *("unrelated", "correlated", "constant", "constant others", "mostly zero", "same zeros"),
        *("same codes", "small integers", "large offset", "few rows", "no secret", "extremes"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_there_is_no_false_alarm(warned, table):
    assert [text for text in warned(table) if "missing code" not in text] == []


def test_a_sum_of_protected_columns_alone_is_no_leak(warned):
    assert warned({"a": A, "b": B, "t": A + B, "c": C}, columns=["a", "b", "t"]) == []


@pytest.mark.slow
def test_the_work_grows_no_faster_than_the_number_of_columns(warned, monkeypatch):
    monkeypatch.setattr(derived_columns, "_PAIRS", 1000)
    compared, select = [], relations._select
    monkeypatch.setattr(
        relations, "_select", lambda *own: compared.append(len(own[0])) or select(*own)
    )

    def work(count):
        compared.clear()
        table = {f"c{seed}": amounts(seed, 30) for seed in range(1, count)}
        assert warned({"a": A[:30], **table}, drop=list(table)[::2]) == []
        return sum(compared)

    assert 0 < work(800) < 2.2 * work(400)


STRATA = np.arange(ROWS) % 100
BY_STRATUM = np.lexsort((A, STRATA))


@pytest.mark.parametrize(
    ("table", "settings", "expected"),
    [
        ({"a": np.sort(A)}, {}, "sorted by 'a'."),
        ({"a": np.sort(A)[::-1]}, {}, "sorted by 'a'."),
        ({"a": pa.array(np.sort(A), mask=STRATA < 9)}, {}, "sorted by 'a'."),
        ({"a": np.sort(A.reshape(4, -1)).ravel()}, {}, "sorted by 'a'."),
        ({"a": A[BY_STRATUM], "s": STRATA[BY_STRATUM]}, {"by": ["s"]}, "'a' within strata"),
        ({"a": np.sort(A.reshape(6, -1), 0).ravel()}, {"by": ["s"]}, "'a' within strata"),
        ({"a": A}, {"by": ["s"]}, None),
        ({"a": A, "b": np.sort(B)}, {"drop": ["b"]}, None),
        ({"a": np.full(ROWS, 3.0)}, {}, None),
        ({"a": amounts(5, zeros=0.98)}, {}, None),
        ({"a": np.tile(np.arange(10.0), 60)}, {}, None),
    ],
)
def test_rows_that_are_sorted_by_a_protected_column_are_noticed(warned, table, settings, expected):
    found = warned({"s": STRATA, **table}, **settings)
    assert len(found) == bool(expected)
    assert all(expected in text and "microagg export --shuffle" in text for text in found)


def test_an_order_is_noticed_in_small_files_and_after_many_zeros(tmp_path):
    for number, own in enumerate(A.reshape(30, -1)):
        save(tmp_path / f"small/{number}.parquet", a=np.sort(own), s=np.zeros(20))
    save(tmp_path / "zeros/0.parquet", a=np.sort(amounts(1, 90_000, 0.9)), s=np.zeros(90_000))
    for name in ("small", "zeros"):
        [text] = sampled_warnings(tmp_path / name, tmp_path / f"{name}-out")
        assert "sorted by 'a'" in text
