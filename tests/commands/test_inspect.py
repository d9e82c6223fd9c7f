"""`inspect` describes a table that it is told nothing about, and drafts a job that runs."""

import json
import tomllib

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from click.testing import CliRunner
from releases import save, stored

from microagg_dist import InputError, inspect, run, verify
from microagg_dist.cli import demo_data
from microagg_dist.cli.app import microagg

ROWS = 400


@pytest.fixture(scope="module")
def people():
    random = np.random.default_rng(0)
    wage = random.lognormal(10, 0.7, ROWS).round()
    bonus = random.lognormal(7, 1, ROWS).round() * (np.arange(ROWS) % 4 == 0)
    rent = random.lognormal(6, 0.4, ROWS).round(2)
    rent[:10] = 999_999
    rent[10:50] = np.nan
    return pd.DataFrame(
        {
            "nr": np.arange(ROWS) + 1000,
            "person": [f"Person {number}" for number in range(ROWS)],
            "region": random.choice(["north", "south"], ROWS),
            "age": random.integers(18, 70, ROWS),
            "perwt": random.uniform(100, 300, ROWS).round(3),
            "wage": wage,
            "bonus": bonus,
            "total": wage + bonus,
            "rent": rent,
            "band": pd.qcut(rent, 6, labels=False, duplicates="drop"),
        }
    )


def saved(frame, folder, kind):
    path = folder / f"in.{kind}"
    if kind == "frame":
        return frame
    if kind == "delta":
        pytest.importorskip("deltalake").write_deltalake(path, pa.table(frame))
    elif kind == "xlsx":
        frame.to_excel(path, index=False)
    elif kind in ("dta", "sav", "xpt"):
        getattr(pyreadstat, f"write_{kind.replace('xpt', 'xport')}")(frame, path)
    else:
        getattr(frame, f"to_{kind}")(path, index=False)
    return path


@pytest.mark.parametrize("kind", ["parquet", "csv", "xlsx", "dta", "sav", "xpt", "delta", "frame"])
@pytest.mark.slow
def test_each_format_is_described_alike_and_its_draft_runs(people, tmp_path, kind):
    source = saved(people, tmp_path, kind)
    found = inspect(source, write=tmp_path / "job.toml")
    assert (found.rows, found.sampled_rows) == (ROWS, ROWS)
    assert [column.role for column in found.columns.values()] == [
        *["identifier", "identifier", "category", "category", "weight"],
        *["amount", "amount", "amount", "amount", "category"],
    ]
    assert found.columns["bonus"].share_zero == 0.75
    assert found.columns["rent"].share_missing == 0.1
    assert found.columns["rent"].missing_codes == ["999999"]
    assert found.columns["rent"].given_away_by == ["band"]
    assert found.columns["wage"].relations == ["'total' is 'wage' + 'bonus'"]

    job = tomllib.loads((tmp_path / "job.toml").read_text())
    assert job["drop"] == ["nr", "person", "band"]
    assert job["pass_through"] == ["region", "age", "perwt"]
    assert {name: own.get("keep") for name, own in job["columns"].items()} == {
        "wage": None,
        "bonus": [0],
        "total": None,
        "rent": [999999],
    }
    summary = run(source, tmp_path / "out", config=tmp_path / "job.toml")
    assert summary.warning_codes == ["separate_columns"]
    assert stored(tmp_path / "out").column_names == list(people.columns[2:-1])


def test_the_command_says_that_it_samples_and_guesses(tmp_path):
    source = save(tmp_path / "in.parquet", **demo_data.register(60_000 * 2).to_pydict())
    done = CliRunner().invoke(microagg, ["inspect", str(source), "--quiet"])
    first, header, *lines = done.stdout.splitlines()
    assert first.startswith("From a sample of ")
    assert first.endswith("of the 120,000 rows. Roles and codes are guesses.")
    assert "role (a guess)" in header
    assert [(line.split()[0], line.split()[-1]) for line in lines] == [
        ("person_id", "identifier"),
        ("region", "category"),
        ("age", "category"),
        ("income", "amount"),
    ]
    done = CliRunner().invoke(microagg, ["inspect", str(source), "--quiet", "--json"])
    printed = json.loads(done.stdout)
    assert printed["columns"] == inspect(source, chunk_rows=100, workers=1).to_dict()["columns"]


@pytest.mark.parametrize(
    ("file", "others"),
    [
        ("census", {"AFNLWGT": "weight"}),
        ("tarragona", {}),
        (
            "eia",
            dict.fromkeys(["UTILITYID", "UTILNAME"], "identifier")
            | dict.fromkeys(["STATE", "YEAR", "MONTH"], "category"),
        ),
    ],
)
def test_the_public_files_get_the_roles_that_they_have(shared_data, file, others):
    found = inspect(shared_data / f"{file}.parquet").columns
    assert {name: one.role for name, one in found.items() if one.role != "amount"} == others


