import inspect
import json
import os
import subprocess
import sys
import typing

import msgspec
import pyarrow.parquet as pq
import pytest
from releases import save

import microagg_dist
from jobs import generate
from microagg_dist import InputError, read_job_file, run, verify
from microagg_dist.settings.declarations import Rule

FIRST_RULE = (
    '{"name":"x","k":3,"by":[],"small_strata":"error","weight":null,"keep":[],"above":null,'
    '"below":null,"statistic":"mean","method":"optimal","decimals":null,"keep_type":false}'
)


@pytest.mark.parametrize("name", generate.FILES)
def test_the_generated_files_follow_from_the_declarations(name):
    if name.endswith(".py"):
        pytest.importorskip("ruff")
    written = (generate.ROOT / name).read_text(encoding="utf-8")
    assert written == generate.FILES[name](), "Run: python jobs/generate.py"


def test_run_and_verify_show_their_settings_with_types():
    hints = typing.get_type_hints(run)
    assert hints["k"] == int | None
    assert hints["method"] == typing.Literal["optimal", "fixed", "single"] | None
    assert "Default: 3." in run.__doc__
    assert "memory" in inspect.signature(verify).parameters
    assert "k" not in inspect.signature(verify).parameters


def test_an_unknown_keyword_gets_a_hint():
    with pytest.raises(InputError, match="Did you mean 'columns'"):
        run("in", "out", colums=["x"])
    with pytest.raises(InputError, match="Did you mean 'memory'"):
        verify("out", memroy="1GB")
    with pytest.raises(InputError, match="Unknown setting 'k'"):
        verify("out", k=3)


def test_verify_is_still_the_function_once_its_subpackage_is_imported():
    __import__("microagg_dist.verification")
    assert inspect.isfunction(microagg_dist.verify)


def test_a_footer_has_only_the_fields_that_the_first_version_reads(tmp_path):
    run(save(tmp_path / "in.parquet", x=[1.0, 2.0, 4.0]), tmp_path / "out", columns="x")
    [file] = (tmp_path / "out").glob("*.parquet")
    footer = json.loads(pq.read_metadata(file).metadata[b"microagg"])
    assert footer["release"]["columns"] == [json.loads(FIRST_RULE)]


def test_a_later_field_of_a_rule_is_in_the_footer_only_when_it_is_used():
    class Later(Rule, frozen=True, kw_only=True):
        digits: int | None = None

    assert msgspec.json.encode(Later(name="x").for_footer()).decode() == FIRST_RULE
    assert Later(name="x", digits=2).for_footer()["digits"] == 2


def test_a_job_file_is_read_as_keywords_for_run(tmp_path):
    save(tmp_path / "in.parquet", x=[1.0, 2.0, 4.0, 5.0])
    path = tmp_path / "job.toml"
    path.write_text("input = '{at}/in.parquet'\noutput = '{at}/out'\n[columns.x]\nk = 2\n")
    job = read_job_file(path, {"at": tmp_path})
    assert job["columns"] == {"x": {"k": 2}}
    assert run(**job).columns["x"].groups == 2


def test_help_has_headings_and_examples_and_imports_no_heavy_library():
    done = subprocess.run(
        [sys.executable, "-m", "microagg_dist", "run", "--help"],
        env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"},
        capture_output=True,
        text=True,
    )
    assert {"What to protect:", "Groups:", "Examples:"} < set(done.stdout.splitlines())
    imported = {line.split()[-1] for line in done.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "pyarrow", "dask", "numba", "fsspec"}
