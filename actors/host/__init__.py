"""The host: the child process that runs a user's system. It needs only the standard library of Python 3.8.

These files travel to the host as text, so they import one another by relative imports alone. Only for a vectorized
system do they import NumPy.
"""

from pathlib import Path

# In the order in which they import one another.
MODULES = (
    "messages",
    "outcomes",
    "packed",
    "processes",
    "secrets",
    "python_system",
    "command_system",
    "vectorized",
    "worker",
    "supervisor",
)


def sources() -> dict[str, str]:
    return {name: Path(__file__).with_name(f"{name}.py").read_text("utf-8") for name in MODULES}
