"""Only a release that passes its limits, `--strict` and `--verify` is ever seen at OUTPUT."""

import json
import os
import pickle

import numpy as np
import pyarrow.parquet as pq
import pytest
from interruptions import FLAGS, JOB, contents, interrupt, paused, run_with, values
from releases import microagg, save, stored
from seam import hooked

from microagg_dist import InputError, LimitError, VerificationError, run, verify

TIGHT = {"limits": {"share_within_5pct": "10%"}}


def refused(*places, **settings):
    with pytest.raises(LimitError) as caught:
        run(*places, **JOB | settings)
    assert not caught.value.retryable
    return caught.value


def test_a_limit_holds_at_its_figure_and_breaks_just_below(source, out, tmp_path):
    run(source, tmp_path / "plain", **JOB)
    original = pq.read_table(source)["income"].to_numpy()
    released = stored(tmp_path / "plain")["income"].to_numpy()
    share = np.mean(np.abs(released - original) <= original / 100)

    error = refused(source, out, limits={"share_within_1pct": share - 1e-6})
    [limit] = error.summary.limits
    assert (limit.column, limit.value, limit.holds) == ("income", share, False)
    assert error.summary.broken_limits[0].startswith("share_within_1pct of 'income' is ")
    assert error.summary.seconds and not os.listdir(out.parent)
    assert pickle.loads(pickle.dumps(error)).summary == error.summary

    summary = run(source, out, **JOB, limits={"share_within_1pct": share})
    assert summary.limits[0].holds and not summary.broken_limits
    assert values(out) == values(tmp_path / "plain")


@pytest.mark.parametrize("condition", [TIGHT, {"strict": True}])
def test_a_refusal_leaves_the_earlier_release_and_no_scratch(source, out, nothing_left, condition):
    run(source, out, **JOB, min_spread="50%")
    before = contents(out)
    seen = []
    with hooked(on_progress=lambda *state: seen.append(contents(out) == before)):
        refused(source, out, overwrite=True, k=2, **condition)
    assert seen and all(seen)
    assert contents(out) == before and nothing_left()


def test_a_columns_own_limit_wins_and_the_shared_ones_still_apply(source, out):
    columns = {"income": {"limits": {"share_within_5pct": 1}}, "age": {}}
    limits = {"share_within_5pct": "10%", "information_loss": 0.5}
    error = refused(source, out, columns=columns, limits=limits)
    assert [(one.column, one.measure, one.limit, one.holds) for one in error.summary.limits] == [
        ("income", "share_within_5pct", 1, True),
        ("income", "information_loss", 0.5, True),
        ("age", "share_within_5pct", 0.1, False),
        ("age", "information_loss", 0.5, True),
    ]


def test_a_flag_adds_to_the_job_files_limits(source, out, tmp_path):
    job = tmp_path / "job.toml"
    job.write_text(
        'limits = {share_within_5pct = "10%"}\n'
        "[columns.income]\nlimits = {share_unchanged = 0.5, information_loss = 0}\n"
    )
    error = refused(source, out, config=job, limits={"information_loss": "100%"})
    assert {one.measure: one.limit for one in error.summary.limits} == {
        "share_within_5pct": 0.1,
        "share_unchanged": 0.5,
        "information_loss": 1,
    }


def test_a_limit_that_cannot_be_measured_is_broken(out, tmp_path):
    days = save(tmp_path / "days.parquet", born=np.arange(9).astype("datetime64[D]"))
    error = refused(days, out, columns=["born"], limits={"share_within_5pct": 1})
    assert "cannot be measured" in str(error)


def test_strict_accepts_the_warnings_that_are_allowed_and_no_others(source, out):
    codes = refused(source, out, k=2, strict=True).summary.warning_codes
    assert "small_k" in codes
    others = [code for code in codes if code != "small_k"]
    error = refused(source, out, k=2, strict=True, allow=others)
    assert error.summary.broken_limits == ["--strict stops at the warning small_k."]
    assert run(source, out, **JOB, k=2, strict=True, allow=codes).warning_codes == codes


def test_strict_sees_the_warnings_that_arise_last(tmp_path):
    table = save(tmp_path / "in.parquet", income=[5, 1, 9, 3, 7, 2], area=["a", None] * 3)
    job = {"partition_by": "area", "min_spread": 4}
    for _ in ("before there is a release", "when it is up to date"):
        error = refused(table, tmp_path / "out.csv", **job, strict=True)
        assert {"null_partition", "output_name"} <= set(error.summary.warning_codes)
        run(table, tmp_path / "out.csv", **JOB, **job)


def test_a_release_that_is_up_to_date_gets_the_same_verdict_again(source, out, nothing_left):
    loose = {"limits": {"share_within_5pct": 1}}
    first = run(source, out, **JOB, **loose)
    before = contents(out)
    again = run(source, out, **JOB, **loose)
    assert again.up_to_date and (again.columns, again.limits) == (first.columns, first.limits)
    assert refused(source, out, **TIGHT).summary.up_to_date
    assert contents(out) == before and nothing_left()


