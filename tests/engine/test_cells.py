"""Counting into cells releases what sorting does, and gives way to it where cells do not pay."""

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from factors import SECRET
from oracles import SHAPES, awkward_values
from releases import bits, save, stored
from seam import always_sorting, hooked, watching_tasks, with_room_for_cells

from microagg_dist import InputError, microaggregate, run, sweep, verify
from microagg_dist.cli import display

ROWS = 3000
SPREADS = {"offset": 5, "tiny": 1e-201, "huge": 1e149, "ties": 3, "even": 7, "negative": 2.5}
OPTIONS = [
    {},
    {"by": ["area"], "k": 7},
    {"by": ["area", "odd"], "keep": [0, 999], "small_strata": "suppress", "k": 200},
    {"by": ["area"], "above": 9000, "below": 700, "digits": 3},
    {"by": ["odd"], "border": [1000, 4000], "decimals": 0, "keep_type": True},
    {"noise": "5%", "noise_key": "id", "border": 3000, "keep": [0]},
]


@pytest.fixture(autouse=True)
def secret(monkeypatch):
    monkeypatch.setenv("MICROAGG_SECRET", SECRET)


def register(folder, rows=ROWS, seed=0):
    random = np.random.default_rng(seed)
    wage = random.lognormal(8, 1, rows).round(2)
    wage[random.random(rows) < 0.2] = 0
    wage[[5, 6]] = np.nan, 999
    table = {
        "id": np.arange(rows),
        "area": random.choice(["north", "south", "a name of more than eight bytes", None], rows),
        "odd": np.arange(rows) % 2,
        "wage": pa.array(wage, mask=random.random(rows) < 0.01),
        "rent": random.lognormal(8, 1, rows).astype(np.int32),
    }
    return save(folder / "in.parquet", row_group_size=rows // 7, **table)


def released(source, output, **settings):
    """Its values, all that its summary says of them, and its stages."""
    with watching_tasks() as tasks:
        summary = run(source, output, **settings)
    table = stored(output)
    values = {name: bits(table[name]) for name in summary.columns}
    return (values, summary.columns, summary.warnings), {task.stage for task in tasks}


@pytest.mark.parametrize("spread", ["10%", 150])
@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: " ".join(options))
@pytest.mark.slow
def test_both_ways_give_the_same_bits_figures_and_warnings_for_any_chunks_and_workers(
    tmp_path, options, spread
):
    source = register(tmp_path)
    job = {"columns": ["wage", "rent"], "min_spread": spread, **options}
    with always_sorting():
        expected, stages = released(source, tmp_path / "sorted", **job, chunk_rows=900)
    assert "sort" in stages
    for name, room in {"whole": {"workers": 1}, "parts": {"chunk_rows": 40, "workers": 3}}.items():
        found, stages = released(source, tmp_path / name, **job, **room)
        assert "sort" not in stages
        assert found == expected
    assert verify(tmp_path / "parts", original=source).ok


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.slow
def test_awkward_values_have_the_same_bits_both_ways(tmp_path, shape):
    values = awkward_values(np.random.default_rng(1), shape, 20_000)
    source = save(tmp_path / "in.parquet", x=values)
    for place, spread in enumerate(["1%", SPREADS.get(shape, 4000)]):
        job = {"min_spread": spread, "small_strata": "suppress"}
        with always_sorting():
            run(source, tmp_path / str(place), columns="x", chunk_rows=5000, **job)
        expected = bits(stored(tmp_path / str(place))["x"])
        assert bits(microaggregate(pa.array(values), **job)) == expected


