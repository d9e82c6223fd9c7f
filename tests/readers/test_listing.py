import gzip
import pickle
import shutil

import fsspec
import pytest
from moto.server import ThreadedMotoServer
from parquet_inputs import memory_folder, parquet_bytes, put

from microagg_dist.errors import InputError
from microagg_dist.readers.listing import Listing, list_input
from microagg_dist.storage import open_store

DATA = parquet_bytes({"x": [1.0]})
TEXT = b"x,y\n1,2\n"


@pytest.fixture(params=["disk", "url"])
def root(request, tmp_path):
    return tmp_path if request.param == "disk" else memory_folder()


def listed(location, format=None):
    return list_input(str(location), {}, format)


def names(location):
    return [entry.name for entry in listed(location).entries]


def place(path):
    return open_store(str(path))


def test_files_come_in_byte_order_without_side_files(root):
    data = ["B.parquet", "_key=1/a.parquet", "a.parquet", "a/b.parquet", "é [1].parquet"]
    side = ["_SUCCESS", ".a.parquet.crc", "_metadata", ".git/0/a.parquet", "a_$folder$"]
    put(root, dict.fromkeys([*data, *side, ".DS_Store", "._a.parquet", "README.txt"], DATA))
    assert names(root) == data
    assert listed(root).warnings == ()
    assert pickle.loads(pickle.dumps(listed(root))).entries == listed(root).entries


@pytest.mark.parametrize("name", ["_b.parquet", ".b.parquet", "_old/b.parquet", "more.json"])
def test_what_might_be_data_is_never_passed_over_in_silence(root, name):
    put(root, {"a.parquet": DATA, name: DATA})
    assert names(root) == ["a.parquet"]
    assert name in listed(root).warnings[0].text


def test_a_file_named_outright_is_read_even_if_hidden(root):
    put(root, {"_a.parquet": DATA, "b.parquet": DATA})
    assert names(f"{root}/_a.parquet") == ["_a.parquet"]


@pytest.mark.parametrize(
    ("glob", "expected"),
    [
        ("*.parquet", ["a.parquet", "spark.parquet/p.parquet"]),
        ("y=?/*.parquet", ["y=1/b.parquet"]),
        ("y=[12]", ["y=1/b.parquet", "y=2/deep/c.parquet"]),
        ("**/[ac].parquet", ["a.parquet", "y=2/deep/c.parquet"]),
        ("y=2/*/c.parquet", ["deep/c.parquet"]),
    ],
)
def test_a_glob_gives_names_relative_to_its_fixed_root(root, glob, expected):
    files = ["a.parquet", "spark.parquet/p.parquet", "y=1/b.parquet", "y=2/deep/c.parquet"]
    put(root, dict.fromkeys(files, DATA))
    assert names(f"{root}/{glob}") == expected


def test_an_existing_name_with_brackets_is_not_a_glob(root):
    put(root, dict.fromkeys(["a[1].parquet", "a1.parquet", "g[1]/b.pq", "g1/c.pq"], DATA))
    assert names(f"{root}/a[1].parquet") == ["a[1].parquet"]
    assert names(f"{root}/g[1]") == names(f"{root}/g[1]/*.pq") == ["b.pq"]


def test_a_glob_does_not_enter_folders_that_cannot_match(root, monkeypatch):
    put(root, {"a.parquet": DATA, "other/b.parquet": DATA})
    kind = type(open_store(str(root)))
    seen, real = [], kind.level
    monkeypatch.setattr(kind, "level", lambda s: seen.append(s.root) or real(s))
    assert names(f"{root}/*.parquet") == ["a.parquet"]
    assert not any("other" in path for path in seen)


