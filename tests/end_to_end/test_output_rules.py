import os
import shutil
import stat

import msgspec
import pyarrow.parquet as pq
import pytest
from interruptions import JOB, contents, register, run_with, values
from releases import files_of

from microagg_dist import run
from microagg_dist.errors import InputError
from microagg_dist.release.record import KEY, content_digest
from microagg_dist.settings.declarations import Rule
from microagg_dist.settings.parser import parse_settings
from microagg_dist.storage.store import Entry


def test_output_holds_parquet_files_and_an_empty_success_and_nothing_else(
    source, out, nothing_left
):
    run(source, out, **JOB)
    assert files_of(out) == ["_SUCCESS", "part-0.parquet", "part-1.parquet", "part-2.parquet"]
    assert (out / "_SUCCESS").read_bytes() == b"" and nothing_left()
    assert out.stat().st_mode == out.parent.stat().st_mode
    assert not any(os.fsencode(source.parent.name) in data for data in contents(out).values())


def test_the_same_release_is_left_alone_whatever_the_resources_and_the_inputs_place(source, out):
    run(source, out, **JOB)
    before, moved = (contents(out), out.stat().st_ino), source.rename(source.with_name("moved"))
    summary = run(moved, out, columns=["income"], k=3, workers=1, overwrite=True)
    assert summary.up_to_date and summary.rows == 600 and summary.columns["income"].sse is None
    assert (contents(out), out.stat().st_ino) == before


@pytest.mark.parametrize(
    "other",
    [{"k": 4}, {"drop": ["id"]}, {"decimals": 0}, {"partition_by": ["region"]}, {}],
    ids=str,
)
def test_a_release_of_other_settings_or_input_needs_overwrite(source, out, other):
    run(source, out, **JOB)
    if not other:
        os.utime(source / "part-1.parquet", (1, 1))
    with pytest.raises(InputError, match="--overwrite"):
        run(source, out, **JOB | other)
    assert not run(source, out, **JOB | other, overwrite=True).up_to_date


def test_a_release_that_lacks_a_file_is_not_up_to_date(source, out, expected):
    run(source, out, **JOB)
    (out / "part-1.parquet").unlink()
    with pytest.raises(InputError, match="damaged copy"):
        run(source, out, **JOB)
    run(source, out, **JOB, overwrite=True)
    assert values(out) == expected


def test_five_files_overwritten_by_two_leave_two_and_the_folders_mode(tmp_path, out):
    run(register(tmp_path / "five", files=5), out, **JOB)
    out.chmod(0o750)
    run(register(tmp_path / "two", files=2), out, **JOB, overwrite=True)
    assert files_of(out) == ["_SUCCESS", "part-0.parquet", "part-1.parquet"]
    assert stat.S_IMODE(out.stat().st_mode) == 0o750


@pytest.mark.parametrize("beside_a_release", [False, True])
@pytest.mark.parametrize("name", ["notes.txt", ".hidden", "sub/theirs.parquet"])
def test_overwrite_never_deletes_a_file_that_microagg_did_not_write(
    source, out, name, beside_a_release
):
    if beside_a_release:
        run(source, out, **JOB, k=5)
    (out / name).parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(source / "part-0.parquet", out / name)
    before = contents(out)
    with pytest.raises(InputError, match="did not write"):
        run(source, out, **JOB, overwrite=True)
    assert contents(out) == before


def test_a_file_that_is_put_into_output_during_the_run_survives(source, out):
    out.mkdir()
    with pytest.raises(InputError, match="did not write"):
        run_with((out / "notes.txt").touch, "write", source, out, overwrite=True)
    assert files_of(out.parent) == ["out/notes.txt"]


@pytest.mark.parametrize("linked", [False, True])
@pytest.mark.parametrize("place", ["public/out", "public", "public/out/sub"])
def test_output_may_not_be_the_input_its_parent_or_its_child(source, out, tmp_path, place, linked):
    run(source, out, **JOB)
    (tmp_path / "link").symlink_to(tmp_path / "public")
    before = contents(out.parent)
    output = tmp_path / (place.replace("public", "link") if linked else place)
    with pytest.raises(InputError, match="is the input"):
        run(out, output, **JOB, overwrite=True)
    assert contents(out.parent) == before


@pytest.mark.parametrize("place", ["in", "in/work", "public/out", "public/out/work", "link/work"])
def test_the_work_folder_may_not_lie_inside_input_or_output(source, out, tmp_path, place):
    (tmp_path / "link").symlink_to(source)
    with pytest.raises(InputError, match="--work-dir"):
        run(source, out, **JOB, work_dir=tmp_path / place)
    assert not os.listdir(out.parent) and len(os.listdir(source)) == 3


@pytest.mark.parametrize("name", ["new/parents/out", "g[1]*", "x" * 255])
def test_output_may_have_any_name_that_the_disk_allows(source, out, expected, name):
    run(source, out.parent / name, **JOB)
    assert values(out.parent / name) == expected


def test_output_that_is_a_link_to_an_empty_folder_stays_a_link(source, out, tmp_path, expected):
    (tmp_path / "real").mkdir()
    out.symlink_to(tmp_path / "real")
    run(source, out, **JOB)
    assert out.is_symlink() and values(tmp_path / "real") == expected


def test_output_that_is_a_file_is_refused(source, out):
    out.write_text("mine")
    with pytest.raises(InputError, match="is a file"):
        run(source, out, **JOB, overwrite=True)


def test_a_dry_run_writes_nothing(source, out, default_work_parent):
    assert run(source, out, **JOB, dry_run=True).plan.tasks
    assert not os.listdir(out.parent) and not os.listdir(default_work_parent)


INPUTS = [Entry("a.parquet", 10, "v1", 0.0)]
SETTINGS = parse_settings({"input": "in", "columns": ["income"]})


def test_the_digest_of_a_published_release_never_changes():
    """If this fails, every scheduled job finds its last release outdated."""
    assert content_digest("salt", SETTINGS, INPUTS)[:16] == "03157bda7aff5d27"
    defaults = ["_", 3, [], "error", None, [], None, None, "mean", "optimal", None, False]
    assert list(msgspec.json.decode(msgspec.json.encode(Rule(name="_"))).values())[:12] == defaults


def test_a_later_setting_changes_the_digest_only_when_it_is_used():
    class LaterRule(Rule, frozen=True, kw_only=True):
        noise: float = 0.0

    def digest(rule):
        return content_digest("salt", msgspec.structs.replace(SETTINGS, rules=(rule,)), INPUTS)

    assert digest(LaterRule(name="income")) == digest(Rule(name="income"))
    assert digest(LaterRule(name="income", noise=1.0)) != digest(Rule(name="income"))


def test_a_release_with_a_later_versions_setting_can_be_overwritten(source, out, expected):
    run(source, out, **JOB)
    for path in out.glob("*.parquet"):
        table = pq.read_table(path)
        later = table.schema.metadata[KEY].replace(b'"k":3', b'"k":3,"later":1')
        pq.write_table(table.replace_schema_metadata({KEY: later}), path)
    with pytest.raises(InputError, match="--overwrite"):
        run(source, out, **JOB)
    run(source, out, **JOB, overwrite=True)
    assert values(out) == expected
