"""The product's race on tables of scores, without the loop and the ledger. Each study gives the rows of a table."""

from itertools import combinations
from pathlib import Path

import numpy as np

from benchmarks import closed_loop
from orchestrator.compare.race import Race
from orchestrator.compare.scenes import FEWEST_OTHERS, MOST_OTHERS
from orchestrator.model.luck import LUCK, log_growth, wealth

Rows = list[list[str]]
SCENES, CART_POLE_SCENES = 300, 1500


def race(scores: np.ndarray, proxy: np.ndarray | None = None, tolerance: float = 0.0) -> tuple[Race, int]:
    """With the runs that it took. `scores` is (scenes, k), and `proxy` (scenes, 1 + others, k)."""
    played, runs = Race(scores.shape[1], tolerance, LUCK), 0
    for place, scene in enumerate(scores):
        if played.verdict != "undecided":
            break
        runs += int(played.alive.sum())
        played.add(scene, scene, *(() if proxy is None else (proxy[place, 0], proxy[place, 1:])))
    return played, runs


def equal_candidates(
    count: int, trouble: str, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray | None]:
    """Each passes a scene with the same chance. Drift wears the rig run by run, and it is mended every 40 runs."""
    ease = rng.beta(2, 2, (SCENES, 1 + FEWEST_OTHERS, 1))
    turns = rng.permuted(np.arange(SCENES * count).reshape(SCENES, count), axis=1)
    wear = 1 - (turns % 40) / 50 if trouble == "drift" else 1
    scores = (rng.random((SCENES, count)) < ease[:, 0] * wear).astype(float)
    if trouble != "misleading proxy":
        return scores, None
    # It foretells the others well enough to be trusted, and has the first pass far more often than it does.
    proxy = (rng.random((SCENES, 1 + FEWEST_OTHERS, count)) < ease).astype(float)
    proxy[:, 0] = scores
    proxy[..., 0] = np.maximum(proxy[..., 0], rng.random(proxy.shape[:2]) < 0.5)
    return scores, proxy


def equal(trials: int, data: Path | None) -> Rows:
    troubles = ("none", "drift", "misleading proxy")
    rows = [["candidates", *troubles]]
    for count in (2, 5):
        rng = np.random.default_rng(count)
        winners = (
            np.mean(
                [race(*equal_candidates(count, trouble, rng))[0].verdict == "best" for _ in range(trials)]
            )
            for trouble in troubles
        )
        rows.append([str(count), *(f"{share:.1%}" for share in winners)])
    return rows


def plain_bet(differences: np.ndarray) -> int:
    """The scenes until a bet either way is beyond luck; all of them if none is."""
    shown = [wealth(log_growth(sign * differences).cumsum(0)) * LUCK >= 1 for sign in (1, -1)]
    return int(np.argmax(np.any(shown, axis=0))) + 1 if np.any(shown) else len(differences)


def roboarena(trials: int, data: Path | None) -> Rows:
    """Each trial takes the table's scenes in another order."""
    if data is None:
        raise SystemExit("This study needs --data, the folder that holds policies/.")
    table = np.genfromtxt(data / "policies/roboarena.csv", delimiter=",", names=True)
    names = sorted(table.dtype.names[1:], key=lambda name: -table[name].mean())
    scores = np.column_stack([table[name] for name in names])
    orders = [scores[np.random.default_rng(trial).permutation(len(scores))] for trial in range(trials)]
    rows = [
        [
            "candidates",
            "picks the best",
            "picks another",
            "scenes",
            "the plain bet's",
            "runs ÷ all to the end",
        ]
    ]
    for some in (*combinations(range(len(names)), 2), range(len(names))):
        races, runs = zip(*(race(order[:, list(some)]) for order in orders), strict=True)
        right, decided = np.array(
            [(r.verdict == "best" and r.alive[0], r.verdict == "best") for r in races]
        ).T
        scenes = np.mean([each.scenes for each in races])
        plain = (
            [plain_bet(order[:, some[0]] - order[:, some[1]]) for order in orders] if len(some) == 2 else []
        )
        rows.append(
            [
                ", ".join(names[place] for place in some) if plain else "all four",
                f"{right.mean():.1%}",
                f"{(decided & ~right).mean():.1%}",
                f"{scenes:.0f}",
                f"{np.mean(plain):.0f}" if plain else "",
                f"{np.mean(runs) / scenes / len(some):.2f}",
            ]
        )
    return rows


# Each build's factor on the motor, and the bias of its angle sensor in radians.
RIVALS = {"a weaker motor": [(1.0, 0.0), (0.8, 0.0)], "opposite biases": [(1.0, 0.02), (1.0, -0.03)]}


def _cart_poles(physics: closed_loop.Physics, scenes: dict[str, np.ndarray], rival: str) -> np.ndarray:
    """(n, 2): whether each of two builds keeps the pole up."""
    builds = ({**physics, "motor": physics["motor"] * factor, "bias": bias} for factor, bias in RIVALS[rival])
    return 1 - np.column_stack(
        [closed_loop.cart_pole(scenes, each, np.random.default_rng(1)) for each in builds]
    )


def proxy(trials: int, data: Path | None) -> Rows:
    """Gymnasium's cart-pole. The proxy's physics are a little off, and it has no noise."""
    headings = [
        "rival",
        "only the better, only the worse passes",
        "proxy",
        "picks the best",
        "picks the other",
    ]
    return [[*headings, "runs", "÷ with none"], *(row for rival in RIVALS for row in _against(rival, trials))]


def _against(rival: str, trials: int) -> Rows:
    problem, size = closed_loop.PROBLEMS["cart-pole"], 200_000
    scenes = problem.draw(size, np.random.default_rng(0))
    real, simulated = (
        _cart_poles(physics, scenes, rival) for physics in (problem.target_physics, problem.proxy_physics)
    )
    best_first = np.argsort(-real.mean(0))
    real, simulated = real[:, best_first], simulated[:, best_first]
    proxies = {
        "none": (simulated, 0),
        f"good, {MOST_OTHERS} other scenes each": (simulated, MOST_OTHERS),
        f"good, {FEWEST_OTHERS} other scenes each": (simulated, FEWEST_OTHERS),
        "useless": (np.random.default_rng(0).permutation(simulated), MOST_OTHERS),
        "favours the worse": (simulated[:, ::-1], MOST_OTHERS),
    }
    alone = ", ".join(f"{share:.1%}" for share in (real > real[:, ::-1]).mean(0))
    rows, unaided = [], 0.0
    for name, (scores, others) in proxies.items():
        draws = (
            np.random.default_rng(t).integers(size, size=(CART_POLE_SCENES, 1 + MOST_OTHERS))
            for t in range(trials)
        )
        races, runs = zip(
            *(race(real[d[:, 0]], scores[d[:, : 1 + others]] if others else None) for d in draws), strict=True
        )
        won, unaided = (
            np.mean([r.alive & (r.verdict == "best") for r in races], axis=0),
            unaided or float(np.mean(runs)),
        )
        rows.append(
            [
                rival,
                alone,
                name,
                *(f"{share:.1%}" for share in won),
                f"{np.mean(runs):.0f}",
                f"{np.mean(runs) / unaided:.2f}",
            ]
        )
    return rows
