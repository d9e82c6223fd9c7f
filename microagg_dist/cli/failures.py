"""How a command that fails ends: a sentence on stderr, a JSON object on stdout, an exit status."""

from dataclasses import dataclass
from typing import Any

import click
import msgspec

from microagg_dist.cli import display
from microagg_dist.errors import (
    Cause,
    InputError,
    LimitError,
    MicroaggError,
    RunError,
    VerificationError,
)
from microagg_dist.storage.credentials import public_url

_INTERRUPTED = "Interrupted. No partial release was left; the same command resumes."


@dataclass
class Stdout:
    """Whether JSON was asked for. The flag tells at once, and a job file once it has been read."""

    as_json: bool = False


def exit_status(commands: click.Group, words: list[str]) -> int:
    """Run the command that these words name, and show its failure if it has one."""
    stdout = Stdout("--json" in words)
    try:
        return commands.main(words, "microagg", standalone_mode=False, obj=stdout) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return error.exit_code
    except click.ClickException as error:
        failure: MicroaggError = InputError(_usage_message(error), cause=Cause.BAD_SETTINGS)
    except MicroaggError as error:
        failure = error
    except (click.Abort, KeyboardInterrupt):
        failure = RunError(_INTERRUPTED, cause=Cause.INTERRUPTED)
    except Exception as error:  # outside any command's work, as in a broken installation
        if stdout.as_json:
            _show_json(RunError(f"Unexpected {type(error).__name__}.", cause=Cause.INTERNAL_ERROR))
        raise
    _show(failure, stdout.as_json)
    return failure.exit_status


def _usage_message(error: click.ClickException) -> str:
    message = error.format_message()
    # Stray arguments are not repeated: a mistyped --storage-option leaves its secret there.
    if message.startswith("Got unexpected extra"):
        message = (
            "Too many arguments. Give each value its own flag, as in -c wage -c tax, and put "
            "a glob or a name with blanks in quotes"
        )
    stop = "" if message.endswith((".", "?", "?)")) else "."
    return f"{message}{stop} See --help."


def _show(error: MicroaggError, as_json: bool) -> None:
    if isinstance(error, LimitError) and as_json:
        display.show_warnings(error.summary)
    elif isinstance(error, LimitError):
        display.show(error.summary, as_json)
    if isinstance(error, VerificationError):
        for violation in error.violations:
            click.echo(f"Violation: {display.printable(violation)}", err=True)
        if error.consequence:
            click.echo(f"Error: {error.consequence}", err=True)
    else:
        click.echo(f"Error: {display.printable(public_url(str(error)))}", err=True)
    if as_json:
        _show_json(error)


def _show_json(error: MicroaggError) -> None:
    """One object: the error, beside what the command had found."""
    found: dict[str, Any] = {}
    if isinstance(error, VerificationError):
        found = {"ok": False, "violations": error.violations}
    elif isinstance(error, LimitError):
        found = msgspec.to_builtins(error.summary)
    message = display.printable(public_url(str(error)))
    about = {"code": error.code, "message": message, "retryable": error.retryable}
    click.echo(msgspec.json.encode(found | {"error": about}))
