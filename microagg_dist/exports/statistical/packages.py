"""What the files of Stata and of SPSS can hold, and the names that they allow."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from microagg_dist.columns.stata_numbers import STORAGE


class Limit(NamedTuple):
    characters: int
    bytes: int

    def cut(self, text: str, spare: int = 0) -> str:
        short = text[: self.characters - spare].encode()[: self.bytes - spare]
        return short.decode(errors="ignore")


class Package(NamedTuple):
    key: str
    title: str
    text_bytes: int
    largest: float
    file_label: Limit
    variable_label: Limit
    value_label: Limit
    name: Limit
    illegal: str  # a pattern for a character that a name cannot have where it stands
    bad_start: str  # a pattern for the names that need a letter before them
    number_formats: str  # a pattern
    time_formats: dict[str, str]  # by default, for each kind of clock


STATA = Package(
    key="stata",
    title="Stata",
    text_bytes=2 * 10**9,
    largest=STORAGE["double"].greatest,
    file_label=Limit(80, 320),
    variable_label=Limit(80, 320),
    value_label=Limit(32_000, 32_000),
    name=Limit(32, 128),
    illegal=r"\W",
    bad_start=r"\d|$|str\d|(_all|_b|byte|_coef|_cons|double|float|if|in|int|long|_n|_N|_pi|_pred"
    r"|_rc|_se|_skip|strL|using|with)$",
    number_formats=r"%(?![-~]?\d+s$)[ -~]{1,55}",
    time_formats={"date": "%td", "timestamp": "%tc", "time": "%tcHH:MM:SS", "duration": "%16.0g"},
)

SPSS_FORMAT_CODES = {
    **{"COMMA": 3, "DOLLAR": 4, "F": 5, "Z": 15, "N": 16, "E": 17, "PCT": 31, "DOT": 32},
    **{"DATE": 20, "TIME": 21, "DATETIME": 22, "ADATE": 23, "JDATE": 24, "DTIME": 25},
    **{"WKDAY": 26, "MONTH": 27, "MOYR": 28, "QYR": 29, "WKYR": 30, "EDATE": 38, "SDATE": 39},
    **{"CCA": 33, "CCB": 34, "CCC": 35, "CCD": 36, "CCE": 37, "MTIME": 40, "YMDHMS": 41},
    **{"IB": 6, "PIBHEX": 7, "P": 8, "PIB": 9, "PK": 10, "RB": 11, "RBHEX": 12},
}
SPSS = Package(
    key="spss",
    title="SPSS",
    text_bytes=32_767,
    largest=1.797e308,
    file_label=Limit(64, 64),
    variable_label=Limit(256, 256),
    value_label=Limit(120, 120),
    name=Limit(64, 64),
    illegal=r"[^\w.$@#]|\.$",
    bad_start=r"(?i)[\d_.$#]|$|(all|and|by|eq|ge|gt|le|lt|ne|not|or|to|with)$",
    number_formats=rf"({'|'.join(SPSS_FORMAT_CODES)})([1-9]|[1-3]\d|40)(?:\.(\d|1[0-6]))?",
    time_formats={
        "date": "DATE11",
        "timestamp": "DATETIME20",
        "time": "TIME8",
        "duration": "DTIME12",
    },
)
PACKAGES = {package.key: package for package in (STATA, SPSS)}


def legal_names(names: Sequence[str], package: Package) -> list[str]:
    """A name that is allowed stays. SPSS does not tell upper case from lower."""
    fold: Callable[[str], str] = str.casefold if package == SPSS else str

    def legal(name: str, suffix: str = "") -> str:
        name = re.sub(package.illegal, "_", name)
        if re.match(package.bad_start, name):
            name = f"v{name}"
        return re.sub(package.illegal, "_", package.name.cut(name, len(suffix)) + suffix)

    owners = {fold(name): name for name in reversed(names) if legal(name) == name}
    chosen = []
    for name in names:
        new = legal(name)
        number = 1
        while owners.setdefault(fold(new), name) != name:
            number += 1
            new = legal(name, f"_{number}")
        chosen.append(new)
    return chosen
