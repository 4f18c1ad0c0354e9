"""The manual against the product: its commands and examples are run, and its reference is the whole surface."""

import contextlib
import doctest
import json
import re
import shlex
import shutil
import tomllib

import click
import pytest

import weakspot as api
from orchestrator.campaign.load import Source, validate
from orchestrator.campaign.reference import generated
from orchestrator.cli.main import weakspot
from orchestrator.store.run import STATES
from tests.support.campaigns import box, pool
from tests.support.project import QUIET, ROOT, read_csv

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]


def blocks(page, *languages):
    return re.findall(rf"```(?:{'|'.join(languages)})\n(.*?)```", page.read_text(), re.DOTALL)


def commands(page, *languages):
    """Each command's arguments, and the exit status that its comment gives."""
    lines = "\n".join(blocks(page, *languages)).replace("\\\n", " ").splitlines()
    found = (re.search(r"(?:^|&& |-- )weakspot (.*)", line) for line in lines)
    return [
        (shlex.split(match[1], comments=True), int("# exits with 1" in match[1])) for match in found if match
    ]


def section(page, heading):
    return (DOCS / page).read_text().split(f"## {heading}\n")[1].split("\n## ")[0]


def quoted_words(text):
    return set(re.findall(r"`([^`\n]+)`", text))


def leaves(command=weakspot, name=""):
    """Every command that can be given, by its words."""
    if not isinstance(command, click.Group):
        return {name.strip(): command}
    context, found = click.Context(command), {}
    for word in command.list_commands(context):
        found |= leaves(command.get_command(context, word), f"{name} {word}")
    return found


def flags(command):
    return [parameter.opts for parameter in command.params if isinstance(parameter, click.Option)]


def keys_within(value):
    if isinstance(value, list):
        return {key for item in value for key in keys_within(item)}
    return set(value) | keys_within(list(value.values())) if isinstance(value, dict) else set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_command_parses_and_links_lead_somewhere(page):
    known = leaves()
    for words, _ in commands(page, "sh", "console"):
        length = 1 + (words[0] == "prepare")
        command = known[" ".join(words[:length])]
        given, extra, _ = command.make_parser(click.Context(command)).parse_args(words[length:])
        missing = [
            p.name
            for p in command.params
            if p.required and not isinstance(given.get(p.name), str | list | tuple)
        ]
        assert not extra and not missing, words
    for name, rest in re.findall(r"`weakspot ((?:prepare )?[a-z]+)([^`]*)`", page.read_text()):
        if name != "prepare":
            assert set(re.findall(r" (--?[a-z-]+)", rest)) <= {
                flag for spellings in flags(known[name]) for flag in spellings
            }, name + rest
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else []
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings
        ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["systems.md", "run-sheets.md", "running.md", "shrink.md", "predict.md", "compare.md", "envelope.md"],
)
def test_a_pages_commands_run_in_order(project, name):
    shutil.copytree(ROOT / "examples", "examples")
    found = commands(DOCS / name, "sh")
    assert found
    for arguments, status in found:
        arguments = [*arguments, *(QUIET if arguments[0] == "run" else ())]
        said = project.cli(*arguments, status=status, without_ray=True).out
        assert not status or "still failing" in said


@pytest.mark.slow
def test_the_report_pages_commands_run(project):
    found = [arguments for arguments, _ in commands(DOCS / "report.md", "sh")]
    for folder in {word for arguments in found for word in arguments if word.startswith("runs/")}:
        project.cli("run", pool(project), "--out", folder, *QUIET)
    assert found and all(project.cli(*arguments).out for arguments in found)


def test_the_python_page_runs_and_names_the_whole_interface(project):
    names = {}
    exec(blocks(DOCS / "python.md", "python")[0], names)
    assert len(names["table"]) == 215
    members = [f"Campaign.{name}" for name in vars(api.Campaign) if not name.startswith("_")]
    listed = {word.partition("(")[0] for word in quoted_words((DOCS / "python.md").read_text())}
    assert {*api.__all__, *members, *api.Run.__annotations__} - {"Campaign"} <= listed


