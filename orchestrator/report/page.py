"""Fills the page's templates."""

import base64
import hashlib
from collections.abc import Sequence
from pathlib import Path

from jinja2 import Environment

from orchestrator.findings import mode_text, rate_text
from orchestrator.findings.builds import change_text
from orchestrator.findings.campaign_findings import CampaignFindings
from orchestrator.report import report_text
from orchestrator.report.article import Article
from orchestrator.report.comparison import steps, titles
from orchestrator.report.files import PICTURE_BYTES, Files
from orchestrator.report.plots.style import styled
from orchestrator.report.section import MAX_ROWS
from orchestrator.report.templating import TEMPLATES, template_environment


def _environment(*, live: bool = False) -> Environment:
    environment = template_environment(live=live)
    environment.globals.update(
        text_of=report_text, mode_text=mode_text, rate_text=rate_text, change_text=change_text
    )
    return environment


def render_article(found: CampaignFindings) -> str:
    """One campaign's part of the page, for the live page. Its links start from the campaign's folder."""
    folder = found.snapshot.path
    assert folder
    with styled():
        files = Files(folder, folder / "index.html", PICTURE_BYTES)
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
            Article(
                found, title, f"c{place}-" if several else "", Files(found.snapshot.path, path, room), rows
            )
            for place, (title, found) in enumerate(named, start=1)
        ]
    return environment.get_template("page.html").render(
        articles=articles,
        steps=steps(articles),
        script=script,
        script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
