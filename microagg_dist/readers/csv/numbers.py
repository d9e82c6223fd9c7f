"""Numbers as people spell them: which spelling a cell has, and its value.

A reading of a number is its decimal mark. What else a column's numbers show is noted as traits.
"""

import re
import zlib
from functools import cache

import pyarrow as pa
import pyarrow.compute as pc

from microagg_dist.settings.declarations import CsvOptions

MARKS = (".", ",")
ANY = "any"  # as --currency: all the known signs mean the same

FRACTION = "fraction"  # not an integer
MARKED = "marked"  # has a point or a comma, so its value depends on the decimal mark
CODE = "code"  # spelled more like an identifier than like a number
LONG = "long"  # more whole digits than float64 is sure to keep
HUGE = "huge"  # beyond int64
INEXACT = "inexact"  # more digits, or a wider exponent, than float64 has
ODD_SIGN = "odd sign"  # any sign but a leading hyphen
# A minus after a whole number also means "or less", as in 2,500-. See `has_doubtful_minus`.
MINUS_FIRST = "minus first"  # or brackets
MINUS_LAST = "minus last"
MINUS_AFTER_CENTS = "minus after cents"
_MINUS_CHECKSUM = "minus checksum:"  # a byte that tells such cells apart, and gives none away
CURRENCY = "currency:"
THOUSANDS = "thousands:"
SPACED = "spaced"  # around a sign or a currency
# These three are noted only where the numbers are keys.
DECIMALS = "decimals:"  # how many digits follow the decimal mark
PADDED = "padded:"  # the same, where the last of them is a zero
QUOTED = "quoted"  # such a padded number is in quotes
_DOUBTFUL = "doubtful"  # the shape does not tell whether the value fits

_SPACES = " \xa0\u202f\u2009"
_MINUS = "-−–"
_CURRENCIES = (
    r"(?:US|AU|CA|NZ|HK|MX|NT|[ACRS])?\$|[£¥€¢₠-₿฿]|EUR|USD|GBP|CHF|JPY|CNY|CAD|AUD|NZD|SEK|NOK|DKK"
    r"|ISK|PLN|CZK|HUF|RON|BGN|INR|BRL|MXN|ZAR|RUB|TRY|KRW|[Kk]r\.?|zł|Kč|Ft|Fr\.|Rs\.?|lei"
)
# Eighteen digits from the first that is not zero to the last that is not, and no exponent.
_TOO_PRECISE = r"^-?[0.]*[1-9](\.?\d){16,}\.?[1-9]0*$"


def possible_marks(options: CsvOptions) -> list[str]:
    return [m for m in MARKS if options.decimal_mark in (None, m) and options.thousands != m]


@cache
def _pattern(mark: str, thousands: str | None, currency: str | None) -> re.Pattern[str]:
    """Matches the shape of a number, in which all digits are 0 or 9."""
    groupers = {None: ".,'’".replace(mark, "") + _SPACES, " ": _SPACES, "'": "'’", "": "\0"}
    grouper = f"[{groupers.get(thousands, thousands)}]"
    money = _CURRENCIES if currency in (None, ANY) else re.escape(currency or "\0")
    gap = f"[{_SPACES}]*"
    sign = f"[{_MINUS}+(]"
    point = re.escape(mark)
    western = rf"9\d{{0,2}}(?P<group>{grouper})\d{{3}}(?:(?P=group)\d{{3}})*"
    indian = rf"9\d?(?:(?P<lakh>(?=,){grouper})\d\d)+,\d{{3}}"
    return re.compile(
        rf"(?P<sign>{sign})?{gap}(?:(?P<before>{money}){gap}(?P<inner>{sign})?{gap})?"
        rf"(?={point}?\d)(?P<body>(?P<whole>{western}|{indian}|\d*)(?P<fraction>{point}\d*)?)"
        rf"(?P<exponent>[eE][-+]?\d+)?"
        rf"(?:{gap}(?P<last>[{_MINUS})]))?(?:{gap}(?P<after>{money})(?P<outer>\))?)?",
        re.ASCII,
    )


def number_traits(shape: str, mark: str, options: CsvOptions) -> set[str] | None:
    """What a cell of this shape shows as a number with this decimal mark; None if it is none."""
    if shape.lower() in ("inf", "-inf", "+inf", "infinity", "-infinity", "+infinity"):
        return {FRACTION}
    pattern = _pattern(mark, options.thousands, options.currency)
    found = pattern.fullmatch(shape)
    if found is None or (found["before"] and found["after"]):
        return None
    signs = "".join(found[part] or "" for part in ("sign", "inner", "last", "outer"))
    has_dash_for_cents = found["fraction"] == mark and found["last"]
    if signs not in ("", "+", "()", *_MINUS) or has_dash_for_cents:
        return None
    has_minus_last = found["last"] in tuple(_MINUS)
    whole = found["whole"]
    money = found["before"] or found["after"]
    grouper = found["group"] or found["lakh"]
    if grouper and found["exponent"]:
        return None
    shown = {
        FRACTION: found["fraction"] or found["exponent"],
        MARKED: found["fraction"] or grouper in MARKS,
        CODE: _is_code(found),
        LONG: sum(map(str.isdigit, whole)) > 15,
        _DOUBTFUL: len(found["body"]) > 18 or len(found["exponent"] or "") > 3,
        ODD_SIGN: signs and not shape.startswith("-"),
        MINUS_FIRST: signs not in ("", "+") and not has_minus_last,
        MINUS_LAST: has_minus_last,
        MINUS_AFTER_CENTS: has_minus_last and len(found["fraction"] or "") > 2,
        SPACED: set(shape.replace(found["body"], "")) & set(_SPACES),
        f"{CURRENCY}{money}": money,
        f"{THOUSANDS}{grouper}": grouper,
    }
    return {trait for trait, applies in shown.items() if applies}


