"""How large a campaign may be. These are no part of its model, so that a folder always opens."""

from collections.abc import Iterator

from orchestrator.campaign.model import Campaign

MAX_PARAMETERS = 1_000
MAX_CHOICES = 1_000  # of one parameter
MAX_ALL_CHOICES = 5_000
MAX_CONSTRAINTS = 1_000
MAX_PROXIES = 20
MAX_REPLICATES = 1_000
MAX_BATCH = 10_000  # scenarios
MAX_PLANNED = 100_000  # target runs at a time


def exceeded_limits(campaign: Campaign) -> Iterator[tuple[str, str]]:
    """Each key with its problem."""
    for key, count, limit, what, cure in _sizes(campaign):
        if count > limit:
            yield key, f"{count:,} {what} are over the limit of {limit:,}; {cure}"


def _sizes(campaign: Campaign) -> Iterator[tuple[str, int, int, str, str]]:
    space, replicates = campaign.space or {}, campaign.target.replicates
    choices = {name: len(parameter.choices or ()) for name, parameter in space.items()}
    as_pool = "list the scenarios in a [pool]"
    yield "space", len(space), MAX_PARAMETERS, "parameters", f"vary fewer, or {as_pool}"
    for name, count in choices.items():
        yield f"space.{name}", count, MAX_CHOICES, "choices", f"give a range with a `step`, or {as_pool}"
    yield "space", sum(choices.values()), MAX_ALL_CHOICES, "choices in all", f"give fewer, or {as_pool}"
    yield "constraints", len(campaign.constraints), MAX_CONSTRAINTS, "constraints", as_pool
    yield "proxies", len(campaign.proxies), MAX_PROXIES, "proxies", "keep the best of them"
    yield "target.replicates", replicates, MAX_REPLICATES, "replicates", "ask for fewer"
    batch = min(campaign.search.batch, campaign.scenario_budget)
    yield "search.batch", batch, MAX_BATCH, "scenarios in a batch", "make it smaller"
    for key, scenarios in (("search.batch", batch), ("search.initial", campaign.initial)):
        yield key, scenarios * replicates, MAX_PLANNED, "runs at a time", "make it smaller"
