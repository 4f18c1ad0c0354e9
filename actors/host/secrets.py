"""Keeping the values of a campaign's `secrets` out of the texts and files that are recorded."""

from __future__ import annotations

import base64
import contextlib
import html
import json
import os
import re
import shutil
import stat
import tempfile
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import groupby
from typing import IO, Any, TypeVar
from urllib.parse import quote

HIDDEN = "[secret]"
PIECE = 8  # characters; a message may be cut in the middle of a secret, so its pieces are hidden too
SHORTEST_IN_FILES = 4  # characters; fewer turn up in any data by chance
CHUNK = 2**22  # bytes of a file that are searched at a time
# What various libraries leave as it is in a URL.
URL_SAFE = ("", "/", "*", "!*'()", "!$&'()*+,;=", "!#$&'()*+,/:;=?@[]")


def spellings(secret: str) -> frozenset[str]:
    """The secret as it is, and as it stands in a URL, in JSON, HTML or Python's repr, or in Base64."""
    data = os.fsencode(secret)
    in_urls = {quote(data, safe) for safe in URL_SAFE}
    in_urls |= {text.replace("%20", "+") for text in in_urls}
    in_urls |= {quote(text, "") for text in in_urls}
    in_urls |= {re.sub("%..", lambda code: code[0].lower(), text) for text in in_urls}
    in_json = json.dumps(secret)[1:-1]
    escaped = {
        in_json,
        in_json.replace("/", "\\/"),
        repr(secret)[1:-1],
        repr(data)[2:-1],
        html.escape(secret),
    }
    in_base64 = set()
    for before in range(3):  # as after `user:`. Only the letters that depend on the secret alone are known.
        text = base64.b64encode(bytes(before) + data).decode()[
            -(-4 * before // 3) : 4 * (before + len(data)) // 3
        ]
        if len(text) >= PIECE:
            in_base64 |= {text, text.replace("+", "-").replace("/", "_")}
    return frozenset({secret, secret.strip(), *in_urls, *escaped, *in_base64} - {""})


def _pieces(secret: str) -> frozenset[str]:
    return frozenset(
        text[start : start + PIECE]
        for text in spellings(secret)
        for start in range(max(1, len(text) - PIECE + 1))
    )


def hide_secrets(text: str, secrets: Iterable[str]) -> str:
    hidden: set[int] = set()
    for pieces in map(_pieces, secrets):
        for size in set(map(len, pieces)):
            for start in range(len(text) - size + 1):
                if text[start : start + size] in pieces:
                    hidden.update(range(start, start + size))
    if not hidden:
        return text
    stretches = groupby(range(len(text)), hidden.__contains__)
    return "".join(HIDDEN if secret else "".join(text[i] for i in places) for secret, places in stretches)


_Texts = TypeVar("_Texts", bound="Mapping[str, Any]")


def hide_secrets_in(result: _Texts, secrets: Collection[str]) -> _Texts:
    """In those texts of a result or an outcome that may quote the system."""
    if not secrets:
        return result
    hidden: Any = dict(result)
    for key in ("error", "kind", "traceback"):
        if result.get(key):
            hidden[key] = hide_secrets(result[key], secrets)
    for key in result.keys() & {"unjudged", "dropped"}:
        hidden[key] = {name: hide_secrets(why, secrets) for name, why in result[key].items()}
    return hidden


def hide_secrets_in_files(folder: str, secrets: Iterable[str], changed_since: float = 0.0) -> None:
    """Overwrites each with as many bytes, so that a binary file keeps its layout, and a writer its place."""
    wanted = {
        os.fsencode(text)
        for secret in secrets
        for text in spellings(secret)
        if len(text) >= SHORTEST_IN_FILES
    }
    for parent, _, names in os.walk(folder) if wanted else ():
        for path in (os.path.join(parent, name) for name in names):
            with contextlib.suppress(OSError):
                status = os.lstat(path)
                if stat.S_ISREG(status.st_mode) and status.st_ctime >= changed_since:
                    _hide_in_file(path, status, wanted)


def _hide_in_file(path: str, status: os.stat_result, wanted: set[bytes]) -> None:
    with open(path, "rb") as file:
        found = sorted(_places(file, wanted), key=lambda place: place[1])  # the longest is written last
    if not found:
        return
    if status.st_nlink > 1 or not os.access(path, os.W_OK):  # its other name may be the user's own key file
        descriptor, copy = tempfile.mkstemp(dir=os.path.dirname(path))
        os.close(descriptor)
        os.replace(shutil.copyfile(path, copy), path)
    with open(path, "r+b") as file:
        for start, size in found:
            file.seek(start)
            file.write((HIDDEN.encode() if size >= len(HIDDEN) else b"").ljust(size, b"*"))


def _places(file: IO[bytes], wanted: set[bytes]) -> Iterator[tuple[int, int]]:
    """The start and size of each. Digits that are part of a longer number are a measurement, and no PIN."""
    overlap, offset, margin = max(map(len, wanted)) + 1, 0, 0
    while data := file.read(CHUNK + overlap):
        for text in wanted:
            start = data.find(text, margin)
            while 0 <= start <= CHUNK:
                end = start + len(text)
                around = data[max(0, start - 1) : start].replace(b".", b"0") + data[end : end + 1]
                if not (text.isdigit() and re.search(b"[0-9]", around)):
                    yield offset + start, len(text)
                start = data.find(text, start + 1)
        offset, margin = file.seek(offset + CHUNK), 1
