"""Find many different real failures with few real test runs, guided by a cheap simulator.

>>> campaign = weakspot.create(
...     {
...         "name": "drone",
...         "failure": {"metric": "drift", "above": 0.8},
...         "space": {"wind": {"low": 0, "high": 1}},
...         "target": {"manual": True, "runs": 6},
...         "search": {"strategy": "random"},
...     }
... )

The other examples go on from this one. The names in `__all__` are the public interface,
with `weakspot.plugins` and `weakspot.testing` for those who extend it.
The other packages of this distribution are internal.
"""

import importlib
import importlib.util
import io
import json
import os
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

__all__ = ["Campaign", "InputError", "Run", "WeakspotError", "create", "open"]


def _load_beside(name: str) -> None:
    """Imports one of our packages by its place, as a user's module of that name may come first on the path."""
    file = Path(__file__).parents[1] / name / "__init__.py"
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec and spec.loader
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)


def _load_own_packages() -> None:
    if "orchestrator" not in sys.modules:
        _load_beside("orchestrator")
    elif not Path(sys.modules["orchestrator"].__file__ or "").with_name("store").is_dir():
        raise ImportError("weakspot needs the module name `orchestrator`. Rename yours, or use the command.")
    # We import only `actors.NAME`, so the bare name can go back to the user.
    theirs = sys.modules.get("actors")
    _load_beside("actors")
    for module in ("host.supervisor", "system_runner"):
        importlib.import_module(f"actors.{module}")
    del sys.modules["actors"]
    if theirs:
        sys.modules["actors"] = theirs


_load_own_packages()

from orchestrator.errors import InputError, WeakspotError  # noqa: E402

if TYPE_CHECKING:
    import pyarrow as pa

    from orchestrator.store.folder import Folder
    from orchestrator.store.location import Location


@dataclass(frozen=True)
class Run:
    """A target run that `Campaign.ask` hands out, for you to make and then `Campaign.tell`.

    Attributes:
        id: Its name in the campaign.
        scenario: The value of each parameter, or the pool's row.
        seed: For whatever is random in the system, so that the run can be replayed.
        why: The reason for choosing it, in a line.

    Example:
        >>> (run,) = campaign.ask(1)
        >>> run.id, list(run.scenario)
        ('t0001', ['wind'])
    """

    id: str
    scenario: dict[str, Any]
    seed: int
    why: str


