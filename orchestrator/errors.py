"""The errors that reach a user as a message, without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class WeakspotError(Exception):
    """The work stopped short. The message gives the cause and the cure."""

    exit_status = 1


class InputError(WeakspotError):
    """A file, flag or argument is wrong, and nothing was changed."""

    exit_status = 2


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    words = list(known)
    if nearest := get_close_matches(word.lower(), words, n=1):
        return f"Did you mean {nearest[0]!r}?"
    return f"Known: {', '.join(words[:20]) or 'none'}{' and more' if len(words) > 20 else ''}."
