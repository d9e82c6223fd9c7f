import csv
import io
import random
from itertools import count, pairwise

import msgspec
import pyarrow as pa
import pytest
from releases import files_of, stored

from microagg_dist import InputError, run, verify
from microagg_dist.errors import RunError
from microagg_dist.readers.csv import Roles, profile_file, ranges, read_batches, settle
from microagg_dist.readers.csv.profile import profile_range
from microagg_dist.settings.declarations import CsvOptions
from microagg_dist.storage import open_store

ROLES = Roles(protected=("x",), named=("x",))
NOTES = ["plain", "two\nlines", 'a "quote"', "x\n7,8,9\ny", "\n", "é,\n\n", ""]


def lines_of(rng, size=900, notes=NOTES):
    """The header and the rows, each as one text."""
    rows = [("id", "x", "note")]
    rows += [(n, rng.randint(1, 9999) / 4, rng.choice(notes)) for n in range(size)]
    found = []
    for row in rows:
        out = io.StringIO()
        csv.writer(out, lineterminator="\n").writerow(row)
        found.append(out.getvalue().encode())
    return found


def outcome(folder, data, borders=(), budget=1 << 22, **given):
    """The table, the summary's facts and the number of ranges; or else the message."""
    (folder / "in.csv").write_bytes(data)
    store, options = open_store(str(folder)), CsvOptions(**given)
    call = (store, store.stat("in.csv"), options, ROLES, budget)
    division = ranges.divide(*call) if borders else None
    known = [division and profile_range(*call, division, *pair) for pair in pairwise(borders)]
    try:
        profile = profile_file(*call, borders, known)
        conversion = settle(["in.csv"], [profile], options, ROLES)
    except InputError as error:
        return str(error), 0
    reading = conversion.reading(0)
    parts = ranges.joined_ends(profile.ranges)
    batches = [batch for part in parts for batch in read_batches(*call[:2], reading, budget, part)]
    return (pa.Table.from_batches(batches), conversion.detected, conversion.warnings), len(parts)


def any_borders(rng, data):
    """After any line feeds, in a quoted cell or not, that leave enough rows at both ends."""
    feeds = [at + 1 for at, byte in enumerate(data) if byte == ord("\n")]
    return sorted(rng.sample(feeds[len(feeds) // 5 : -len(feeds) // 5], 30))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_any_division_gives_the_table_that_pythons_reader_finds(tmp_path, seed):
    rng = random.Random(seed)
    lines = lines_of(rng)
    lines[rng.randint(1, 900)] = b"007,NA,late\n"
    text = b"".join(lines).decode()
    data = text.replace("\n", rng.choice(["\n", "\r\n"])).encode(rng.choice(["utf-8", "cp1252"]))
    found, parts = outcome(tmp_path, data, any_borders(rng, data), rng.choice([1 << 15, 1 << 22]))
    assert parts > 1
    assert found == outcome(tmp_path, data)[0]
    assert found[0].to_pylist() == [
        {"id": key, "x": None if x == "NA" else float(x), "note": note.strip() or None}
        for key, x, note in list(csv.reader(io.StringIO(text)))[1:]
    ]


FAULTS = [
    b"1,bad,a\n",
    b"1,2\n",
    b'1,2,"a"b\n',
    b'1,"2,5",a\n',
    b"1,2,\xff\n",
    b"1,2,\0\n",
    b'1,2,"a\n',
]


@pytest.mark.parametrize("seed", range(14))
@pytest.mark.slow
def test_the_first_fault_has_the_same_message_for_any_division_and_budget(tmp_path, seed):
    rng = random.Random(seed)
    lines, first = lines_of(rng), rng.randint(300, 800)
    lines[first], lines[first + rng.choice([2, 60])] = FAULTS[seed % 7], rng.choice(FAULTS[:4])
    data = b"".join(lines)
    message, _ = outcome(tmp_path, data)
    assert f"line {b''.join(lines[:first]).count(10) + 1}" in message
    assert outcome(tmp_path, data, any_borders(rng, data), 1 << 14)[0] == message


def test_a_total_and_left_out_rows_are_found_across_ranges(tmp_path):
    rng = random.Random(1)
    lines = lines_of(rng, notes=["a", "b"])
    total = sum(float(line.split(b",")[1]) for line in lines[1:])
    data = b"".join(lines) + f"900,{total},a\n".encode()
    borders = any_borders(rng, data)
    assert "line 902 looks like a total" in outcome(tmp_path, data, borders)[0]
    (table, *_), parts = outcome(tmp_path, data, borders, skip_last=1, skip_line=("400-599",))
    assert parts > 1
    assert table["id"].to_pylist() == [*range(398), *range(598, 900)]


def test_borders_are_guessed_right_among_quoted_line_breaks(tmp_path, monkeypatch):
    monkeypatch.setattr(ranges, "_RANGE_BYTES", 2000)
    lines = lines_of(random.Random(2), 2000)
    (tmp_path / "in.csv").write_bytes(b"".join(lines))
    store = open_store(str(tmp_path))
    call = (store, store.stat("in.csv"), CsvOptions(), ROLES, 1 << 22)
    division = ranges.divide(*call)
    known = [profile_range(*call, division, *pair) for pair in pairwise(division.borders)]
    assert len(known) > 5
    assert None not in known
    assert b"plain" not in msgspec.msgpack.encode([division, known])


def test_a_divided_file_gives_the_release_of_the_whole(tmp_path, monkeypatch):
    source = tmp_path / "in.csv"
    source.write_bytes(b"".join(lines_of(random.Random(3), 2000)))
    run(source, tmp_path / "whole", columns=["x"])
    monkeypatch.setattr(ranges, "_RANGE_BYTES", 8000)
    assert run(source, tmp_path / "shared", columns=["x"], dry_run=True).rows == 2000
    run(source, tmp_path / "shared", columns=["x"])
    assert len(files_of(tmp_path / "shared")) > len(files_of(tmp_path / "whole"))
    assert stored(tmp_path / "shared") == stored(tmp_path / "whole")
    assert verify(tmp_path / "whole", original=source).rows == 2000


def test_a_run_that_stopped_between_ranges_resumes(tmp_path, monkeypatch):
    source, output = tmp_path / "in.csv", tmp_path / "out"
    source.write_bytes(b"".join(lines_of(random.Random(4), 2000)))
    run(source, tmp_path / "whole", columns=["x"])
    monkeypatch.setattr(ranges, "_RANGE_BYTES", 8000)
    calls = count()

    def failing(*arguments):
        if next(calls) == 2:
            raise RunError("The disk is gone.")
        return read_batches(*arguments)

    monkeypatch.setattr("microagg_dist.readers.csv.read_batches", failing)
    with pytest.raises(RunError, match="disk is gone"):
        run(source, output, columns=["x"], workers=1)
    assert run(source, output, columns=["x"], workers=1).reused_tasks > 4
    assert stored(output) == stored(tmp_path / "whole")
