"""The manual's examples run as they stand, and its links lead somewhere."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from releases import microagg

from microagg_dist import read_job_file
from microagg_dist.settings.parser import parse_settings

ROOT = Path(__file__).resolve().parents[2]

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def blocks(page):
    return BLOCK.findall((ROOT / page).read_text(encoding="utf-8"))


def follow(page, folder):
    """What one shell prints that is given the page's commands and Python, but no install lines."""
    python = shlex.quote(sys.executable)
    script = [f'microagg() {{ {python} -m microagg_dist "$@"; }}']
    for language, code in blocks(page):
        if language == "sh" and "pip install" not in code:
            script.append(code)
        elif language == "python":
            script.append(f"{python} -c {shlex.quote(code)}")
    assert len(script) > 2
    done = subprocess.run(
        ["bash", "-ec", "\n".join(script)], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    assert microagg("demo", cwd=folder).returncode == 0
    return folder


@pytest.mark.parametrize("page", ["README.md", "docs/reference/python.md"])
def test_the_examples_run_on_the_demos_data(page, demo, tmp_path):
    shutil.copytree(demo, tmp_path, dirs_exist_ok=True)
    follow(page, tmp_path)
    assert list(tmp_path.glob("*/_SUCCESS"))


def test_the_guide_to_schedules_pins_one_series_for_its_months(demo, tmp_path):
    shutil.copytree(demo, tmp_path, dirs_exist_ok=True)
    printed = follow("docs/schedule.md", tmp_path)
    series = read_job_file(tmp_path / "monthly.toml", {"month": "any"})["series"]
    assert printed.count(f"Series of the noise: {series}") == 2
    assert (tmp_path / "releases/2026-02/_SUCCESS").exists()


def test_the_tutorial_runs_and_prints_what_it_shows(tmp_path):
    printed = follow("docs/tutorial.md", tmp_path)
    shown = [text for language, text in blocks("docs/tutorial.md") if language == "text"]
    assert shown
    for text in shown:
        assert text in printed


def test_the_job_file_in_the_reference_is_valid(tmp_path):
    [job] = [text for language, text in blocks("docs/reference/commands.md") if language == "toml"]
    (tmp_path / "job.toml").write_text(job)
    settings = parse_settings(read_job_file(tmp_path / "job.toml", {"month": "01"}))
    assert [(rule.name, rule.k) for rule in settings.rules] == [("income", 5), ("age", 10)]


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links():
    for page in PAGES:
        for link in re.findall(r'(?:\]\(|src=")([^\s)":]+)[)"]', prose(page)):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                yield f"{page.relative_to(ROOT)}: {link}"


def test_every_relative_link_leads_to_a_file_and_a_heading():
    assert not list(broken_links())


def test_every_row_of_a_table_has_as_many_cells_as_its_header():
    for page in PAGES:
        for table in re.findall(r"(?:^\|.*\n)+", prose(page), re.MULTILINE):
            bars = {len(re.findall(r"(?<!\\)\|", row)) for row in table.splitlines()}
            assert len(bars) == 1, f"{page.name}: {table}"


def test_the_readme_leads_to_every_page():
    readme = prose(PAGES[0])
    assert not [page for page in PAGES[1:] if f"]({page.relative_to(ROOT)})" not in readme]
