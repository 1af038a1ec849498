"""`python -m fem_pickle`."""

from fem_pickle.cli import main

main()
