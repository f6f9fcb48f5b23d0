"""The soak's keys and values, and what its clients ask for."""

import hashlib
import itertools
import math
import random
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

KEYS = [f"key-{number:04}" for number in range(4000)]
SCANNED_KEYS = 30
# Writes go to a window of keys, which goes round the key space.
WINDOW_KEYS = 600
LAP_SECONDS = 150
# All clients contend for a few counters. They are soon replaced, since each increment of unknown outcome doubles the
# orders that the checker must try.
COUNTERS, COUNTER_SECONDS = 4, 5
SMALLEST_VALUE, LARGEST_VALUE = 40, 3000


@dataclass(frozen=True)
class Put:
    key: str
    # None deletes.
    tag: str | None


@dataclass(frozen=True)
class Incr:
    key: str
    step: int


@dataclass(frozen=True)
class Get:
    key: str


@dataclass(frozen=True)
class Scan:
    start: str
    end: str


Request = Put | Incr | Get | Scan


def value_of(tag: str) -> bytes:
    """A tag is a serial number and the length of the padding, which follows from it."""
    length = int(tag.partition("x")[2])
    return f"{tag}:{hashlib.shake_128(tag.encode()).hexdigest(length)[:length]}".encode()


def tag_of(value: bytes | None) -> str | None:
    """A damaged value is given whole and quoted, so that it matches no write. A counter is its own tag."""
    if value is None:
        return None
    if value.isdigit():
        return value.decode()
    tag = value.partition(b":")[0].decode(errors="replace")
    _, _, length = tag.partition("x")
    is_intact = length.isdecimal() and int(length) <= LARGEST_VALUE and value == value_of(tag)
    return tag if is_intact else repr(value)


class Workload:
    """All clients share one."""

    def __init__(self) -> None:
        self._began = time.monotonic()
        self._still_since = math.inf
        self._serials = itertools.count(1)
        self.counters: set[str] = set()
        self._just_written = deque([0], maxlen=16)

    def initial_state(self, chance: random.Random) -> dict[str, str | None]:
        return {key: self._some_tag(place, chance) for place, key in enumerate(KEYS)}

    def next_request(self, chance: random.Random) -> Request:
        kinds = (self._put, self._incr, self.get, self._get_counter, self._scan)
        return chance.choices(kinds, weights=(35, 15, 35, 5, 10))[0](chance)

    @contextmanager
    def standing_still(self) -> Iterator[None]:
        """Requests go on, but the window and the sizes stay. A cluster is right not to rest while they change."""
        self._still_since = time.monotonic()
        try:
            yield
        finally:
            self._began += time.monotonic() - self._still_since
            self._still_since = math.inf

    def note_written(self, key: str) -> None:
        self._just_written.append(int(key.removeprefix("key-")))

    def get(self, chance: random.Random) -> Request:
        return Get(KEYS[self._place_to_read(chance)])

    def _incr(self, chance: random.Random) -> Request:
        return Incr(self._counter(chance), chance.randint(1, 1000))

    def _get_counter(self, chance: random.Random) -> Request:
        return Get(self._counter(chance))

    def _counter(self, chance: random.Random) -> str:
        """They lie among the other keys, so that they are in different ranges."""
        place = chance.randrange(COUNTERS) * len(KEYS) // COUNTERS
        key = f"{KEYS[place]}/count-{int(time.monotonic() / COUNTER_SECONDS)}"
        self.counters.add(key)
        return key

    def _scan(self, chance: random.Random) -> Request:
        start = self._place_to_read(chance) - chance.randrange(SCANNED_KEYS)
        start = min(max(start, 0), len(KEYS) - SCANNED_KEYS - 1)
        return Scan(KEYS[start], KEYS[start + SCANNED_KEYS])

    def _put(self, chance: random.Random) -> Request:
        place = (int(self._laps() * len(KEYS)) + chance.randrange(WINDOW_KEYS)) % len(KEYS)
        return Put(KEYS[place], self._some_tag(place, chance))

    def _place_to_read(self, chance: random.Random) -> int:
        return chance.choice(self._just_written) if chance.random() < 0.5 else chance.randrange(len(KEYS))

    def _laps(self) -> float:
        return (min(time.monotonic(), self._still_since) - self._began) / LAP_SECONDS

    def _some_tag(self, place: int, chance: random.Random) -> str | None:
        """Sizes rise and fall along the keys, and each lap leaves the peaks elsewhere, so that ranges must move."""
        if chance.random() < 0.2:
            return None
        height = math.sin(math.pi * (3 * place / len(KEYS) + 1.4 * self._laps())) ** 2
        return f"{next(self._serials)}x{SMALLEST_VALUE + int(height * (LARGEST_VALUE - SMALLEST_VALUE))}"
