"""Motion planning in recorded traffic: open-loop playback as the proxy, a closed-loop rollout as the target.

`devkit`, `listing` and what they import also run in the nuPlan devkit's Python 3.9.

Internal: a campaign names it as a task, and never imports it.
"""
