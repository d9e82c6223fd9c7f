"""Rewrite the files that follow from the declarations in microagg_dist/settings/.

    python jobs/generate.py

Editors and type checkers read source and run none, so the signatures have to be written out.
"""

import ast
import subprocess
import sys
import textwrap
from itertools import groupby
from pathlib import Path

import microagg_dist.results
from microagg_dist.commands.microaggregate import STATISTICAL
from microagg_dist.errors import Cause
from microagg_dist.notices import Kind
from microagg_dist.settings.declarations import COLUMN_KEYS, SETTINGS, Setting, settings_of

ROOT = Path(__file__).resolve().parents[1]
# Each public function, and its file in microagg_dist/commands/.
PUBLIC = {
    "inspect": "inspect",
    "run": "run",
    "sweep": "sweep",
    "tune": "tune",
    "verify": "verify",
    "export": "export",
    "microaggregate": "microaggregate",
    "optimal_groups": "microaggregate",
}
SIGNATURES = '''\
"""The public functions, with each setting spelt out for editors.

Each imports its command on the first call, as the libraries behind it take a while to load.
`python jobs/generate.py` writes this file from the commands and the settings. Do not edit it.
"""

from collections.abc import Iterable, Mapping
from datetime import date, timedelta
from decimal import Decimal
from typing import TYPE_CHECKING, Any, Literal, Never, TypedDict

from microagg_dist.commands.call import Input, Path
{imports}

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

Value = float | Decimal | str | date | timedelta


class ColumnSettings(TypedDict, total=False):
    """What one column can set for itself. None lifts a setting that the others share."""

{column_settings}


Columns = str | Mapping[str, ColumnSettings | None] | Iterable[str | Mapping[str, Any]]

{functions}


def _arguments(given: dict[str, Any]) -> dict[str, Any]:
    """Unknown keywords are passed on too, to be refused with a hint."""
    return {{**given.pop("unknown", {{}}), **given}}
'''
REFERENCE = """\
<!-- `python jobs/generate.py` writes this page from the declarations. Do not edit it. -->
# Settings

A setting can be given as a flag, as a key in a [job file](commands.md#job-files), or as a keyword
in [Python](python.md). These three mean the same:

| Where | Spelling |
|---|---|
| Command line | `--by region --by sex --keep-type` |
| Job file | `by = ["region", "sex"]` and `keep_type = true` |
| Python | `by=["region", "sex"], keep_type=True` |

A flag that is *repeatable* is given once for each value. Its key takes a list, or a table for
`KEY=VALUE`. A setting that is marked *per column* can differ between the protected columns, in a
job file and in Python. [Options](../options.md) explains the statistical settings with examples.
One more key, [`block`](../joint.md#blocks-of-columns), can only be set for a column.
"""
CODES = """\
<!-- `python jobs/generate.py` writes this page from errors.py and notices.py. Do not edit it. -->
# Codes

Messages may change between versions. Codes do not.

## Errors

[Operations](../operations.md) shows how a scheduler reads these.

| Code | Meaning | Try again |
|---|---|---|
{errors}

## Warnings

A warning is shown with its code, and the summary lists them in `warning_codes`.

| Code | Meaning |
|---|---|
{warnings}
"""


def python_type(setting: Setting, command: str = "run") -> str:
    kind = f"Literal{list(setting.choices)}" if setting.choices else setting.kind.__name__
    kind = setting.option.spelling.python if setting.option.spelling else kind
    is_swept = command == "sweep" and setting.option.sweep is not None
    return f"{kind} | Iterable[{kind}] | None" if is_swept else f"{kind} | None"


def described(setting: Setting) -> str:
    return setting.option.help + (
        f" Default: {setting.default_text}." if setting.default_text else ""
    )


