"""The errors that a user can act on, and the phrases that their messages share."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input or config. The message names the place and the remedy."""


class FitError(RuntimeError):
    """Inference could not produce an answer."""


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join the first few items, and count the rest."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def suggest(name: str, choices: Iterable[str]) -> str:
    """Name the nearest choice, or list them all when none is near."""
    options = list(choices)
    nearest = get_close_matches(name, options, n=1)
    if nearest:
        return f"Did you mean '{nearest[0]}'?"
    return f"Choose from: {listing(options, 20)}." if options else ""


def counted(number: float, noun: str) -> str:
    """As in '1 row' and '1,200 rows'."""
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"
