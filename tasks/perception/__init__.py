"""A frozen vehicle detector: real KITTI frames as the target, their Virtual KITTI 2 clones as the proxy.

Internal: a campaign names it as a task, and never imports it.
"""
