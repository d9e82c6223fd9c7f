"""The plots, as inline SVG. They get only reduced figures, and never a name or a label."""

import functools
import hashlib
import io
import itertools
import math
import re
import threading
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec

import matplotlib
import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from microagg_dist.compiled.kernels import Floats
from microagg_dist.report.figures import Histogram
from microagg_dist.report.notation import Notation, percent
from microagg_dist.results import SweepPoint, Trial

_Arguments = ParamSpec("_Arguments")
_BLUE = "#1f5f99"
_PALE = "#c9d3dc"
_GREY = "#5b6773"
_RED = "#a3261b"
_SERIES = (_BLUE, "#c2571a", "#2b7a4b", "#7b4ea3", "#8a6d00", _GREY)
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^DvP*X"
_LEAST_SHARE = 1e-9
_NUMBER_PIXELS = 16  # the room that a try's number needs
HIGH_RISK = 0.5
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "microagg",
    "font.size": 10,
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.spines.left": False,
    "axes.edgecolor": "#aab4be",
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "grid.color": "#e6eaee",
    "ytick.major.size": 0,
    "legend.frameon": False,
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color"), _GREY),
}
_style_lock = threading.Lock()  # matplotlib's settings are global


def _as_svg(draw: Callable[_Arguments, Axes]) -> Callable[_Arguments, Markup]:
    @functools.wraps(draw)
    def drawn(*arguments: _Arguments.args, **named: _Arguments.kwargs) -> Markup:
        text = io.StringIO()
        with _style_lock, matplotlib.rc_context(matplotlib.rcParamsDefault):
            matplotlib.rcParams.update(_STYLE)
            figure: Any = draw(*arguments, **named).figure
            figure.savefig(text, format="svg", transparent=True)
        return _inline(text.getvalue())

    return drawn


def _inline(svg: str) -> Markup:
    """Without its prolog, metadata, namespace URLs and fonts, and with ids of its own."""
    svg = re.sub(r"<metadata>.*?</metadata>", "", svg[svg.index("<svg") :], flags=re.DOTALL)
    svg = re.sub(r' xmlns(:\w+)?="[^"]*"|(?<=<g) id="[^"]*"|font-family: [^;"]*;?', "", svg)
    prefix = "p" + hashlib.sha256(svg.encode()).hexdigest()[:6]
    return Markup(re.sub(r'( id="|href="#|url\(#)', rf"\1{prefix}", svg))


def _axes(x_label: str, left: float = 0.17) -> Axes:
    """Fixed margins: measuring the text would double the time that a plot takes."""
    axes = Figure(figsize=(5.0, 2.9)).add_axes((left, 0.17, 0.96 - left, 0.79))
    axes.set_xlabel(x_label)
    axes.yaxis.set_major_formatter(lambda share, _: percent(share))
    return axes