class Campaign:
    """A campaign's folder. Get one from `create` or `open`.

    Each call reads the folder anew, so the `weakspot` command may work on the same folder meanwhile.

    Example:
        >>> while runs := campaign.ask():
        ...     for run in runs:
        ...         campaign.tell(run, run.scenario["wind"] ** 2)
        >>> campaign.status()["state"]
        'finished'
    """

    def __init__(self, _path: "Location", _callables: Mapping[str, Callable[..., Any]]) -> None:
        self._path, self._callables = _path.resolve(), _callables

    def __repr__(self) -> str:
        return f"weakspot.open({str(self._path)!r})"

    @property
    def folder(self) -> "Location":
        """The absolute path of the campaign's folder. In an object store, `str` of it is the address.

        Example:
            >>> campaign.folder.parts[-2:]
            ('runs', 'drone')
        """
        return self._path

    def _for_change(self) -> "Folder":
        from orchestrator.store.folder import Folder

        return Folder.open(self._path)

    def ask(self, count: int | None = None) -> list[Run]:
        """Hands out target runs for you to make. A run stays open, and is listed again, until it is told.

        Args:
            count: How many runs. Default: the open runs, or else the next batch.

        Returns:
            The open runs first, then new ones. The list is empty once the budget is spent.

        Example:
            >>> [run.id for run in campaign.ask(2)]
            ['t0001', 't0002']
        """
        from orchestrator.operations import asking
        from orchestrator.scenarios.signals import with_signals

        if count is not None and (not isinstance(count, Integral) or count < 1):
            raise InputError(f"Ask for a whole number of runs, from 1, not {count!r}.")
        folder = self._for_change()
        runs = asking.ask(folder, None if count is None else int(count))
        scenarios = (with_signals(folder.domain.signals, folder.domain.values(run.stored)) for run in runs)
        return [
            Run(run.id, each, run.seed or 0, run.reason) for run, each in zip(runs, scenarios, strict=True)
        ]

    def tell(
        self,
        run: Run | str,
        score: float | Mapping[str, Any] | None = None,
        *,
        error: str | None = None,
        scenario: Mapping[str, Any] | None = None,
    ) -> None:
        """Records a run's result or its error, on disk before it returns. Telling the same again does no harm.

        Args:
            run: A run from `ask`, or its id.
            score: A number, or a dict of metrics that may also hold a `kind` and a `trace`.
            error: In place of `score`, why the run gave no result. It uses budget, and is no pass or failure.
            scenario: The values that were really run, where they differ from those asked for.

        Raises:
            InputError: No requirement can judge the result, or the run already has another.

        Example:
            >>> first, second = campaign.ask(2)
            >>> campaign.tell(first, {"drift": 0.9, "kind": "gust"}, scenario={"wind": 0.75})
            >>> campaign.tell(second, error="flat battery")
        """
        from orchestrator.driver.from_python import tell_result

        tell_result(
            self._for_change(), run.id if isinstance(run, Run) else str(run), score, error, scenario or {}
        )

    def run(self, systems: Mapping[str, Callable[..., Any]] | None = None, *, mlflow: bool = False) -> None:
        """Runs or resumes the campaign on this machine, without Ray.

        It returns once the budgets are spent. With a manual target and no callable for it, only the proxies run.

        Args:
            systems: Maps "target", "proxy" or a proxy's name to a function or a class that stands in for that
                system. It is called in this thread, one run at a time.
            mlflow: Whether to mirror the campaign to MLflow.

        Raises:
            WeakspotError: The work stopped short, as after three target errors in a row.

        Example:
            >>> campaign.run({"target": lambda scenario: scenario["wind"] ** 2})
            >>> campaign.status()["target"]["done"]
            6
        """
        from orchestrator.driver.from_python import run_here
        from orchestrator.views.tracking.process import mirror_for

        if not isinstance(systems or {}, Mapping):
            raise InputError('Give each system with its name: run({"target": function}).')
        name = self._for_change().campaign.name
        mirror = mirror_for([self._path], name, warnings.warn) if mlflow else None
        try:
            run_here(self._path, {**self._callables, **(systems or {})})
        finally:
            if mirror:
                mirror.finish()

    def shrink(
        self,
        run: Run | str | None = None,
        *,
        runs: int | None = None,
        target: Callable[..., Any] | None = None,
    ) -> dict[str, str]:
        """Moves failures towards the nominal scenario while they still fail, as `weakspot shrink` does.

        With a manual target and no callable for it, `ask` and `tell` make the runs.

        Args:
            run: The failure, or its id. Default: the mildest failure of each mode.
            runs: The most target runs for this shrink, in all, on top of the target's budget. Default: 10.
            target: A function or a class that stands in for the target.

        Returns:
            For each failure's id, the id of the mildest run so far that fails in the same way.

        Raises:
            WeakspotError: The work stopped short.

        Example:
            >>> gusts = lambda scenario: 5 * scenario["wind"]
            >>> campaign.run({"target": gusts})
            >>> mildest = campaign.shrink(runs=1, target=gusts)
            >>> campaign.status()["shrink"]["used"]
            1
        """
        from orchestrator.driver.from_python import shrink_here

        if runs is not None and (not isinstance(runs, Integral) or not 0 <= runs <= 10_000):
            raise InputError(f"Allow a whole number of runs, from 0 to 10,000, not {runs!r}.")
        run_id = run.id if isinstance(run, Run) else None if run is None else str(run)
        callables = {**self._callables, **({} if target is None else {"target": target})}
        return shrink_here(self._path, callables, run_id, None if runs is None else int(runs))

    def results(self) -> "pa.Table":
        """All runs so far, the proxies' too.

        Returns:
            An Arrow table with a row for each run, and the columns of `weakspot export`.

        Example:
            >>> campaign.tell(campaign.ask(1)[0], 0.9)
            >>> campaign.results().select(["id", "score", "failed"]).to_pylist()
            [{'id': 't0001', 'score': 0.9, 'failed': True}]
        """
        from orchestrator.store.folder import read_folder
        from orchestrator.views.export import results_table

        return results_table(read_folder(self._path))

    def status(self) -> dict[str, Any]:
        """Where the campaign stands: its runs by state, its failures and its budgets.

        Returns:
            What `weakspot status --json` prints, as a dict.

        Example:
            >>> campaign.status()["target"]["runs_left"]
            6
        """
        from orchestrator.store.folder import read_folder
        from orchestrator.views.status import status

        return status(read_folder(self._path))

    def findings(self) -> dict[str, Any]:
        """What the campaign has found: its failure modes, its failure rate, and how far each proxy can be trusted.

        Returns:
            What `weakspot report --json` prints, as a dict.

        Example:
            >>> campaign.tell(campaign.ask(1)[0], 0.9)
            >>> campaign.findings()["failures"]
            1
        """
        from actors.infinity import with_infinity_spelled
        from orchestrator.modes.campaign_findings import CampaignFindings
        from orchestrator.store.folder import read_folder
        from orchestrator.views.report.json import figures

        found = with_infinity_spelled(figures(CampaignFindings(read_folder(self._path))))
        return dict(json.loads(json.dumps(found)))

    def predict(self, scenarios: "Sequence[Mapping[str, Any]] | pa.Table") -> "pa.Table":
        """The chance that the target fails in each scenario. No system is run.

        Args:
            scenarios: A list of dicts, or a table: Arrow's, a data frame, or a dict of columns. Each scenario has
                its parameters, under `NAME` or `x.NAME`, or a pool's id. Its other values are kept.

        Returns:
            An Arrow table in the same order, with the columns of `weakspot predict`: `x.NAME`, `chance`,
            `chance.REQUIREMENT` and `outside`.

        Raises:
            InputError: There is no model yet, or a scenario lacks a value or has an unknown choice.

        Example:
            >>> campaign.run({"target": lambda scenario: 2 * scenario["wind"]})
            >>> calm, stormy = campaign.predict([{"wind": 0.1}, {"wind": 0.9}])["chance"].to_pylist()
            >>> calm < 0.5 < stormy
            True
        """
        from orchestrator.operations.sheets.scenario_file import ScenarioFile
        from orchestrator.store.folder import read_folder
        from orchestrator.views.predict import Predictor

        snapshot, notices = read_folder(self._path), list[str]()
        table = Predictor(snapshot, notices.append).of_file(ScenarioFile.from_python(snapshot, scenarios))
        for notice in notices:
            warnings.warn(notice, stacklevel=2)
        return table


