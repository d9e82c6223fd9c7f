"""`microagg verify`: the independent check of a release."""

from typing import Any

from microagg_dist.commands.call import Call, Input, Path, Progress, opened_input
from microagg_dist.errors import InputError
from microagg_dist.results import Verification
from microagg_dist.settings import spellings
from microagg_dist.settings.parser import parse_resources
from microagg_dist.verification import verify_release


def verify(output: Path, original: Input | None = None, **settings: Any) -> Verification:
    """Check the release at `output` by itself, and against its `original` if that is given.

    Raises VerificationError, which lists the violations, if the release breaks a promise;
    InputError if there is nothing to check or the settings are wrong; RunError if the check fails.
    """
    call = Call.of("verify", settings, output=output, original=original)
    return call.answer(perform)


def perform(call: Call, progress: Progress | None) -> Verification:
    given = dict(call.given)
    output = spellings.plain(given.pop("output", None))
    if not isinstance(output, str):
        raise InputError("The release is named by a path or a URL.")
    original = opened_input(given.pop("original", None))
    return verify_release(output, original, parse_resources(given), progress)
