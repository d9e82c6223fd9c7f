"""The secret behind `--noise`, and what is derived from it: each column's keys, and the series.

Both derivations are stored formats, specified in docs/schedule.md. They use HMAC-SHA-256 under
different labels, so the series, which is published, says nothing of a key.
"""

import hmac
import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from microagg_dist.errors import InputError

VARIABLE = "MICROAGG_SECRET"
LEAST_CHARACTERS = 32
_MOST_BYTES = 1 << 16
_SERIES_DIGITS = 16
HOW_TO_GIVE = f"Name its file with --secret-file, or put it in {VARIABLE}."
_HOW_TO_MAKE = "For a new series, make one with: openssl rand -hex 32 > FILE"


class Secret:
    """It shows nothing of itself, and stays in the process that read it: a pickled one is empty."""

    __slots__ = ("_bytes",)

    def __init__(self, text: bytes = b"") -> None:
        self._bytes = text

    def __repr__(self) -> str:
        return "Secret(...)"

    def __reduce__(self) -> tuple[Any, ...]:
        return Secret, ()

    def column_keys(self, name: str, noise: str) -> bytes:
        """Two SipHash keys of 16 bytes, for whole numbers and for texts. `noise` is like "5%"."""
        return self._derive(f"microagg factor 1\n{noise}\n{name}")

    def series(self, columns: Iterable[tuple[str, str, Sequence[str]]]) -> str:
        """The fingerprint of the noisy columns, each with its name, its noise and its key names."""
        listed = sorted([name, noise, sorted(keys)] for name, noise, keys in columns)
        return self._derive(f"microagg series 1\n{json.dumps(listed)}").hex()[:_SERIES_DIGITS]

    def _derive(self, message: str) -> bytes:
        if not self._bytes:
            raise AssertionError("the secret was not sent to this process")
        return hmac.digest(self._bytes, message.encode(errors="surrogatepass"), "sha256")


def read_secret(file: str | None) -> Secret | None:
    """From the file, or else from the environment. None if neither is given."""
    if file is not None:
        return _checked(_read(file), "The file of --secret-file")
    text = os.environ.get(VARIABLE, "")
    return _checked(text, VARIABLE) if text.strip() else None


def require_secret(file: str | None) -> Secret:
    secret = read_secret(file)
    if secret is None:
        raise InputError(
            f"--noise needs a secret, the same for every release. {HOW_TO_GIVE} {_HOW_TO_MAKE}"
        )
    return secret


def _read(file: str) -> str:
    """No message quotes the name: someone may have given the secret itself in its place."""
    try:
        with Path(file).expanduser().open("rb") as stream:
            data = stream.read(_MOST_BYTES + 1)
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or "it is not a file's name"
        raise InputError(
            f"The file of --secret-file cannot be read: {reason}. Name a local file that holds "
            "the secret."
        ) from None
    if len(data) > _MOST_BYTES:
        raise InputError("The file of --secret-file is too large to be a secret. Check its name.")
    # An editor on Windows may add a byte order mark, which must not make it another secret.
    is_utf16 = data.startswith((b"\xff\xfe", b"\xfe\xff"))
    try:
        return data.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        pass  # raised below, so that no chained error holds the bytes
    raise InputError(f"The file of --secret-file must hold text, in UTF-8. {_HOW_TO_MAKE}")


def _checked(text: str, source: str) -> Secret:
    text = text.strip()
    if len(text) < LEAST_CHARACTERS:
        raise InputError(
            f"{source} holds fewer than {LEAST_CHARACTERS} characters, which is too short for a "
            f"secret. {_HOW_TO_MAKE}"
        )
    return Secret(text.encode(errors="surrogateescape"))
