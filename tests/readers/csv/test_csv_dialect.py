import json

import pytest

from microagg_dist import InputError, run
from microagg_dist.readers.column_names import MAX_COLUMNS
from microagg_dist.readers.csv import Roles
from microagg_dist.readers.csv.blocks import MAX_ROW_BYTES

TABLE = {"id": [1, 2], "x": [10, 20]}


@pytest.mark.parametrize(
    "text",
    [
        "id\tx\n1\t10\n2\t20\n",
        "id|x\n1|10\n2|20\n",
        "sep=:\nid:x\n1:10\n2:20\n",
        '"sep=;"\r\nid;x\r\n1;10\r\n2;20\r\n',
        "Survey of 2026\n\nid,x\n1,10\n2,20\n",
        "Survey of wages, 2026\nid,x\n1,10\n2,20\n",
        'The "big survey;;\n;;\nid;x;\n1;10;\n2;20;\n',
        "x\nid;x\n1;10\n2;20\n",
        "x;\nid;x\n1;10\n2;20\n",
        "Table 3, x, by region\nid,x\n1,10\n2,20\n",
        "\n\nid;x\n\n1;10\n;;;\n  \n;\n2;20\n\n",
        "id,x,\n1,10\n2,20\n",
        "id,x\n1,10,\n2,20,\n",
        ",id,x\n,1,10\n,2,20\n",
        " id , x \n 1 ,\xa010\n2, 20 \n",
        '"id", "x"\n"1" , "10"\n"2", "20" \n',
        "'id','x'\n'1','10'\n'2','20'\n",
    ],
)
def test_a_table_is_found_however_it_is_laid_out(read, text):
    assert read(text).to_pydict() == TABLE


def test_given_separator_quote_and_skipped_lines_are_honoured(read):
    assert read("id x\n1 10\n2 20\n", separator="space").to_pydict() == TABLE
    assert read("id\tx\n1\t10\n2\t20\n", separator="\\t").to_pydict() == TABLE
    assert read("x,y\nid,x\n1,10\n2,20\n", skip_rows=1).to_pydict() == TABLE
    assert read('x,y\n1,"a\n', quote="none")["y"].to_pylist() == ['"a']
    assert "no column 'x'" in read.refusal("id,x\n1,10\n", separator="tab")
    assert "no column 'x'" in read.refusal("Title\nid,x\n1,10\n", skip_rows=0)


@pytest.mark.parametrize(
    "given",
    [
        {"separator": ";;"},
        {"separator": "none"},
        {"separator": '"'},
        {"quote": "«"},
        {"encoding": "klingon"},
        {"encoding": "hex"},
        {"thousands": "x"},
        {"thousands": ",", "decimal_mark": ","},
        {"currency": "1"},
        {"date_format": "DD/MM/YYYY"},
        {"date_format": "%Y-%m-%d %Q"},
        {"text": ("x",)},
        {"text": ("absent",)},
    ],
)
def test_a_wrong_option_is_refused_by_its_flag(read, given):
    assert "--" + next(iter(given)).replace("_", "-") in read.refusal("id,x\n1,10\n", **given)


def test_one_column_with_decimal_commas_is_one_column(read):
    assert read("x\n1,5\n2\n")["x"].to_pylist() == [1.5, 2]


def test_empty_rows_can_be_kept_and_a_quoted_nothing_always_is(read):
    assert read('x\n1\n""\n\n2\n')["x"].to_pylist() == [1, None, 2]
    assert "--empty-rows" in read.conversion.warnings[0].text
    assert read("x,y\n1,a\n\n,,,\n2,b\n", empty_rows="keep")["x"].to_pylist() == [1, None, None, 2]


@pytest.mark.parametrize("budget", [1, 1 << 22])
def test_quoted_cells_hold_separators_quotes_and_line_breaks(read, budget):
    text = 'x,"long\nname"\n' + '1,"a\n\n""b"", c"\n2,5" nail\n' * 20
    assert read(text, budget=budget)["long\nname"].to_pylist() == ['a\n\n"b", c', '5" nail'] * 20
    assert "line 3:" in read.refusal(text, quoted_newlines=False)


@pytest.mark.parametrize("budget", [1, 1 << 22])
@pytest.mark.parametrize(
    ("row", "line"),
    [
        ("a,SECRET", 36),
        ('"a\nb",SECRET', 37),
        ("SECRET", 36),
        ("a,1,SECRET", 36),
        ('"SECRET,1', 36),
        ('"SECRET,1\n"b",2', 36),
        ('"SECRET,1\nb",2', 36),
    ],
)
def test_a_fault_is_reported_by_its_true_line_without_its_content(read, row, line, budget):
    text = "Title\n\nname,x\n" + '"two\nlines",1\n\n,\n' * 8 + row + "\nc,3\n"
    message = read.refusal(text, budget=budget)
    assert f"file0.csv, line {line}" in message
    assert "SECRET" not in message


def test_lines_that_look_like_rows_are_one_cell_only_on_request(read):
    text = 'x,y\n1,"a\n2,b"\n'
    assert "--quoted-newlines" in read.refusal(text)
    assert read(text, quoted_newlines=True).num_rows == 1


