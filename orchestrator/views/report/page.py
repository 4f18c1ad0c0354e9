"""Fills the page's templates."""

import base64
import hashlib
from collections.abc import Sequence
from pathlib import Path

from jinja2 import Environment

from orchestrator.builds import text as change_text
from orchestrator.modes import text as mode_text
from orchestrator.modes.campaign_findings import CampaignFindings
from orchestrator.rate import runs
from orchestrator.store.storage import report_path
from orchestrator.views.report import text as report_text
from orchestrator.views.report.comparison import steps, titles
from orchestrator.views.report.section import MAX_ROWS, PICTURE_BYTES, Article, Files
from orchestrator.views.report.style import styled
from orchestrator.views.templating import TEMPLATES, template_environment


def _environment(*, live: bool = False) -> Environment:
    environment = template_environment(live=live)
    environment.globals.update(
        text_of=report_text, mode_text=mode_text, rate_text=runs, change_text=change_text
    )
    return environment


def render_article(found: CampaignFindings) -> str:
    """One campaign's part of the page, for the live page. Its links start from the campaign's folder."""
    with styled():
        files = Files(found.snapshot, report_path(found.snapshot.path), PICTURE_BYTES)
        article = Article(found, found.campaign.name, "", files, MAX_ROWS)
    return _environment(live=True).get_template("campaign.html").render(a=article)


def render(campaigns: Sequence[CampaignFindings], path: Path) -> str:
    """`path` is where the page will stand, which its links start from."""
    environment = _environment()
    script = (TEMPLATES / "report.js").read_text(encoding="utf-8") + "enhance(document);"
    named, several = list(zip(titles(campaigns), campaigns, strict=True)), len(campaigns) > 1
    room, rows = PICTURE_BYTES // len(campaigns), max(100, MAX_ROWS // len(campaigns))
    with styled():
        articles = [
            Article(found, title, f"c{place}-" if several else "", Files(found.snapshot, path, room), rows)
            for place, (title, found) in enumerate(named, start=1)
        ]
    return environment.get_template("page.html").render(
        articles=articles,
        steps=steps(articles),
        script=script,
        script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
