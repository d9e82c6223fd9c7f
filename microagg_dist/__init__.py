"""Optimal microaggregation of tables, out of core.

The names in `__all__` are the public interface. Every submodule is private and may change.
"""

from microagg_dist._version import __version__
from microagg_dist.commands.signatures import (
    export,
    inspect,
    microaggregate,
    optimal_groups,
    run,
    sweep,
    tune,
    verify,
)
from microagg_dist.errors import InputError, LimitError, MicroaggError, RunError, VerificationError
from microagg_dist.results import (
    ColumnSummary,
    ExportSummary,
    InspectedColumn,
    Inspection,
    Summary,
    SweepPoint,
    SweepSummary,
    Trial,
    TuneSummary,
    Verification,
)
from microagg_dist.settings.job_file import read_job_file

__all__ = [
    "ColumnSummary",
    "ExportSummary",
    "InputError",
    "InspectedColumn",
    "Inspection",
    "LimitError",
    "MicroaggError",
    "RunError",
    "Summary",
    "SweepPoint",
    "SweepSummary",
    "Trial",
    "TuneSummary",
    "Verification",
    "VerificationError",
    "__version__",
    "export",
    "inspect",
    "microaggregate",
    "optimal_groups",
    "read_job_file",
    "run",
    "sweep",
    "tune",
    "verify",
]
