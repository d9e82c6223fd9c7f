"""What `microagg --help` shows."""

from click.testing import CliRunner

from microagg_dist.cli.app import microagg


def test_no_description_is_cut_short_in_a_terminal_of_80_columns():
    shown = CliRunner().invoke(microagg, ["--help"], terminal_width=78).output
    listed = shown.split("Commands:\n")[1].split("\n\n")[0].splitlines()
    assert len(listed) == len(microagg.commands)
    assert not [line for line in listed if line.endswith("...")]
