"""`microagg verify`: checks a release out of core, with no code of the solver's.

`verification` runs the checks in order: `release_files`, `pass_through_columns`, `totals`, `leaks`
and `groups`. The last reads rows with `released_groups` or `original_groups`, and judges them with
`group_rules`, `group_statistics` and `ranks`; what they find has its sentence in `violations`.
`aligned_rows` reads the release beside the original, `count_by_key` adds records up by group, and
`sorted_records` puts them in order. `factors` works out those of `--noise` again.
"""

from microagg_dist.verification.verification import verify_release, verify_staged

__all__ = ["verify_release", "verify_staged"]