def function(module: str, node: ast.FunctionDef) -> str:
    """A command's function, with its settings in place of `**settings`."""
    takes_settings = node.args.kwarg is not None
    node.args.kwarg = None
    settings = settings_of(node.name)
    if node.name == "microaggregate":
        own = {argument.arg for argument in (*node.args.args, *node.args.kwonlyargs)}
        settings = [one for one in settings_of("run") if one.name in set(STATISTICAL) - own]
    arguments = [ast.unparse(node.args)]
    if takes_settings:
        arguments += [] if node.args.kwonlyargs else ["*"]
        arguments += [f"{one.name}: {python_type(one, node.name)} = None" for one in settings]
        arguments.append("**unknown: Never")
    lines = [ast.get_docstring(node) or ""]
    for heading, under in groupby(settings, lambda setting: setting.option.heading):
        lines += ["", f"{heading}:"]
        for setting in under:
            text = f"{setting.name}: {described(setting)}"
            lines += textwrap.wrap(text, 96, initial_indent=" " * 4, subsequent_indent=" " * 8)
    docstring = textwrap.indent('"""' + "\n".join(lines) + '\n"""', " " * 4)
    returns = ast.unparse(node.returns) if node.returns else "None"
    if returns.startswith("NDArray"):
        returns = f'"{returns}"'
    return (
        f"def {node.name}({', '.join(filter(None, arguments))}) -> {returns}:\n"
        f"{docstring}\n"
        "    arguments = _arguments(locals())\n"
        f"    from microagg_dist.commands import {module} as command\n\n"
        f"    return command.{node.name}(**arguments)\n"
    )


def definition(module: str, name: str) -> ast.FunctionDef:
    source = (ROOT / f"microagg_dist/commands/{module}.py").read_text(encoding="utf-8")
    functions = (node for node in ast.parse(source).body if isinstance(node, ast.FunctionDef))
    return next(node for node in functions if node.name == name)


def signatures() -> str:
    public = [(module, definition(module, name)) for name, module in PUBLIC.items()]
    returned = {ast.unparse(node.returns) for _, node in public if node.returns}
    results = sorted(returned & set(vars(microagg_dist.results)) - {"Any"})
    source = SIGNATURES.format(
        imports=f"from microagg_dist.results import {', '.join(results)}",
        column_settings="\n".join(
            f"    {key}: {python_type(SETTINGS[key])}" for key in COLUMN_KEYS
        ),
        functions="\n".join(function(module, node) for module, node in public),
    )
    for step in (["check", "--quiet", "--select=I", "--fix"], ["format"]):
        ruff = [sys.executable, "-m", "ruff", *step, "-"]
        source = subprocess.check_output(ruff, input=source, encoding="utf-8", cwd=ROOT)
    return source


def reference() -> str:
    lines = [REFERENCE.rstrip()]
    everything = {one.name: one for name in ("run", "sweep", "verify") for one in settings_of(name)}
    for heading, under in groupby(everything.values(), lambda setting: setting.option.heading):
        lines += [
            "",
            f"## {heading}",
            "",
            "| Flag | Key | Meaning | Commands |",
            "|---|---|---|---|",
        ]
        for setting in under:
            value = "|".join(setting.choices) or setting.option.metavar
            flag = f"{', '.join(setting.flags)} {value}".strip().replace("|", "\\|")
            meaning = described(setting) + " Repeatable." * (setting.kind in (tuple, dict))
            meaning += " Per column." * (setting.name in COLUMN_KEYS)
            lines.append(
                f"| `{flag}` | `{setting.name}` | {meaning} | {', '.join(setting.commands)} |"
            )
    return "\n".join(lines) + "\n"


def codes() -> str:
    errors = [
        f"| `{cause.name.lower()}` | {cause.meaning} | {'yes' if cause.retryable else 'no'} |"
        for cause in Cause
    ]
    warnings = [f"| `{kind.name.lower()}` | {kind.value} |" for kind in Kind]
    return CODES.format(errors="\n".join(errors), warnings="\n".join(warnings))


FILES = {
    "microagg_dist/commands/signatures.py": signatures,
    "docs/reference/settings.md": reference,
    "docs/reference/codes.md": codes,
}

if __name__ == "__main__":
    for name, text in FILES.items():
        (ROOT / name).write_text(text(), encoding="utf-8")
