"""This package collects the results of a run in an `Outcome`, and writes them to files."""
