"""A camera-driven policy grasps and lifts a can, in ManiSkill2 or in SimplerEnv.

Internal: a campaign names it as a task, and never imports it.
"""

from pathlib import Path

campaign = Path(__file__).with_name("campaign.toml")
simpler = Path(__file__).with_name("simpler.toml")
