"""Draws the plot of docs/performance.md: `python plot.py RESULTS.json IMAGE.png`."""

import json
import sys
from pathlib import Path

from matplotlib.figure import Figure

_OURS, _OTHERS = "#1b5e97", "#b8c2cc"
_RIVALS = (
    "pyarrow + microagg1d, k alone",
    "DuckDB, bands of 10%",
    "plain copy",
    "microagg",
)
_SIZES = ("narrow, spread", "100M rows with a spread", "a billion rows with a spread")


def draw(results_file: str, image: str) -> None:
    results = json.loads(Path(results_file).read_text())
    figure = Figure(figsize=(10, 3), layout="constrained")
    bars, growth = figure.subplots(1, 2)
    runs = [results[f"register: {name}"] for name in _RIVALS]
    colours = [_OURS if name == "microagg" else _OTHERS for name in _RIVALS]
    drawn = bars.barh(_RIVALS, [run["seconds"] for run in runs], color=colours)
    labels = [f"{run['seconds']:.1f} s, {run['peak_bytes'] / 1e9:.1f} GB" for run in runs]
    bars.bar_label(drawn, labels, padding=4)
    bars.set(
        title="The register job",
        xlabel="seconds",
        xlim=(0, 1.4 * max(run["seconds"] for run in runs)),
    )

    runs = [results[name] for name in _SIZES if name in results]
    points = [(run["printed"]["rows"], run["seconds"]) for run in runs]
    growth.loglog(*zip(*points, strict=True), "o-", color=_OURS)
    for point, run in zip(points, runs, strict=True):
        label = f"{run['seconds']:.0f} s, {run['peak_bytes'] / 1e9:.1f} GB"
        growth.annotate(label, point, xytext=(8, -9), textcoords="offset points")
    growth.margins(0.25)
    growth.set(title="One column with a spread", xlabel="rows", ylabel="seconds")
    for axes in (bars, growth):
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(image, dpi=110)


if __name__ == "__main__":
    draw(*sys.argv[1:])
