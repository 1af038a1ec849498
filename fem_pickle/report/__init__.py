"""This package draws the figures and writes report.html. Start at `write_report` in page.py."""
