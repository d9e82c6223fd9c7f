"""Nothing on the page, or in what it is drawn from, gives a single original value away."""

import re

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from matplotlib.figure import Figure
from releases import microagg, save
from reports import Page, reported
from seam import watching_tasks

from microagg_dist import run

HIGH, LOW = 987_654.321, -765_432.198


def planted(size):
    x = np.random.default_rng(5).normal(500, 100, size)
    x[[3, 11]] = HIGH, LOW
    return x


def floats_in(nested):
    if isinstance(nested, dict):
        nested = list(nested.values())
    if isinstance(nested, list | tuple):
        return [number for item in nested for number in floats_in(item)]
    return [nested] if isinstance(nested, float) else []


@pytest.fixture
def seen(monkeypatch):
    """Every plot's limits, ticks and points."""
    numbers, savefig = [], Figure.savefig

    def spy_on_plot(self, *arguments, **named):
        [axes] = self.axes
        numbers.extend([*axes.axis(), *axes.get_xticks(), *axes.dataLim.extents])
        numbers.extend(value for line in axes.lines for value in line.get_xydata().ravel())
        savefig(self, *arguments, **named)

    monkeypatch.setattr(Figure, "savefig", spy_on_plot)
    return numbers


@pytest.mark.parametrize(
    ("size", "settings"),
    [
        (60, {}),
        (70_000, {}),
        (60, {"statistic": "max"}),
        (60, {"statistic": "min"}),
        (60, {"statistic": "median"}),
        (60, {"statistic": "midrange"}),
        (60, {"k": 1}),
        (60, {"by": ["s"], "small_strata": "suppress"}),
        (60, {"columns": ["x", "y"], "joint": "zsum"}),
        (60, {"ks": [1, 2, 6]}),
    ],
)
@pytest.mark.slow
def test_a_planted_outlier_is_in_no_text_plot_or_task_result(tmp_path, seen, size, settings):
    x = planted(size)
    table = {"x": x, "y": x[::-1], "s": np.where(x == HIGH, "lonely", "crowd")}
    with watching_tasks() as tasks:
        report = reported(tmp_path, table, **settings)
    returned = floats_in(msgspec.to_builtins([t.result for t in tasks if t.stage == "report"]))
    assert returned, "no task of the report was seen"
    seen += returned
    if histogram := report.figures.histogram:
        seen += [(histogram.origin + border) * histogram.step for border in histogram.borders]
    numbers = np.array([*seen, *report.numbers()])
    for outlier in (HIGH, LOW):
        assert not np.isclose(numbers, outlier, rtol=0.02).any()
    assert not np.isin(numbers, x).any()
    assert "lonely" not in report.text


THRESHOLD = 47_300.0  # round, as heaped values are, and so a likely edge of a bin


def with_threshold(ties, beyond, side):
    """1,000 values, of which the outer 4% on this side begin at the threshold."""
    random = np.random.default_rng(6)
    inner, outer = random.uniform(-900, -90, 1000 - ties - beyond), random.uniform(90, 900, beyond)
    return random.permutation(THRESHOLD + side * np.concatenate([inner, np.zeros(ties), outer]))