def _is_code(found: re.Match[str]) -> bool:
    """As in 007, the ordinal 1., the telephone number +4917012345, 12E3 or CAD123."""
    if found["whole"].startswith("09") or found["fraction"] in MARKS:
        return True
    return re.fullmatch(r"\+[\d ]{7,}|\d+E\d+|[A-Za-z]+\d+", found.string) is not None


def range_traits(cells: pa.Array, mark: str, traits: set[str]) -> set[str]:
    """Whether int64 or float64 would lose something of these cells, which have these traits."""
    if _DOUBTFUL not in traits:
        return set()
    plain = _plain(cells, mark, traits)
    if FRACTION not in traits:
        return {HUGE} if try_cast(plain, pa.int64()) is None else set()
    values = try_cast(plain, pa.float64())
    if values is None or pc.match_substring_regex(plain, _TOO_PRECISE).true_count:
        return {INEXACT}
    overflows = pc.is_inf(values).true_count > pc.match_substring_regex(plain, "[nN]").true_count
    is_zero = pc.invert(values.cast(pa.bool_()))
    underflows = pc.match_substring_regex(plain.filter(is_zero), "^[^eE]*[1-9]").true_count
    return {INEXACT} if overflows or underflows else set()


def minus_traits(cells: pa.Array, traits: set[str]) -> set[str]:
    """What tells whether different cells, which have these traits, end in a minus."""
    found: set[str] = set()
    if MINUS_LAST in traits:
        negative = cells.filter(pc.match_substring_regex(cells, rf"\d[{_SPACES}]*[{_MINUS}]\D*$"))
        for cell in pc.unique(negative):
            found.add(f"{_MINUS_CHECKSUM}{zlib.crc32(cell.as_py().encode()) % 251}")
            if len(found) > 1:
                break
    return found


def has_doubtful_minus(traits: set[str]) -> bool:
    """Whether a number ends in a minus, though that is not evidently how negatives are written.

    It is where no negative is written otherwise, and they differ or have cents, as no code does.
    """
    are_amounts = MINUS_AFTER_CENTS in traits or len(details(traits, _MINUS_CHECKSUM)) > 1
    return MINUS_LAST in traits and (MINUS_FIRST in traits or not are_amounts)


def is_unevenly_padded(traits: set[str] | frozenset[str]) -> bool:
    """Whether one number may have two spellings, as the codes 345.1 and 345.10 are one number."""
    fewest = min(map(int, details(traits, DECIMALS)), default=0)
    return any(int(digits) > fewest for digits in details(traits, PADDED))


def parse_numbers(
    cells: pa.Array, mark: str, traits: frozenset[str], kind: pa.DataType
) -> pa.Array | None:
    """The values, correctly rounded; None if a cell is not as the traits say."""
    return try_cast(_plain(cells, mark, traits), kind)


def details(traits: set[str] | frozenset[str], prefix: str) -> list[str]:
    """What the traits of one sort say, such as the currencies."""
    return sorted(trait.removeprefix(prefix) for trait in traits if trait.startswith(prefix))


def _plain(cells: pa.Array, mark: str, traits: set[str] | frozenset[str]) -> pa.Array:
    """The cells as Arrow's parser takes them. Plain numbers pass untouched."""
    # Longest first, as one currency may be part of another.
    noise = sorted(details(traits, CURRENCY), key=len, reverse=True) + details(traits, THOUSANDS)
    for part in (*noise, *(_SPACES if SPACED in traits else "")):
        cells = pc.replace_substring(cells, part, "")
    if mark == "," and FRACTION in traits:
        cells = pc.replace_substring(cells, ",", ".")
    if ODD_SIGN in traits:
        negative = rf"^[−–(]([^)]*)\)?$|^(.*)[{_MINUS}]$"
        cells = pc.utf8_ltrim(pc.replace_substring_regex(cells, negative, r"-\1\2"), "+")
    return cells


def try_cast(cells: pa.Array, kind: pa.DataType) -> pa.Array | None:
    """None where Arrow refuses: its message quotes the cell, so it must go no further."""
    try:
        return cells.cast(kind)
    except pa.ArrowInvalid:
        return None
