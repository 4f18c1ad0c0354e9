"""The report's page. With several campaigns, each is compared with the one before it, as a new build with an old."""

import base64
import hashlib
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime

from jinja2 import Environment

from orchestrator.builds import text as change_text
from orchestrator.modes import text as mode_text
from orchestrator.modes.campaign_findings import CampaignFindings
from orchestrator.rate import runs
from orchestrator.store.location import Location
from orchestrator.store.storage import report_path
from orchestrator.store.text import describe_scenario
from orchestrator.views import answers
from orchestrator.views.report import builds
from orchestrator.views.report import text as report_text
from orchestrator.views.report.files import PICTURE_BYTES, Files
from orchestrator.views.report.section import MAX_ROWS, Article
from orchestrator.views.report.style import styled
from orchestrator.views.templating import TEMPLATES, template_environment


def titles(campaigns: Sequence[CampaignFindings]) -> list[str]:
    """The campaigns' names, with as much more as tells them apart."""
    if len(campaigns) == 1:
        return [campaigns[0].campaign.name]
    traits = [
        (
            c.target.version,
            c.search.strategy,
            f"seed {c.seed}",
            found.snapshot.path.resolve().name,
            f"no. {place}",
        )
        for place, (found, c) in enumerate(((found, found.campaign) for found in campaigns), start=1)
    ]
    names = [found.campaign.name for found in campaigns]
    for trait in zip(*traits, strict=True):
        kinds = Counter(name for name, _ in set(zip(names, trait, strict=True)))
        names = [f"{n}, {t}" if t and kinds[n] > 1 else n for n, t in zip(names, trait, strict=True)]
    return names


def _environment(*, live: bool = False) -> Environment:
    environment = template_environment(live=live)
    environment.globals.update(
        text_of=report_text,
        words=answers,
        mode_text=mode_text,
        rate_text=runs,
        change_text=change_text,
        describe_scenario=describe_scenario,
    )
    environment.filters["broke"] = lambda outcome, requirement: requirement.broken_by(outcome)
    return environment


def render_article(found: CampaignFindings) -> str:
    """One campaign's part of the page, for the live page. Its links start from the campaign's folder."""
    with styled():
        files = Files(found.snapshot, report_path(found.snapshot.path), PICTURE_BYTES)
        article = Article(found, found.campaign.name, "", files, MAX_ROWS)
    return _environment(live=True).get_template("campaign.html").render(a=article)


def render(campaigns: Sequence[CampaignFindings], path: Location) -> str:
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
        steps=builds.build_pairs(articles),
        builds=builds,
        written=datetime.now(UTC).isoformat(),
        script=script,
        script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
