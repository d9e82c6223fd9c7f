"""Private. The `microagg` command: flags in, progress and summary out."""

from microagg_dist.cli.app import main

__all__ = ["main"]
