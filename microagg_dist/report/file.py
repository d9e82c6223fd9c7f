"""The report's file: checked before the job, filled during it, and written after it."""

from microagg_dist.engine.solve import by_grouping, strictest
from microagg_dist.measures.summaries import JobResult
from microagg_dist.release.side_files import open_side_file
from microagg_dist.report.contents import gather
from microagg_dist.report.whole_columns import measure_whole_columns
from microagg_dist.results import Summary, SweepSummary
from microagg_dist.settings.declarations import Settings


class Report:
    """Raises InputError, having written nothing, if the file could not be written later."""

    def __init__(self, settings: Settings) -> None:
        self.file = open_side_file(str(settings.report), "The report", "--report", settings)
        self.settings = settings
        self._page = b""

    def observe(self, result: JobResult, summary: Summary | SweepSummary) -> None:
        """Make the page, while the work folder still holds the groups."""
        from microagg_dist.report.page import render

        job = result.job
        shown = map(strictest, by_grouping(result.solutions))
        columns = [column for solution in shown for column in gather(job, solution, summary)]
        schema = job.partitions[0].reader.schema
        whole = measure_whole_columns(job, result.solutions)
        self._page = render(self.settings, result, summary, columns, whole, schema.names).encode()

    def save(self) -> None:
        self.file.write("", self._page)
