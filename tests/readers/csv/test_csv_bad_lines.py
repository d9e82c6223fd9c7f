"""Lines that cannot be read as they stand, and whether the advice about them is safe."""

import re
import shlex

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from releases import stored

from microagg_dist import InputError, run

BAD_LINES = ["{},ten", "{}", "{},1,2", '"{}"x,1', "{};48000", "{},#REF!"]


def advised(message):
    """The flags about rows in a refusal, as settings."""
    words = shlex.split(" ".join(re.findall(r"--skip-\w+ (?:'.*?'|[\w:./-]*\d)", message)))
    found = {}
    for flag, value in zip(words[::2], words[1::2], strict=True):
        if flag == "--skip-line":
            found["skip_line"] = (*found.get("skip_line", ()), value)
        else:
            found[flag[2:].replace("-", "_")] = int(value)
    return found


def refusal(source, **settings):
    with pytest.raises(InputError) as caught:
        run(source, source.with_name("out"), columns="inc", **settings)
    assert not source.with_name("out").exists()
    return str(caught.value).replace(str(source.parent), "")


@pytest.fixture
def csv_of(tmp_path):
    def save(*lines, name="in.csv"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("\n".join(lines) + "\n", "utf-8")
        return tmp_path / name

    return save


def test_twenty_bad_lines_are_named_at_once(csv_of, tmp_path):
    lines = [BAD_LINES[n // 3 % 6].format(n) if n % 3 == 1 else f"{n},{n % 7}" for n in range(60)]
    source = csv_of("id,inc", *lines)
    message = refusal(source)
    assert "19 more rows" in message
    assert "48000" not in message
    run(source, tmp_path / "out", columns="inc", **advised(message))
    assert stored(tmp_path / "out")["id"].to_pylist() == [n for n in range(60) if n % 3 != 1]


@pytest.mark.slow
@settings(max_examples=40)
@given(
    st.lists(st.none() | st.sampled_from(BAD_LINES), min_size=2, max_size=25).filter(
        lambda lines: any(lines) and None in lines
    ),
    st.sampled_from([1, 1 << 22]),
)
def test_one_refusal_leaves_out_exactly_the_bad_lines_wherever_they_are(reader, lines, budget):
    text = "n,x\n" + "".join((line or "{},5").format(n) + "\n" for n, line in enumerate(lines))
    given = {"budget": budget, "row_names": False, "keep_total_rows": True}
    table = reader(text, **given, **advised(reader.refusal(text, **given)))
    assert table["n"].to_pylist() == [n for n, line in enumerate(lines) if line is None]


def test_the_advice_names_the_file_where_there_are_several(csv_of, tmp_path):
    csv_of("id,inc", "a,1", "b,2", "c,4", name="in/first.csv")
    source = csv_of("id,inc", "d,1", "e,ten", "f,4", name="in/my wages.csv").parent
    run(source, tmp_path / "out", columns="inc", **advised(refusal(source)))
    assert stored(tmp_path / "out")["id"].to_pylist() == list("abcdf")


def test_more_bad_lines_than_a_command_can_name_are_counted(csv_of):
    message = refusal(csv_of("id,inc", *["a,1", '"b"c,2', "d,ten"] * 500))
    assert "At least 100 more rows" in message
    assert not advised(message)


@pytest.mark.parametrize("line", ["3;48000", "3\t48000", "3|$48000", '"3,48000"'])
@pytest.mark.parametrize("has_other", [False, True])
def test_a_row_with_another_separator_is_not_padded_over_a_secret(csv_of, line, has_other):
    if has_other:
        source = csv_of("inc,id,ssn", "1,1,100", f"2,{line}", "4,4,330", "5,5,470")
    else:
        source = csv_of("id,inc", "1,100", "2,210", line, "4,330", "5,470")
    dropped = {"drop": "ssn"} if has_other else {}
    if has_other and "," in line:  # beside the file's separator, a quoted comma may be innocent
        summary = run(source, source.with_name("out"), columns="inc", pad_rows=True, **dropped)
        assert any("line 3 ends before a protected or dropped" in w for w in summary.warnings)
        return
    for message in refusal(source, **dropped), refusal(source, pad_rows=True, **dropped):
        assert "another separator" in message
        assert "--pad-rows" not in message
        assert "48000" not in message
    run(source, source.with_name("out"), columns="inc", **dropped, **advised(message))
    assert "48000" not in str(stored(source.with_name("out")).to_pydict())


@pytest.mark.parametrize(("line", "is_doubtful"), [("3 48000", True), ("3", False)])
def test_padding_is_warned_of_only_where_cells_may_have_run_together(csv_of, line, is_doubtful):
    source = csv_of("id,inc", "1,100", "2,210", line, "4,330")
    summary = run(source, source.with_name("out"), columns="inc", pad_rows=True)
    assert any("line 4 ends before" in text for text in summary.warnings) == is_doubtful


def test_padding_that_reaches_no_secret_column_is_quiet(csv_of):
    source = csv_of("inc,tags,note", "1,a;1", "2,b,c", "6")
    summary = run(source, source.with_name("out"), columns="inc", pad_rows=True)
    assert "file_contents" not in summary.warning_codes


@pytest.mark.parametrize(
    ("lines", "flag", "risk"),
    [
        (["id,inc", "a,1", "48000", "c,4"], "--pad-rows", "releases its values, unprotected"),
        (["id,inc", "a,1", "b,48,000", "c,4"], "--column-name", "part of a protected value"),
        (["id,inc,", "a,1,", "b,48,000"], "--column-name", "part of a protected value"),
        (["id,inc", "a,1,500", "b,48,000"], "--row-names", "original values are released"),
        (["inc,id", '1,"a', '2,b"'], "--quoted-newlines", "with any original values"),
        (["inc,inc", "1,1"], "--column-name", "released as it is"),
        (["id,inc", "a,1", "b,2", "Total,3"], "--keep-total-rows", "counts toward k"),
        (["id,inc", "1,5", "inc,id", "7,2"], "--skip-line", "would release its original values"),
    ],
)
def test_advice_that_can_release_an_original_says_so(csv_of, lines, flag, risk):
    assert re.search(f"{flag}.*{risk}", refusal(csv_of(*lines)))


@pytest.mark.parametrize("cells", [["2,500-", "2,500-", "48,000"], ["10.0-", "12.5", "10.0-"]])
def test_a_bottom_code_is_not_taken_for_a_negative_number(csv_of, tmp_path, cells):
    rows = [f'"{cell}",{n}' for n, cell in enumerate(cells)]
    run(csv_of("median,inc", *rows), tmp_path / "kept", columns="inc")
    assert stored(tmp_path / "kept")["median"].to_pylist() == cells
    source = csv_of("inc,id", *rows, "7,3", "8,4")
    message = refusal(source, decimal_mark=".")
    assert re.search("ends in a minus.*--also-missing", message)
    assert cells[0] not in message
    run(source, tmp_path / "out", columns="inc", decimal_mark=".", also_missing=cells[0])
    assert stored(tmp_path / "out")["inc"].null_count == 2


@pytest.mark.parametrize("budget", [1, 1 << 22])
def test_a_trailing_minus_is_the_style_of_a_column_with_several_and_no_other(read, budget):
    filler = ["7"] * 100
    assert read.column("12-", *filler, "35-", budget=budget)[::101] == [-12, -35]
    assert "ends in a minus" in read.refusal("\n".join(["x", "12-", *filler, "35-", "-4"]))
