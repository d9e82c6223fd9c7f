"""Strata, weights, kept values, tails, rounding and types."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from releases import save, stored

from microagg_dist import InputError, run


@pytest.fixture
def release(tmp_path):
    def of(values, others=None, **settings):
        source = save(tmp_path / "in.parquet", x=values, **(others or {}))
        run(source, tmp_path / "out", columns=["x"], overwrite=True, **settings)
        return stored(tmp_path / "out")["x"].combine_chunks()

    return of


def decimals(texts, kind):
    return pa.array([text and Decimal(text) for text in texts], kind)


def test_the_surveys_weighted_totals_survive_in_each_stratum(tmp_path, shared_data):
    source, by, names = shared_data / "household.parquet", ["urbrur", "sex"], ["income", "expend"]
    run(source, tmp_path / "out", columns=names, by=by, weight="household_weights", chunk_rows=700)
    before, after = (
        frame[names]
        .mul(frame["household_weights"], axis=0)
        .groupby([frame[key] for key in by])
        .sum()
        for frame in map(pd.read_parquet, (source, tmp_path / "out"))
    )
    np.testing.assert_allclose(after, before, rtol=1e-12)


def test_each_states_revenue_survives_and_zeros_stay_zeros(tmp_path, shared_data):
    source = shared_data / "eia.parquet"
    run(source, tmp_path / "out", columns=["TOTREVENUE"], by=["STATE"], keep=[0])
    before, after = map(pd.read_parquet, (source, tmp_path / "out"))
    totals = [frame.groupby("STATE")["TOTREVENUE"].sum() for frame in (after, before)]
    np.testing.assert_allclose(*totals, rtol=1e-12)
    assert (after["TOTREVENUE"] == 0).equals(before["TOTREVENUE"] == 0)


@pytest.mark.parametrize(
    "keys",
    [
        pa.array([0, None]),
        pa.array(["", None]),
        pa.array(["a" * 8, "a" * 8 + "\0"]),
        pa.array([2**63, 2**63 + 1], pa.uint64()),
        pa.array([True, False]),
        pa.array([np.nan, None]),
        pa.array([b"\xff", b"\xfe"]),
        pa.array(["x", "y"]).dictionary_encode(),
        pa.array([1, 2], pa.timestamp("ns", "UTC")),
        pa.array([1, 2], pa.date32()),
        decimals(["1.10", "1.11"], pa.decimal128(30, 2)),
    ],
    ids=lambda keys: str(keys.type),
)
def test_keys_of_any_ordinary_type_tell_strata_apart(release, keys):
    released = release([1, 2, 3, 4, 5, 6], {"key": keys.take([0, 1] * 3)}, by=["key"])
    assert released.to_pylist() == [3, 4] * 3


def test_keys_do_not_run_together_and_zero_has_no_sign(release):
    keys = {"a": ["ab", "a"] * 3, "b": ["c", "bc"] * 3, "c": [0.0, 0.0, -0.0] * 2}
    assert release([1, 2, 3, 4, 5, 6], keys, by=list(keys)).to_pylist() == [3, 4] * 3


def test_weights_count_in_the_mean_and_only_on_protected_rows(release):
    weights = {"w": decimals(["0.5", "1.5", "2", None, "0"], pa.decimal128(5, 1))}
    released = release([10, 20, 40, None, 0], weights, weight="w", keep=[0])
    assert released.to_pylist() == [28.75] * 3 + [None, 0]


@pytest.mark.parametrize(
    ("values", "settings", "expected"),
    [
        (np.float32([99.9, 1, 2, 3]), {"keep": [99.9]}, [float(np.float32(99.9)), 2, 2, 2]),
        (np.float32([0.1, 1, 2, 3]), {"above": 0.1}, [float(np.float32(0.1)), 2, 2, 2]),
        ([np.inf, 1, 2, 3], {"below": 4}, [np.inf, 2, 2, 2]),
        ([2, 3, 4, 5], {"above": 2.5}, [2, 4, 4, 4]),
        ([2, 3, 4, 5], {"below": 5}, [3, 3, 3, 5]),
        (np.uint8([2, 3, 4]), {"keep": [-1, 300, 2.5], "above": -7}, [3, 3, 3]),
        ([1, 2, 3, 5, 7, 8, 9, 10], {"below": 5, "above": 5}, [2, 2, 2, 5, 8.5, 8.5, 8.5, 8.5]),
        (
            [1, 2, 7, 8, 9],
            {"below": 5, "above": 5, "small_strata": "suppress"},
            [None, None, 8, 8, 8],
        ),
        (decimals(["0.10", "1", "2", "3"], pa.decimal128(9, 2)), {"keep": ["0.1"]}, [0.1, 2, 2, 2]),
        (
            decimals(["99.9", "1", "2", "3"], pa.decimal128(38, 18)),
            {"keep": [99.9]},
            [99.9, 2, 2, 2],
        ),
        (
            [0.25, 0.25, 0.75, 0.75, 0.123],
            {"k": 2, "decimals": 1, "keep": [0.123]},
            [0.2, 0.2, 0.8, 0.8, 0.123],
        ),
        ([240, 260, 340, 360], {"k": 2, "decimals": -2}, [200, 200, 400, 400]),
        ([1, 2, 4, 10], {"statistic": "median"}, [3] * 4),
        ([1, 2, 4, 10], {"statistic": "midrange"}, [5.5] * 4),
        ([0, 1, 2, 3, 10, 11, 12], {"method": "fixed"}, [1, 1, 1, 9, 9, 9, 9]),
    ],
)
def test_the_option_gives_the_known_values(release, values, settings, expected):
    assert release(values, **settings).to_pylist() == expected


@pytest.mark.parametrize(
    "kind",
    [
        *(f"{sign}int{width}" for sign in ("", "u") for width in (8, 16, 32, 64)),
        *("float16", "float32", "float64"),
        *(pa.decimal32(9, 0), pa.decimal64(15, 2), pa.decimal128(38, 18), pa.decimal256(60, 3)),
    ],
    ids=str,
)
@pytest.mark.slow
def test_every_number_type_can_be_protected_and_kept(release, kind):
    values = pa.array(["9", None, "1", "2", "77"]).cast(kind)
    assert release(values, keep=[77]).equals(pa.array([4.0, None, 4.0, 4.0, 77.0]))
    assert release(values, keep=[77], keep_type=True).equals(
        pa.array(["4", None, "4", "4", "77"]).cast(kind)
    )


@pytest.mark.parametrize(
    ("kind", "last"),
    [
        (pa.date32(), "1970-02-10"),
        (pa.timestamp("ms"), "1970-01-01T00:00:00.040"),
        (pa.timestamp("ns", "Europe/Oslo"), "1970-01-01T01:00:00.000000040"),
        (pa.timestamp("us", "+02:00"), datetime.datetime(1970, 1, 1, 0, 0, 0, 40, datetime.UTC)),
        (pa.duration("s"), "40s"),
        (pa.duration("ms"), datetime.timedelta(milliseconds=40)),
    ],
    ids=str,
)
def test_times_keep_their_type_and_round_half_to_even(release, kind, last):
    released = release(pa.array([2, 3, None, 11, 12, 40], kind), k=2, keep=[last])
    assert released.equals(pa.array([2, 2, None, 12, 12, 40], kind))


def test_keep_type_rounds_half_to_even_exactly_and_only_once(release):
    cents = pa.decimal128(12, 2)
    released = release(decimals(["1.01", "1.02", "8.02", "8.03"], cents), k=2, keep_type=True)
    assert released.equals(decimals(["1.02", "1.02", "8.02", "8.02"], cents))
    assert release([3] * 7 + [4] * 6, k=13, keep_type=True, decimals=1).to_pylist() == [3] * 13


def test_keep_type_leaves_a_large_kept_integer_exact(release):
    code = 2**63 - 1
    assert release([code, 1, 2, 3], keep=[code], keep_type=True).to_pylist() == [code, 2, 2, 2]


@pytest.mark.parametrize(
    ("values", "places"),
    [
        (np.uint8([255] * 3), -1),
        ([2**63 - 1] * 3, None),
        (np.float16([65504] * 3), -3),
        (decimals(["9.99"] * 3, pa.decimal128(3, 2)), 1),
    ],
)
def test_a_cast_that_would_overflow_is_refused(release, tmp_path, values, places):
    with pytest.raises(InputError, match="does not fit its type"):
        release(values, keep_type=True, decimals=places)
    assert [path.name for path in tmp_path.iterdir()] == ["in.parquet"]


def test_a_required_column_can_be_suppressed(tmp_path):
    schema = pa.schema([pa.field("x", pa.int32(), nullable=False)])
    pq.write_table(pa.table([[1, 2]], schema=schema), tmp_path / "in.parquet")
    run(tmp_path / "in.parquet", tmp_path / "out", columns=["x"], small_strata="suppress")
    assert stored(tmp_path / "out")["x"].to_pylist() == [None, None]


def test_each_column_can_have_settings_of_its_own(tmp_path):
    source = save(tmp_path / "in.parquet", income=[0] * 5 + [1, 2, 3, 4, 5], age=range(10, 20))
    columns = {"income": {"k": 5, "keep": [0]}, "age": {"keep_type": True}}
    run(source, tmp_path / "out", columns=columns, k=10)
    assert stored(tmp_path / "out").to_pydict() == {"income": [0] * 5 + [3] * 5, "age": [14] * 10}


@pytest.mark.parametrize("chunk_rows", [12, 10_000])
def test_the_strata_with_a_rare_null_or_kept_value_are_counted(tmp_path, chunk_rows):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"s": random.integers(0, 30, 600), "x": random.integers(0, 8, 600)})
    source = save(
        tmp_path / "in.parquet", 50, s=frame["s"], x=pa.array(frame["x"], mask=frame["x"] == 7)
    )
    summary = run(
        source, tmp_path / "out", columns=["x"], by=["s"], keep=[0], chunk_rows=chunk_rows
    )
    for warning, (label, value) in zip(
        summary.warnings[1:], (("null", 7), ("value 0", 0)), strict=True
    ):
        rare = (frame[frame["x"] == value].groupby("s").size() < 3).sum()
        assert f"{label} occurs fewer than k=3 times in {rare} of the strata" in warning


@pytest.mark.parametrize(
    ("name", "losses"),
    [
        ("tarragona", {"zsum": (27.015, 32.057, 37.730), "pca": (23.000, 29.721, 37.087)}),
        ("census", {"zsum": (24.192, 29.517, 35.084), "pca": (24.404, 30.287, 34.863)}),
        ("eia", {"zsum": (14.738, 18.171, 22.234), "pca": (15.435, 20.200, 23.886)}),
    ],
)
@pytest.mark.slow
def test_the_axes_reproduce_the_reference_losses(tmp_path, shared_data, name, losses):
    source = shared_data / f"{name}.parquet"
    columns = pq.read_schema(source).names
    if name == "eia":
        columns = ["UTILITYID", *columns[columns.index("RESREVENUE") :]]
    for joint, expected in losses.items():
        for k, loss in zip((3, 5, 10), expected, strict=True):
            summary = run(source, tmp_path / f"{joint}{k}", columns=columns, k=k, joint=joint)
            assert 100 * summary.joint_information_loss == pytest.approx(loss, abs=0.01)


def test_settings_can_be_numpy_scalars_and_arrays(tmp_path):
    source = save(tmp_path / "in.parquet", x=[0, 1, 2, 6], region=["a"] * 4)
    settings = {"columns": np.array(["x"]), "by": np.array(["region"]), "drop": np.str_("region")}
    run(source, tmp_path / "out", **settings, k=np.int8(3), keep=np.array(0), keep_type=np.True_)
    assert stored(tmp_path / "out").to_pydict() == {"x": [0, 3, 3, 3]}


@pytest.mark.parametrize(
    "kind, ticks, keep",
    [
        (pa.timestamp("ns"), 1001, np.datetime64(1001, "ns")),
        (pa.date32(), 31, np.datetime64("1970-02")),
        (pa.duration("ms"), 60_000, np.timedelta64(1, "m")),
        (pa.duration("ns"), 1001, np.timedelta64(1001, "ns")),
        (pa.duration("ns"), -1001, pd.Timedelta(-1001)),
    ],
    ids=str,
)
def test_a_numpy_or_pandas_time_is_kept_to_the_nanosecond(tmp_path, kind, ticks, keep):
    source = save(tmp_path / "in.parquet", x=pa.array([ticks, 1, 2, 6], kind))
    run(source, tmp_path / "out", columns=["x"], keep=keep)
    assert stored(tmp_path / "out")["x"].chunk(0) == pa.array([ticks, 3, 3, 3], kind)


def test_weights_too_far_apart_to_compute_with_are_refused(tmp_path):
    weights = [1e-200] * 12 + [1e150] * 12
    source = save(tmp_path / "in.parquet", 12, x=[None, *range(23)], w=weights)
    with pytest.raises(InputError, match="powers of ten"):
        run(source, tmp_path / "out", columns=["x"], weight="w", chunk_rows=12)


@pytest.mark.parametrize("joint", ["zsum", "pca", "path"])
def test_an_input_without_rows_is_released_with_a_joint_method(tmp_path, joint):
    nothing = pa.array([], pa.float64())
    source = save(tmp_path / "in.parquet", x=nothing, y=nothing, region=nothing)
    assert run(source, tmp_path / "out", columns=["x", "y"], by=["region"], joint=joint).rows == 0
    assert stored(tmp_path / "out").shape == (0, 3)
