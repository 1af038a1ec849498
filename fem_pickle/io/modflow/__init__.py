"""This package reads MODFLOW 6 simulations, and writes calibrated copies of them.

reader.py reads through FloPy, after name_files.py has refused what cannot be reproduced.
writer.py edits the text of the user's own files, so that all else in them stays as it was.
"""
