"""The soak's clients. Each keeps to one node, so that a node that hangs holds up only its own."""

import itertools
import random
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Self

from .cluster import Cluster, Node
from .record import Record
from .resp import REQUEST_ERRORS, Connection, Refusal
from .workload import KEYS, Get, Incr, Put, Request, Scan, Workload, tag_of, value_of

# A write can wait for seconds at a node that is cut off, and the other client reads there meanwhile.
CLIENTS_PER_NODE = 2
REQUESTS_PER_SECOND = 20
SECONDS_AFTER_FAILURE = 0.1
MOST_CLIENTS = 32


class Clients:
    def __init__(self, cluster: Cluster, record: Record, workload: Workload, seed: int) -> None:
        self.cluster, self.record, self.workload = cluster, record, workload
        self.request_ids = itertools.count(1)
        # When each acknowledged write began, by `time.monotonic`, in the order of their answers.
        self.writes_began: list[float] = []
        self._seed = seed
        self._pool = ThreadPoolExecutor(MOST_CLIENTS)
        self._running: dict[Node, tuple[threading.Event, list[Future[None]]]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop(*self._running)

    def start(self, *nodes: Node) -> None:
        for node in nodes:
            stopping = threading.Event()
            chances = [random.Random(f"{self._seed} {node.name} {nth}") for nth in range(CLIENTS_PER_NODE)]
            clients = [Client(self, node, chance) for chance in chances]
            self._running[node] = stopping, [self._pool.submit(client.run, stopping) for client in clients]

    def stop(self, *nodes: Node) -> None:
        """Returns when their last requests have ended, and raises whatever broke a client."""
        all_runs = []
        for node in nodes:
            stopping, runs = self._running.pop(node)
            stopping.set()
            all_runs += runs
        for run in wait(all_runs).done:
            run.result()

    def writes_since(self, moment: float) -> int:
        """How many writes have been both sent and acknowledged since then."""
        return sum(began >= moment for began in self.writes_began)


class Client:
    def __init__(self, clients: Clients, node: Node, chance: random.Random) -> None:
        self._clients, self._node, self._chance = clients, node, chance
        self._record, self._workload = clients.record, clients.workload
        self._connection: Connection | None = None
        self._connected_at_start = 0

    def run(self, stopping: threading.Event) -> None:
        due = time.monotonic()
        while not stopping.wait(max(due - time.monotonic(), 0)):
            due = time.monotonic() + self._chance.expovariate(REQUESTS_PER_SECOND)
            if not self._make_request():
                due = time.monotonic() + SECONDS_AFTER_FAILURE
        self._disconnect()

    def _make_request(self) -> bool:
        """Returns whether it succeeded."""
        if self._connected_at_start != self._node.starts:
            self._disconnect()
        # The checker must allow for a write whose connection broke at any later time. So none is risked on a new connection,
        # where it might fail without having been sent.
        choose = self._workload.next_request if self._connection else self._workload.get
        request, request_id = choose(self._chance), next(self._clients.request_ids)
        self._record_beginning(request, request_id)
        try:
            self._ask(self._connection or self._connect(), request, request_id)
        except REQUEST_ERRORS as error:
            event = "abandoned" if self._node.is_leaving else "failed"
            is_uncertain = not isinstance(error, Refusal) or str(error).startswith("UNCERTAIN")
            self._record.add(event, id=request_id, error=str(error), is_uncertain=is_uncertain, node=self._node.name)
            if not isinstance(error, Refusal):
                self._disconnect()
            return False
        return True

    def _record_beginning(self, request: Request, request_id: int) -> None:
        match request:
            case Put(key, tag):
                self._record.add("put", id=request_id, key=key, value=tag, node=self._node.name)
            case Incr(key, step):
                self._record.add("incr", id=request_id, key=key, step=step, node=self._node.name)
            case Get(key):
                self._record.add("get", id=request_id, key=key, node=self._node.name)
            case Scan(start, end):
                self._record.add("scan", id=request_id, start=start, end=end, node=self._node.name)

    def _ask(self, connection: Connection, request: Request, request_id: int) -> None:
        match request:
            case Put(key, tag):
                began = time.monotonic()
                reply = connection.ask("DEL", key) if tag is None else connection.ask("SET", key, value_of(tag))
                if reply not in ((0, 1) if tag is None else ("OK",)):
                    raise ValueError(f"{self._node.name} answered {request} with {reply!r}")
                self._record.add("written", id=request_id, existed=reply == 1 if tag is None else None)
                self._clients.writes_began.append(began)
                self._workload.note_written(key)
            case Incr(key, step):
                self._record.add("sum", id=request_id, number=connection.ask("INCRBY", key, str(step)))
            case Get(key):
                self._record.add("value", id=request_id, value=tag_of(connection.ask("GET", key)))
            case Scan(start, end):
                page = connection.ask("RANGE", start, end, "LIMIT", str(10 * len(KEYS)))
                pairs = zip(page[::2], page[1::2], strict=True)
                items = [(key.decode(errors="replace"), tag_of(value)) for key, value in pairs]
                self._record.add("page", id=request_id, items=items)

    def _connect(self) -> Connection:
        self._connected_at_start = self._node.starts
        # Short tries reach a node that is down in the first moments of its return.
        self._connection = self._clients.cluster.connect(self._node, seconds=30 if self._node.is_running else 0.2)
        return self._connection

    def _disconnect(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None
