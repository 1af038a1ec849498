"""This package is the Python API, which the command line calls too."""
