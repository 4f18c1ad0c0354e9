"""Velocity tracking on a Unitree Go2: a MuJoCo proxy, and a simulated arena or a real robot as target.

Internal: a campaign names it as a task, and never imports it.
"""

from pathlib import Path

campaign = Path(__file__).with_name("campaign.toml")
hardware = Path(__file__).with_name("hardware.toml")
sport = Path(__file__).with_name("sport.toml")
