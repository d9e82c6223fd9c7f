"""The audit record, and `verify` against it or against a job file."""

import hashlib
import json

import pytest
from factors import SECRET
from interruptions import JOB, contents
from releases import save
from spoilt_releases import Job, X

import microagg_dist
from microagg_dist import InputError, LimitError, VerificationError, run, verify


@pytest.fixture
def audit(tmp_path):
    return tmp_path / "audit.json"


def test_the_record_says_what_was_released_from_what(source, out, audit):
    limits = {"information_loss": "50%"}
    summary = run(source, out, **JOB, k=5, drop="id", limits=limits, verify=True, audit=audit)
    record = json.loads(audit.read_text())
    assert record["version"] == microagg_dist.__version__
    assert record["settings"]["columns"] == {"income": {"k": 5}}
    assert record["settings"]["drop"] == ["id"]
    assert [file["name"] for file in record["input"]["files"]] == sorted(contents(source))
    assert all(file["version"] for file in record["input"]["files"])
    assert record["measures"]["columns"] == summary.to_dict()["columns"]
    assert record["limits"][0]["holds"] and record["checks"] == summary.checks != []
    assert [warning["code"] for warning in record["warnings"]] == summary.warning_codes
    assert record["files"] == [
        {"name": name, "size": len(data), "sha256": hashlib.sha256(data).hexdigest()}
        for name, data in contents(out).items()
        if name != "_SUCCESS"
    ]


def test_verify_tells_the_audited_release_from_one_with_the_same_values(source, out, audit):
    run(source, out, **JOB, audit=audit)
    assert "audit record" in verify(out, audit=audit).checks[-1]
    run(source, out, **JOB, overwrite=True, rebuild=True)
    with pytest.raises(VerificationError, match="other bytes than the audit record"):
        verify(out, audit=audit)
    run(source, out, **JOB, overwrite=True, partition_by="region")
    with pytest.raises(VerificationError, match=r"is missing.*is not in the audit record"):
        verify(out, audit=audit)


def test_a_lost_record_is_written_again_and_a_refusal_leaves_it(source, out, audit):
    run(source, out, **JOB)
    assert run(source, out, **JOB, audit=audit).up_to_date
    with pytest.raises(LimitError):
        run(source, out, **JOB, k=2, overwrite=True, strict=True, audit=audit)
    assert verify(out, audit=audit).ok


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_record_that_an_editor_saved_again_still_serves(source, out, audit, encoding):
    run(source, out, **JOB, audit=audit)
    audit.write_text(audit.read_text(), encoding=encoding, newline="\r\n")
    assert verify(out, audit=audit).ok


def test_the_record_names_no_folder_of_a_dropped_column(out, audit, tmp_path):
    for key in ("731946", "852057"):
        save(tmp_path / f"in/ssn={key}/a.parquet", income=[1.0, 2.0, 4.0])
    run(tmp_path / "in", out, **JOB, drop="ssn", audit=audit)
    names = [file["name"] for file in json.loads(audit.read_text())["input"]["files"]]
    assert names == ["ssn=*/a.parquet"] * 2
    assert "731946" not in audit.read_text()


def test_a_wrong_place_or_file_is_refused(source, out, audit):
    for place in (out / "audit.json", source / "audit.json", audit / "missing/audit.json"):
        with pytest.raises(InputError, match="Name another"):
            run(source, out, **JOB, audit=place)
    with pytest.raises(InputError, match="the same file"):
        run(source, out, **JOB, audit=audit, report=audit)
    assert not out.exists()
    run(source, out, **JOB)
    with pytest.raises(InputError, match="There is no audit record"):
        verify(out, audit=audit)
    audit.write_text("{}")
    with pytest.raises(InputError, match="is no audit record"):
        verify(out, audit=audit)


def test_verify_holds_a_release_against_its_job_file(source, out, audit, tmp_path):
    job = tmp_path / "job.toml"
    job.write_text(
        f"input = '{source}'\noutput = '{out}'\naudit = '{audit}'\n"
        'columns = ["income"]\nk = 5\ndrop = ["id"]\n'
    )
    run(config=job)
    checks = " ".join(verify(config=job).checks)
    assert all(word in checks for word in ("the original", "job file", "audit record"))
    run(config=job, k=4, drop=[], overwrite=True)
    with pytest.raises(VerificationError) as caught:
        verify(config=job)
    assert caught.value.violations == [
        "Column 'income' was not released with the job file's k.",
        "The job file drops 'id', but the release does not.",
    ]


@pytest.mark.parametrize("record_is_lost", [False, True])
def test_a_retry_does_not_vouch_for_files_that_were_changed(tmp_path, audit, record_is_lost):
    job = Job(tmp_path, None).release(audit=audit)
    approved = audit.read_bytes()
    assert run(job.input, job.output, columns="x", audit=audit).checks == []
    audit.write_bytes(approved)
    job.edit("x", lambda values: {0: X[0]})
    if record_is_lost:
        audit.unlink()
    with pytest.raises(VerificationError):
        run(job.input, job.output, columns="x", audit=audit)
    assert not audit.exists() if record_is_lost else audit.read_bytes() == approved


@pytest.mark.parametrize("paper", ["audit", "report"])
def test_the_secret_is_never_written_over(source, out, tmp_path, paper):
    file = tmp_path / "secret"
    file.write_text(SECRET)
    with pytest.raises(InputError, match="the file of the secret"):
        run(source, out, **JOB, noise="5%", noise_key="id", secret_file=file, **{paper: file})
    assert file.read_text() == SECRET


@pytest.mark.parametrize("paper", ["audit", "report"])
def test_the_job_file_is_never_written_over(source, out, tmp_path, paper):
    job = tmp_path / "job.toml"
    job.write_text("k = 5")
    with pytest.raises(InputError, match="names the job file"):
        run(source, out, **JOB, config=job, **{paper: job})
    assert job.read_text() == "k = 5"
