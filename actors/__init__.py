"""What runs beside a user's system on each node. It imports nothing of ours, and no torch.

Internal: the public interface is `weakspot`.
"""
