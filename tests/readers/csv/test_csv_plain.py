import random
from datetime import date, timedelta

import pytest

from microagg_dist import InputError
from microagg_dist.readers.csv import plain, rows

ODD = [
    *["", "NA", "NAN", "N", "-", "-0", "007", "0x1F", "1e5", "1.", ".5", "+1", " 1", "1 ", "--1"],
    *["1.234", "0.234", "1234.567", "-0.0", "9" * 15, "9" * 16, "9" * 25, "0.1234567890123456"],
    *["2023-02-29", "2024-02-29", "1900-02-29", "9999-12-31", "2024-1-01", "2024-13-01", "2024-"],
    *["2024-01-011", '"1"', '""', '"a ""b"""', '"a\nb"', '5" nail', "é", "-999", "20240101"],
]


@pytest.fixture
def quick_blocks(monkeypatch):
    """Whether each block took the quick path, which is opened to small ones."""
    taken = []

    def scan(*arguments):
        found = plain.scan(*arguments)
        taken.append(found is not None)
        return found

    monkeypatch.setattr(plain, "_LEAST_BYTES", 1)
    monkeypatch.setattr(rows, "scan", scan)
    return taken


def outcome(read, text, given):
    try:
        table = read(text, **given)
    except InputError as error:
        return str(error).partition("file0.csv")[2]
    return table.schema, repr(table.to_pylist()), read.conversion.detected


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.slow
def test_the_quick_path_gives_what_the_general_one_gives(read, quick_blocks, monkeypatch, seed):
    rng = random.Random(seed)
    separator, mark = rng.choice([",.", ";,", ";.", "\t."])
    usual = ["12", "-3.25", "1.234", "2001-03-04", "", "NA"]
    columns = [[rng.choice(usual)] * 2 + [odd] for odd in ODD]
    columns.append(["1", "20", rng.choice([rng.choice(ODD), "0.5"])])
    names = [*(f"c{n}" for n in range(len(ODD))), "x"]
    lines = [separator.join(row).replace(".", mark) for row in [names, *zip(*columns, strict=True)]]
    given = rng.choice(
        [
            {},
            {},
            {"also_missing": ("-999",)},
            {"missing": ("?",)},
            {"date_format": "%Y%m%d"},
            {"thousands": "."},
        ]
    )
    quick = outcome(read, "\n".join(lines), given)
    assert any(quick_blocks)
    monkeypatch.setattr(plain, "_LEAST_BYTES", 1 << 30)
    assert quick == outcome(read, "\n".join(lines), given)


def test_the_quick_paths_numbers_and_dates_are_pythons(read, quick_blocks):
    rng = random.Random(0)
    days = [date(1700, 1, 1) + timedelta(n) for n in range(0, 182_900, 37)]
    sizes = [rng.randint(1, 14) for _ in days]
    cells = [f"{rng.randrange(1 - 10**n, 10**n)}.{rng.randrange(10 ** (15 - n))}" for n in sizes]
    table = read("x,day\n" + "".join(map("{},{}\n".format, cells, days)))
    assert all(quick_blocks)
    assert table.to_pydict() == {"x": list(map(float, cells)), "day": days}
