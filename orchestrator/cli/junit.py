"""A replay's verdicts as JUnit XML."""

import re
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

from orchestrator.cli.status_text import describe_scenario
from orchestrator.files import replacing
from orchestrator.findings.replays.verdicts import FAILING, ReplayVerdict
from orchestrator.snapshot.snapshot import Snapshot

ELEMENTS = dict.fromkeys(FAILING, "failure") | {"error": "error", "skipped": "skipped"}
NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def write_junit(path: Path, snapshot: Snapshot, verdicts: Sequence[ReplayVerdict]) -> None:
    words, name = [verdict.word for verdict in verdicts], snapshot.campaign.name
    counts = {
        "tests": len(words),
        "failures": sum(word in FAILING for word in words),
        "errors": words.count("error"),
        "skipped": words.count("skipped"),
    }
    root = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(
        root, "testsuite", {key: str(count) for key, count in counts.items()}, name=name
    )
    for verdict in verdicts:
        original, seconds = verdict.case.original, sum(run.outcome.seconds or 0 for run in verdict.runs)
        title = f"{original.id} ({describe_scenario(snapshot, original)})"
        case = ElementTree.SubElement(suite, "testcase", classname=name, name=title, time=f"{seconds:.3f}")
        if verdict.word in ELEMENTS:
            element = ElementTree.SubElement(case, ELEMENTS[verdict.word], message=verdict.detail)
            element.text = f"{verdict.word}: {verdict.detail}\n{title}"  # GitLab shows the body alone
            if verdict.word in FAILING:
                element.set("type", verdict.word)
    ElementTree.indent(root)
    with replacing(path) as partial:
        text = NOT_IN_XML.sub("?", ElementTree.tostring(root, encoding="unicode"))
        partial.write_text(f'<?xml version="1.0" encoding="utf-8"?>\n{text}\n', encoding="utf-8")
