"""Random formulas, and RTAMT as the reference for their robustness."""

import sys

import pytest

from tests.support.project import lacking

SIGNALS = ("x", "y", "z")


def rtamt_specification(text):
    """RTAMT's offline monitor, in dense time."""
    if sys.version_info >= (3, 13):
        pytest.skip("RTAMT needs Python < 3.13")
    try:
        import rtamt
    except ImportError:
        lacking("RTAMT is not installed")
    specification = rtamt.StlDenseTimeOfflineSpecification()
    for name in SIGNALS:
        specification.declare_var(name, "float")
    specification.spec = text
    specification.parse()
    return specification


def random_quantity(rng, depth):
    if depth == 0 or rng.random() < 0.5:
        return rng.choice(SIGNALS)
    a, b = random_quantity(rng, depth - 1), random_quantity(rng, depth - 1)
    return rng.choice(
        [
            f"({a} + {b})",
            f"({a} - 2 * {b})",
            f"({a} * {b})",
            f"({a} / (1 + abs({b})))",
            f"abs({a})",
            f"sqrt(abs({a}))",
            f"exp({a} / 8)",
            f"pow({a}, 2)",
        ]
    )


def random_formula(rng, depth, bound, bounded=False):
    """`bound()` draws a bound. Half of the operands have no parentheses, which tests the precedence."""
    if depth == 0 or rng.random() < 0.1:
        limit = rng.choice([random_quantity(rng, 1), rng.randint(-2, 2), round(rng.uniform(-2, 2), 2)])
        return f"{random_quantity(rng, 2)} {rng.choice(['<', '<=', '>', '>=', '==', '!=='])} {limit}"

    def operand():
        return rng.choice(["({})", "{}"]).format(random_formula(rng, depth - 1, bound, bounded))

    low, high = sorted([rng.choice([0, bound()]), bound()])
    bounds = rng.choice(["", f"[{low},{high}]", f"[{low}:{high}]"][bounded:])
    prefixes = ["not", "!", *(name + bounds for name in ("always", "G", "eventually", "F"))]
    infixes = ["and", "&", "or", "|", "implies", "->", f"until{bounds}", f"U{bounds}", f"until{bounds}"]
    if rng.random() < 0.5:
        return f"{rng.choice(prefixes)} {operand()}"
    return f"{operand()} {rng.choice(infixes)} {operand()}"


def formula_for_both(rng, depth, top=True):
    """A formula as we write it, and the same for RTAMT's dense time, whose `p until q` needs p at the moment of q too.

    Only the outermost operator may be unbounded, as RTAMT holds the last sample for ever.
    """
    if depth == 0:
        comparison = f"{rng.choice([*SIGNALS, 'abs(x)', 'x + y'])} {rng.choice('<>')} {rng.randint(-2, 2)}"
        return comparison, comparison
    (p, their_p), (q, their_q) = (formula_for_both(rng, rng.randint(0, depth - 1), False) for _ in "pq")
    low, high = sorted([rng.choice([0, rng.randint(0, 24) / 16]), rng.randint(1, 24) / 16])
    if top and rng.random() < 0.2 and "[" not in p + q:
        form = rng.choice(["always({0})", "eventually({0})", "({0}) until ({1})"])
    else:
        temporal = [f"always[{low},{high}]({{0}})", f"eventually[{low},{high}]({{0}})"] * 2
        temporal.append(f"({{0}}) until[0,{high}] ({{1}})")
        form = rng.choice(
            temporal + ["not({0})", "({0}) and ({1})", "({0}) or ({1})", "({0}) implies ({1})"] * (not top)
        )
    return form.format(p, q), form.format(
        f"({their_p}) or ({their_q})" if "until" in form else their_p, their_q
    )


def random_trace(rng, times):
    """Whole numbers in a third of the traces, so that comparisons tie."""
    digits = rng.choice([0, 6, 6])
    return {"time": times, **{name: [round(rng.uniform(-3, 3), digits) for _ in times] for name in SIGNALS}}