@pytest.mark.parametrize(
    "inside", ["", "/data", "/data/*.parquet", "/data/a.parquet", "/*/*.parquet"]
)
@pytest.mark.parametrize(
    ("log", "kind"),
    [
        ("_delta_log/0.json", "Delta"),
        ("metadata/v1.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
    ],
)
def test_a_table_with_a_log_is_refused_however_it_is_named(root, log, kind, inside):
    put(root, {"t/data/a.parquet": DATA, f"t/{log}": b"{}"})
    for location in (f"{root}/t{inside}", root):
        with pytest.raises(InputError, match=f"{kind} table.*deleted"):
            listed(location)


@pytest.mark.parametrize("inside", ["", "/*/*.parquet", "/y=1", "/y=1/a.parquet"])
def test_the_output_of_a_spark_stream_is_refused(root, inside):
    put(root, {"t/y=1/a.parquet": DATA, "t/y=1/orphan.parquet": DATA, "t/_spark_metadata/0": b"v1"})
    with pytest.raises(InputError, match=r"Spark stream.*not committed"):
        listed(f"{root}/t{inside}")


@pytest.mark.parametrize("folder", ["base_0000002", "y=1/delta_0000002_0000002_0000"])
def test_a_transactional_hive_table_is_refused(root, folder):
    put(root, {"t/base_0000001/000000_0": DATA, f"t/{folder}/000000_0": DATA})
    for location in ("t", "t/**/0*", f"t/{folder}", f"t/{folder}/000000_0"):
        with pytest.raises(InputError, match=r"transactional Hive table.*deleted"):
            listed(f"{root}/{location}")


def test_a_folder_that_is_merely_called_base_is_no_table(root):
    put(root, {"base_20260101/a.parquet": DATA, "base_2/a.parquet": DATA})
    assert len(names(root)) == 2


@pytest.mark.parametrize("inside", ["", "/*.parquet", "/**/*.parquet"])
@pytest.mark.parametrize("folder", ["_temporary/0/task_1", ".spark-staging-7"])
def test_parts_that_are_not_committed_are_left_out_with_a_warning(root, folder, inside):
    put(root, {"a.parquet": DATA, f"{folder}/b.parquet": DATA})
    listing = listed(f"{root}{inside}")
    assert [entry.name for entry in listing.entries] == ["a.parquet"]
    assert [notice.code for notice in listing.warnings] == ["unfinished_input"]
    assert f"{folder}/b.parquet" in listing.warnings[0].text


def test_a_folder_that_is_merely_called_metadata_is_no_table(root):
    put(root, {"data/a.parquet": DATA, "metadata/b.parquet": DATA})
    assert len(names(root)) == 2
    assert names(f"{root}/data") == ["a.parquet"]


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("A.PARQUET", DATA, "parquet"),
        ("000000_0", DATA, "parquet"),
        ("misnamed.csv", DATA, "parquet"),
        ("A.CSV", TEXT, "csv"),
        ("codes.csv", b"PAR1,PAR2\n1,2\n", "csv"),
        ("a.tsv.gz", gzip.compress(TEXT, mtime=0), "csv"),
        ("export.dat", TEXT, "csv"),
        ("a", b"<stata_dta><header>", "stata"),
        ("a.sas7bdat", bytes(40), "sas"),
        ("a.dat", b"$FL2@(#)", "spss"),
        ("a.XLSX", b"PK\x03\x04", "excel"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_format_is_told_by_content_and_extension(root, name, content, expected):
    put(root, {name: content})
    assert listed(root).format == listed(f"{root}/{name}").format == expected


@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        ("a.XLSB", b"PK\x03\x04", "Excel"),
        ("a.csv", b"\xd0\xcf\x11\xe0\xa1\xb1", "Excel"),
        ("a.bin", bytes(40), "neither"),
    ],
)
def test_other_formats_are_refused_with_a_way_out(root, name, content, kind):
    put(root, {name: content})
    with pytest.raises(InputError, match=f"{name} is .*{kind}.*(CSV|Parquet)"):
        listed(root)


def test_a_given_format_overrides_the_extension(root):
    put(root, {"a.xls": TEXT, "b.parquet": TEXT})
    assert listed(root, "csv").format == "csv"


def test_mixed_formats_and_nothing_at_all_are_refused(root):
    put(root, {"mixed/a.parquet": DATA, "mixed/b.csv": TEXT, "bare/_SUCCESS": b""})
    with pytest.raises(InputError, match=r"a\.parquet.*b\.csv"):
        listed(f"{root}/mixed")
    for name in ("bare", "absent", "mixed/*.tsv"):
        with pytest.raises(InputError, match="No data file"):
            listed(f"{root}/{name}")


