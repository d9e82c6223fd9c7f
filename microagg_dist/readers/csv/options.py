"""What the user says about a CSV file: its options, checked, and the roles of its columns."""

import codecs
import re
from collections.abc import Sequence
from contextlib import suppress

from msgspec import Struct
from msgspec.structs import replace

from microagg_dist.errors import InputError
from microagg_dist.readers.column_names import MAX_COLUMNS
from microagg_dist.readers.csv.dates import pattern_of
from microagg_dist.settings.declarations import CsvOptions, Settings

_CHARACTERS = {
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "comma": ",",
    "semicolon": ";",
    "pipe": "|",
    "apostrophe": "'",
    "none": "",
}


class Roles(Struct, frozen=True):
    """What the job says about the input's columns. `numeric` are the weights."""

    protected: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    named: tuple[str, ...] = ()
    dropped: tuple[str, ...] = ()
    passed_through: tuple[str, ...] = ()
    drops_others: bool = False
    has_several_files: bool = False  # so that advice about a line must name its file

    @classmethod
    def of(cls, settings: Settings, files: int) -> "Roles":
        return cls(
            protected=settings.protected,
            numeric=tuple(rule.weight for rule in settings.rules if rule.weight),
            named=settings.named_columns,
            dropped=settings.drop,
            passed_through=settings.pass_through or (),
            drops_others=settings.drop_others,
            has_several_files=files > 1,
        )

    @property
    def asked_for(self) -> tuple[str, ...]:
        """Every name that the job gives."""
        return (*self.protected, *self.numeric, *self.named, *self.dropped, *self.passed_through)

    def drops(self, name: str) -> bool:
        is_listed = name in self.protected or name in self.passed_through
        return name in self.dropped or (self.drops_others and not is_listed)

    def is_secret(self, name: str) -> bool:
        return name in self.protected or self.drops(name)

    def needs_values(self, name: str) -> bool:
        """Whether the job computes with this column, so that it cannot stay text."""
        return name in self.protected or name in self.numeric

    def is_key(self, name: str) -> bool:
        """Whether rows are told apart by this column, as by the key of a stratum."""
        return name in self.named and not self.needs_values(name)


def check_options(options: CsvOptions, roles: Roles) -> CsvOptions:
    """The options with words such as `tab` replaced, and "" for `none`; or an InputError."""
    checked = replace(
        options,
        separator=_character("--separator", options.separator),
        quote=_character("--quote", options.quote),
        encoding=_encoding(options.encoding),
        thousands=_thousands(options.thousands),
        currency=_currency(options.currency),
        missing=options.missing and tuple(spelling.strip() for spelling in options.missing),
        also_missing=tuple(spelling.strip() for spelling in options.also_missing),
    )
    if checked.separator == "" or checked.separator == (checked.quote or '"'):
        raise InputError("--separator takes one character other than the quote, or tab.")
    if checked.thousands and checked.thousands == checked.decimal_mark:
        raise InputError("--thousands and --decimal-mark are the same. Give different characters.")
    if checked.quoted_newlines and checked.quote == "":
        raise InputError("--quoted-newlines cannot be combined with --quote none. Leave one out.")
    if checked.backslash_escapes and checked.quote == "":
        raise InputError("--backslash-escapes cannot be combined with --quote none. Leave one out.")
    if checked.row_names and checked.names:
        raise InputError("--row-names cannot be combined with --names. Name the first column too.")
    given_names(checked)
    skipped_lines(checked, "")
    if checked.date_format is not None:
        pattern_of(checked.date_format)
    for name in filter(roles.needs_values, checked.text):
        raise InputError(f"Column {name!r} is protected or a weight, so it cannot be in --text.")
    return checked


def given_names(options: CsvOptions) -> dict[int, str]:
    """The names of --column-name by their position, counted from 0."""
    names: dict[int, str] = {}
    for given in options.column_name:
        found = re.fullmatch(r"([1-9]\d{0,5})=(.+)", given, re.ASCII | re.DOTALL)
        position = int(found[1]) - 1 if found else MAX_COLUMNS
        if not found or position >= MAX_COLUMNS or position in names:
            raise InputError("--column-name takes a position and a name, such as 3=tax, once each.")
        names[position] = found[2]
    return names


def skipped_lines(options: CsvOptions, file_name: str) -> tuple[tuple[int, int], ...]:
    """The first and last line of each --skip-line that is meant for this file, in their order."""
    spans = []
    for given in options.skip_line:
        name, _, lines = given.rpartition(":")
        found = re.fullmatch(r"(\d{1,18})(?:-(\d{1,18}))?", lines, re.ASCII)
        if not found or not 0 < int(found[1]) <= int(found[2] or found[1]):
            raise InputError("--skip-line takes a line such as 7, 7-9 or wages.csv:7.")
        if _is_meant(name, file_name):
            spans.append((int(found[1]), int(found[2] or found[1])))
    return tuple(sorted(spans))


def check_skipped_files(options: CsvOptions, labels: Sequence[str]) -> None:
    """A line's number is only right for one file."""
    for given in options.skip_line:
        name, _, lines = given.rpartition(":")
        count = sum(_is_meant(name, label) for label in labels)
        if count != 1:
            raise InputError(
                f"--skip-line {lines} is for one file, but fits {count}. Give it as FILE:{lines}, "
                "with the file's path inside the input."
            )


def _is_meant(given: str, path: str) -> bool:
    return not given or f"/{path}".endswith(f"/{given.lstrip('/')}")


def _character(flag: str, given: str | None) -> str | None:
    if given is None:
        return None
    found = _CHARACTERS.get(given.lower(), given)
    is_allowed = found.isascii() or flag == "--separator"
    is_part_of_cells = found.isascii() and found.isalnum()
    is_usable = len(found) <= 1 and not is_part_of_cells and found not in ("\0", "\r", "\n")
    if not (is_allowed and is_usable):
        what, word = ("ASCII character", "none") if flag == "--quote" else ("character", "tab")
        raise InputError(f"{flag} takes one {what} that is no letter or digit, or {word}.")
    return found


def _encoding(given: str | None) -> str | None:
    if given is None:
        return None
    name = "cp1252" if given.lower() == "ansi" else given
    with suppress(LookupError, ValueError):
        "a".encode(name)  # some codecs are not encodings of text
        return codecs.lookup(name).name.removesuffix("-sig")
    raise InputError(f"--encoding does not know {given!r}. Give a name such as utf-8 or cp1252.")


def _thousands(given: str | None) -> str | None:
    if given is None:
        return None
    found = _CHARACTERS.get(given.lower(), given)
    found = {"\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"}.get(found, found)
    if found not in ("", ",", ".", " ", "'", "_"):
        raise InputError("--thousands takes one of , . ' _ or the word space or none.")
    return found


def _currency(given: str | None) -> str | None:
    if given is None:
        return None
    sign = given.strip()
    if sign[:1] in (".", ",") or any(part.isdigit() or part in "+-()" for part in sign):
        raise InputError("--currency takes a sign or a code, such as € or CHF, or none.")
    return "" if sign.lower() == "none" else sign
