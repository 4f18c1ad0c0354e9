"""The errors that reach a user as a message, without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class WeakspotError(Exception):
    """The work stopped short. The message gives the cause and the cure.

    Example:
        >>> try:
        ...     campaign.run({"target": lambda scenario: 1 / 0})
        ... except weakspot.WeakspotError:
        ...     print(campaign.status()["target"]["error"], "errors")
        3 errors
    """

    exit_status = 1


class InputError(WeakspotError):
    """A file, flag or argument is wrong, and nothing was changed. It is a `WeakspotError`.

    Example:
        >>> try:
        ...     campaign.tell("t9999", 0.5)
        ... except weakspot.InputError:
        ...     print("no such run")
        no such run
    """

    exit_status = 2


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    words = list(known)
    if nearest := get_close_matches(word.lower(), words, n=1):
        return f"Did you mean {nearest[0]!r}?"
    return f"Known: {', '.join(words[:20]) or 'none'}{' and more' if len(words) > 20 else ''}."