def test_a_number_split_by_its_separator_is_not_hidden_by_a_trailing_one(read):
    assert "line 3" in read.refusal("id,x,\n1,980,\n2,1,234\n")
    assert "line 3" in read.refusal("id,x,note\n1,980,\n2,1,234,\n")


@pytest.mark.parametrize("text", ["SECRET,7351\nb,2\n", "SECRET,7351\n", "SECRET,\nb,2\n"])
def test_a_file_without_a_header_is_refused_without_its_first_row(read, text):
    message = read.refusal(text)
    assert "no header" in message
    assert "SECRET" not in message
    assert "7351" not in message


def test_records_above_the_header_are_not_taken_for_a_title(read):
    assert "--skip-rows 1" in read.refusal("1,10\nid,x\n2,20\n")
    assert "--skip-rows 2" in read.refusal("id,x\n1,10\na,b,c,x\n" + "1,2,3,4\n" * 9)


@pytest.mark.parametrize("header", ["id,Income", "id,incomes"])
def test_a_near_name_is_suggested(tmp_path, header):
    (tmp_path / "in.csv").write_text(f"{header}\n1,2\n")
    with pytest.raises(InputError, match=f"Did you mean {header[3:]!r}"):
        run(tmp_path / "in.csv", tmp_path / "out", columns=["income"])


@pytest.mark.parametrize("header", ["x,x", "x, x ", "x,X", "x,ｘ"])
def test_originals_cannot_pass_under_a_second_header(tmp_path, header):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/file0.csv").write_text("x,y\n1,1\n")
    (tmp_path / "in/file1.csv").write_text(f"{header}\n1,1\n", "utf-8")
    with pytest.raises(InputError, match=r"file1\.csv"):
        run(tmp_path / "in", tmp_path / "out", columns=["x"])


def test_other_repeated_or_absent_names_are_made_distinct(read):
    assert read(",x,n,n\n0,1,a,b\n").column_names == ["column_1", "x", "n", "n_4"]
    assert "'n'" in read.refusal("x,n,n\n1,a,b\n", roles=Roles(("x",), dropped=("n",)))


def test_a_header_repeated_among_the_rows_is_refused(read):
    assert "line 3, column 'x': the header is repeated" in read.refusal("id,x\n1,2\nid,x\n3,4\n")


def test_a_file_of_no_rows_is_read_and_one_of_no_bytes_is_not(read):
    assert read("id,x\n1,10\n2,20\n", "id,x\n", "id,other\n").select(["id", "x"]).num_rows == 2
    assert read("other\n\n", empty_rows="keep").num_rows == 0
    assert "file0.csv is empty" in read.refusal("")


@pytest.mark.parametrize(
    "footer",
    ["Total,,150", ",Grand total:,150", "Sum of all,,9", "Source: register,,", "(5 rows)", ",,150"],
)
def test_a_total_or_a_note_is_not_read_as_a_record(read, footer):
    rows = "".join(f"{n},town,{n}0\n" for n in range(1, 6))
    assert "line 7" in read.refusal(f"id,place,x\n{rows}{footer}\n")


def test_a_row_of_units_is_not_read_as_a_record(read):
    assert "line 2" in read.refusal("id,x\n,EUR\n1,10\n")
    assert "line 2" in read.refusal("id,x\n,-\n1,10\n")
    assert read("id,x\n,-\n1,10\n", missing=("-",)).num_rows == 2
    assert "--also-missing=-" in read.refusal("id,x\n,-\n1,10\n")
    assert read("id,x\n,-\n1,10\n", also_missing=("-",)).num_rows == 2


def test_a_record_may_be_called_total(read):
    assert read("sex,x\nF,1\nTotal,1\nF,2\nTotal,2\n").num_rows == 4
    assert read("firm,x\nBP,1\nTotal Energies,5\n").num_rows == 2
    assert read("firm,x\nBP,1\nTotal,5\n", text=("firm",)).num_rows == 2


@pytest.mark.slow
def test_past_a_limit_the_file_is_refused(read):
    long = "a" * (MAX_ROW_BYTES + 1)
    assert "columns, the limit" in read.refusal("x" + ",c" * MAX_COLUMNS + "\n")
    unclosed = 'x,y\n1,"a\n' + f"2,{long[:999]}\n" * 20_000
    for line, text in ((1, long * 2), (3, f"x,y\n1,a\n2,{long}\n"), (2, unclosed)):
        assert f"line {line}: the row is longer" in read.refusal(text, budget=1 << 28)


def test_what_was_detected_holds_no_cell_and_no_title(read):
    read("SECRET title\nx;day;who\n7.351,50 €;25/03/2026;SECRET\n")
    detected = read.conversion.detected
    assert (detected["separator"], detected["skip_rows"]) == (";", 1)
    assert detected["columns"]["x"] == {
        "type": "double",
        "decimal_mark": ",",
        "thousands": ".",
        "currency": "€",
    }
    assert detected["columns"]["day"]["date_format"] == "day-month-year"
    for said in (json.dumps(detected), str(read.sent), str(read.conversion.reading(0))):
        assert "SECRET" not in said
        assert "351" not in said
