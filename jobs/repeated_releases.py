"""How much a reader learns from four years of monthly releases, with and without noise.

    python jobs/repeated_releases.py [--plot docs/images/repeated-releases.png]

The register has 100,000 people under pseudonyms. Each month 1% are replaced, 2% get a new income,
and all incomes rise by 0.25%. The reader knows of that rise, and follows each person who has had no
other change. The table gives the share of those whose income the reader finds to within 1%.
"""

import argparse
import os
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from microagg_dist import microaggregate

Floats = NDArray[np.float64]
PEOPLE = 100_000
MONTHS = 48
GROWTH = 1.0025
K = 5
METHODS: dict[str, dict[str, Any]] = {
    "spread 10%": {"min_spread": "10%"},
    "noise 5%": {"noise": "5%", "noise_key": "id"},
    "noise 5% and spread 10%": {"noise": "5%", "noise_key": "id", "min_spread": "10%"},
}
# So that the figures can be repeated. Anyone can read it here: never use it for real data.
PUBLIC_SECRET = "the secret of an experiment on invented incomes"


class Month(NamedTuple):
    table: pa.Table
    is_steady: NDArray[np.bool_]  # those whose income has only risen with the rest


class Found(NamedTuple):
    """The shares within 1% after some releases, and the SSE/SST of the last of them."""

    intersecting: float
    averaging: float
    loss: float


def panel(people: int = PEOPLE, months: int = MONTHS) -> Iterator[Month]:
    random = np.random.default_rng(12)
    ids = np.arange(people)
    incomes = random.lognormal(10, 0.7, people)
    is_steady = np.ones(people, bool)
    for month in range(months):
        level = GROWTH**month
        yield Month(pa.table({"id": ids, "income": incomes * level}), is_steady)
        chance = random.random(people)
        is_replaced = chance < 0.01
        has_new_income = chance < 0.03
        ids = np.where(is_replaced, ids + people, ids)
        incomes = np.where(has_new_income, random.lognormal(10, 0.7, people), incomes)
        is_steady = is_steady & ~has_new_income


def ranges(released: Floats) -> tuple[Floats, Floats]:
    """Where the reader puts each row's original: nearer to its own value than to any other."""
    values, places = np.unique(released, return_inverse=True)
    borders = np.concatenate([values[:1], (values[:-1] + values[1:]) / 2, values[-1:]])
    return borders[places], borders[places + 1]


def follow(settings: Mapping[str, Any], people: int = PEOPLE) -> Iterator[Found]:
    """What the reader has found after each release. All is in the first month's money."""
    least = np.full(people, -np.inf)
    greatest = np.full(people, np.inf)
    total = np.zeros(people)
    for number, month in enumerate(panel(people)):
        level = GROWTH**number
        release = microaggregate(month.table, K, columns=["income"], **settings)
        released = release["income"].to_numpy() / level
        incomes = month.table["income"].to_numpy() / level
        low, high = ranges(released)
        least = np.maximum(least, low)
        greatest = np.minimum(greatest, high)
        total += released
        yield Found(
            intersecting=share_within_1pct((least + greatest) / 2, incomes, month),
            averaging=share_within_1pct(total / (number + 1), incomes, month),
            loss=float(np.mean(np.square(released - incomes)) / incomes.var()),
        )


def share_within_1pct(guesses: Floats, incomes: Floats, month: Month) -> float:
    return float(np.mean((np.abs(guesses - incomes) <= incomes / 100)[month.is_steady]))


def draw(results: Mapping[str, list[Found]], image: str) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter

    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes = figure.subplots()
    releases = range(1, MONTHS + 1)
    for (name, found), colour in zip(
        results.items(), ("#b4451f", "#1b5e97", "#7fb2d9"), strict=True
    ):
        for way, style in (("intersecting", "-"), ("averaging", "--")):
            shares = [getattr(one, way) for one in found]
            axes.plot(releases, shares, style, color=colour, label=f"{name}, {way}")
    axes.set(xlabel="monthly releases", ylabel="incomes found to within 1%", xlim=(1, MONTHS))
    axes.set(ylim=(0, 1), xticks=[1, 12, 24, 36, 48])
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, fontsize=8, loc=(0.56, 0.42))
    figure.savefig(image, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--plot", metavar="IMAGE", help="also draw the shares in this file")
    given = parser.parse_args()
    os.environ["MICROAGG_SECRET"] = PUBLIC_SECRET
    results = {name: list(follow(settings)) for name, settings in METHODS.items()}
    print("| Method | Intersecting 1, 12 and 48 releases | Averaging them | SSE/SST |")
    print("|---|---|---|---|")
    for name, found in results.items():
        shown = [found[count - 1] for count in (1, 12, MONTHS)]
        intersecting = ", ".join(f"{one.intersecting:.1%}" for one in shown)
        averaging = ", ".join(f"{one.averaging:.1%}" for one in shown)
        print(f"| {name} | {intersecting} | {averaging} | {found[0].loss:.2%} |")
    if given.plot:
        draw(results, given.plot)


if __name__ == "__main__":
    main()
