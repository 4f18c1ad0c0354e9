"""The campaign file's reference and JSON Schema, from the typed model.

python -m orchestrator.campaign.reference docs
"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path

from orchestrator.campaign import model

MARK = "<!-- Below: written by `python -m orchestrator.campaign.reference docs`. -->\n"
TABLES: dict[str, type[model.Section]] = {
    "At the top": model.Campaign,
    "`[failure]` and `[requirements.NAME]`": model.Requirement,
    "`[space]`, for each parameter": model.Parameter,
    "`[pool]`": model.PoolFile,
    "`[proxy]`, `[proxies.NAME]` and `[target]`": model.System,
    "`[target]` alone": model.Target,
    "`[search]`": model.Search,
    "`[compare]`": model.Compare,
    "`[trace]`": model.TraceLayout,
}


def _lines() -> Iterator[str]:
    for title, table in TABLES.items():
        yield from ("", f"### {title}", "", "| Key | Default | Meaning |", "|---|---|---|")
        inherited = model.System.model_fields if table is model.Target else {}
        for key, field in table.model_fields.items():
            if field.description and field.description != getattr(inherited.get(key), "description", None):
                empty = field.is_required() or field.default in (None, "", [], {})
                default = "" if empty and field.default != 0 else f"`{json.dumps(field.default)}`"
                yield f"| `{key}` | {default} | {field.description} |"


def generated(docs: Path) -> dict[Path, str]:
    page, schema = docs / "campaign-file.md", model.Campaign.model_json_schema()
    schema["required"].remove("name")  # the loader fills it in
    return {
        page: page.read_text("utf-8").partition(MARK)[0] + MARK + "\n".join(_lines()) + "\n",
        docs / "campaign.schema.json": json.dumps(schema, indent=1) + "\n",
    }


if __name__ == "__main__":
    for path, text in generated(Path(sys.argv[1])).items():
        path.write_text(text, "utf-8")
