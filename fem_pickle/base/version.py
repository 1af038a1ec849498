"""The version of the package is stated here alone."""

__version__ = "0.1.0"
