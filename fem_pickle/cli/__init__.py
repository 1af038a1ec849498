"""The command line is a thin layer over the Python API.

arguments.py declares the commands, commands.py runs them, and text.py formats their output.
"""

from fem_pickle.cli.arguments import main

__all__ = ["main"]
