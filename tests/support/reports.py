"""Runs a job with a report, and keeps the page beside the figures that it was made from."""

import re
import tempfile
from html.parser import HTMLParser
from pathlib import Path
from unittest import mock

from releases import save, stored

from microagg_dist import run, sweep
from microagg_dist.report import page


class Page(HTMLParser):
    """`text` is what a reader sees, the plots' labels included; `tags` is every element."""

    def __init__(self, html):
        super().__init__()
        self.html, self.text, self.tags = html, "", []
        self.feed(re.sub(r"<style.*?</style>", "", html, flags=re.DOTALL))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += f" {data}"

    def numbers(self):
        found = re.findall(r"−?\d[\d,]*\.?\d*(?:e−?\d+)?", self.text)
        return [float(text.replace(",", "").replace("−", "-")) for text in found]


def reported(parent, table, ks=None, **settings):
    """Protects `x` unless told otherwise. With `ks` this is a sweep, and there is no release."""
    folder = Path(tempfile.mkdtemp(dir=parent))
    source, file = save(folder / "in.parquet", 5000, **table), folder / "report.html"
    given = {"input": source, "report": file, "columns": ["x"], **settings}
    with mock.patch.object(page, "render", wraps=page.render) as render:
        if ks:
            sweep(**given, k=ks)
        else:
            run(**given, output=folder / "out")
    result = Page(file.read_text(encoding="utf-8"))
    result.columns = render.call_args.args[3]
    result.whole = render.call_args.args[4]
    result.words = " ".join(result.text.split())
    result.figures = result.columns[0].figures
    result.release = None if ks else stored(folder / "out")
    return result
