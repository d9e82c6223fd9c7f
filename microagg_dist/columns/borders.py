"""`--border`: values that no group may straddle, such as a poverty line."""

import numpy as np
from numpy.typing import NDArray

from microagg_dist.columns.codec import Codec, Floats
from microagg_dist.columns.selection import value_in
from microagg_dist.errors import InputError
from microagg_dist.settings.declarations import Rule

_MOST_DOUBLINGS = 2100  # take the least float past the greatest


class Borders:
    """One column's, in the solver's unit."""

    def __init__(self, rule: Rule, codec: Codec) -> None:
        self._codec = codec
        self._values = np.unique([value_in(codec, "--border", text) for text in rule.border])

    def sides(self, values: Floats) -> NDArray[np.uint32]:
        """For each value, the number of borders at or below it. A NaN has none."""
        sides = np.zeros(len(values), np.uint32)
        for border in self._values:
            sides += values >= border
        return sides

    def round(self, values: Floats) -> Floats:
        """As the codec rounds, but away from a border that a value would be rounded across.

        Otherwise 996 to two digits would count as at or above a border of 1000.
        """
        rounded = self._codec.round(values)
        crossed = np.flatnonzero(self.sides(rounded) != self.sides(values))
        if not len(crossed):
            return rounded
        rounded[crossed] = self._round_the_other_way(values[crossed], rounded[crossed])
        if (self.sides(rounded[crossed]) != self.sides(values[crossed])).any():
            raise InputError(
                f"Column {self._codec.name!r} is rounded so coarsely that no value lies between "
                "two of its borders. Keep more digits, or leave out a --border."
            )
        return rounded

    def _round_the_other_way(self, values: Floats, nearest: Floats) -> Floats:
        """Step from the nearest rounded value through the value, until the rounding differs."""
        found = nearest.copy()
        step = values - nearest
        for _ in range(_MOST_DOUBLINGS):
            due = found == nearest
            if not due.any():
                break
            step *= np.where(due, 2, 1)
            found[due] = self._codec.round(nearest[due] + step[due])
        return found
