"""PSY-TaLiRo's dual annealing on the highway example, with its own monitor. It has no use for a proxy."""

from collections.abc import Callable
from typing import Any

import numpy as np
import staliro
from staliro.optimizers import DualAnnealing
from staliro.specifications import rtamt

# The example's requirements in RTAMT's syntax. A collision has a time to collision of 0, so it needs no third.
FORMULAS = ("always (ttc >= 2)", "always ((ttc > 6) implies (abs(jerk) < 8))")
CONJUNCTION = (" and ".join(f"({formula})" for formula in FORMULAS),)


def falsify(
    space: dict[str, dict], target: Callable[..., dict], formulas: tuple[str, ...], runs: int, seed: int
) -> list[dict[str, Any]]:
    """One search for each formula, with an equal share of the runs. Returns the target's results."""
    rng, results = np.random.default_rng(seed), []
    bounds = {
        name: (0, len(about["choices"]) - 1e-9) if "choices" in about else (about["low"], about["high"])
        for name, about in space.items()
    }

    @staliro.model
    def model(inputs: staliro.Inputs) -> staliro.Trace:
        scenario = {
            name: about["choices"][int(inputs.static[name])] if "choices" in about else inputs.static[name]
            for name, about in space.items()
        }
        results.append(target(scenario, seed=int(rng.integers(2**31))))
        trace = results[-1]["trace"]
        states = [{"ttc": ttc, "jerk": jerk} for ttc, jerk in zip(trace["ttc"], trace["jerk"], strict=True)]
        return staliro.Trace(times=trace["time"], states=states)

    for formula in formulas:
        options = staliro.TestOptions(
            static_inputs=bounds, iterations=runs // len(formulas), seed=int(rng.integers(1, 2**31))
        )
        staliro.test(model, rtamt.parse_discrete(formula), DualAnnealing(), options)
    return results
