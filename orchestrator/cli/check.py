import click

from orchestrator.cli.arguments import set_option
from orchestrator.cli.printing import show, spell_scenario
from orchestrator.formatting import counted, duration


@click.command()
@click.argument("name", metavar="CAMPAIGN")
@set_option
def check(name: str, settings: tuple[str, ...]) -> None:
    """Validate a campaign and try one run of each proxy.

    The target is neither run nor loaded, and no budget is spent.
    """
    from orchestrator.campaign.load import load_campaign, parse_override
    from orchestrator.driver.preflight import check_systems
    from orchestrator.driver.proxy_check import try_proxy

    loaded = load_campaign(name, dict(map(parse_override, settings)))
    campaign, domain = loaded.campaign, loaded.domain
    check_systems(loaded, here=True)
    loaded.strategy()
    size = f", {counted(len(domain.members), 'scenario')}" if domain.members else ""
    show(f"{campaign.name}: a {domain.noun} of {counted(len(domain.features), 'feature')}{size}")
    show(f"A run fails where {campaign.failure}.")
    for key, system in campaign.systems.items():
        if summary := system.kind.summary(loaded):
            show(f"{key}: {summary}")
        if system.kind.hosted and key != "target":
            tried = try_proxy(loaded, key)
            show(
                f"{key}: {campaign.failure.metric}={tried.score:.4g} in "
                f"{duration(tried.seconds)} ({spell_scenario(tried.scenario)})"
            )
            total = tried.loading_seconds + tried.runs * tried.seconds / tried.workers
            show(
                f"{key}: {counted(tried.runs, 'run')} would take about {duration(total)} "
                f"on {counted(tried.workers, 'worker')}, going by that one"
            )
    show(
        f"target: {counted(campaign.target.runs, 'run')}, the first {campaign.initial} "
        f"at random, then chosen by {campaign.search.strategy}; not tried"
    )
    show("No problem found.")
