"""Two synthetic tasks whose failure regions are known exactly.

Internal: a campaign names it as a task, and never imports it.
"""

from pathlib import Path

toy_1d = Path(__file__).with_name("toy_1d.toml")
toy_2d = Path(__file__).with_name("toy_2d.toml")
