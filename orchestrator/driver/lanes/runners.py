"""What runs a lane's jobs, and how one piece of work is carried out."""

from collections.abc import Iterable
from typing import Any, Protocol

from actors.host import sources
from orchestrator.campaign.load import ResolvedCampaign
from orchestrator.campaign.model import TARGET, Campaign
from orchestrator.campaign.systems import adapter
from orchestrator.driver.lanes.lane import Job, Lane, Work, secrets_of
from orchestrator.store.storage import Storage

Reply = dict[str, Any]
GRACE = {True: 3.0, False: 1.0}  # seconds from SIGTERM to SIGKILL, for a target and for a proxy
PROXY_NICENESS = 10


class WorkerLost(Exception):
    """The worker or its node is gone."""


class Runner(Protocol):
    """`actors.system_runner.SystemRunner` gives the meaning of the replies."""

    def run(self, jobs: list[Job], allowance: float) -> Reply: ...

    def run_batch(self, batch: Job, jobs: list[Job], allowance: float) -> Reply: ...

    def finish(self) -> Reply: ...


def hosted_spec(
    loaded: ResolvedCampaign,
    name: str,
    storage: Storage | None = None,
    token: str = "",
    uid: str = "",
    beside: Iterable[Campaign] = (),
) -> dict[str, Any]:
    """All that a `SystemRunner` needs, as plain data. `token` is the driver's, and `uid` the folder's.

    `beside` are the driver's other campaigns, whose secrets stand in its environment too.
    """
    campaign, source = loaded.campaign, loaded.source
    system = campaign.systems[name]
    secrets = {
        secret for each in (campaign, *beside) for other in each.systems.values() for secret in other.secrets
    }
    keys = ("options", "interpreter", "timeout", "runtime_env", "vectorized", "restart_every", "gpus")
    return {key: getattr(system, key) for key in keys} | {
        **adapter(loaded, name).host_settings(),
        "devices": bool(system.gpus or system.resources),
        "folder": None,
        **(storage.for_workers() if storage else {}),
        "token": token,
        "home": str(source.working_folder),
        "host": sources(),
        "owner": f"{uid}/{name}",
        "exclusive": name == TARGET,
        "secrets": secrets_of(system),
        "withheld": sorted(secrets - {*system.secrets, *system.runtime_env.get("env_vars", ())}),
        # The runs after which it gives way to another campaign with the same target. 0 if it takes no turns.
        "turn_length": campaign.search.batch if name == TARGET and not campaign.target.repeatable else 0,
        "resources": sorted(system.resources),
        "needs": loaded.campaign.all_requirements.needs,
        "grace": GRACE[name == TARGET],
        "nice": 0 if name == TARGET else PROXY_NICENESS,
        "environment": None,
    }


def carry_out(lane: Lane, work: Work, runner: Runner) -> Reply:
    """Runs the work, and settles it with the lane whatever happens."""
    try:
        if work.batch:
            reply = runner.run_batch(work.batch, work.jobs, work.allowance)
        else:
            reply = runner.run(work.jobs, work.allowance)
        if reply.get("refused"):
            raise WorkerLost("another process had claimed the attempt")
        while True:
            if reply.get("aborted"):
                raise WorkerLost("it was cut off")
            lane.deliver(work, reply.get("outcomes", []), reply.get("busy", False))
            if not reply.get("busy"):
                break
            reply = runner.finish()
    except BaseException as error:
        lane.lose(
            work, str(error) if isinstance(error, WorkerLost) else "the driver was interrupted while it ran"
        )
        raise
    return reply
