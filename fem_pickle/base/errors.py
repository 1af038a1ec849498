"""The error that bad input raises."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


def suggest_name(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the valid name nearest to a misspelt one, and lists the rest."""
    choices = {choice.lower(): choice for choice in valid}
    nearest = get_close_matches(name.lower(), choices, n=1, cutoff=0.5)
    offer = f"Did you mean '{choices[nearest[0]]}'? " if nearest else ""
    return f"{offer}Valid: {', '.join(choices.values()) or 'none'}."
