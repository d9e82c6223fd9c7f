"""For some records, the nearest among rows that stream past, and how many are equally near.

A record is searched for under two metrics, on the values and on their asinh. Under each it has a
*ball*: the points that are no farther from it than the nearest row known so far. Only a row inside
a ball can matter, and most rows are inside none.

To find those quickly, each axis is cut into slabs, and each slab has a bit for every ball that
reaches into it. A row can only be inside the balls whose bit is set in its slab on every axis.
A row also has a key, and matters only to records with the same. Missing values are part of the key.
"""

import math
from typing import NamedTuple

import numpy as np

from microagg_dist.compiled.kernels import Array, Floats, Ints, Words, inline, kernel
from microagg_dist.compiled.operations import leading_zeros, select

PLAIN, ASINH = METRICS = range(2)
_MOST_AXES = 8  # that are cut into slabs
_SLABS = 2048  # on all the axes together
_MARGIN = 1e-9  # widens a ball's box by more than any rounding
_TOO_SMALL_TO_SQUARE = 1e-150
_ONE = np.uint64(1)
_ODD = np.uint64(0x9E3779B97F4A7C15)
_LOG_SERIES = tuple(2 / power for power in range(21, 0, -2))
_ROOT_OF_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LOG_OF_TWO = 0.6931471805599453


class Balls(NamedTuple):
    """`balls_of` gives those of all the records under one metric, and then under the other."""

    keys: Words
    centres: Floats  # a row for each, in its metric's space; zero where missing
    metrics: Ints
    nearest: Floats  # the squared distance


def balls_of(hashes: Words, originals: Floats, released: Floats, factors: Floats) -> Balls:
    """Around each record's originals, as far as its own row, which has the same `hashes`.

    The values have a row for each axis. `factors` scale the differences, by metric and axis.
    A record whose own row lacks one of its values gets an infinite ball.
    """
    is_missing = np.isnan(originals)
    values = np.where(is_missing, 0.0, originals)
    own_rows = np.where(np.isnan(released), 0.0, released)
    centres = np.vstack([values.T, asinh(values).T])
    metrics = np.repeat(np.array(METRICS), len(hashes))
    nearest = np.empty(len(metrics))
    keys = np.empty(len(hashes), np.uint64)
    _find_keys(np.ascontiguousarray(hashes), np.ascontiguousarray(originals), keys)
    balls = Balls(np.tile(keys, len(METRICS)), np.ascontiguousarray(centres), metrics, nearest)
    points = np.ascontiguousarray(np.vstack([own_rows.T, asinh(own_rows).T]))
    _find_distances(balls, points, factors)
    nearest[np.tile((is_missing != np.isnan(released)).any(axis=0), len(METRICS))] = np.inf
    return balls


class _Index(NamedTuple):
    """Over balls that are sorted by their keys. Bit b % 64 of word b // 64 stands for ball b."""

    keys: Words  # each once, and then the greatest word
    starts: Ints  # each key's first ball
    edges: Floats  # by axis: where each slab starts
    masks: Words  # by axis and slab
    used: Words  # by axis and slab: a bit for each word of its mask that is not zero
    open: Words  # the balls that are still searched


class Search:
    """With `settles`, a record is given up at the first row that is nearer than its ball's edge."""

    def __init__(self, balls: Balls, factors: Floats, settles: bool) -> None:
        self.nearest = balls.nearest.copy()
        self.ties = np.zeros(len(balls.keys), np.int64)
        self._balls = balls
        self._factors = factors
        self._settles = settles
        order = np.lexsort((_z_order(balls), balls.keys))
        self._choose(order[np.isfinite(self.nearest[order])] if settles else order)

    def add(self, hashes: Words, values: Floats, rows: Array, counts: Words) -> None:
        """Search these `rows` of the values, each of which stands for its count of equal ones."""
        if not len(self._chosen):
            return
        ties = self.ties[self._chosen]
        slabs = np.empty(len(self._index.edges), np.uint64)
        points = np.empty((len(METRICS), len(values)))
        arguments = (self._index, self._own, self._factors, self._settles, ties, slabs, points)
        _search(hashes, values, rows, counts, *arguments)
        self.ties[self._chosen] = ties
        self.nearest[self._chosen] = self._own.nearest
        bits = np.unpackbits(self._index.open.view(np.uint8), bitorder="little")
        if 3 * np.count_nonzero(bits) < 2 * len(self._chosen):
            self._choose(self._chosen[np.flatnonzero(bits)])

    def _choose(self, chosen: Ints) -> None:
        self._chosen = chosen
        self._own = Balls._make(
            field[chosen] for field in self._balls._replace(nearest=self.nearest)
        )
        if len(chosen):
            self._index = _index_of(self._own, self._factors)


