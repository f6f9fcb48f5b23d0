"""What the soak does to its cluster. Every step ends with the cluster whole, and then a calm spell."""

import random
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from . import Failure
from .clients import Clients
from .cluster import Cluster, Node
from .record import Record

# The patience is in rounds, which makes 15 s.
SETTINGS = {"PGRID_ROUND_MS": "250", "PGRID_SET": "patience=60"}
# In an outage this long, the nodes that are left must acknowledge writes.
NOTICED_SECONDS = 5

Seconds = tuple[float, float]


@dataclass(frozen=True)
class Pace:
    # They are dealt like cards, so that each comes up.
    outages: tuple[Seconds, ...]
    calm: Seconds


BRISK = Pace(outages=((1, 3), (3, 6)), calm=(1, 2))
# Of ten outages, four outlast the patience.
THOROUGH = Pace(outages=((0, 2),) * 2 + ((2, 12),) * 4 + ((18, 40),) * 3 + ((65, 80),), calm=(4, 12))


def names_of(nodes: list[Node]) -> str:
    return ", ".join(node.name for node in nodes)


class Steps:
    def __init__(self, cluster: Cluster, clients: Clients, record: Record, image: str, pace: Pace, seed: int) -> None:
        self.taken: Counter[str] = Counter()
        self._cluster, self._clients, self._record, self._image, self._pace = cluster, clients, record, image, pace
        self._chance = random.Random(seed)
        self._outages: list[Seconds] = []
        self._began = time.monotonic()
        self._remarks: list[str] = []

    def take_passes(self, until: float) -> None:
        """The first pass is whole, however late it is by `time.monotonic`."""
        for step in self._shuffled_pass():
            step()
        while time.monotonic() < until:
            for step in self._shuffled_pass():
                if time.monotonic() < until:
                    step()

    def _shuffled_pass(self) -> list[Callable[[], None]]:
        steps = [self._kill, self._pause, self._cut_off, self._add, self._leave, self._replace, self._kill_zone]
        steps += [self._cut_links, self._bridge]
        self._chance.shuffle(steps)
        # Adding comes before leaving, so that there are always seven or eight.
        first, second = sorted((steps.index(self._add), steps.index(self._leave)))
        steps[first], steps[second] = self._add, self._leave
        return steps

    def _kill(self) -> None:
        node = self._any_node()
        with self._step("kill", node.name):
            self._cluster.kill(node)
            self._sit_out()
            self._cluster.start(node)

    def _pause(self) -> None:
        node = self._any_node()
        with self._step("pause", node.name):
            self._cluster.pause(node)
            try:
                self._sit_out()
            finally:
                self._cluster.unpause(node)

    def _cut_off(self) -> None:
        node = self._any_node()
        with self._step("cut off", node.name):
            self._cluster.disconnect_from_peers(node)
            self._sit_out()
            self._cluster.connect_to_peers(node)

    def _cut_links(self) -> None:
        node, *others = self._chance.sample(self._cluster.nodes, self._chance.randint(2, 4))
        with self._step("cut links", f"from {node.name} to {names_of(others)}"), self._cluster.severed([node], others):
            self._sit_out()

    def _bridge(self) -> None:
        bridge, *others = self._chance.sample(self._cluster.nodes, len(self._cluster.nodes))
        left, right = others[: len(others) // 2], others[len(others) // 2 :]
        subject = f"{names_of(left)} and {names_of(right)} by {bridge.name}"
        with self._step("bridge", subject), self._cluster.severed(left, right):
            self._sit_out()

    def _kill_zone(self) -> None:
        zone = self._chance.choice(sorted(self._zone_sizes()))
        nodes = [node for node in self._cluster.nodes if node.zone == zone]
        with self._step("kill zone", f"{zone} ({names_of(nodes)})"):
            self._cluster.kill(*nodes)
            self._sit_out(at_least=NOTICED_SECONDS)
            self._cluster.start(*nodes)

    def _add(self) -> None:
        sizes = self._zone_sizes()
        zone = self._chance.choice(sorted(zone for zone in sizes if sizes[zone] == min(sizes.values())))
        node = self._cluster.new_node(self._image, zone)
        with self._step("add", node.name, is_fault=False):
            self._bring_in(node)

    def _leave(self) -> None:
        sizes = self._zone_sizes()
        node = self._chance.choice([node for node in self._cluster.nodes if sizes[node.zone] == max(sizes.values())])
        with self._step("leave", node.name, is_fault=False):
            node.is_leaving = True
            self._cluster.pgrid(node, "leave")
            self._clients.stop(node)
            self._cluster.stop(node)
            self._cluster.discard(node)

    def _replace(self) -> None:
        node = self._any_node()
        with self._step("destroy", node.name):
            self._cluster.kill(node)
            self._cluster.discard(node)
            self._sit_out(at_least=1)  # A node that has answered in the last second cannot be removed.
            self._cluster.pgrid(self._any_node(), "remove", node.peer_address)
            self._clients.stop(node)
            successor = self._cluster.new_node(self._image, node.zone)
            self._record.add("note", what=f"add {successor.name}")
            self._remarks.append(f"replaced by {successor.name}")
            self._bring_in(successor)

    def _bring_in(self, node: Node) -> None:
        self._cluster.start(node)
        self._cluster.await_ready(node)
        self._clients.start(node)

    @contextmanager
    def _step(self, kind: str, subject: str, is_fault: bool = True) -> Iterator[None]:
        what, began, failed_before = f"{kind} {subject}", time.monotonic(), self._record.count("failed")
        self._remarks = []
        self._record.add("fault" if is_fault else "note", what=what)
        try:
            yield
            waiting_since = time.monotonic()
            with self._clients.workload.standing_still():
                self._cluster.await_whole(through=self._any_node())
        except Failure as failure:
            raise Failure(f"{what}: {failure}") from None
        if is_fault:
            self._record.add("healed")
        self._remarks.append(f"at rest after {time.monotonic() - waiting_since:.1f} s")
        time.sleep(self._chance.uniform(*self._pace.calm))

        self.taken[kind] += 1
        self._remarks.append(f"{self._record.count('failed') - failed_before} requests failed")
        minutes, seconds = divmod(int(began - self._began), 60)
        print(f"{minutes:2}:{seconds:02}  {what}: {', '.join(self._remarks)}")

    def _sit_out(self, at_least: float = 0) -> None:
        """Lets an outage last."""
        if not self._outages:
            self._outages = self._chance.sample(self._pace.outages, len(self._pace.outages))
        seconds = max(self._chance.uniform(*self._outages.pop()), at_least)
        began = time.monotonic()
        time.sleep(seconds)
        writes = self._clients.writes_since(began)
        self._remarks.append(f"out for {seconds:.1f} s with {writes} writes")
        if seconds >= NOTICED_SECONDS and writes == 0:
            raise Failure(f"no write was acknowledged in an outage of {seconds:.1f} s")

    def _any_node(self) -> Node:
        return self._chance.choice(self._cluster.nodes)

    def _zone_sizes(self) -> Counter[str]:
        return Counter(node.zone for node in self._cluster.nodes)