def many_cells(folder, distinct, repeats, strata, rows=40_000):
    random = np.random.default_rng(2)
    values = 1.001 ** random.integers(0, distinct, rows // repeats).repeat(repeats)
    return save(folder / "in.parquet", 2000, x=values, area=np.arange(rows) % strata)


@pytest.mark.parametrize(
    ("distinct", "repeats", "strata", "room", "is_sorted"),
    [
        pytest.param(3000, 1, 1, 2_000_000, False, id="the table grows"),
        pytest.param(5000, 4, 1, 150_000, False, id="the table is written out and begun again"),
        pytest.param(30_000, 1, 1, 150_000, True, id="nearly each row is a cell"),
        pytest.param(3, 1, 2000, 400_000, True, id="too many strata"),
    ],
)
def test_cells_that_outgrow_a_guess_change_the_work_but_no_bit(
    tmp_path, distinct, repeats, strata, room, is_sorted
):
    source = many_cells(tmp_path, distinct, repeats, strata)
    job = {"columns": "x", "by": "area", "min_spread": "0.1%", "small_strata": "suppress"}
    with always_sorting():
        expected, _ = released(source, tmp_path / "sorted", **job)
    with with_room_for_cells(cell_bytes=room, most_groups=10**6, guessed_cells=1024):
        found, stages = released(source, tmp_path / "counted", **job, workers=1)
    assert ("sort" in stages) == is_sorted
    assert found == expected


@pytest.mark.parametrize("limit", ["most_cells", "most_groups"])
def test_a_column_is_sorted_after_all_if_its_cells_or_groups_do_not_fit_in_one_task(
    tmp_path, limit
):
    source = register(tmp_path)
    job = {"columns": {"wage": {"min_spread": "1%"}, "odd": {"min_spread": 1}}}
    expected, _ = released(source, tmp_path / "counted", **job)
    with with_room_for_cells(**{limit: 100}):
        found, stages = released(source, tmp_path / "mixed", **job)
    assert "sort" in stages
    assert found == expected


def test_a_dry_run_shows_each_columns_way_and_sorts_where_a_sample_has_too_many_cells(tmp_path):
    random = np.random.default_rng(3)
    columns = {name: random.lognormal(8, 1, 600_000) for name in ("coarse", "fine", "plain")}
    source = save(tmp_path / "in.parquet", **columns)
    rules = {"coarse": {"min_spread": "50%"}, "fine": {"min_spread": "0.001%"}, "plain": {}}
    with with_room_for_cells(cell_bytes=20_000_000):
        summary = run(source, tmp_path / "out", columns=rules, dry_run=True)
    assert summary.plan.ways == {"coarse": "cells", "fine": "sort", "plain": "sort"}
    shown = "\n".join(display._plan(summary.rows, summary.plan))
    assert "Counted: coarse (into cells" in shown and "Sorted:  fine, plain" in shown


def test_no_row_goes_to_the_work_folder(tmp_path):
    rows = 200_000
    values = np.random.default_rng(4).integers(100, 400, rows)
    source = save(tmp_path / "in.parquet", x=values)
    sizes = []

    def note_size(*progress):
        sizes.append(sum(path.stat().st_size for path in (tmp_path / "work").rglob("g0*")))

    with hooked(on_progress=note_size, in_order=True):
        run(source, tmp_path / "out", columns="x", min_spread="10%", work_dir=tmp_path / "work")
    assert 0 < max(sizes) < rows / 5


@pytest.mark.parametrize("spreads", [["3%", "10%", "40%"], [50, 700], ["10%", 50]], ids=str)
@pytest.mark.parametrize("noise", [{}, {"noise": "5%", "noise_key": "id"}], ids=["plain", "noise"])
def test_each_point_of_a_sweep_has_the_figures_of_its_own_run(
    tmp_path, monkeypatch, spreads, noise
):
    monkeypatch.setenv("MICROAGG_SECRET", SECRET)
    source = register(tmp_path)
    job = {"columns": "wage", "by": "area", "keep": 0, **noise}
    with watching_tasks() as tasks:
        points = sweep(source, **job, k=[3, 30], min_spread=spreads).columns["wage"]
    has_one_grid = len({type(spread) for spread in spreads}) == 1
    assert ("sort" not in {task.stage for task in tasks}) == (has_one_grid and bool(noise))
    for place, point in enumerate(points):
        output = tmp_path / str(place)
        own = run(source, output, **job, k=point.k, min_spread=point.min_spread).columns["wage"]
        of_run, of_sweep = msgspec.structs.asdict(own), msgspec.structs.asdict(point)
        shared = [name for name in of_run if name in of_sweep and of_run[name] is not None]
        assert [of_sweep[name] for name in shared] == [of_run[name] for name in shared]
        assert "sse" in shared
        fixed = run(source, output, **job, k=point.k, method="fixed", overwrite=True)
        assert point.fixed_sse == (None if noise else fixed.columns["wage"].sse)


@pytest.mark.parametrize(
    "options", [{"k": 800, "by": "area"}, {"k": 4000}, {"min_spread": 10**7, "by": "area"}], ids=str
)
def test_both_ways_refuse_a_stratum_in_the_same_words(tmp_path, options):
    job = {"columns": "wage", "min_spread": "10%", **options}
    with always_sorting(), pytest.raises(InputError) as expected:
        run(register(tmp_path), tmp_path / "out", **job)
    with pytest.raises(InputError) as found:
        run(register(tmp_path), tmp_path / "out", **job)
    assert str(found.value) == str(expected.value)


@pytest.mark.parametrize("more", [{}, {"min_spread": "10%"}, {"unit": "id"}], ids=str)
def test_under_noise_the_loss_is_measured_against_the_true_originals(tmp_path, more):
    source = register(tmp_path)
    job = {"columns": "rent", "noise": "20%", "noise_key": "id", **more}
    summary = run(source, tmp_path / "out", **job, chunk_rows=700).columns["rent"]
    after = stored(tmp_path / "out")["rent"].to_numpy()
    before = pq.read_table(source)["rent"].to_numpy()
    assert summary.sse == pytest.approx(np.square(after - before).sum(), rel=1e-12)
