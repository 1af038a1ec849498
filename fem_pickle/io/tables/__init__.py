"""This package reads CSV, TSV and .xlsx tables as people save them. Start at reader.py.

layout.py finds the header row, headers.py matches its columns to quantities, records.py selects the
rows of data, and numbers.py, dates.py and units.py parse the cells.
"""
