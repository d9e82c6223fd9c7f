"""A MkDocs hook that makes the README the site's first page, so that nothing is written twice.

The pages link to files outside docs/, as they must for a reader of the repository. The hook copies
those files into the site, and points the links at the copies.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[1]
_LINK = re.compile(r'(?:(?<=\]\()|(?<=src="))[^\s)"#:]+(?=[)"#])')
_CODE = re.compile(r"`[^`\n]+`")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    for path in [*ROOT.glob("configs/*.toml"), *ROOT.glob("jobs/*.py")]:
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    site_folder = posixpath.dirname(page.file.src_uri)
    own_folder = "" if page.is_homepage else posixpath.join("docs", site_folder)

    def in_site(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(own_folder, link[0]))
        target = "index.md" if target == "README.md" else target.removeprefix("docs/")
        return posixpath.relpath(target, site_folder or ".")

    # GitHub needs a bar in a table's code escaped. MkDocs would show the backslash.
    markdown = _CODE.sub(lambda code: code[0].replace("\\|", "|"), markdown)
    return _LINK.sub(in_site, markdown)
