"""How Stata, SPSS and SAS count time: a date is a number, and its display format gives the unit."""

import datetime
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

SECOND = 10**6  # in microseconds
DAY = 86_400 * SECOND


class Clock(NamedTuple):
    shows: str  # "date", "timestamp", "time" or "duration"
    tick: int  # in microseconds
    epoch: datetime.date | None = None

    @property
    def start(self) -> int:
        """Its epoch, in microseconds since 1970."""
        return (self.epoch - datetime.date(1970, 1, 1)).days * DAY if self.epoch else 0

    def elapsed(self, values: NDArray[np.float64]) -> NDArray[np.int64]:
        """In microseconds. The fraction is scaled apart, as the product could lose its digits."""
        whole = np.floor(values)
        fraction = np.rint((values - whole) * self.tick).astype(np.int64)
        return np.asarray(whole.astype(np.int64) * self.tick + fraction)


_1960 = datetime.date(1960, 1, 1)
_GREGORIAN = datetime.date(1582, 10, 14)
_WIDTH = r"\d*\.?\d*"

# The first pattern that fits a format decides.
_CLOCKS = {
    # Weeks, months, quarters and years are counts of periods, and have no clock.
    "stata": {
        r"%-?t?d.*": Clock("date", DAY, _1960),
        r"%-?t[cC][Hh][HhMmSs:._ AaPp]*": Clock("time", 1000, _1960),
        r"%-?t[cC].*": Clock("timestamp", 1000, _1960),
    },
    "spss": {
        rf"([AEJS]?DATE|MOYR|QYR|WKYR){_WIDTH}": Clock("date", SECOND, _GREGORIAN),
        rf"(DATETIME|YMDHMS){_WIDTH}": Clock("timestamp", SECOND, _GREGORIAN),
        rf"TIME{_WIDTH}": Clock("time", SECOND),
        rf"[DM]TIME{_WIDTH}": Clock("duration", SECOND),
    },
    # A format such as YEAR shows only a part of the date, but the number is the whole date.
    # Three letters before DF are EUR or a language.
    "sas": {
        r"(?i)(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WEEKV|WKDATX|YEAR|YYQC)|NLDATM\w*"
        rf"|([BE]|IS)8601(D[NTXZ]|LX)|[A-Z]{{3}}DFDT){_WIDTH}": Clock("timestamp", SECOND, _1960),
        r"(?i)(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYQZ|MONYY|YYMON|JUL(IAN|DAY)"
        r"|DAY|DOWNAME|WEEKDAY|(YY)?WEEK[UVW]|MONTH|MONNAME|QTRR?|YEAR|WEEKDAT[EX]|WORDDAT[EX]"
        r"|PDJUL[GI]|NENGO|MINGUO|H(EB)?DATE|([BE]|IS)8601DA|NLDATE\w*"
        rf"|[A-Z]{{3}}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)){_WIDTH}": Clock("date", DAY, _1960),
        r"(?i)(TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIM(E|AP)|([BE]|IS)8601(T[MXZ]|LZ))"
        rf"{_WIDTH}": Clock("time", SECOND),
    },
}


def clock_of(package: str, format: str | None) -> Clock | None:
    """None unless the format is one of the package's for dates and times."""
    for pattern, clock in _CLOCKS.get(package, {}).items():
        if re.fullmatch(pattern, format or ""):
            return clock
    return None
