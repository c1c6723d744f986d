"""The progress of one stage of ``sparsify``, whose work is shared among threads."""

import threading

from hodlrkit.support._checks import Reporter


class Meter:
    """Reports in percent. Any thread may advance it, but the caller's function runs only on its own."""

    def __init__(self, report: Reporter, name: str, work: float) -> None:
        self._report, self._name, self._work, self._done = report, name, work, 0.0
        self._thread, self._lock = threading.get_ident(), threading.Lock()
        report(name, 0, 100)

    def advance(self, work: float) -> None:
        with self._lock:
            self._done += work
        if threading.get_ident() == self._thread:
            self._report(self._name, min(int(100 * self._done / self._work), 99), 100)

    def finish(self) -> None:
        self._report(self._name, 100, 100)
