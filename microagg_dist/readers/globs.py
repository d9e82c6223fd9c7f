"""Glob patterns, matched one folder level at a time, so that no other folder is listed."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase

_WILDCARD = re.compile(r"[*?]|\[.+\]")


def has_wildcard(text: str) -> bool:
    return _WILDCARD.search(text) is not None


@dataclass(frozen=True)
class Pattern:
    """What is left of a glob below some folder: each way in which it can still match.

    A folder that matches brings everything below it, as it does when it is named itself.
    """

    rests: frozenset[tuple[str, ...]]

    @classmethod
    def of(cls, *rests: tuple[str, ...]) -> "Pattern":
        found = set(rests)
        for rest in rests:
            while rest[:1] == ("**",):  # it can stand for no level at all
                rest = rest[1:]
                found.add(rest)
        return cls(frozenset(found))

    @property
    def matched(self) -> bool:
        return () in self.rests

    @property
    def possible(self) -> bool:
        return bool(self.rests)

    def below(self, names: Iterable[str]) -> "Pattern":
        pattern = self
        for name in names:
            if pattern.matched:
                break
            pattern = Pattern.of(
                *(
                    rest if rest[0] == "**" else rest[1:]
                    for rest in pattern.rests
                    if name == rest[0] or fnmatchcase(name, rest[0])
                )
            )
        return pattern


EVERYTHING = Pattern.of(())
