"""What all plots share. Shape or position repeats whatever a colour says."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# From Okabe and Ito's palette for colour-blind readers.
FAIL, PASS, INK = "#D55E00", "#0072B2", "#1c2127"
FAILED: dict[str, Any] = {"marker": "X", "s": 46, "facecolor": FAIL, "edgecolor": "white", "linewidth": 0.6}
PASSED: dict[str, Any] = {"marker": "o", "s": 22, "facecolor": "white", "edgecolor": PASS, "linewidth": 1.2}
JITTERED = ", jittered"  # ends the label of an axis whose marks are moved apart
MAX_MARKS = 600  # beyond this they are drawn as pixels, to keep the file small

_STYLE = {
    "font.size": 9.5,
    "text.parse_math": False,  # a user's "$" is no formula
    "svg.fonttype": "none",  # the browser has fonts for every script
    "svg.hashsalt": "weakspot",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#6b7480",
    "axes.formatter.limits": (-4, 6),
    "legend.frameon": False,
    "legend.fontsize": 8.5,
}


@dataclass(frozen=True)
class Plot:
    uri: str
    alt: str


@contextmanager
def styled() -> Iterator[None]:
    """Ignores the user's matplotlibrc, which may ask for LaTeX or a dark page."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def panel(height: float = 3.2) -> Axes:
    return Figure(figsize=(3.9, height), layout="constrained").subplots()


def label(text: object, width: int = 36) -> str:
    plain = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return plain if len(plain) <= width else f"{plain[: width - 1]}…"


def finish(axes: Axes, alt: str) -> Plot:
    file = io.BytesIO()
    assert isinstance(axes.figure, Figure)
    axes.figure.savefig(
        file, format="svg", dpi=130, metadata=dict.fromkeys(("Date", "Creator", "Type", "Format"))
    )
    return Plot(f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}", alt)


def mark_runs(axes: Axes, x: Any, y: Any, failed: Any) -> None:
    for which, look, name in ((~failed, PASSED, "passed"), (failed, FAILED, "failed")):
        small = {"s": look["s"] / 4, "linewidth": look["linewidth"] / 2} if len(x) > 300 else {}
        if which.any():
            axes.scatter(
                x[which], y[which], zorder=4, label=name, rasterized=len(x) > MAX_MARKS, **(look | small)
            )


def add_key(axes: Axes, title: str) -> None:
    """Above the plot, for whatever was drawn with a label."""
    axes.figure.legend(
        loc="outside upper center",
        ncols=4,
        title=label(title, 44),
        title_fontproperties={"weight": "bold", "size": 9.5},
        columnspacing=0.9,
        handlelength=1.4,
        handletextpad=0.4,
        borderpad=0,
        labelspacing=0.25,
    )
