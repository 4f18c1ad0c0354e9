import click

from orchestrator.cli.arguments import set_option
from orchestrator.cli.printing import show, spell_scenario
from orchestrator.spelling import counted, duration


@click.command()
@click.argument("name", metavar="CAMPAIGN")
@set_option
def check(name: str, settings: tuple[str, ...]) -> None:
    """Validate a campaign and try one run of each proxy.

    The target is neither run nor loaded, and no budget is spent.
    """
    from orchestrator.campaign.load import load_campaign, parse_override
    from orchestrator.campaign.space import Space
    from orchestrator.driver.preflight import check_systems
    from orchestrator.driver.trial import try_proxy

    loaded = load_campaign(name, dict(map(parse_override, settings)))
    campaign, domain = loaded.campaign, loaded.domain
    check_systems(loaded, here=True)
    loaded.strategy()
    size = f", {counted(len(domain.members), 'scenario')}" if domain.members else ""
    show(
        f"{campaign.name}: {'a space' if isinstance(domain, Space) else 'a pool'} "
        f"of {counted(len(domain.features), 'feature')}{size}"
    )
    show(f"A run fails where {campaign.failure}.")
    for key, system in campaign.systems.items():
        if system.column and not isinstance(domain, Space):
            scores = domain.results(system.column)
            gaps = sum(score is None or score != score for score in scores)
            show(
                f"{key}: the column {system.column!r}"
                + f"; {counted(gaps, 'row')} without a result would be errors" * bool(gaps)
            )
        elif system.hosted and key != "target":
            trial = try_proxy(loaded, key)
            show(
                f"{key}: {campaign.failure.metric}={trial.score:.4g} in "
                f"{duration(trial.seconds)} ({spell_scenario(trial.scenario)})"
            )
            total = trial.loading_seconds + trial.runs * trial.seconds / trial.workers
            show(
                f"{key}: {counted(trial.runs, 'run')} would take about {duration(total)} "
                f"on {counted(trial.workers, 'worker')}, going by that one"
            )
    show(
        f"target: {counted(campaign.target.runs, 'run')}, the first {campaign.initial} "
        f"at random, then chosen by {campaign.search.strategy}; not tried"
    )
    show("No problem found.")
