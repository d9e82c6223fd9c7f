"""A rule on groups has its setting, its object, its place in the solver and its check."""

from pathlib import Path

import microagg_dist
from microagg_dist.settings.declarations import RULE_KEYS
from microagg_dist.settings.group_rules import GROUP_RULES
from microagg_dist.solver.rules import RULES
from microagg_dist.verification.group_rules import CHECKS


def test_each_rule_has_a_setting_a_place_in_the_solver_and_a_check():
    keys = {kind.key for kind in GROUP_RULES}
    assert keys == set(CHECKS) == set(RULES) - {"k"}
    assert keys <= set(RULE_KEYS)


def test_no_other_room_asks_for_the_p_percent_rule():
    package = Path(microagg_dist.__file__).parent
    files = [*package.rglob("*.py"), *package.rglob("*.html")]
    asking = [file for file in files if ".p_percent" in file.read_text(encoding="utf-8")]
    assert asking == [package / "solver/rules.py"]