def create(
    campaign: str | os.PathLike[str] | Mapping[str, Any],
    folder: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
) -> Campaign:
    """Starts a folder, or brings an existing one up to date as `weakspot run` does. It runs nothing.

    Args:
        campaign: A campaign file, a task's name, or the file's content as a dict, in which `python` may be a callable.
        folder: Where the campaign is recorded. Default: runs/NAME.
        overrides: Values for dotted keys, as `--set` gives them.

    Returns:
        The campaign. Each change to an existing folder is given as a warning.

    Raises:
        InputError: The campaign is invalid, or a change would make the folder's results mean something else.

    Example:
        >>> toy = weakspot.create("toy-2d", "runs/toy", overrides={"target.runs": 40})
        >>> toy.status()["target"]["budget_runs"]
        40
    """
    from orchestrator.driver.from_python import set_up
    from orchestrator.store.location import location

    path, callables, notices = set_up(campaign, None if folder is None else location(folder), overrides or {})
    for notice in notices:
        warnings.warn(notice, stacklevel=2)
    return Campaign(path, callables)


def open(folder: str | os.PathLike[str]) -> Campaign:
    """Opens an existing campaign, with its recorded settings.

    Args:
        folder: The campaign's folder, or its address in an object store.

    Returns:
        The campaign. Callables are not recorded, so give them to `Campaign.run` again.

    Raises:
        InputError: The folder holds no campaign.

    Example:
        >>> weakspot.open("runs/drone").status()["name"]
        'drone'
    """
    from orchestrator.store.location import location

    campaign = Campaign(location(folder), {})
    campaign._for_change()
    return campaign


def _main() -> None:
    from orchestrator.cli.main import main

    if isinstance(sys.stdout, io.TextIOWrapper):
        # An export is the same in any locale.
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    status = main()
    if "orchestrator.driver.session" in sys.modules and status:
        # An interrupted strategy may still compute, and native code crashes as Python winds down.
        sys.stderr.flush()
        os._exit(status)
    sys.exit(status)
