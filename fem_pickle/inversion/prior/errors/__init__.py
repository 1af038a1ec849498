"""This package fits the errors that the data have beyond the stated ones, with the kernel."""
