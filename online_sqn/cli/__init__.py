"""Arguments in, calls out. Commands import what they run, so that `--help` is quick."""

from online_sqn.cli.root import main

__all__ = ["main"]
