"""`--pass-through` and `--drop-others`: a release holds only the columns that its job names."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from releases import files_of, save, stored

from microagg_dist import InputError, VerificationError, run, sweep, verify

INCOME = np.arange(12) * 7 % 12 * 100.0 + 1000
REGION = ["n", "s"] * 6
SSN = [f"ssn-{number}" for number in range(12)]


@pytest.fixture
def source(tmp_path):
    return save(tmp_path / "in.parquet", ssn=SSN, income=INCOME, region=REGION, w=np.ones(12))


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.mark.parametrize("dry_run", [False, True])
@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"pass_through": ["region", "w"]}, "'ssn'"),
        ({"pass_through": [], "drop": ["region", "w"]}, "'ssn'"),
        ({"pass_through": ["w"], "drop": ["ssn"], "by": "region"}, "'region'"),
        ({"pass_through": ["region"], "drop": ["ssn"], "weight": "w"}, "'w'"),
        ({"pass_through": ["w"]}, "'ssn', 'region'"),
    ],
)
def test_a_column_that_the_job_does_not_name_stops_it(source, out, settings, named, dry_run):
    with pytest.raises(InputError, match=f"does not name: {named}\\.") as caught:
        run(source, out, columns="income", dry_run=dry_run, **settings)
    assert caught.value.exit_status == 2
    assert not out.exists()


@pytest.mark.parametrize(
    ("settings", "released"),
    [
        ({"pass_through": ["w", "region"], "drop": "ssn"}, ["income", "region", "w"]),
        ({"pass_through": "region", "drop_others": True}, ["income", "region"]),
        ({"drop_others": True}, ["income"]),
        ({"drop_others": True, "by": "region", "weight": "w"}, ["income"]),
    ],
)
@pytest.mark.parametrize("kind", ["parquet", "csv", "frame"])
def test_the_release_holds_the_named_columns_and_verifies(source, out, settings, released, kind):
    frame = pd.read_parquet(source)
    frame.to_csv(source.with_suffix(".csv"), index=False)
    given = frame if kind == "frame" else source.with_suffix(f".{kind}")
    run(given, out, columns="income", **settings)
    assert stored(out).column_names == released
    assert any("names" in check for check in verify(out, given).checks)


def test_a_column_that_appears_upstream_is_not_published_by_an_unchanged_job(tmp_path, out):
    source = save(tmp_path / "in.parquet", income=INCOME, region=REGION)
    job = tmp_path / "job.toml"
    job.write_text('columns = ["income"]\npass_through = ["region"]\noverwrite = true\n')
    run(source, out, config=job)
    assert run(source, out, config=job).up_to_date
    save(source, income=INCOME, region=REGION, ssn=SSN)
    with pytest.raises(InputError, match="'ssn'"):
        run(source, out, config=job)
    assert not run(source, out, config=job, drop_others=True).up_to_date
    assert run(source, out, config=job, drop_others=True).up_to_date
    assert stored(out).column_names == ["income", "region"]


def test_verify_holds_a_release_to_the_list_in_a_job_file(source, out, tmp_path):
    job = tmp_path / "job.toml"
    job.write_text('columns = ["income"]\npass_through = ["region"]\ndrop_others = true\n')
    run(source, out, config=job)
    verify(out, source, config=job)
    run(source, out, columns="income", drop="w", overwrite=True)
    with pytest.raises(VerificationError):
        verify(out, config=job)


def test_a_release_without_a_list_is_not_up_to_date_for_a_job_with_one(source, out):
    run(source, out, columns="income")
    with pytest.raises(InputError, match="'ssn'"):
        run(source, out, columns="income", pass_through=["region", "w"], overwrite=True)
    run(source, out, columns="income", pass_through=["ssn", "w", "region"], overwrite=True)
    assert run(source, out, columns="income", pass_through=["region", "ssn", "w"]).up_to_date


def test_a_column_of_a_later_file_counts_and_its_types_need_not_agree(tmp_path, out):
    save(tmp_path / "in/0.parquet", income=INCOME)
    save(tmp_path / "in/1.parquet", income=INCOME, ssn=SSN)
    save(tmp_path / "in/2.parquet", income=INCOME, ssn=np.arange(12))
    with pytest.raises(InputError, match="does not name: 'ssn'"):
        run(tmp_path / "in", out, columns="income", pass_through=[])
    run(tmp_path / "in", out, columns="income", drop_others=True)
    assert stored(out).column_names == ["income"]


@pytest.mark.parametrize(("name", "column"), [("ssn", "ssn"), (None, "__index_level_0__")])
def test_a_pandas_index_is_a_column_too(tmp_path, out, name, column):
    source = tmp_path / "in.parquet"
    pd.DataFrame({"income": INCOME}, index=pd.Index(SSN, name=name)).to_parquet(source)
    with pytest.raises(InputError, match=f"'{column}' \\(a pandas index\\)"):
        run(source, out, columns="income", pass_through=[])
    run(source, out, columns="income", drop_others=True)
    assert list(pd.read_parquet(out).index) == list(range(12))
    run(source, out, columns="income", pass_through=column, overwrite=True)
    assert list(pd.read_parquet(out).index) == SSN


def test_a_key_in_the_folder_names_is_a_column_too(tmp_path, out):
    for number in range(2):
        save(tmp_path / f"in/year=2026/ssn=secret{number}/0.parquet", income=INCOME)
    with pytest.raises(InputError, match=r"'ssn' \(in folder names\)") as caught:
        run(tmp_path / "in", out, columns="income", pass_through="year")
    assert "secret" not in str(caught.value)
    run(tmp_path / "in", out, columns="income", pass_through="year", drop_others=True)
    assert {name.rpartition("/")[0] for name in files_of(out)} == {"", "year=2026"}
    verify(out, tmp_path / "in")


@pytest.mark.parametrize("name", ["1.parquet", "1.csv"])
def test_no_error_quotes_the_folder_of_a_key_that_is_dropped_as_another(tmp_path, out, name):
    save(tmp_path / "in/ssn=secret0/0.parquet", income=INCOME)
    (tmp_path / "in/ssn=secret0" / name).write_text("income\n1\n")
    with pytest.raises(InputError, match=r"ssn=\*/") as caught:
        run(tmp_path / "in", out, columns="income", drop_others=True)
    assert "secret" not in str(caught.value)


def test_a_copy_of_a_column_that_is_dropped_as_another_is_noticed(tmp_path, out):
    source = save(tmp_path / "in.parquet", income=INCOME, ssn=SSN, key=SSN)
    summary = run(source, out, columns="income", pass_through="key", drop_others=True)
    assert "duplicate_column" in summary.warning_codes


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pass_through": "regoin", "drop_others": True}, "Did you mean 'region'"),
        ({"pass_through": "income"}, "is protected, so it cannot be in --pass-through"),
        ({"pass_through": "ssn", "drop": "ssn"}, "both --pass-through and --drop"),
        ({"drop_others": True, "partition_by": "region"}, "--drop-others drops 'region'"),
        ({"drop_others": True, "totals": {"ssn": "income+w"}}, "the dropped column 'w'"),
    ],
)
def test_a_list_that_contradicts_the_job_is_refused(source, out, settings, message):
    with pytest.raises(InputError, match=message):
        run(source, out, columns="income", **settings)


def test_sweep_holds_to_the_list(source):
    with pytest.raises(InputError, match="'ssn'"):
        sweep(source, columns="income", k=[3], pass_through=["region", "w"])


def test_a_flag_that_displaces_the_files_drop_releases_nothing_under_a_list(source, out, tmp_path):
    job = tmp_path / "job.toml"
    job.write_text('columns = ["income"]\ndrop = ["ssn"]\ndrop_others = true\n')
    assert "job_file_overridden" not in run(source, out, config=job, drop="w").warning_codes
    assert stored(out).column_names == ["income"]
    summary = run(source, out, config=job, drop="w", pass_through="ssn", overwrite=True)
    assert "job_file_overridden" in summary.warning_codes


def test_verify_alone_finds_a_column_that_is_not_on_the_list(source, out):
    run(source, out, columns="income", pass_through="region", drop_others=True)
    [path] = out.glob("*.parquet")
    footer = pq.read_metadata(path).metadata[b"microagg"]
    table = pq.read_table(path).append_column("name", pa.array(SSN))
    pq.write_table(table.replace_schema_metadata({b"microagg": footer}), path)
    with pytest.raises(VerificationError, match="'name' is in the release, but its job"):
        verify(out)
