"""This package holds the estimators, each in a file or a folder of its own."""
