"""How SPSS lays out a row: in slots of eight bytes, which a compressed file gives a code each.

A number fills one slot. Text fills several, and beyond 255 bytes it is stored as several variables,
called segments. GNU PSPP's developers' guide describes the format.
"""

import math
import sys

import numpy as np
from numpy.typing import NDArray

SLOT = 8
SYSTEM_MISSING = -sys.float_info.max
HIGHEST = sys.float_info.max
LOWEST = math.nextafter(SYSTEM_MISSING, 0)
BLANKS = int.from_bytes(b" " * SLOT)

# Eight codes are followed by the slots that are VERBATIM. Any other code is a number plus a bias.
IGNORED = 0
END = 252
VERBATIM = 253
ALL_BLANK = 254
MISSING = 255

_SEGMENT_BYTES = 255
_SEGMENT_STEP = 252  # segments are counted as if they held only so many


def segment_widths(width: int) -> list[int]:
    """The declared widths of a variable's segments. That of a number is 0."""
    if width <= _SEGMENT_BYTES:
        return [width]
    full = (width - 1) // _SEGMENT_STEP
    return [_SEGMENT_BYTES] * full + [width - full * _SEGMENT_STEP]


def slots_of(segment_width: int) -> int:
    return max(math.ceil(segment_width / SLOT), 1)


def text_places(width: int) -> NDArray[np.intp]:
    """Where each byte of a text lies, from the start of its first slot."""
    places = np.arange(width)
    return places + places // _SEGMENT_BYTES  # a full segment has one byte to spare
