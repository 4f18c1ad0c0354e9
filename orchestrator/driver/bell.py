"""What the loop and its workers wait on."""

import threading


class Bell:
    """Wakes the threads that wait for work or for results."""

    def __init__(self) -> None:
        self._condition = threading.Condition()
        self.rings = 0

    def ring(self) -> None:
        with self._condition:
            self.rings += 1
            self._condition.notify_all()

    def wait(self, heard: int, seconds: float) -> None:
        with self._condition:
            self._condition.wait_for(lambda: self.rings != heard, seconds)