@_as_svg
def distribution(histogram: Histogram, notation: Notation) -> Axes:
    """Drawn in bins from the first, so that the values' magnitude cannot upset the axis."""
    origin, step, borders, before, after, _ = histogram
    axes = _axes("Value (UTC)" if notation.in_utc else "Value", 0.11)
    widths = np.diff(borders)
    axes.stairs(before / widths, borders, fill=True, color=_PALE, label="Original")
    axes.stairs(after / widths, borders, color=_BLUE, linewidth=1.4, label="Released")
    longest = max(len(notation.value((origin + end) * step, step)) for end in (0, 1, borders[-1]))
    room = min(max(54 // (longest + 2), 1), 7)
    every = next(n for n in (1, 2, 5, 10, 20, 50, 100) if n * room >= borders[-1])
    margin = borders[-1] * max(longest - 4, 0) / 80  # a long label needs room at either end
    ticks = range(-origin % every, math.floor(borders[-1] - margin) + 1, every)
    axes.set_xticks(ticks, [notation.value((origin + tick) * step, step) for tick in ticks])
    axes.set_xlim(-margin / 2, borders[-1])
    axes.set_ylim(0, 1.2 * max(np.max(before / widths), np.max(after / widths)))
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.legend(loc="upper right", ncols=2, borderaxespad=0, borderpad=0, handlelength=1.2)
    return axes


@_as_svg
def loss_by_rank(shares: Sequence[float]) -> Axes:
    axes = _axes("Percentile of the original value")
    width = 100 / len(shares)
    floor = _decade_below(max(min(share for share in shares if share), _LEAST_SHARE))
    middles = (np.arange(len(shares)) + 0.5) * width
    tops = np.array(shares)
    middles, tops = middles[tops >= floor], tops[tops >= floor]
    axes.vlines(middles, floor, tops, color=_PALE, linewidth=3)
    axes.plot(middles, tops, "o", color=_BLUE, markersize=5, clip_on=False)
    _logarithmic(axes, floor, 1.0)
    axes.set_xlim(0, 100)
    axes.set_xticks([0, 25, 50, 75, 100])
    return axes


@_as_svg
def loss_against_risk(points: Sequence[SweepPoint]) -> Axes:
    """A line for each spread and noise, and a marker for each k."""
    is_date = points[0].share_within_0_1pct is None
    risk = "Released unchanged" if is_date else "Released within 0.1%"
    axes, low = _loss_axes("SSE/SST", [point.information_loss for point in points], risk)
    markers = dict(zip(sorted({point.k for point in points}), itertools.cycle(_MARKERS)))
    lines = dict.fromkeys((point.min_spread, point.noise) for point in points)
    for line, color, dashes in zip(lines, itertools.cycle(_SERIES), itertools.cycle(_DASHES)):
        own = [point for point in points if (point.min_spread, point.noise) == line]
        own.sort(key=lambda point: point.k)
        x = [max(point.information_loss, low) for point in own]
        y = [(p.share_unchanged if is_date else p.share_within_0_1pct) or 0.0 for p in own]
        spread, noise = line
        label = f"spread {spread}" if spread else "no spread"
        label += f", noise {noise}" if noise else ""
        axes.plot(x, y, dashes, color=color, linewidth=1.3, label=label, clip_on=False)
        for loss, share, point in zip(x, y, own, strict=True):
            axes.plot(loss, share, markers[point.k], color=color, markersize=6, clip_on=False)
    for k, marker in markers.items():
        axes.plot([], [], marker, color=_GREY, label=f"k = {k:,}")
    axes.axhline(HIGH_RISK, color=_GREY, linestyle=":", linewidth=1)
    return _with_legend(axes)


@_as_svg
def loss_against_linkage(trials: Sequence[Trial], best: Trial | None, limit: float | None) -> Axes:
    """A numbered mark for each try, with a shape and a colour for each kind of protection."""
    losses = [trial.information_loss or 0.0 for trial in trials]
    axes, low = _loss_axes("Mean SSE/SST", losses, "Records linked (log scale)")
    shares = [trial.share_linked or 0.0 for trial in trials]
    floor = _decade_below(min(filter(None, [*shares, limit]), default=0.1))
    _logarithmic(axes, floor, 1.0)
    numbered: list[Floats] = []  # where on the page a number stands, in pixels
    kinds = dict.fromkeys(map(_kind, trials))
    styles = {kind: (_MARKERS[place], _SERIES[place]) for place, kind in enumerate(kinds)}
    for kind, (marker, color) in styles.items():
        axes.plot([], [], marker, color=color, label=kind)
    for number, (trial, loss) in enumerate(zip(trials, losses, strict=True), 1):
        place = (max(loss, low), max(trial.share_linked or 0.0, floor))
        marker, color = styles[_kind(trial)]
        fill = "none" if trial.passes is False else color
        axes.plot(*place, marker, color=color, markerfacecolor=fill, clip_on=False)
        on_page = axes.transData.transform(place)
        if all(math.dist(on_page, other) > _NUMBER_PIXELS for other in numbered):
            axes.annotate(str(number), place, (4, 3), textcoords="offset points", fontsize=7)
            numbered.append(on_page)
        if trial == best:
            ring: dict[str, Any] = {"markersize": 14, "markerfacecolor": "none", "clip_on": False}
            label = "chosen" if trial.passes else "nearest miss"
            axes.plot(*place, "o", color="black", label=label, **ring)
    if limit:
        axes.axhline(
            limit, color=_RED, linestyle="--", linewidth=1, label=f"limit, {percent(limit)}"
        )
    return _with_legend(axes)


def _kind(trial: Trial) -> str:
    return ("joint groups" if trial.joint else "column by column") + (
        ", noise" if trial.noise else ""
    )


def _loss_axes(loss: str, losses: Sequence[float], risk: str) -> tuple[Axes, float]:
    """Axes of a share against loss, and the least loss that they can show."""
    axes = Figure(figsize=(9.0, 3.8)).add_axes((0.09, 0.13, 0.66, 0.82))
    axes.set_xlabel(f"{loss} (log scale)")
    axes.set_ylabel(risk)
    low = _decade_below(max(min(filter(None, losses), default=1e-4), _LEAST_SHARE))
    axes.set_xscale("log")
    axes.set_xlim(low, 10 * _decade_below(max(*losses, 2 * low)))
    axes.set_ylim(0, 1)
    axes.xaxis.set_major_locator(LogLocator(numticks=7))
    axes.xaxis.set_minor_locator(NullLocator())
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(lambda share, _: percent(share))
    return axes, low


def _with_legend(axes: Axes) -> Axes:
    axes.legend(loc="upper left", bbox_to_anchor=(1.03, 1), borderaxespad=0, fontsize=9)
    return axes


def _logarithmic(axes: Axes, low: float, high: float) -> None:
    axes.set_yscale("log")
    axes.set_ylim(low, high)
    axes.yaxis.set_major_locator(LogLocator(numticks=7))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(lambda share, _: percent(share))


def _decade_below(value: float) -> float:
    return 10.0 ** (math.ceil(math.log10(value)) - 1)
