from typing import NamedTuple

import pytest
from releases import stored

from microagg_dist import run


class Release(NamedTuple):
    columns: dict
    about_input: list  # the warnings of how the input was read


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.xlsx"


@pytest.fixture
def release_of(tmp_path):
    def release(path, columns="pay", **settings):
        summary = run(path, tmp_path / "out", columns=columns, overwrite=True, **settings)
        warnings = zip(summary.warning_codes, summary.warnings, strict=True)
        about_input = [text for code, text in warnings if code in ("file_contents", "column_type")]
        return Release(stored(tmp_path / "out").to_pydict(), about_input)

    return release