def test_clear_extensions_cost_no_request_per_file(monkeypatch):
    root = put(memory_folder(), {f"{n}.parquet": DATA for n in range(20)})
    kind, calls = type(fsspec.filesystem("memory")), []
    real = kind.cat_file
    monkeypatch.setattr(kind, "cat_file", lambda *a, **k: calls.append(a) or real(*a, **k))
    assert len(names(root)) == 20
    assert len(calls) == 1


def test_listing_again_shows_a_change(root):
    before = listed(put(root, {"a.parquet": DATA})).entries
    assert listed(root).entries == before
    assert listed(put(root, {"a.parquet": DATA + b"x"})).entries != before


@pytest.mark.parametrize(
    ("location", "other", "overlaps", "holds"),
    [
        ("in", "in", True, True),
        ("in", "in/out", True, True),
        ("in", ".", True, False),
        ("in", "in2", False, False),
        ("in/a.parquet", "in/a.parquet", True, True),
        ("in/a.parquet", "in", True, False),
        ("in/a.parquet", "in/out", False, False),
        ("in/*.parquet", "in/out", False, False),
        ("in/*.parquet", "in/out.parquet", True, True),
        ("in/**/*.parquet", "in/x/out", True, True),
        ("*/a.parquet", "out", True, True),
    ],
)
def test_a_place_overlaps_the_input_if_either_could_harm_the_other(
    root, location, other, overlaps, holds
):
    listing = listed(f"{put(root, {'in/a.parquet': DATA})}/{location}")
    target = place(root if other == "." else f"{root}/{other}")
    assert (listing.overlaps(target), listing.holds(target)) == (overlaps, holds)


def test_overlap_is_seen_through_links(tmp_path):
    put(tmp_path, {"in/a.parquet": DATA, "files/b.parquet": DATA})
    (tmp_path / "empty").mkdir()
    (tmp_path / "alias").symlink_to(tmp_path / "in")
    (tmp_path / "in/link.parquet").symlink_to(tmp_path / "files/b.parquet")
    (tmp_path / "in/sub").symlink_to(tmp_path / "empty")
    listing = listed(tmp_path / "alias")
    for name in ("in", "alias/out", "files", "empty", "empty/out"):
        assert listing.overlaps(place(tmp_path / name))
    assert not listing.overlaps(place(tmp_path / "files/out"))
    single = listed(tmp_path / "in/link.parquet")
    assert single.entries[0].name == "link.parquet"
    assert single.overlaps(place(tmp_path / "files"))


def test_a_link_loop_and_a_broken_link_are_refused(tmp_path):
    put(tmp_path, {"in/a.parquet": DATA})
    (tmp_path / "in/again").symlink_to(tmp_path / "in")
    with pytest.raises(InputError, match="link"):
        listed(tmp_path / "in")
    (tmp_path / "in/again").unlink()
    shutil.copytree(tmp_path / "in", tmp_path / "gone")
    (tmp_path / "in/more").symlink_to(tmp_path / "gone")
    shutil.rmtree(tmp_path / "gone")
    with pytest.raises(InputError, match="more is a link to nothing"):
        listed(tmp_path / "in")


def test_a_listing_made_by_hand_covers_its_whole_store(tmp_path):
    assert Listing(place(tmp_path), (), "parquet").holds(place(tmp_path / "x"))


@pytest.mark.slow
def test_an_object_that_marks_a_folder_does_not_hide_the_folder():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        options = {"key": "testing", "secret": "testing", "endpoint_url": endpoint}
        s3 = fsspec.filesystem("s3", **options)
        s3.mkdir("markers")
        for key in ("in", "in/", "in/y=1", "in/y=1/", "in/y=1/a.pq", "in/y=2/a.pq"):
            s3.call_s3("put_object", Bucket="markers", Key=key, Body=DATA * key.endswith("pq"))
        for location in ("in", "in/", "in/y=*", "in/*/*.pq", "in/**"):
            entries = list_input(f"s3://markers/{location}", options, None).entries
            assert [entry.name for entry in entries] == ["y=1/a.pq", "y=2/a.pq"]
    finally:
        server.stop()
