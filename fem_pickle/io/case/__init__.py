"""This package turns a case file (TOML) and its tables into the objects of the Python API.

Start at `read_case` in reader.py. schema.py declares the keys, and tables.py reads the tables.
"""
