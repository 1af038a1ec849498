"""Bad input raises the errors defined here. Its functions help to word their messages."""

from collections.abc import Collection, Iterable, Sequence
from difflib import get_close_matches
from itertools import islice
from typing import Any

import numpy as np


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class SolveError(InputError):
    """A forward solve failed, as it does where k spans too many orders of magnitude."""


class AbsentError(InputError, AttributeError):
    """A result lacks a member. As an `AttributeError`, this lets `hasattr` and completion work."""


def suggest_name(name: str, valid: Iterable[str]) -> str:
    """Return a sentence that offers the valid name nearest to `name`, and lists all of them."""
    choices = {choice.lower(): choice for choice in valid}
    nearest = get_close_matches(name.lower(), choices, n=1, cutoff=0.5)
    offer = f"Did you mean '{choices[nearest[0]]}'? " if nearest else ""
    return f"{offer}Valid: {', '.join(choices.values()) or 'none'}."


def list_names(names: Collection[str], most: int = 8) -> str:
    """Return the first `most` names, joined for a message, with a count of the rest."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return "; ".join(islice(names, most)) + more


def join_names(names: Sequence[str]) -> str:
    """Return names as a sentence lists them: "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def describe_range(values: Any, digits: int = 6) -> str:
    """Return the range of some values as "low to high", or as one number if all are equal."""
    lower, upper = f"{np.min(values):.{digits}g}", f"{np.max(values):.{digits}g}"
    return lower if lower == upper else f"{lower} to {upper}"
