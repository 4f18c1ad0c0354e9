"""What runs a lane's jobs, and how one piece of work is carried out."""

from collections.abc import Iterable
from typing import Protocol

from actors.host import sources
from actors.host.messages import Batch, Job
from actors.protocol import Reply, Spec
from orchestrator.campaign.load import ResolvedCampaign
from orchestrator.campaign.model import TARGET, Campaign
from orchestrator.campaign.systems import hosted_code
from orchestrator.driver.lanes.lane import Lane, Work, secrets_of
from orchestrator.store.storage import Storage

GRACE = {True: 3.0, False: 1.0}  # seconds from SIGTERM to SIGKILL, for a target and for a proxy
PROXY_NICENESS = 10


class WorkerLost(Exception):
    """The worker or its node is gone."""


class Runner(Protocol):
    """Such as `actors.system_runner.SystemRunner`."""

    def run(self, jobs: list[Job], allowance: float) -> Reply: ...

    def run_batch(self, batch: Batch, jobs: list[Job], allowance: float) -> Reply: ...

    def finish(self) -> Reply: ...


def hosted_spec(
    loaded: ResolvedCampaign,
    name: str,
    storage: Storage | None = None,
    token: str = "",
    uid: str = "",
    beside: Iterable[Campaign] = (),
) -> Spec:
    """`token` is the driver's, and `uid` the folder's.

    `beside` are the driver's other campaigns, whose secrets stand in its environment too.
    """
    campaign, source = loaded.campaign, loaded.source
    system = campaign.systems[name]
    secrets = {
        secret for each in (campaign, *beside) for other in each.systems.values() for secret in other.secrets
    }
    place = storage.for_workers() if storage else {}
    return {
        "code": hosted_code(loaded, name),
        "options": system.options,
        "interpreter": system.interpreter,
        "timeout": system.timeout,
        "vectorized": system.vectorized,
        "restart_every": system.restart_every,
        "runtime_env": system.runtime_env,
        "gpus": system.gpus,
        "devices": bool(system.gpus or system.resources),
        "folder": place.get("folder"),
        "heartbeat": place.get("heartbeat", ""),
        "token": token,
        "home": str(source.working_folder),
        "host": sources(),
        "owner": f"{uid}/{name}",
        "exclusive": name == TARGET,
        "secrets": secrets_of(system),
        "withheld": sorted(secrets - {*system.secrets, *system.runtime_env.get("env_vars", ())}),
        "turn_length": campaign.search.batch if name == TARGET and not campaign.target.repeatable else 0,
        "resources": sorted(system.resources),
        "needs": loaded.campaign.all_requirements.needs,
        "grace": GRACE[name == TARGET],
        "nice": 0 if name == TARGET else PROXY_NICENESS,
        "environment": None,
        "variables": {},
        "under_ray": False,
    }


def carry_out(lane: Lane, work: Work, runner: Runner) -> Reply:
    """Runs the work, and settles it with the lane whatever happens."""
    try:
        if work.batch:
            reply = runner.run_batch(work.batch, work.jobs, work.allowance)
        else:
            reply = runner.run(work.jobs, work.allowance)
        if reply["status"] == "refused":
            raise WorkerLost("another process had claimed the attempt")
        while True:
            if reply["status"] == "aborted":
                raise WorkerLost("it was cut off")
            lane.deliver(work, reply)
            if reply["status"] != "busy":
                break
            reply = runner.finish()
    except BaseException as error:
        lane.lose(
            work, str(error) if isinstance(error, WorkerLost) else "the driver was interrupted while it ran"
        )
        raise
    return reply