def test_rebuild_makes_the_same_values_anew(source, out, expected):
    run(source, out, **JOB)
    before = contents(out)
    assert not run(source, out, **JOB, overwrite=True, rebuild=True).up_to_date
    assert contents(out) != before and values(out) == expected  # each release has its own salt
    assert run(source, out, **JOB, overwrite=True).up_to_date


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"limits": {"share_linkd": 0.1}}, "Did you mean share_linked"),
        ({"limits": {"share_linked": 10}}, "written as 10% or as 0.1"),
        ({"limits": {"share_linked": "nan"}}, "written as 10% or as 0.1"),
        ({"limits": {"share_linked": True}}, "written as 10% or as 0.1"),
        ({"limits": ["share_linked"]}, "maps each measure"),
        ({"columns": {"income": {"limits": {"share_linked": 0.1}}}}, "of the whole table"),
        ({"strict": True, "allow": "smal_k"}, "Did you mean small_k"),
        ({"allow": "small_k"}, "Add --strict"),
        ({"rebuild": True}, "Add --overwrite"),
    ],
)
def test_a_condition_that_could_never_apply_is_refused(source, out, settings, message):
    with pytest.raises(InputError, match=message):
        run(source, out, **JOB | settings)
    assert not os.listdir(out.parent)


def spoil_a_staged_file(folder):
    """Change one released value, as a fault in the writer would."""
    file = sorted(folder.rglob("part-0.parquet"))[0]
    table = pq.read_table(file)
    incomes = table["income"].to_numpy().copy()
    incomes[0] += 1
    place = table.schema.get_field_index("income")
    footer = pq.read_metadata(file).metadata
    spoilt = table.set_column(place, table.field(place), [incomes])
    pq.write_table(spoilt.replace_schema_metadata({b"microagg": footer[b"microagg"]}), file)


def test_verify_stops_a_spoilt_release_and_the_next_run_starts_afresh(
    source, out, expected, nothing_left
):
    run(source, out, **JOB, k=5)
    before = contents(out)
    job = {"verify": True, "overwrite": True}
    side = out.parent / ".out.microagg"
    with pytest.raises(VerificationError):
        run_with(lambda: spoil_a_staged_file(side), "write", source, out, done=3, **job)
    assert contents(out) == before and nothing_left()
    summary = run(source, out, **JOB, **job)
    assert summary.checks == verify(out, source).checks
    assert values(out) == expected and nothing_left()


def test_verify_checks_the_published_files_of_a_release_that_is_up_to_date(source, out):
    run(source, out, **JOB)
    assert run(source, out, **JOB, verify=True).checks
    spoil_a_staged_file(out)
    with pytest.raises(VerificationError):
        run(source, out, **JOB, verify=True)


def test_verify_works_on_a_frame_and_on_a_resumed_csv(source, out, tmp_path):
    frame = pq.read_table(source).to_pandas()
    assert run(frame, out, **JOB, drop="id", by="region", verify=True).checks
    frame.to_csv(tmp_path / "in.csv", index=False)
    places = (tmp_path / "in.csv", tmp_path / "of-csv")
    interrupt("count", *places, verify=True)
    summary = run(*places, **JOB, verify=True)
    assert summary.reused_tasks and summary.checks


def test_a_bucket_never_shows_a_refused_release(s3, source, tmp_path):
    bucket = s3.bucket()
    work = tmp_path / "work"
    places = (source, f"s3://{bucket}/out")
    job = {"storage_options": s3.options, "overwrite": True, "work_dir": work}
    run(*places, **JOB, **job, min_spread="50%")
    before = s3.contents(bucket, "out/")
    seen = []
    with hooked(on_progress=lambda *state: seen.append(s3.contents(bucket, "out/") == before)):
        refused(*places, **job, **TIGHT)
    with pytest.raises(VerificationError):
        run_with(lambda: spoil_a_staged_file(work), "write", *places, done=3, **job, verify=True)
    assert seen and all(seen) and s3.contents(bucket, "out/") == before
    assert len(s3.keys(bucket)) == len(before)


def test_a_killed_job_publishes_nothing_and_is_refused_when_it_resumes(source, out, tmp_path):
    flags = (*FLAGS, "--limit", "share_within_5pct=10%", "--report", tmp_path / "report.html")
    with paused("write", "run", source, out, *flags) as process:
        process.kill()
    assert not out.exists()
    done = microagg("run", source, out, *flags, "--json")
    printed = json.loads(done.stdout)
    assert done.returncode == 3 and printed["error"]["code"] == "limit_broken"
    assert printed["broken_limits"] and printed["reused_tasks"]
    assert not os.listdir(out.parent)
    assert "Refused" in (tmp_path / "report.html").read_text()
