"""Starts five containers at once behind one name, while clients try to write through all of them. They must form
one cluster, and none may acknowledge a write alone. In a last trial one has a head start.
"""

import argparse
import itertools
import random
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from . import Failure, docker, script
from .cluster import Cluster, Node, temporary_cluster
from .resp import REQUEST_ERRORS, Connection

NODES = 5
HEAD_START_SECONDS = 5
FORMING_SECONDS = 60
RETRY_SECONDS = 0.01
# A few keys show as much as many, and a growing store would keep the ranges moving.
WRITES_PER_NODE = 20
SHOWN_VIOLATIONS = 5


class Trial:
    def __init__(self, cluster: Cluster, image: str) -> None:
        self._cluster = cluster
        self._nodes = [cluster.new_node(image) for _ in range(NODES)]
        self._started: list[Node] = []
        self._serials = itertools.count(1)
        self._writes_sent = 0
        self._acknowledged: dict[Node, list[str]] = {node: [] for node in self._nodes}
        self._violations: list[str] = []
        self._stopping = threading.Event()
        self._pool = ThreadPoolExecutor(2 * NODES)
        self._clients: list[Future[None]] = []

    def run(self, has_head_start: bool) -> str:
        """Returns what happened, if all is well."""
        began = time.monotonic()
        try:
            self._form(has_head_start)
        except Failure as failure:
            self._violations.append(str(failure))
        finally:
            self._stopping.set()
            self._pool.shutdown()
        for client in self._clients:
            client.result()
        if self._violations:
            raise Failure("\n  ".join(self._violations[:SHOWN_VIOLATIONS]))
        seconds = time.monotonic() - began
        self._check_membership()
        self._check_keys()
        self._cluster.check_logs()
        return f"one cluster at rest after {seconds:.1f} s, with {len(self._acknowledged_keys())} keys"

    def _form(self, has_head_start: bool) -> None:
        if has_head_start:
            self._start(self._nodes[0])
            time.sleep(HEAD_START_SECONDS)
            if self._acknowledged_keys():
                raise Failure("a node acknowledged a write before any other had started")
            if self._writes_sent == 0:
                raise Failure("the node with the head start could not be sent a write")
        waiting = [node for node in self._nodes if node not in self._started]
        with ThreadPoolExecutor(len(waiting)) as starters:
            list(starters.map(self._start, waiting))
        self._cluster.await_whole(through=random.choice(self._nodes), seconds=FORMING_SECONDS)
        deadline = time.monotonic() + FORMING_SECONDS
        while idle := [node.name for node in self._nodes if not self._acknowledged[node]]:
            if time.monotonic() > deadline:
                raise Failure(f"no write was acknowledged by {', '.join(idle)}")
            time.sleep(RETRY_SECONDS)

    def _start(self, node: Node) -> None:
        # First, since a node can hold a key before `docker start` has returned.
        self._started.append(node)
        self._cluster.start(node)
        self._clients += [self._pool.submit(self._keep_asking, node, ask) for ask in (self._write, self._read)]

    def _keep_asking(self, node: Node, ask: Callable[[Node, Connection], None]) -> None:
        """Requests may fail while the cluster forms."""
        while not self._stopping.wait(RETRY_SECONDS):
            with suppress(*REQUEST_ERRORS), self._cluster.connect(node) as connection:
                ask(node, connection)
                while not self._stopping.wait(5 * RETRY_SECONDS):
                    ask(node, connection)

    def _write(self, node: Node, connection: Connection) -> None:
        if len(self._acknowledged[node]) == WRITES_PER_NODE:
            return
        key = f"key-{next(self._serials)}"
        self._writes_sent += 1
        connection.ask("SET", key, key)
        self._acknowledged[node].append(key)
        try:
            self._check_copies(node, connection, key)
        except REQUEST_ERRORS as error:
            self._violations.append(f"{node.name} acknowledged {key}, and then gave no status: {error}")

    def _read(self, node: Node, connection: Connection) -> None:
        if keys := self._acknowledged_keys():
            key = random.choice(keys)
            if (value := connection.ask("GET", key)) != key.encode():
                self._violations.append(f"{node.name} read {key} as {value!r} after it had been acknowledged")

    def _check_copies(self, writer: Node, connection: Connection, key: str) -> None:
        """It goes by ranges and quorums, since a follower counts a key only after it has heard of the commit."""
        statuses = [connection.status()]
        for node in self._started:
            if node is not writer:
                with suppress(*REQUEST_ERRORS):
                    statuses.append(self._cluster.status(node))
        holders = [status for status in statuses if has_range_of(status, key)]
        if len(holders) < 2:
            self._violations.append(f"{writer.name} acknowledged {key} with {len(holders)} of 2 copies")
        # A node with no range yet has only passed the write on, so its own quorum had no part in it.
        quorums = {status["write_quorum"] for status in (statuses[0], *holders) if status["ranges"]}
        # It is 3 while a move gives a range a fourth voter.
        if any(quorum < 2 for quorum in quorums):
            self._violations.append(f"{writer.name} acknowledged {key} with write quorums of {quorums}")

    def _check_membership(self) -> None:
        for node in self._nodes:
            if (known := self._cluster.status(node)["peers_known"]) != NODES - 1:
                raise Failure(f"{node.name} knows {known} other nodes")

    def _check_keys(self) -> None:
        keys = self._acknowledged_keys()
        for node in self._nodes:
            with self._cluster.connect(node) as connection:
                for key, value in zip(keys, connection.ask("MGET", *keys), strict=True):
                    if value != key.encode():
                        raise Failure(f"in the end {node.name} reads {key} as {value!r}")

    def _acknowledged_keys(self) -> list[str]:
        return [key for keys in self._acknowledged.values() for key in keys]


def has_range_of(status: dict[str, Any], key: str) -> bool:
    position = key.encode().hex()
    return any(start <= position and (end is None or position < end) for start, end in status["ranges"])


def main() -> int:
    parser = argparse.ArgumentParser(prog="tests/deploy/forming", description=__doc__)
    parser.add_argument("--times", type=int, default=10, help="trials with no head start, 10 by default")
    options = parser.parse_args()
    script.clean_up_on_signals()
    try:
        docker.require_engine()
        image = script.current_image()
    except Failure as failure:
        print(f"FAILED: {failure}", file=sys.stderr)
        return 1

    all_logs = script.empty_directory(Path("target/forming"))
    trials = {f"together-{nth + 1}": False for nth in range(options.times)} | {"head-start": True}
    failed = 0
    for name, has_head_start in trials.items():
        logs = script.empty_directory(all_logs / name)
        try:
            with temporary_cluster(logs, image, {}) as cluster:
                outcome = Trial(cluster, image).run(has_head_start)
            print(f"{name}: {outcome}")
        except (Failure, *REQUEST_ERRORS) as failure:
            failed += 1
            print(f"{name}: FAILED: {failure}\n  The logs are in {logs}.")
    print(f"{len(trials) - failed} passed, {failed} failed")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
