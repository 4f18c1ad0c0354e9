"""Keeping the values of a system's `secrets` out of the texts that are recorded."""

from collections.abc import Collection, Iterable
from itertools import groupby
from typing import Any

HIDDEN = "[secret]"
PIECE = 8  # characters; a message may be cut in the middle of a secret, so its pieces are hidden too


def hide_secrets(text: str, secrets: Iterable[str]) -> str:
    hidden: set[int] = set()
    for secret in filter(None, secrets):
        size = min(PIECE, len(secret))
        pieces = {secret[start : start + size] for start in range(len(secret) - size + 1)}
        for start in range(len(text)):
            if text[start : start + size] in pieces:
                hidden.update(range(start, start + size))
    if not hidden:
        return text
    stretches = groupby(range(len(text)), hidden.__contains__)
    return "".join(HIDDEN if secret else "".join(text[i] for i in places) for secret, places in stretches)


def hide_secrets_in(outcome: dict[str, Any], secrets: Collection[str]) -> dict[str, Any]:
    """In those texts of an outcome that may quote the system."""
    if not secrets:
        return outcome
    texts = {key: hide_secrets(outcome[key], secrets) for key in ("error", "kind") if key in outcome}
    if "unjudged" not in outcome:
        return outcome | texts
    return (
        outcome
        | texts
        | {"unjudged": {k: hide_secrets(why, secrets) for k, why in outcome["unjudged"].items()}}
    )