def test_every_public_name_has_an_example_that_works(project):
    members = [member for name, member in vars(api.Campaign).items() if not name.startswith("_")]
    for number, documented in enumerate([*(getattr(api, name) for name in api.__all__), *members]):
        (project.path / str(number)).mkdir()
        with contextlib.chdir(str(number)):
            names = {"weakspot": api}
            for text in (api.__doc__, documented.__doc__):  # the module's example sets the scene
                test = doctest.DocTestParser().get_doctest(text, names, repr(documented), None, None)
                failed, tried = doctest.DocTestRunner().run(test, clear_globs=False)
                assert tried and not failed, documented
                names = test.globs


def test_the_systems_on_their_page_work(project):
    page = DOCS / "systems.md"
    project.write("page.py", blocks(page, "python")[0])
    project.write("wrapper", blocks(page, "bash")[0]).chmod(0o755)

    def check(proxy, status=0):
        campaign = project.write("c.toml", box("manual = true\nruns = 3", f"{proxy}\nruns = 3"))
        said = project.cli("check", campaign, "--set", "failure.metric=min_ttc", status=status)
        return said.out + said.err

    assert "min_ttc=0.4 " in check('python = "page.py:rollout"')
    simulator = '#!/bin/sh\necho start\necho "RESULT min_distance = -3.5 m"\necho done\nexit "$1"\n'
    project.write("sim", simulator).chmod(0o755)
    assert "min_ttc=-3.5 " in check('command = ["./wrapper", "0"]')
    assert "ended in an error" in check('command = ["./wrapper", "3"]', status=2)


def test_the_reference_is_current():
    def meaning(path, text):
        """pydantic's versions differ in how they spell a schema."""
        if path.suffix != ".json":
            return text
        default = ("additionalProperties", True)
        return json.loads(text, object_pairs_hook=lambda pairs: dict(p for p in pairs if p != default))

    for path, text in generated(DOCS).items():
        assert meaning(path, path.read_text()) == meaning(path, text), (
            "run: python -m orchestrator.campaign.reference docs"
        )


@pytest.mark.parametrize(
    "name", ["campaign-file.md", "requirements.md", "systems.md", "cluster.md", "strategies.md", "signals.md"]
)
def test_a_pages_campaign_tables_are_valid(name):
    rest = tomllib.loads(
        box("manual = true\nruns = 30").replace("[space]", "[space]\nspeed = { low = 1, high = 2 }")
    )
    tables = [table for table in map(tomllib.loads, blocks(DOCS / name, "toml")) if "project" not in table]
    assert tables
    for table in tables:
        replaced = {"failure"} if "requirements" in table else set()
        whole = "target" in table and ("space" in table or "pool" in table)
        base = {} if whole else {key: value for key, value in rest.items() if key not in replaced}
        validate({"name": "c", **base, **table}, Source(ROOT), {})


def test_the_table_of_commands_has_every_flag_and_no_other():
    rows = re.findall(
        r"^\| `([a-z]+(?: [a-z]+)?)[^`]*` \|([^|]*)\|",
        (DOCS / "commands.md").read_text().split("\n## ")[0],
        re.MULTILINE,
    )
    assert {name: quoted_words(listed) for name, listed in rows} == {
        name: set(map("/".join, flags(command))) for name, command in leaves().items()
    }


def test_every_column_and_key_of_the_output_is_described(project):
    project.cli("run", pool(project, runs=30), *QUIET)
    columns = {re.sub(r"\..*", ".NAME", name) for name in read_csv(project.cli("export", "runs/c").out)[0]}
    described = quoted_words(
        " ".join(re.findall(r"^\|([^|]*)\|", section("commands.md", "The export"), re.MULTILINE))
    )
    assert columns | {"metric.NAME", "calibrate.NAME"} == described
    users_own = {"score"}  # the requirement's name
    assert keys_within(project.status()) - {*STATES, *users_own} <= quoted_words(
        section("commands.md", "The status")
    )
    findings = json.loads(project.cli("report", "runs/c", "--json").out)
    assert findings["modes"] and findings["rate"]
    assert keys_within(findings) - users_own <= quoted_words(section("report.md", "`--json`"))
