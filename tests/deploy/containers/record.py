"""What the clients asked and were told, and when there were faults, as JSON Lines for the history checker."""

import json
import threading
import time
from collections import Counter
from typing import TextIO


class Record:
    def __init__(self, file: TextIO) -> None:
        self._file = file
        self._lock = threading.Lock()
        self._origin = time.monotonic_ns()
        self._latest = 0
        self._counts: Counter[str] = Counter()

    def add(self, event: str, **fields: object) -> None:
        """The time is taken under the lock, so that the lines are in its order."""
        with self._lock:
            self._latest = max(self._latest + 1, (time.monotonic_ns() - self._origin) // 1000)
            self._counts[event] += 1
            line = {"at": self._latest, "event": event, **fields}
            self._file.write(json.dumps(line, separators=(",", ":")) + "\n")

    def count(self, event: str) -> int:
        with self._lock:
            return self._counts[event]