def test_a_rare_code_is_shown_only_if_the_file_declares_it(tmp_path):
    amounts = np.random.default_rng(0).lognormal(8, 1, 100).round()
    frame = pd.DataFrame(
        {name: amounts[np.argsort(amounts**power % 7)] for power, name in enumerate("abc", 1)}
    )
    frame.loc[:3, "a"] = 999_999
    frame.loc[:3, "b"] = 0
    frame.loc[0, "b"] = -7
    frame.loc[0, "c"] = 777_001
    labels = {"variable_value_labels": {"b": {-7: "Refused"}}, "missing_ranges": {"c": [777_001]}}
    pyreadstat.write_sav(frame, tmp_path / "in.sav", **labels)
    found = inspect(tmp_path / "in.sav", write=tmp_path / "job.toml")
    assert [one.missing_codes for one in found.columns.values()] == [[], ["-7"], ["777001"]]
    assert [one.share_zero for one in found.columns.values()] == [0, None, 0]
    job = tomllib.loads((tmp_path / "job.toml").read_text())
    assert [own.get("keep") for own in job["columns"].values()] == [None, [-7], [777001]]


def test_the_draft_places_every_kind_of_column_whatever_its_name(tmp_path):
    random = np.random.default_rng(0)
    evil = 'pay"]\npass_through = ["ssn"] # \x1b'
    for year in (2025, 2026):
        frame = pd.DataFrame(
            {
                evil: random.lognormal(8, 1, 60),
                "born": pd.to_datetime(random.integers(0, 10_000, 60), unit="D").date,
                "seen": pd.to_datetime(random.integers(0, 10**6, 60), unit="s", utc=True),
                "born.1": ["a", "b"] * 30,
                "tags": [["x"]] * 60,
                "empty": None,
                "flag": [True, False] * 30,
                "rarely": [0.0] * 52 + list(random.lognormal(8, 1, 8)),
            },
            index=random.integers(10**8, 10**9, 60),
        )
        (tmp_path / f"in/year={year}").mkdir(parents=True)
        frame.to_parquet(tmp_path / f"in/year={year}/0.parquet")
    inspect(tmp_path / "in", write=tmp_path / "job.toml")
    job = tomllib.loads((tmp_path / "job.toml").read_text())
    assert list(job["columns"]) == [evil, "born", "seen", "rarely"]
    assert job["drop"] == ["born.1", "tags", "empty", "__index_level_0__"]
    assert job["pass_through"] == ["flag", "year"]
    summary = run(tmp_path / "in", tmp_path / "out", config=tmp_path / "job.toml")
    assert not any(column.suppressed_rows for column in summary.columns.values())
    verify(tmp_path / "out", tmp_path / "in")


def test_the_draft_keeps_the_reading_options_and_no_storage_option(tmp_path):
    source = tmp_path / "in.csv"
    source.write_text("".join(f"{number * 137}|x\n" for number in range(1, 30)))
    inspect(source, names="pay,kind", separator="|", write=tmp_path / "job.toml", memory="1GB")
    job = tomllib.loads((tmp_path / "job.toml").read_text())
    assert (job["names"], job["separator"]) == (["pay", "kind"], "|")
    assert "memory" not in job
    assert run(source, tmp_path / "out", config=tmp_path / "job.toml").rows == 29


def test_only_the_rows_of_where_are_sampled_and_the_draft_keeps_to_them(people, tmp_path):
    source = saved(people, tmp_path, "parquet")
    north = people[people["region"] == "north"]
    found = inspect(source, where={"region": "north"}, write=tmp_path / "job.toml")
    assert found.columns["bonus"].share_zero == (north["bonus"] == 0).mean()
    assert run(source, tmp_path / "out", config=tmp_path / "job.toml").rows == len(north)


def test_a_stream_and_a_remote_folder_are_described_as_a_file_is(people):
    table = pa.table(people)
    expected = inspect(table).columns
    assert inspect(table.to_reader(64)).columns == expected
    memory = fsspec.filesystem("memory")
    for number, batch in enumerate(table.to_batches(ROWS // 4)):
        with memory.open(f"/inspected/{number}.parquet", "wb") as file:
            pq.write_table(pa.table(batch), file)
    assert inspect("memory://inspected").columns == expected
    memory.rm("/inspected", recursive=True)


def test_a_first_record_is_not_shown_as_the_names_of_the_columns(tmp_path):
    source = tmp_path / "in.csv"
    source.write_text("".join(f"Zq{number},{number * 137 + 48000}\n" for number in range(30)))
    with pytest.raises(InputError, match="--names") as caught:
        inspect(source)
    assert "48000" not in str(caught.value)


def test_an_input_without_rows_is_described_by_its_types(tmp_path):
    source = save(tmp_path / "in.parquet", wage=pa.array([], pa.float64()))
    found = inspect(source, write=tmp_path / "job.toml")
    assert [(one.type, one.role) for one in found.columns.values()] == [("double", None)]
    with pytest.raises(InputError, match="No column to protect"):
        run(source, tmp_path / "out", config=tmp_path / "job.toml")


def test_a_job_file_is_replaced_only_on_request(people, tmp_path):
    job = tmp_path / "job.toml"
    job.write_text("k = 9\n")
    with pytest.raises(InputError, match="--overwrite"):
        inspect(people, write=job)
    assert job.read_text() == "k = 9\n"
    assert inspect(people, write=job, overwrite=True).job_file == str(job)
    with pytest.raises(InputError, match="--write"):
        inspect(people, overwrite=True)
    with pytest.raises(InputError, match="Unknown setting 'k'"):
        inspect(people, k=5)
