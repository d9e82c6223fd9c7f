import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from interruptions import values
from releases import microagg

from microagg_dist import microaggregate, run, sweep
from microagg_dist.errors import InputError
from microagg_dist.settings.job_file import with_job_file
from microagg_dist.settings.parser import parse_settings

JOB = """
input = "in/{month}"
output = "out/{month}"
k = 4
scheduler_file = "cluster.json"
[storage_options]
profile = "{month}"
anon = false
[columns.income]
k = 7
keep = [0]
[columns.age]
"""


@pytest.fixture
def load(tmp_path):
    def settings(text=JOB, encoding="utf-8", **flags):
        (tmp_path / "job.toml").write_bytes(text.encode(encoding))
        given = {"config": tmp_path / "job.toml", "var": {"month": "01"}} | flags
        return parse_settings(with_job_file(given))

    return settings


def test_variables_fill_the_paths_and_nothing_else(load):
    settings = load()
    assert (settings.input, settings.output) == ("in/01", "out/01")
    assert settings.resources.storage_options["profile"] == "{month}"
    assert [(rule.name, rule.k) for rule in settings.rules] == [("income", 7), ("age", 4)]


def test_flags_win_over_the_file_and_over_its_columns(load):
    settings = load(k=9, output="o/{x}", scheduler="tcp://a:1", storage_options={"anon": True})
    assert [rule.k for rule in settings.rules] == [9, 9] and settings.output == "o/{x}"
    assert settings.resources.scheduler_file is None
    assert settings.resources.storage_options == {"profile": "{month}", "anon": True}


def test_a_column_chosen_by_flag_keeps_its_settings_from_the_file(load):
    [rule] = load(columns=["income"]).rules
    assert (rule.k, rule.keep) == (7, ("0",))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_file_saved_on_windows_means_the_same(load, encoding):
    assert load(JOB.replace("\n", "\r\n"), encoding) == load()


@pytest.mark.parametrize(
    "text, flags, message",
    [
        (JOB, {"var": {}}, "--var month=VALUE"),
        (JOB, {"var": {"month": ""}}, "--var month=VALUE"),
        (JOB, {"var": {"month": "01", "mnth": "02"}}, "no path in the job file has {mnth}"),
        (JOB, {"config": None}, "needs --config"),
        (JOB, {"config": "absent.toml"}, "Could not read the job file"),
        ("colums = []" + JOB, {}, "Did you mean 'columns'"),
        (JOB + "work_dir = 'w'", {}, "Unknown setting 'work_dir' for column 'age'"),
        (JOB.replace("anon = false", "drop = ['name']"), {}, "top of the file"),
        ("k = " + JOB, {}, "not valid TOML"),
        ('work_dir = "C:\\new"' + JOB, {}, "single quotes"),
        ("# é" + JOB, {"encoding": "latin-1"}, "Save it as UTF-8"),
    ],
    ids=lambda value: "" if not isinstance(value, str) or "\n" in value else value,
)
def test_a_mistake_is_refused_with_the_way_out(load, text, flags, message):
    with pytest.raises(InputError) as refused:
        load(text, **flags)
    assert message in str(refused.value)


def test_the_command_runs_a_job_file(source, out, tmp_path, expected):
    job = tmp_path / "job.toml"
    job.write_text("input = 'in'\noutput = 'public/{name}'\ncolumns = ['income']\nk = 8\n")
    done = microagg("run", "--config", job, "--var", "name=out", "-k", 3, cwd=tmp_path)
    assert done.returncode == 0 and values(out) == expected


@pytest.mark.parametrize(
    "flags, exposed",
    [
        ({}, []),
        ({"drop": ["phone"]}, ["ssn"]),
        ({"drop": []}, ["ssn"]),
        ({"drop": ["phone", "ssn"]}, []),
        ({"columns": ["wage"]}, ["tax"]),
        ({"columns": "wage", "drop": "tax"}, ["ssn"]),
        ({"columns": ["ssn"], "drop": ["phone"]}, ["wage", "tax"]),
        ({"columns": ["wage", "phone"], "totals": {"tax": "wage+phone"}}, []),
    ],
)
def test_a_flag_that_exposes_a_secret_column_of_the_file_is_warned_of(flags, exposed, tmp_path):
    names, job = ["wage", "tax", "ssn", "phone"], tmp_path / "job.toml"
    table = pa.table(
        {n: [float(i**3 * (7 + p) % 101) for i in range(30)] for p, n in enumerate(names)}
    )
    job.write_text("columns = ['wage', 'tax']\ndrop = ['ssn']\n")
    for dry_run in (True, False):
        summary = run(table, tmp_path / "out", config=job, dry_run=dry_run, **flags)
        warned = " ".join(text for text in summary.warnings if text.startswith("The job file"))
        assert [name for name in names if repr(name) in warned] == exposed
    released = pq.read_table(tmp_path / "out")
    kept = [name for name in names[:3] if name in released.column_names]
    assert [name for name in kept if released[name] == table[name]] == exposed


@pytest.mark.parametrize("has_file", [True, False])
def test_a_setting_given_as_an_iterator_means_its_list(has_file, tmp_path):
    table = pa.table({"a": [0.0, 1, 2, 6], "b": [0.0, 3, 4, 8], "ssn": list("wxyz")})
    released = {"a": [0, 3, 3, 3], "b": [0, 5, 5, 5]}
    (job := tmp_path / "job.toml").write_text("k = 3\n")

    def settings():
        return {"columns": iter("ab"), "keep": iter([0])}

    run(table, tmp_path / "out", config=job if has_file else None, drop=iter(["ssn"]), **settings())
    assert pq.read_table(tmp_path / "out").to_pydict() == released
    assert microaggregate(table, **settings()).drop_columns("ssn").to_pydict() == released
    points = sweep(table, k=[3], **settings()).columns
    assert {name: own[0].sse for name, own in points.items()} == pytest.approx({"a": 14, "b": 14})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("```toml\nk = 3\n```\n", "backticks"),
        ("k = 3\nby =\xa0['a']\n", "special space"),
        ("k = 3\ninput = “a.csv”\n", "curly quotes"),
    ],
)
def test_what_came_along_with_pasted_text_is_named(load, text, cause):
    with pytest.raises(InputError, match=f"not valid TOML.*{cause}"):
        load(text)
