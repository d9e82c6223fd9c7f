"""The settings that `tune` may try. `search.py` chooses among them."""

from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
import pyarrow as pa

from microagg_dist.columns.codec import is_time
from microagg_dist.errors import InputError
from microagg_dist.measures.search import LARGEST_K, Choice, Family
from microagg_dist.settings.declarations import Rule, Settings, blocks_of
from microagg_dist.settings.parser import check_joint


class SearchSpace:
    """The settings that may be tried: never weaker than the given ones, and never refused."""

    def __init__(self, parsed: Settings, has_given_noise: bool) -> None:
        self._parsed = parsed
        self._has_given_noise = has_given_noise
        self._least_k = min(rule.k for rule in parsed.rules)
        self.given = self._with(Choice(self._least_k, parsed.joint), (), ())

    def families(self, schema: pa.Schema) -> list[Family]:
        """The first starts at the given settings."""
        parsed = self._parsed
        joints = [parsed.joint]
        if len(parsed.rules) > 1 and parsed.joint != "path" and self._can_be_joint():
            joints.append("path")
        noises = [_percent(rule.noise) for rule in self.given.rules if rule.noise]
        families = []
        for joint in joints:
            spreads = [_percent(rule.min_spread) for rule in self._spreadable(joint, schema)]
            weakest = Choice(self._least_k, joint, min(spreads, default=0), min(noises, default=0))
            families.append(Family(weakest, "spread" if spreads else None))
            if self._noisy(schema) and not parsed.series:
                families.append(Family(weakest, "noise"))
        return families

    def settings(self, choice: Choice, schema: pa.Schema) -> Settings:
        return self._with(choice, self._spreadable(choice.joint, schema), self._noisy(schema))

    def strongest(self, schema: pa.Schema) -> Iterator[Settings]:
        """Those that take most memory."""
        for weakest, varied in self.families(schema):
            choice = weakest._replace(k=LARGEST_K).at(varied or "spread", 99)
            yield self.settings(choice, schema)

    def _with(self, choice: Choice, spreadable: Sequence[Rule], noisy: Sequence[Rule]) -> Settings:
        parsed = self._parsed
        rules = []
        for rule in parsed.rules:
            changes: dict[str, Any] = {"k": max(rule.k, choice.k)}
            if rule in spreadable and choice.spread > _percent(rule.min_spread):
                changes["min_spread"] = f"{choice.spread}%"
            given_noise = _percent(rule.noise) if self._has_given_noise else 0
            if rule in noisy and choice.noise > given_noise:
                changes["noise"] = f"{choice.noise}%"
            elif not given_noise:
                changes |= {"noise": None, "noise_key": ()}
            rules.append(msgspec.structs.replace(rule, **changes))
        settings = msgspec.structs.replace(parsed, rules=tuple(rules), joint=choice.joint)
        if any(rule.noise for rule in rules):
            return settings
        return msgspec.structs.replace(settings, secret=None, secret_file=None)

    def _noisy(self, schema: pa.Schema) -> list[Rule]:
        """The columns whose noise is varied."""
        rules = self._parsed.rules
        return [rule for rule in rules if rule.noise and not is_time(schema.field(rule.name).type)]

    def _can_be_joint(self) -> bool:
        try:
            for block in blocks_of(self._parsed.rules, "path"):
                if len(block) > 1:
                    check_joint(block)
        except InputError:
            return False
        return True

    def _spreadable(self, joint: Any, schema: pa.Schema) -> list[Rule]:
        """The columns whose spread is varied. Those of one grouping get the same."""

        def takes_percentage(rule: Rule) -> bool:
            is_free = rule.min_spread is None or rule.min_spread.endswith("%")
            has_choice = rule.statistic == "mean" and rule.method == "optimal"
            return is_free and has_choice and not is_time(schema.field(rule.name).type)

        return [
            rule
            for block in blocks_of(self._parsed.rules, joint)
            if all(map(takes_percentage, block)) and len({own.min_spread for own in block}) == 1
            for rule in block
        ]


def _percent(text: str | None) -> float:
    return float((text or "0").removesuffix("%"))
