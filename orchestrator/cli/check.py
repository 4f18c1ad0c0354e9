import click

from orchestrator.cli.arguments import set_option
from orchestrator.cli.printing import show
from orchestrator.formatting import counted, duration, spell_scenario


@click.command()
@click.argument("name", metavar="CAMPAIGN")
@set_option
def check(name: str, settings: tuple[str, ...]) -> None:
    """Validate a campaign and try one run of each proxy.

    The target is neither run nor loaded, and no budget is spent.
    """
    from orchestrator.campaign.load import load_campaign, parse_override
    from orchestrator.cli.status_text import describe_values
    from orchestrator.driver.asynchronous import idle_workers_notice
    from orchestrator.driver.preflight import check_systems
    from orchestrator.driver.proxy_check import try_proxy

    loaded = load_campaign(name, dict(map(parse_override, settings)))
    campaign, domain = loaded.campaign, loaded.domain
    check_systems(loaded, here=True)
    loaded.strategy()
    size = f", {counted(len(domain.members), 'scenario')}" if domain.members else ""
    show(f"{campaign.name}: a {domain.noun} of {counted(len(domain.features), 'feature')}{size}")
    requirements = campaign.all_requirements
    if campaign.failure:
        show(f"A run fails where {campaign.failure}.")
    for title, requirement in campaign.requirements.items():
        show(f"A run breaks {title} where {requirement}.")
    remarks = 0
    if notice := domain.file_notice:
        show(notice)
        remarks += 1
    if notice := domain.duplicates_notice:
        show(notice)
        remarks += not (campaign.pool and campaign.pool.duplicates)
    for gap in domain.never_drawn():
        show(f"{domain.noun}: {gap}")
        remarks += 1
    for key, system in campaign.systems.items():
        if summary := system.kind.summary(loaded):
            show(f"{key}: {summary}")
        if system.kind.hosted and key != "target":
            tried = try_proxy(loaded, key)
            values = describe_values(requirements, tried.outcome, digits=4)
            took = duration(tried.seconds * tried.at_once)
            if system.vectorized:
                took += f" for a call with {counted(tried.at_once, 'scenario')}"
            show(f"{key}: {values} in {took} ({spell_scenario(tried.scenario)})")
            if tried.signals:
                show(f"{key}: its trace has {', '.join(tried.signals)}")
            notes = [
                f"{title} can't be judged: {why}"
                for title, why in requirements.unjudged(tried.outcome).items()
            ]
            if tried.errors:
                notes.append(
                    f"{counted(len(tried.errors), 'run')} ended in an error, such as: {tried.errors[0]}"
                )
            if tried.no_gpu:
                notes.append(f"it asks for a GPU, but {tried.no_gpu}")
            for note in [*notes, *(f"dropped: {part}" for part in tried.dropped)]:
                show(f"{key}: {note}")
                remarks += 1
            total = tried.loading_seconds + tried.runs * tried.seconds / tried.workers
            show(
                f"{key}: {counted(tried.runs, 'run')} would take about {duration(total)} "
                f"on {counted(tried.workers, 'worker')}, going by that one"
            )
    start = f"the first {campaign.initial} at random, then" if campaign.initial else "all"
    show(
        f"target: {counted(campaign.target.runs, 'run')}, {start} chosen by {campaign.search.strategy}; not tried"
    )
    if notice := idle_workers_notice(campaign):
        show(notice)
        remarks += 1
    show(f"It can be run; see the {counted(remarks, 'remark')} above." if remarks else "No problem found.")