@pytest.mark.parametrize(
    ("ties", "beyond", "settings"),
    [
        (1, 39, {"above": "96%"}),
        (25, 15, {"above": "96%"}),
        (25, 15, {"below": "4%"}),
        (40, 0, {"above": "96%"}),
        (25, 15, {"above": "96%", "method": "single"}),
        (25, 15, {"above": "96%", "method": "single", "statistic": "midrange"}),
        (25, 15, {"below": "4%", "min_spread": 200}),
        (25, 15, {"above": "96%", "ks": [3, 10]}),
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_threshold_found_by_rank_is_in_no_text_plot_or_task_result_of_the_report(
    tmp_path, seen, ties, beyond, settings
):
    x = with_threshold(ties, beyond, 1 if "above" in settings else -1)
    with watching_tasks() as tasks:
        report = reported(tmp_path, {"x": x}, chunk_rows=300, **settings)
    assert report.columns[0].point.protected_rows == 40
    assert report.figures.before.deviation == pytest.approx(
        np.sort(
            np.abs(x - THRESHOLD) * (x >= THRESHOLD if "above" in settings else x <= THRESHOLD)
        )[-40:].std(ddof=1)
    )
    returned = floats_in(msgspec.to_builtins([t.result for t in tasks if t.stage == "report"]))
    assert not np.isclose([*seen, *returned, *report.numbers()], THRESHOLD, atol=20, rtol=0).any()


@pytest.mark.slow
def test_a_threshold_found_by_rank_is_in_no_footer_or_message(tmp_path):
    x = np.append(with_threshold(25, 15, 1), THRESHOLD)  # the last is a small stratum
    source = save(tmp_path / "in.parquet", x=x, s=np.arange(len(x)) // 1000)
    given = ["run", source, tmp_path / "out", "-c", "x", "--by", "s", "--above", "96%"]
    given += ["--method", "single", "--report", tmp_path / "report.html"]
    refused, done = microagg(*given), microagg(*given, "--small-strata", "suppress", "--json")
    assert (refused.returncode, done.returncode) == (2, 0)
    texts = [refused.stdout, refused.stderr, done.stdout, done.stderr]
    for file in (tmp_path / "out").rglob("*.parquet"):
        footer = pq.read_metadata(file)
        texts += [str(footer.to_dict()), str(footer.metadata)]
        assert np.float64(THRESHOLD).tobytes() not in file.read_bytes()
    assert "96%" in texts[-1]
    assert not re.search(r"(?<![\d.])(47,?300|4\.730*e)", " ".join(texts))


def test_one_heavy_weight_does_not_make_its_value_a_quantile(tmp_path):
    x = planted(60)
    figures = reported(tmp_path, {"x": x, "w": np.where(x == HIGH, 1e9, 1)}, weight="w").figures
    assert figures.before.quantiles == pytest.approx([np.sort(x)[-3:].mean()] * 7)


def test_suppressed_and_kept_values_change_no_figure(tmp_path):
    def figures(secret):
        table = {"x": np.append(planted(50), [secret, -secret]), "s": ["a"] * 51 + ["b"]}
        return reported(tmp_path, table, by=["s"], small_strata="suppress", keep=[secret]).figures

    assert figures(3.0) == figures(4e7)


def test_members_values_from_fewer_than_k_groups_are_withheld(tmp_path):
    report = reported(tmp_path, {"x": planted(20)}, k=10, statistic="max")
    assert report.figures.before
    assert report.figures.after is report.figures.histogram is None


@pytest.mark.parametrize("size", [25, 90, 400])
def test_every_bin_and_all_beyond_them_hold_the_largest_k_of_a_sweep(tmp_path, size):
    x = np.random.default_rng(size).lognormal(0, 1.2, size)
    figures = reported(tmp_path, {"x": x}, [2, 8]).figures
    histogram = figures.histogram
    counts = np.rint(size * np.array([*histogram.before, *histogram.after, histogram.beyond or 1]))
    assert counts.min() >= 8
    assert size // len(figures.loss_shares) >= 8


def test_names_and_labels_stay_text_and_the_page_loads_nothing(tmp_path):
    name, key = '</style><script src="x.js"></script>$\\frac{$', "{{ 7*7 }}<img src=x>"
    labels = ["<b>bold</b>", "a\x00\x1b[0m\u202e", None, ""]
    raw = pa.array([b"\xff<i>", b"plain"] * 30)
    table = {name: planted(60), key: labels * 15, "raw": raw, "<hr>": planted(60)}
    report = reported(tmp_path, table, columns=[name], by=[key, "raw"], k=2)
    for text in (name, key, "<b>bold</b>", r"a\x00\x1b[0m\u202e", r"\xff<i>", "--drop '<hr>'"):
        assert text in report.text
    assert not {"script", "img", "b", "i", "hr", "link"} & {tag for tag, _ in report.tags}
    links = [v for _, own in report.tags for key, v in own.items() if key.endswith(("href", "src"))]
    assert all(link.startswith("#") for link in links)
    assert "://" not in report.html
    assert "default-src 'none'" in report.html
    assert all(character.isprintable() for character in report.html.replace("\n", ""))


def test_the_page_holds_no_path_and_no_storage_option(tmp_path):
    source, file = tmp_path / "classified", tmp_path / "report.html"
    save(source / "first.parquet", x=planted(30), extra=np.arange(30))
    save(source / "second.parquet", x=planted(30))
    save(source / "_stray.parquet", x=planted(30))
    options = {"columns": ["x"], "report": file, "storage_options": {"secret": "hunter2"}}
    summary = run(source, tmp_path / "out", **options)
    page = Page(file.read_text(encoding="utf-8"))
    assert f"name input files: {len(summary.warnings)}." in page.text
    for secret in ("classified", "second.parquet", "stray", "hunter2", tmp_path.name):
        assert secret not in page.html


def test_the_labels_of_a_dropped_stratum_are_not_shown(tmp_path):
    table = {"x": planted(60), "clinic": ["Elmsworth", "Oakhurst"] * 30}
    assert "Elmsworth" in reported(tmp_path, table, by="clinic").text
    assert "Elmsworth" not in reported(tmp_path, table, by="clinic", drop="clinic").html
