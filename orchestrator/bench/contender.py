"""One line of the comparison: a strategy with its settings."""

import hashlib
import inspect
import json
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from orchestrator import plugins
from orchestrator.campaign.load import ResolvedCampaign, explain, parse_override
from orchestrator.campaign.model import Search
from orchestrator.errors import InputError
from orchestrator.strategies.base import Strategy


@cache
def _source_digest(kind: type[Strategy]) -> str:
    """Of the class's file and, in a package, of the files beside it."""
    module = sys.modules[kind.__module__]
    file = Path(inspect.getfile(module))
    files = sorted(file.parent.glob("*.py")) if module.__package__ else [file]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


@dataclass(frozen=True)
class Contender:
    label: str
    strategy: str  # the name whose `[search.settings]` table applies
    settings: Mapping[str, Any] = field(default_factory=dict)  # laid over that table
    kind: type[Strategy] | None = None  # for a strategy that is not registered
    search: Mapping[str, Any] = field(default_factory=dict)  # laid over the campaign's `[search]`
    revision: str = ""  # stands for further code that its trials depend on

    @staticmethod
    def parse(text: str) -> "Contender":
        """`scout`, or `scout:mi=false,hidden=[8,8]`."""
        name, _, rest = text.partition(":")
        parts = re.split(r",(?![^\[]*\])", rest) if rest else []
        if not all(re.match(r"\s*\w+\s*=", part) for part in parts):
            raise InputError(f"--strategy {text}: write it as NAME or NAME:KEY=VALUE,KEY=VALUE.")
        return Contender(text, name, dict(map(parse_override, parts)))

    @cached_property
    def _kind(self) -> type[Strategy]:
        return self.kind or plugins.load("strategies", self.strategy)

    def _table(self, loaded: ResolvedCampaign) -> dict[str, Any]:
        return {**loaded.campaign.search.settings.get(self.strategy, {}), **self.settings}

    def build(self, loaded: ResolvedCampaign) -> Strategy:
        kind = self._kind
        try:
            return kind(kind.settings_type.model_validate(self._table(loaded)))
        except ValidationError as error:
            raise self._refusal(loaded, error, kind.settings_type) from None

    def search_for(self, loaded: ResolvedCampaign) -> Search:
        try:
            return Search.model_validate(
                {**loaded.campaign.search.model_dump(exclude_unset=True), **self.search}
            )
        except ValidationError as error:
            raise self._refusal(loaded, error, Search) from None

    def _refusal(
        self, loaded: ResolvedCampaign, error: ValidationError, model: type[BaseModel]
    ) -> InputError:
        place = f"{loaded.campaign.name}, strategy {self.label}"
        lines = (": ".join(filter(None, (place, ".".join(key), text))) for key, text in explain(error, model))
        return InputError("\n".join(lines))

    def folder(self, loaded: ResolvedCampaign) -> str:
        """A folder's name that changes with the settings, the strategy's code and weakspot's version."""
        parts = [
            self._table(loaded),
            _source_digest(self._kind),
            version("weakspot"),
            dict(self.search),
            self.revision,
        ]
        text = json.dumps(parts, sort_keys=True, default=str)
        return f"{self.strategy}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"
