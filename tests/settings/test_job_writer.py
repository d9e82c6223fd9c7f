"""A job file that is written reads back as the same job, whatever its names hold."""

import tomllib

import msgspec
import pytest
from hypothesis import example, given
from hypothesis import settings as budget
from hypothesis import strategies as st

from microagg_dist import InputError, read_job_file
from microagg_dist.settings.job_writer import check_job_path, job_of, job_text, write_job_file
from microagg_dist.settings.parser import parse_settings


@budget(max_examples=60)
@given(st.text(min_size=1), st.text())
@example('a"]\n[columns.b]\\', "\ndrop_others = false\r\x1b\x7f\u2028")
@example("a.b \x1b\x7f\x00 # \u2028", "# ]")
def test_no_name_or_comment_changes_the_job(name, comment):
    job = {"columns": {name: {"keep": ["0"]}, "other": {}}, "drop": [name, "id"], "by": [name]}
    places = [("columns", name), ("columns", name, "keep"), ("drop", name), ("drop",), ("by",)]
    assert tomllib.loads(job_text(job, [comment], dict.fromkeys(places, comment))) == job


def test_the_settings_of_a_release_are_written_and_those_of_one_run_are_not(tmp_path):
    columns = {"a": {"keep": [0], "block": "x"}, "b": {"block": "x"}, "c": {"k": 3, "by": []}}
    content = {"input": "in.csv", "columns": columns, "k": 5, "by": "r", "joint": "path"}
    content |= {"totals": {"t": "a+b"}, "pass_through": [], "separator": ";", "row_names": False}
    one_run = {"overwrite": True, "report": "r.html", "storage_options": {"secret": "hidden"}}
    path = tmp_path / "job.toml"
    write_job_file(str(path), job_of(parse_settings(content | one_run)), ["A job"], {})
    assert "hidden" not in path.read_text()
    read_back = parse_settings(read_job_file(path) | {"input": "in.csv"})
    assert msgspec.to_builtins(read_back) == msgspec.to_builtins(parse_settings(content))
    assert [file.name for file in tmp_path.iterdir()] == ["job.toml"]


def test_only_a_job_file_is_replaced_and_only_on_request(tmp_path):
    (tmp_path / "job.toml").write_text("k = 5\n")
    (tmp_path / "data.csv").write_text("a,b\n1,2\n")
    check_job_path(str(tmp_path / "new.toml"), overwrite=False)
    check_job_path(str(tmp_path / "job.toml"), overwrite=True)
    with pytest.raises(InputError, match="Pass --overwrite"):
        check_job_path(str(tmp_path / "job.toml"), overwrite=False)
    for name, cause in [("data.csv", "no job file"), ("", "no job file"), ("no/job", "folder")]:
        with pytest.raises(InputError, match=cause):
            check_job_path(str(tmp_path / name), overwrite=True)
