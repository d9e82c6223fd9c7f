"""From backpointers to the borders of the groups, and the borders of the fixed-size baseline."""

import numpy as np

from microagg_dist.compiled.kernels import Array, Ints, kernel


def cuts_before(sizes: Array, end: int, limit: int, k: int) -> Ints:
    """Follow the path from the border `end` back to the first border at or before `limit`."""
    # Only small strata make groups below k, so the first guess at the count nearly always holds.
    for room in ((end - limit) // k + 2, end - limit + 2):
        cuts = np.empty(room, np.int64)
        first = _follow(sizes, end, limit, cuts)
        if first >= 0:
            return cuts[first:]
    raise AssertionError("a backpointer is zero")


@kernel
def _follow(sizes: Array, position: int, limit: int, cuts: Ints) -> int:
    for place in range(len(cuts) - 1, -1, -1):
        cuts[place] = position
        if position <= limit:
            return place
        position -= np.int64(sizes[np.uint64(position - 1)])  # type: ignore[assignment]
    return -1


def entries(sizes: Array, k: int) -> Ints:
    """Where each path that leaves a chunk has entered it.

    Element e is for the border e rows before the chunk's end. It says how many rows before
    the chunk's start that path has its last border outside the chunk. Both are below 2k-1.
    """
    ring = np.empty(1 << (2 * k).bit_length(), np.int64)
    behind = np.arange(2 * k - 1)
    ring[-behind % len(ring)] = behind
    _carry_entries(sizes, ring)
    return ring[(len(sizes) - behind) % len(ring)]


@kernel
def _carry_entries(sizes: Array, ring: Ints) -> None:
    mask = len(ring) - 1
    for row in range(len(sizes)):
        ring[np.uint64((row + 1) & mask)] = ring[np.uint64((row + 1 - np.int64(sizes[row])) & mask)]


def fixed_cuts(bounds: Ints, start: int, stop: int, k: int) -> Ints:
    """Groups of k that cover rows start..stop-1, with each stratum's remainder in its middle."""
    cuts = np.empty((stop - start) // k + len(bounds) + 2, np.int64)
    return cuts[: _fixed_cuts(bounds, start, stop, k, cuts)]


@kernel
def _fixed_cuts(bounds: Ints, start: int, stop: int, k: int, cuts: Ints) -> int:
    count = 0
    for stratum in range(len(bounds) - 1):
        first = bounds[stratum]
        size = bounds[stratum + 1] - bounds[stratum]
        groups = max(size // k, 1)
        for group in range(max((start - first) // k - 1, 0), groups + 1):
            cut = first + group * k + (size - groups * k if group > groups // 2 else 0)
            if cut <= start:
                count = 0
            if count == 0 or cut > cuts[count - 1]:
                cuts[count] = cut
                count += 1
            if cut >= stop:
                return count
    return count
