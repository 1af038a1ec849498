"""This package holds what every layer shares: array types, errors, settings, units, signals."""
