"""Commands whose flags, and the headings of whose help, follow from the declared settings."""

import json
import re
from contextlib import suppress
from functools import partial
from itertools import groupby, pairwise
from typing import Any

import click

from microagg_dist.errors import InputError
from microagg_dist.settings.declarations import SETTINGS, Setting, settings_of
from microagg_dist.settings.spellings import STORAGE_OPTIONS


class Command(click.Command):
    """Has a flag for each setting that names it. A flag that is not given arrives as None."""

    def __init__(self, name: str, **more: Any) -> None:
        super().__init__(name, **more)
        settings = settings_of(name)
        self._headings = {setting.name: setting.option.heading for setting in settings}
        self.params += [_flag(setting, name) for setting in settings]

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        words = list(args)  # click uses up its list
        try:
            return super().parse_args(ctx, args)
        except click.UsageError as error:
            hints = (self._hint(word, after) for word, after in pairwise([*words, ""]))
            if hint := next(filter(None, hints), None):
                raise click.UsageError(hint) from error
            raise

    def _hint(self, word: str, after: str) -> str | None:
        """What a word of a refused command line may have meant. It repeats no value."""
        flag, equals, _ = word.partition("=")
        own = {name for one in self.params for name in one.opts if name.startswith("-")}
        if flag in own:
            if equals and len(flag) == 2:
                return f"Write {flag} with a blank before its value, not with ="
            if self.name == "run" and flag == "-k" and re.fullmatch(r"\d+(,\d+)+", after):
                return "run takes one value for -k. To compare several, use microagg sweep"
            return None
        name = flag.lstrip("-").replace("_", "-").lower()
        if not flag.startswith("-"):
            return None
        if name in ("input", "output", "i", "o"):
            is_original = self.name == "verify" and name[0] == "i"
            usage = " ".join(
                one.human_readable_name for one in self.params if isinstance(one, click.Argument)
            )
            way = "--original" if is_original else f"microagg {self.name} {usage}"
            return f"There is no flag {flag}. Use {way}"
        spelt = (f"-{name}", f"--{name}", f"--{name.removesuffix('s')}")
        if meant := next((one for one in spelt if one in own), None):
            return f"There is no flag {flag}. Did you mean {meant}?"
        for setting in SETTINGS.values():
            if flag in setting.flags:
                return f"{flag} is a flag of {' and '.join(setting.commands)}, not of {self.name}"
        return None

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        rows = [
            (self._headings.get(flag.name or "", "Help" if flag.is_eager else "Options"), row)
            for flag in self.get_params(ctx)
            if isinstance(flag, click.Option) and (row := flag.get_help_record(ctx))
        ]
        for heading, under in groupby(rows, lambda row: row[0]):
            with formatter.section(heading):
                formatter.write_dl([row for _, row in under], col_max=26)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """The epilog holds examples, which must not be wrapped."""
        formatter.write(f"\nExamples:{self.epilog}")


def _flag(setting: Setting, command: str) -> click.Option:
    option = setting.option
    names = [*setting.flags, setting.name]
    if setting.kind is bool:
        if setting.default is None:  # it is detected, so it can be turned off as well as on
            names[0] += f"/--no-{names[0][2:]}"
        return click.Option(names, is_flag=True, default=None, help=option.help)
    kind: Any = int if setting.kind is int and not option.spelling else str
    metavar = "|".join(setting.choices) or option.metavar
    default = setting.default_text
    help = option.help
    read = _one
    if setting.choices:
        kind = click.Choice(setting.choices)
    elif setting.kind in (tuple, dict):
        help += " Repeatable."
        read = (
            _all if setting.kind is tuple else partial(_pairs, option.spelling is STORAGE_OPTIONS)
        )
    elif command == "sweep" and option.sweep is not None:
        help += " Give the values to compare."
        metavar = f"{metavar},{metavar},..."
        default = ",".join(map(str, option.sweep))
        read = partial(_swept, setting, kind)
        kind = str
    return click.Option(
        names,
        type=kind,
        metavar=metavar,
        multiple=True,
        help=help + (f" [default: {default}]" if default else ""),
        callback=lambda context, flag, values: read(values) if values else None,
    )


def single(context: click.Context, flag: click.Parameter, values: tuple[Any, ...]) -> Any:
    """The callback for a flag of one value that is no setting."""
    return _one(values) if values else None


def _one(values: tuple[Any, ...]) -> Any:
    """A flag that is given twice is refused rather than half ignored."""
    if len(set(values)) > 1:
        raise click.BadParameter("it takes one value, but is given more than once")
    return values[0]


def _all(values: tuple[Any, ...]) -> Any:
    return list(values)


def _swept(setting: Setting, kind: type, values: tuple[Any, ...]) -> Any:
    try:
        return [kind(text) for text in _one(values).split(",")]
    except ValueError:
        raise InputError(
            f"{setting.flags[-1]} takes whole numbers with commas between them, such as 3,5,10."
        ) from None


def _pairs(typed: bool, values: tuple[Any, ...]) -> Any:
    if not all(text.partition("=")[0] and "=" in text for text in values):
        raise click.BadParameter("write it as KEY=VALUE")  # without the text: it may be secret
    pairs: dict[str, Any] = {}
    for key, _, text in (pair.partition("=") for pair in values):
        value = _typed(key, text) if typed else text
        key = key.strip()
        if pairs.setdefault(key, value) != value:
            raise click.BadParameter(f"{key} is given more than once, with different values")
    return pairs


def _typed(key: str, text: str) -> Any:
    """JSON where it is such, for options like anon=true. A credential of digits stays text."""
    if text in ("True", "False"):
        return text == "True"
    with suppress(ValueError):
        value = json.loads(text)
        is_credential = any(
            word in key for word in ("key", "secret", "token", "pass", "user", "name", "id")
        )
        return text if is_credential and type(value) in (int, float) else value
    return text
