"""Turning a validation error into a message that names the line, the key and the cure."""

import re
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

from pydantic import BaseModel, ValidationError

from orchestrator.campaign import model
from orchestrator.errors import suggest

SECTIONS: dict[str, type[BaseModel]] = {
    "failure": model.Requirement,
    "requirements": model.Requirement,
    "pool": model.PoolFile,
    "search": model.Search,
    "target": model.Target,
    "proxy": model.System,
    "proxies": model.System,
    "space": model.Parameter,
}
UNION_BRANCHES = re.compile(r"constrained-int|literal\[.*|\[key\]")
SYNONYMS = {"min": "low", "max": "high", "values": "choices", "budget": "runs", "cmd": "command"}
WORDING = {
    "missing": "it is missing; add it",
    "model_type": "it must be a table of keys",
    "dict_type": "it must be a table of keys",
    "list_type": 'it must be a list, such as ["a", "b"]',
    "float_type": "it must be a number, without quotes",
    "int_type": "it must be a whole number, without quotes",
    "string_type": "it must be a text in quotes",
    "bool_type": "it must be true or false, without quotes",
}


def line_of(text: str, key: Sequence[str]) -> int | None:
    """The line of the TOML text that names the most of this key."""
    table: list[str] = []
    best, depth = None, 0
    for number, line in enumerate(text.splitlines(), 1):
        if found := re.match(r"\s*(?:\[+([^\]]+)\]|([^=#]+)=)", line):
            parts = [part.strip(" \t\"'") for part in (found[1] or found[2]).split(".")]
            table, here = (parts, parts) if found[1] else (table, table + parts)
            shared = min(len(here), len(key))
            if here[:shared] == list(key[:shared]) and shared > depth:
                best, depth = number, shared
    return best


def explain(error: ValidationError, settings: type[BaseModel] | None = None) -> list[tuple[list[str], str]]:
    """Each faulty key with its problem; an unknown key first, as it often explains a missing one."""
    problems: dict[tuple[str, ...], str] = {}
    for item in sorted(error.errors(), key=lambda item: item["type"] != "extra_forbidden"):
        key = tuple(str(part) for part in item["loc"] if not UNION_BRANCHES.fullmatch(str(part)))
        problems.setdefault(key, _problem(key, item, settings))
    return [(list(key), problem) for key, problem in problems.items()]


def _problem(key: tuple[str, ...], item: Any, settings: type[BaseModel] | None) -> str:
    if item["type"] == "extra_forbidden":
        section = settings or (SECTIONS[key[0]] if len(key) > 1 else model.Campaign)
        if SYNONYMS.get(key[-1]) in section.model_fields:
            return f"unknown key. Did you mean {SYNONYMS[key[-1]]!r}?"
        homes = [f"in [{name}]" for name, known in SECTIONS.items() if key[-1] in known.model_fields]
        if key[-1] in model.Campaign.model_fields:
            homes.append("at the top, above the first table")
        if homes and not settings and not get_close_matches(key[-1], section.model_fields, cutoff=0.8):
            return f"unknown key here. It belongs {homes[0]}."
        return f"unknown key. {suggest(key[-1], section.model_fields)}"
    if item["type"] == "model_type" and key[:1] == ("space",):
        return "write a range as { low = 0, high = 1 }, and a list or one value as { choices = [...] }"
    if key[-1:] == ("workers",):
        return f'it must be a whole number from 1, or "auto"; found {item["input"]!r}'
    if item["type"] == "value_error":
        return str(item["ctx"]["error"])
    problem = WORDING.get(item["type"], re.sub(r"^\w+ should", "it must", item["msg"]))
    return problem if item["type"] == "missing" else f"{problem}; found {item['input']!r:.60}"
