"""A worker's slot: the lowest number that no other live worker on this node has, of any campaign."""

import errno
import fcntl
import itertools
import os
import socket
import sys
import tempfile


def claim_slot() -> tuple[int, int]:
    """The number, and a descriptor that holds it until every process has closed it or died."""
    for number in itertools.count():
        try:
            return number, _hold(f"weakspot-worker-{number}")
        except OSError as error:
            if error.errno not in (errno.EADDRINUSE, errno.EAGAIN):
                raise
    raise AssertionError


def _hold(name: str) -> int:
    if sys.platform == "linux":
        # An abstract socket's name has the same scope as a port, across users and containers. Nothing listens.
        with socket.socket(socket.AF_UNIX) as holder:
            holder.bind(f"\0{name}")
            return holder.detach()
    descriptor = os.open(os.path.join(tempfile.gettempdir(), name), os.O_RDONLY | os.O_CREAT, 0o644)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor
