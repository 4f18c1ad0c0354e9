"""What the loop and its workers wait on."""

import threading


class Wakeup:
    """Wakes the threads that wait for work or for results.

    A thread reads `count` before it looks for work, and passes it to `wait`, so it misses no call in between.
    """

    def __init__(self) -> None:
        self._condition = threading.Condition()
        self.count = 0

    def notify(self) -> None:
        with self._condition:
            self.count += 1
            self._condition.notify_all()

    def wait(self, seen: int, seconds: float) -> None:
        with self._condition:
            self._condition.wait_for(lambda: self.count != seen, seconds)
