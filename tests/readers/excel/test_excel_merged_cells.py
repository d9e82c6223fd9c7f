import pytest
from workbooks import merge, with_openpyxl

from microagg_dist import InputError, run


def test_a_stratum_that_is_merged_over_its_rows_is_in_each(path, release_of):
    regions = ["North", None, None, None, "South", None, None, None]
    rows = [["region", "pay"], *zip(regions, [1, 2, 3, 10, 4, 5, 6, 9], strict=True)]
    merge(with_openpyxl(path, {"a": rows}), "A2:A5", "A6:A1048576")
    found = release_of(path, by="region")
    assert found.columns == {"region": ["North"] * 4 + ["South"] * 4, "pay": [4] * 4 + [6] * 4}
    assert not found.about_input


def test_what_is_stored_under_a_merged_cell_is_not_read(path, release_of):
    rows = [["a", "b", "pay"], ["x", "secret", 1], ["secret", "secret", 2], [None, "y", 6]]
    rows += [["secret", "secret", "secret"]]
    merge(with_openpyxl(path, {"a": rows}), "A2:B3", "A4:A5", "B4:B5", "C4:C5")
    assert release_of(path).columns == {
        "a": ["x", "x", None],
        "b": [None, None, "y"],
        "pay": [3, 3, 3],
    }


def test_a_protected_value_that_is_merged_sideways_stays_in_its_column(path, release_of):
    rows = [["pay", "note"], [1, None], [2, "b"], [6, "c"]]
    merge(with_openpyxl(path, {"a": rows}), "A2:B2")
    assert release_of(path).columns == {"pay": [3, 3, 3], "note": [None, "b", "c"]}


def test_a_record_that_is_merged_over_two_rows_counts_once(path):
    rows = [["id", "pay"], ["a", 1], [], ["b", 5]]
    merge(with_openpyxl(path, {"a": rows}), "A2:A3", "B2:B3")
    with pytest.raises(InputError, match="fewer than k=3 values"):
        run(path, path.with_name("out"), columns="pay")


def test_a_protected_value_that_several_records_share_is_warned_of(path, release_of):
    rows = [["id", "pay"], ["a", 7], ["b", None], ["c", None]]
    found = release_of(merge(with_openpyxl(path, {"a": rows}), "B2:B4"))
    assert found.columns["pay"] == [7, 7, 7]
    (warning,) = found.about_input
    assert "--unit" in warning


@pytest.mark.parametrize("given", [{}, {"skip_rows": 0}, {"skip_rows": 0, "skip_first": 1}])
@pytest.mark.parametrize(
    ("top", "below", "merged"),
    [
        (["name", "pay", "Contact"], [None, None, "town"], ["A1:A2", "B1:B2"]),
        (["name", "pay", "town"], [None, "EUR", None], ["A1:A2", "C1:C2"]),
    ],
)
def test_a_header_of_two_rows_gives_each_column_its_name(
    path, release_of, top, below, merged, given
):
    rows = [top, below, ["a", 1, "x"], ["b", 2, "y"], ["c", 6, "z"]]
    found = release_of(merge(with_openpyxl(path, {"a": rows}), *merged), **given)
    assert found.columns == {"name": list("abc"), "pay": [3, 3, 3], "town": list("xyz")}
    assert not found.about_input


def test_a_heading_over_several_columns_names_none_of_them(path, release_of):
    rows = [["name", "Income"], [None, "pay", "year"], ["a", 1, 5], ["b", 2, 5], ["c", 6, 5]]
    merge(with_openpyxl(path, {"a": rows}), "A1:A2", "B1:C1")
    assert release_of(path).columns == {"name": list("abc"), "pay": [3, 3, 3], "year": [5] * 3}
    with pytest.raises(InputError, match="no column 'Income'"):
        release_of(path, columns="Income")


def test_a_column_that_shares_a_dropped_ones_name_is_warned_of(path, release_of):
    rows = [["name", None, "pay"], ["Al", "Ash", 1], ["Bo", "Bay", 2], ["Cy", "Cox", 6]]
    merge(with_openpyxl(path, {"a": rows}), "A1:B1")
    (warning,) = release_of(path, drop="name").about_input
    assert "'column_2', and released unless you --drop it" in warning
