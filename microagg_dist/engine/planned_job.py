"""A job whose input is open and planned: what the commands hand to the stages."""

from dataclasses import dataclass
from typing import Any

from microagg_dist.columns.records import Grouping
from microagg_dist.engine.partitions import InputPartition
from microagg_dist.engine.plan import Plan
from microagg_dist.engine.solve import Solution, Solver
from microagg_dist.notices import Notice
from microagg_dist.readers.table import Source
from microagg_dist.results import PlanSummary
from microagg_dist.runtime.runner import Runner


@dataclass(frozen=True)
class PlannedJob:
    runner: Runner
    source: Source
    plan: Plan
    partitions: list[InputPartition]
    groupings: list[Grouping]
    solver: Solver
    plan_summary: PlanSummary
    notices: list[Notice]  # about the settings and the input's format
    detected: dict[str, Any] | None  # how the input was read, where that had to be found out

    @property
    def rows(self) -> int:
        return sum(part.rows for part in self.partitions)

    def solve(
        self, keep_values: bool = True, measured: bool = True, last_use: bool = False
    ) -> list[Solution]:
        """Each grouping under each of its choices. The options are those of `Solver.solve`."""
        pairs = [(grouping, rule) for grouping in self.groupings for rule in grouping.choices]
        return self.solver.solve(pairs, keep_values, measured, last_use)
