"""The command line: a thin layer over the Python API."""

from fem_pickle.cli.arguments import main

__all__ = ["main"]
