"""Which of a space's parameters are present in a scenario, and which scenarios are valid."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from graphlib import CycleError, TopologicalSorter

import numpy as np

from orchestrator.errors import InputError
from orchestrator.scenarios.constraints import Columns, Constraint
from orchestrator.scenarios.domain import Bools
from orchestrator.scenarios.parameters import Axis, RangeAxis
from orchestrator.scenarios.signals import Signal


class ParameterError(InputError):
    """A fault of one key of the campaign file, such as `space.offset.when`."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(problem)
        self.key = key


class Conditions:
    """Each parameter's `when`, and the constraints. They work on columns with a value for absent parameters too."""

    def __init__(
        self, axes: Mapping[str, Axis], constraints: Sequence[str], signals: Mapping[str, Signal]
    ) -> None:
        self._signals = signals
        self._axes, parameters = axes, {name: axis.parameter for name, axis in axes.items()}
        choices = {name: parameter.choices for name, parameter in parameters.items()}
        self.constraints = [Constraint(text, choices, signals=signals) for text in constraints]
        self.when: dict[str, Constraint] = {}
        for name, parameter in parameters.items():
            if parameter.when is not None:
                with self._blaming_when(name):
                    self.when[name] = Constraint(parameter.when, choices, signals=signals)
        self.order = [name for name in parameters if name not in self.when] + self._conditional_in_order()
        """The parameters, each after those that its `when` names."""
        if len(self.when) == len(parameters):
            raise ParameterError("space", "every parameter has a `when`; one must always be there")

    @contextmanager
    def _blaming_when(self, name: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            owner = next((signal.name for signal in self._signals.values() if name in signal.names), name)
            raise ParameterError(f"space.{owner}.when", str(error)) from None

    def _conditional_in_order(self) -> list[str]:
        needs = {name: [n for n in self.when if n in when.parameters()] for name, when in self.when.items()}
        try:
            return list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            circle = error.args[1]
            problem = f"it depends on itself ({' → '.join(circle)}); name only other parameters"
            raise ParameterError(f"space.{circle[0]}.when", problem) from None

    def absent(self, columns: Columns, names: Iterable[str] | None = None) -> dict[str, Bools]:
        """Where each conditional parameter is absent. `names` must include those that their `when` names."""
        wanted, absent = self.when.keys() & set(self.when if names is None else names), dict[str, Bools]()
        for name in filter(wanted.__contains__, self.order):
            with self._blaming_when(name):
                absent[name] = ~self.when[name].holds(columns, absent, if_absent=False)
        return absent

    def valid(self, columns: Columns) -> Bools:
        """Which scenarios meet the constraints, of those whose parameters all have a column."""
        valid = np.ones(len(next(iter(columns.values()))), dtype=bool)
        for signal in self._signals.values():
            if signal.max_rate and signal.names[0] in columns:
                valid &= signal.keeps_its_rate(signal.points_of(columns))
        if not self.constraints:
            return valid
        absent = self.absent(columns, columns)
        rounding = {
            name: axis.rounding(columns[name])
            for name, axis in self._axes.items()
            if isinstance(axis, RangeAxis) and name in columns
        }
        for constraint in self.constraints:
            if constraint.parameters() <= columns.keys():
                valid &= constraint.holds(columns, absent, rounding=rounding)
        return valid