def _index_of(balls: Balls, factors: Floats) -> _Index:
    numbers = np.arange(len(balls.keys))
    words = numbers // 64
    bits = np.uint64(1) << (numbers % 64).astype(np.uint64)
    lows, highs = _boxes(balls, factors)
    slabs = 1 << (min(_SLABS // len(lows), 2 * len(numbers)).bit_length() - 1)
    ends = np.sort(np.hstack([lows, highs]), axis=1)
    edges = np.ascontiguousarray(ends[:, np.arange(slabs) * ends.shape[1] // slabs])
    edges[:, 0] = -np.inf
    changes = np.zeros((len(lows), slabs + 1, words[-1] + 1), np.uint64)
    for own, starts, low, high in zip(changes, edges, lows, highs, strict=True):
        np.bitwise_xor.at(own, (np.searchsorted(starts, low, "right") - 1, words), bits)
        np.bitwise_xor.at(own, (np.searchsorted(starts, high, "right"), words), bits)
    masks = np.bitwise_xor.accumulate(changes, axis=1, out=changes)
    is_used = np.pad(masks != 0, [(0, 0), (0, 0), (0, -masks.shape[2] % 64)])
    keys, starts = np.unique(balls.keys, return_index=True)
    return _Index(
        np.append(keys, ~np.uint64(0)),
        np.append(starts, [len(numbers)] * 2),
        edges,
        masks,
        np.packbits(is_used, axis=2, bitorder="little").view(np.uint64),
        np.bitwise_or.reduceat(bits, numbers[::64]),
    )


def _z_order(balls: Balls) -> Ints:
    """Sorted by this, the balls of one word are neighbours, so a slab uses few words."""
    places = np.zeros(len(balls.keys), np.int64)
    centres = balls.centres[:, :_MOST_AXES]
    values = np.where(balls.metrics[:, None] == ASINH, centres, asinh(centres))
    ranks = [np.searchsorted(np.sort(own), own) * 128 // len(own) for own in values.T]
    for bit in reversed(range(7)):
        for own in ranks:
            places = places << 1 | own >> bit & 1
    return places


def _boxes(balls: Balls, factors: Floats) -> list[Floats]:
    """The least and the greatest value that is inside each ball, with a row for each axis."""
    centres = balls.centres[:, :_MOST_AXES].T
    scales = factors[balls.metrics, :_MOST_AXES].T
    with np.errstate(all="ignore"):
        reach = np.where(
            scales > 0, (np.sqrt(balls.nearest) + _TOO_SMALL_TO_SQUARE) / scales, np.inf
        )
        reach += _MARGIN * reach + 1e-14 * np.abs(centres)
        ends = (centres - reach, centres + reach)
        return [np.where(balls.metrics == ASINH, np.sinh(end), end) for end in ends]


@kernel
def _search(
    hashes: Words,
    values: Floats,
    rows: Array,
    counts: Words,
    index: _Index,
    balls: Balls,
    factors: Floats,
    settles: bool,
    ties: Ints,
    slabs: Words,
    points: Floats,
) -> None:
    """`ties` counts the rows so far that lie exactly on the edge of each ball."""
    for place in range(len(rows)):
        row = rows[place]
        key = _key_of(hashes[row], values, row)
        found = _place_of_key(index.keys, key)
        if index.keys[found] != key:
            continue
        start, stop = index.starts[found], index.starts[found + 1]
        for axis in range(len(values)):
            points[PLAIN, axis] = 0.0 if np.isnan(values[axis, row]) else values[axis, row]
        points[ASINH, 0] = np.nan  # until a ball needs them
        for axis in range(len(slabs)):
            slabs[axis] = _slab_of(index.edges[axis], points[PLAIN, axis])
        for group in range(start // 4096, (stop + 4095) // 4096):
            words = _shared_bits(index.used, slabs, group)
            words &= _bits_between(start // 64 - 64 * group, (stop + 63) // 64 - 64 * group)
            while words:
                word = 64 * group + _highest(words)
                words ^= _ONE << np.uint64(word % 64)
                bits = _shared_bits(index.masks, slabs, word) & index.open[word]
                bits &= _bits_between(start - 64 * word, stop - 64 * word)
                while bits:
                    ball = 64 * word + _highest(bits)
                    bit = _ONE << np.uint64(ball % 64)
                    bits ^= bit
                    if _meet(balls, ball, points, factors, ties, counts[place]) and settles:
                        index.open[word] ^= bit


@inline
def _meet(balls: Balls, ball: int, points: Floats, factors: Floats, ties: Ints, count: int) -> bool:
    """Hold a row against a ball. Returns whether it is nearer than any before."""
    metric = balls.metrics[ball]
    if metric == ASINH and np.isnan(points[ASINH, 0]):
        for axis in range(points.shape[1]):
            points[ASINH, axis] = _asinh(points[PLAIN, axis])
    distance = _distance(balls.centres[ball], points[metric], factors[metric])
    is_nearer: bool = distance < balls.nearest[ball]
    if is_nearer:
        balls.nearest[ball] = distance
        ties[ball] = 0
    if distance == balls.nearest[ball]:
        ties[ball] += np.int64(count)
    return is_nearer


@inline
def _shared_bits(table: Words, slabs: Words, word: int) -> np.uint64:
    bits = ~np.uint64(0)
    for axis in range(len(slabs)):
        bits &= table[axis, slabs[axis], np.uint64(word)]
    return bits


@inline
def _bits_between(start: int, stop: int) -> np.uint64:
    """Either end may lie outside the word, but some of its bits lie between them."""
    every = ~np.uint64(0)
    return (every << np.uint64(max(start, 0))) & (every >> np.uint64(max(64 - stop, 0)))


@inline
def _highest(bits: np.uint64) -> int:
    return 63 - leading_zeros(bits)  # type: ignore[no-any-return]


@inline
def _slab_of(edges: Floats, value: float) -> int:
    """The last that starts at or below the value. Their number is a power of two."""
    slab = 0
    step = len(edges) // 2
    while step:
        slab += select(edges[np.uint64(slab + step)] <= value, step, 0)
        step //= 2
    return slab


@inline
def _place_of_key(keys: Words, key: np.uint64) -> int:
    """The first that is not less than the key."""
    place = 0
    count = len(keys)
    while count > 1:
        half = count // 2
        place += select(keys[np.uint64(place + half - 1)] < key, half, 0)
        count -= half
    return place


@inline
def _key_of(key: np.uint64, values: Floats, row: int) -> np.uint64:
    for axis in range(len(values)):
        key = key * _ODD + np.uint64(np.isnan(values[axis, row]))
    return key


@inline
def _distance(centre: Floats, point: Floats, factors: Floats) -> float:
    """Squared. The difference is taken first, so that a record midway between two rows ties."""
    total = 0.0
    for axis in range(len(point)):
        step = (point[axis] - centre[axis]) * factors[axis]
        total += step * step
    return total


@kernel
def _find_keys(hashes: Words, values: Floats, keys: Words) -> None:
    for row in range(len(keys)):
        keys[row] = _key_of(hashes[row], values, row)


@kernel
def _find_distances(balls: Balls, points: Floats, factors: Floats) -> None:
    for ball in range(len(points)):
        own_factors = factors[balls.metrics[ball]]
        balls.nearest[ball] = _distance(balls.centres[ball], points[ball], own_factors)


def asinh(values: Floats) -> Floats:
    """Of values that can be squared. A NaN stays one."""
    results = np.empty(values.shape)
    _each_asinh(np.ascontiguousarray(values).reshape(-1), results.reshape(-1))
    return results


@kernel
def _each_asinh(values: Floats, results: Floats) -> None:
    for row in range(len(values)):
        results[row] = _asinh(values[row])


@inline
def _asinh(value: float) -> float:
    """From IEEE's basic operations alone, as ties need the same bits on every worker's machine.

    It is log(1 + u). With 1 + u = m 2^e and m near 1, that is e log 2 + 2 atanh((m - 1) / (m + 1)).
    """
    size = abs(value)
    u = size + size * (size / (1 + np.sqrt(1 + size * size)))
    bits = np.float64(1 + u).view(np.int64)
    exponent = (bits - _ROOT_OF_HALF) >> 52
    less_one = np.int64(bits - (exponent << 52)).view(np.float64) - 1 if exponent else u
    ratio = less_one / (less_one + 2)
    series = 0.0
    for term in range(len(_LOG_SERIES)):
        series = series * ratio * ratio + _LOG_SERIES[term]
    result = math.copysign(exponent * _LOG_OF_TWO + series * ratio, value)
    return value if np.isnan(value) else result
