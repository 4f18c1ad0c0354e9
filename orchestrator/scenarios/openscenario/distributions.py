"""The rows of a variation's <Deterministic> or <Stochastic> element."""

import math
import zlib
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from orchestrator.scenarios.distribution import MIN_MASS
from orchestrator.scenarios.domain import Floats, Ints
from orchestrator.scenarios.openscenario.elements import (
    WHOLE_TYPES,
    Declaration,
    Element,
    column_of_numbers,
    columns_of_texts,
    name_in,
)
from orchestrator.scenarios.rows import is_hidden
from orchestrator.tables.limits import MAX_CELLS, MAX_ROWS, check_size

# <Deterministic>: every combination of its sets, ranges and value sets.


SINGLE, MULTIPLE = "DeterministicSingleParameterDistribution", "DeterministicMultiParameterDistribution"
Declarations = Mapping[str, Declaration]


def combinations(deterministic: Element, declarations: Declarations) -> dict[str, pa.Array]:
    """The last distribution varies fastest."""
    distributions = deterministic.all_of([SINGLE, MULTIPLE])
    sizes = list(map(_size, distributions))
    total = 1
    for element, size in zip(distributions, sizes, strict=True):  # before any value is made
        if (total := total * size) > min(MAX_ROWS, MAX_CELLS // len(sizes)):
            raise element.error(
                f"with this one there are over {min(MAX_ROWS, MAX_CELLS // len(sizes)):,} combinations, which is a "
                "pool's limit; take wider steps, or write the ranges as a [space]"
            )
    columns: dict[str, pa.Array] = {}
    repeats, width = total, 0
    for element, size in zip(distributions, sizes, strict=True):
        repeats //= size
        places = np.arange(total) // repeats % size
        for name, values in _values(element, declarations).items():
            if name in columns:
                raise element.error(f"{name} is varied twice; keep one")
            width += not is_hidden(name)
            check_size(element.path, total, width, total * width)
            columns[name] = values.take(places)
    return columns


def _kind(element: Element) -> Element:
    return element.one_of(
        ["DistributionSet", "DistributionRange"] if element.tag == SINGLE else ["ValueSetDistribution"]
    )


def _size(element: Element) -> int:
    kind = _kind(element)
    if kind.tag != "DistributionRange":
        return len(kind.all_of(["Element" if element.tag == SINGLE else "ParameterValueSet"]))
    (low, high), step = kind.limits(), kind.number("stepWidth")
    if low == high:
        return 1
    if step <= 0:
        raise kind.error("stepWidth must be above 0")
    # In decimals, so that rounding never drops the last value. A step such as ${1/3} is a little short or long.
    steps = (Decimal(repr(high)) - Decimal(repr(low))) / Decimal(repr(step))
    return math.floor(steps + Decimal("1e-9")) + 1


def _values(element: Element, declarations: Declarations) -> dict[str, pa.Array]:
    kind = _kind(element)
    if element.tag == MULTIPLE:
        return _value_sets(kind, declarations)
    name = name_in(element, "parameterName")
    if kind.tag == "DistributionSet":
        texts = [child.text("value") for child in kind.children]
        return columns_of_texts(name, texts, declarations.get(name))
    low, high = kind.limits()
    start, step = Decimal(repr(low)), Decimal(repr(kind.number("stepWidth")))
    numbers = np.array([float(start + step * place) for place in range(_size(element))])
    return {name: column_of_numbers(np.minimum(numbers, high), None)}


def _value_sets(sets: Element, declarations: Declarations) -> dict[str, pa.Array]:
    """A parameter that a set leaves out has its declared default there."""
    assigned: list[dict[str, str]] = []
    for value_set in sets.children:
        assigned.append({})
        for assignment in value_set.all_of(["ParameterAssignment"]):
            if (name := name_in(assignment, "parameterRef")) in assigned[-1]:
                raise assignment.error(f"{name} is set twice; keep one")
            assigned[-1][name] = assignment.text("value")
    names = list({name: None for values in assigned for name in values})
    check_size(sets.path, len(assigned), len(names), len(assigned) * len(names))
    columns: dict[str, pa.Array] = {}
    for name in names:
        declaration, texts = declarations.get(name), []
        for value_set, values in zip(sets.children, assigned, strict=True):
            if (text := values.get(name, declaration.default if declaration else None)) is None:
                raise value_set.error(
                    f"it gives no {name}, as other sets do, and no default was found; assign it here, or put the "
                    "<ScenarioFile> that declares it in its place"
                )
            texts.append(text)
        columns |= columns_of_texts(name, texts, declaration)
    return columns


# <Stochastic>: `numberOfTestRuns` independent draws from each parameter's distribution.


KINDS = (
    "ProbabilityDistributionSet",
    "NormalDistribution",
    "LogNormalDistribution",
    "UniformDistribution",
    "PoissonDistribution",
    "Histogram",
)
DIGITS = 8  # of a draw's spread that are kept, so that another machine's rounding gives the same pool


def draws(stochastic: Element, declarations: Mapping[str, Declaration]) -> dict[str, pa.Array]:
    """The same file always gives the same rows. With no `randomSeed`, that is 0."""
    distributions = stochastic.all_of(["StochasticDistribution"])
    count = stochastic.number("numberOfTestRuns")
    if count % 1 or not 1 <= count <= MAX_ROWS:
        raise stochastic.error(f"numberOfTestRuns must be a whole number from 1 to {MAX_ROWS:,}")
    check_size(stochastic.path, int(count), len(distributions), int(count) * len(distributions))
    seed = stochastic.number("randomSeed") if "randomSeed" in stochastic.attributes else 0.0
    columns: dict[str, pa.Array] = {}
    for element in distributions:
        name, kind = name_in(element, "parameterName"), element.one_of(KINDS)
        if name in columns:
            raise element.error(f"{name} is varied twice; keep one")
        rng = np.random.default_rng([zlib.crc32(text.encode()) for text in (repr(seed), name)])
        uniform, declaration = rng.random(int(count)), declarations.get(name)
        if kind.tag == "ProbabilityDistributionSet":
            texts = [child.text("value") for child in kind.all_of(["Element"])]
            drawn = _by_weight(kind, uniform)
            columns |= {n: c.take(drawn) for n, c in columns_of_texts(name, texts, declaration).items()}
        else:
            whole = bool(declaration and declaration.type in WHOLE_TYPES)
            columns[name] = column_of_numbers(_numbers(kind, uniform, rng, whole), declaration)
    return columns


def _by_weight(parent: Element, uniform: Floats) -> Ints:
    """The places of the children that are drawn."""
    weights = np.array([child.number("weight") for child in parent.children])
    if weights.min() < 0 or not weights.any():
        raise parent.error("its weights must be 0 or more, and not all 0")
    ends = np.cumsum(weights / weights.max())
    return np.searchsorted(ends, uniform * ends[-1], side="right")


def _numbers(kind: Element, uniform: Floats, rng: np.random.Generator, whole: bool) -> Floats:
    from scipy import stats

    if kind.tag == "Histogram":
        bins = np.array([element.limits() for element in kind.all_of(["Bin"])])
        lows, highs = bins[_by_weight(kind, uniform)].T
        return _rounded(lows + (highs - lows) * rng.random(len(uniform)), np.ptp(bins), lows, highs)
    if kind.tag == "UniformDistribution":
        low, high = kind.limits()
        if whole:  # rounding would give each end half its share
            if not (count := math.floor(high) - math.ceil(low) + 1):
                raise kind.error("its range holds no whole number; widen it")
            return math.ceil(low) + np.floor(count * uniform)
        return _rounded(low + (high - low) * uniform, high - low, low, high)
    low, high = kind.limits() if kind.children else (-math.inf, math.inf)
    mean = kind.number("expectedValue")
    variance = mean if kind.tag == "PoissonDistribution" else kind.number("variance")
    if variance < 0 or (kind.tag == "LogNormalDistribution" and mean <= 0):
        raise kind.error("no such distribution exists; check the signs of its expectedValue and variance")
    with np.errstate(all="ignore"):
        if variance == 0:
            numbers = np.full(len(uniform), mean if low <= mean <= high else math.nan)
        elif kind.tag == "PoissonDistribution":
            numbers = _within(stats.poisson(mean), np.ceil(low) - 1, np.floor(high), uniform)
        elif kind.tag == "NormalDistribution":
            numbers = _within(stats.norm(mean, math.sqrt(variance)), low, high, uniform)
        else:
            log_variance = np.log1p(variance / mean / mean)
            law = stats.lognorm(np.sqrt(log_variance), scale=mean * np.exp(-log_variance / 2))
            numbers = _within(law, low, high, uniform)
    if not np.isfinite(numbers).all():
        raise kind.error("under a millionth of it lies within its <Range>; widen that, or check its numbers")
    return _rounded(numbers, min(math.sqrt(variance), high - low), low, high)


def _within(law: Any, low: float, high: float, uniform: Floats) -> Floats:
    """Draws from a distribution that is cut to (low, high]. NaN if that leaves next to nothing."""
    start, end = law.cdf(low), law.cdf(high)
    if not end - start >= MIN_MASS:
        return np.full(len(uniform), math.nan)
    return np.asarray(law.ppf(np.clip(start + (end - start) * uniform, np.nextafter(start, 1), end)))


def _rounded(numbers: Floats, spread: float, low: Any, high: Any) -> Floats:
    decimals = DIGITS - 1 - math.floor(math.log10(spread)) if 0 < spread < math.inf else 99
    return np.asarray(np.clip(np.round(numbers, decimals) if abs(decimals) < 23 else numbers, low, high))
