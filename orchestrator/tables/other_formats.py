"""Naming a file that is no table, which would otherwise be blamed on its encoding or its quotation marks."""

import contextlib
import json
import re
from pathlib import Path

from orchestrator.errors import InputError

SAVE_AS_TABLE = "Save it as CSV, xlsx or Parquet"
SIGNATURES = {
    b"%PDF-": "a PDF",
    b"\x1f\x8b": "compressed with gzip",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy array",
    b"ARROW1\0\0": "an Arrow file",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"SQLite format 3\0": "an SQLite database",
}
# A heading may begin with a bracket too, as in `[m/s]` or `<speed>`, so these ask for more.
JSON_START = re.compile(r'(?:\[\s*)*\{\s*"(?:[^"\\]|\\.)*"\s*:|\[\s*\[\s*["\d-]')
XML_START = re.compile(r"<\?xml\b|<!DOCTYPE\b|<!--", re.IGNORECASE)
ELEMENT = re.compile(r"<([^\W\d][\w:.-]*)[\s>]")
HTML = re.compile(r"<(?:!DOCTYPE\s+)?html\b|<table\b", re.IGNORECASE)
LOOKED_AT = 2**16  # characters


def refuse_other_binary(data: bytes, path: Path) -> None:
    for signature, name in SIGNATURES.items():
        if data.startswith(signature):
            cure = "Unpack it" if "gzip" in name else SAVE_AS_TABLE
            raise InputError(f"{path} is {name}, not a table that can be read. {cure}.")


def _is_xml(text: str) -> bool:
    start = text[:LOOKED_AT].lstrip()
    element = ELEMENT.match(start)
    return bool(XML_START.match(start) or (element and f"</{element[1]}" in text[-LOOKED_AT:]))


def _is_json(text: str) -> bool:
    start = text[:LOOKED_AT].lstrip()
    if JSON_START.match(start):
        return True
    with contextlib.suppress(ValueError, RecursionError):
        return start.startswith(("[", "{")) and json.loads(start) is not None
    return False


def refuse_other_text(text: str, path: Path) -> None:
    start = text[:LOOKED_AT].lstrip()
    if _is_xml(text):
        name = "a web page (HTML)" if HTML.match(start) else "XML"
        raise InputError(f"{path} is {name}, not a table. {SAVE_AS_TABLE}.")
    if _is_json(text) and not (path.suffix.lower() == ".jsonl" and start.startswith("{")):
        raise InputError(
            f"{path} is JSON, not a table. {SAVE_AS_TABLE}, or with one object to a line under a name "
            "that ends in .jsonl."
        )
