"""Nodes in containers, with their networks, volumes and secrets.

Peers and clients have a network each, so that a node that is cut off from its peers still gets requests.
"""

import secrets
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from . import Failure, docker
from .resp import PORT, REQUEST_ERRORS, Connection

PEER_PORT = 7600
SHARED_ADDRESS = f"nodes:{PEER_PORT}"
SECRET_FILE = "/secrets/cluster.secret"
PASSWORD_FILE = "/secrets/password"
WAIT_SECONDS = 180


@dataclass(eq=False)
class Node:
    name: str
    zone: str
    # On the clients' network. It stays the same through restarts, and no other node ever gets it.
    client_ip: str
    container: str = ""
    is_running: bool = False
    # A connection from before the latest start is dead.
    starts: int = 0
    is_leaving: bool = False

    @property
    def peer_address(self) -> str:
        return f"{self.name}:{PEER_PORT}"


class Cluster:
    """Use `temporary_cluster` to get one."""

    def __init__(self, prefix: str, label: str, logs: Path, operator_image: str, settings: Mapping[str, str]) -> None:
        self.nodes: list[Node] = []
        self._prefix, self._label, self._logs, self._settings = prefix, label, logs, settings
        self._nodes_made = self._containers_made = 0
        self._peer_network, self._client_network = f"{prefix}-peers", f"{prefix}-clients"
        docker.run("network", "create", "--internal", "--label", label, self._peer_network)
        self._client_ips = docker.create_network(self._client_network, label).hosts()
        next(self._client_ips)  # The host has the first.

        # The `pgrid` command runs in a container of its own, which no fault touches.
        self._secrets, self._operator = self._create_volume("secrets"), f"{prefix}-operator"
        docker.run(
            *("run", "--detach", *self._container_options(self._operator, str(next(self._client_ips)))),
            *("--volume", f"{self._secrets}:/secrets", "--entrypoint", "sleep", operator_image, "infinity"),
        )
        for file in (SECRET_FILE, PASSWORD_FILE):
            docker.run("exec", self._operator, "pgrid", "keygen", file)
        self._password = docker.run("exec", self._operator, "cat", PASSWORD_FILE)

    # Containers

    def new_node(self, image: str, zone: str = "", join: str | None = SHARED_ADDRESS) -> Node:
        """Makes a node with an empty volume, and does not start it."""
        self._nodes_made += 1
        node = Node(f"n{self._nodes_made}", zone, str(next(self._client_ips)))
        self._create_volume(node.name)
        self.nodes.append(node)
        self._create_container(node, image, join)
        return node

    def start(self, *nodes: Node) -> None:
        def start_one(node: Node) -> None:
            docker.run("start", node.container)
            node.starts += 1
            node.is_running = True

        with ThreadPoolExecutor(len(nodes)) as pool:
            list(pool.map(start_one, nodes))

    def kill(self, *nodes: Node) -> None:
        for node in nodes:
            node.is_running = False
        containers = [node.container for node in nodes]
        docker.run("kill", *containers)
        docker.run("wait", *containers)

    def stop(self, node: Node) -> None:
        self.check_containers()
        node.is_running = False
        docker.run("stop", "--time", "30", node.container)
        if (code := docker.run("wait", node.container)) != "0":
            raise Failure(f"{node.name} exited with {code} on SIGTERM")

    def pause(self, node: Node) -> None:
        docker.run("pause", node.container)

    def unpause(self, node: Node) -> None:
        docker.run("unpause", node.container)

    def disconnect_from_peers(self, node: Node) -> None:
        docker.run("network", "disconnect", self._peer_network, node.container)

    def connect_to_peers(self, node: Node) -> None:
        aliases = ("--alias", node.name, "--alias", SHARED_ADDRESS.partition(":")[0])
        docker.run("network", "connect", *aliases, self._peer_network, node.container)

    @contextmanager
    def severed(self, nodes: list[Node], others: list[Node]) -> Iterator[None]:
        """Meanwhile `nodes` drop whatever they would send to `others`, which stops connections both ways."""
        form = f'{{{{(index .NetworkSettings.Networks "{self._peer_network}").IPAddress}}}}'
        addresses = docker.run("inspect", "--format", form, *(other.container for other in others)).split()
        routes = [(node.container, address) for node in nodes for address in addresses]
        for container, address in routes:
            docker.route(container, "add", "blackhole", address)
        yield
        for container, address in routes:
            docker.route(container, "delete", "blackhole", address)

    def discard(self, node: Node) -> None:
        """Removes a stopped node with its volume."""
        self._remove_container(node)
        docker.run("volume", "rm", self._volume(node.name))
        self.nodes.remove(node)

    def check_containers(self) -> None:
        """Fails if a node has exited by itself."""
        running = [node for node in self.nodes if node.is_running]
        form = "{{.State.Status}} with code {{.State.ExitCode}}"
        states = docker.run("inspect", "--format", form, *(node.container for node in running)).splitlines()
        for node, state in zip(running, states, strict=True):
            if not state.startswith("running"):
                raise Failure(f"{node.name} has stopped by itself: {state}")

    def check_logs(self) -> None:
        """Fails if a node has logged a panic."""
        for node in self.nodes:
            self._check_log(node)

    def save_logs(self) -> None:
        for node in self.nodes:
            docker.save_log(node.container, self._log_path(node))

    # The nodes in them

    def connect(self, node: Node, seconds: float = 30) -> Connection:
        return Connection(node.client_ip, self._password, seconds)

    def status(self, node: Node) -> dict[str, Any]:
        with self.connect(node) as connection:
            return connection.status()

    def pgrid(self, node: Node, *arguments: str) -> str:
        command = ("pgrid", *arguments, "--node", f"{node.client_ip}:{PORT}")
        return docker.run("exec", self._operator, *command, seconds=WAIT_SECONDS + 30)

    def await_ready(self, node: Node) -> None:
        deadline = time.monotonic() + WAIT_SECONDS
        while time.monotonic() < deadline:
            with suppress(*REQUEST_ERRORS):
                if self.status(node)["ready"]:
                    return
            time.sleep(0.05)
        self.check_containers()
        raise Failure(f"{node.name} was not ready in {WAIT_SECONDS} s")

    def await_whole(self, through: Node, seconds: int = WAIT_SECONDS) -> None:
        try:
            self.pgrid(through, "status", "--wait", "--nodes", str(len(self.nodes)), "--timeout", f"{seconds}s")
        finally:
            # A node that has died is the better explanation of a time-out.
            self.check_containers()

    def _volume(self, name: str) -> str:
        return f"{self._prefix}-{name}"

    def _create_volume(self, name: str) -> str:
        return docker.run("volume", "create", "--label", self._label, self._volume(name))

    def _container_options(self, container: str, client_ip: str) -> tuple[str, ...]:
        return (
            *("--name", container, "--label", self._label, "--pull", "never", "--no-healthcheck"),
            *("--network", self._client_network, "--ip", client_ip),
            # Docker would ask the host's resolver for the name of a node that is down.
            *("--dns", "127.0.0.1", "--dns-search", "."),
            *("--env", f"PGRID_PASSWORD_FILE={PASSWORD_FILE}"),
        )

    def _create_container(self, node: Node, image: str, join: str | None) -> None:
        self._containers_made += 1
        node.container = f"{self._prefix}-{node.name}-{self._containers_made:03}"
        environment = {
            "PGRID_ADVERTISE": node.peer_address,
            "PGRID_SECRET_FILE": SECRET_FILE,
            "PGRID_JOIN": join,
            "PGRID_ZONE": node.zone,
            **self._settings,
        }
        docker.run(
            *("create", *self._container_options(node.container, node.client_ip)),
            *("--volume", f"{self._volume(node.name)}:/data", "--volume", f"{self._secrets}:/secrets:ro"),
            *(f"--env={name}={value}" for name, value in environment.items() if value),
            image,
        )
        self.connect_to_peers(node)

    def _remove_container(self, node: Node) -> None:
        self._check_log(node)
        docker.run("rm", node.container)

    def _log_path(self, node: Node) -> Path:
        return self._logs / f"{node.container.removeprefix(f'{self._prefix}-')}.log"

    def _check_log(self, node: Node) -> None:
        if "panicked" in docker.save_log(node.container, self._log_path(node)):
            raise Failure(f"{node.name} has panicked; see {self._log_path(node)}")


@contextmanager
def temporary_cluster(logs: Path, operator_image: str, settings: Mapping[str, str]) -> Iterator[Cluster]:
    """A cluster with no nodes yet, of which only the logs remain. Its clients must have stopped by the end."""
    prefix = f"pgrid-test-{secrets.token_hex(4)}"
    label = f"pgrid-test={prefix}"
    try:
        cluster = Cluster(prefix, label, logs, operator_image, settings)
        try:
            yield cluster
        finally:
            cluster.save_logs()
    finally:
        docker.remove_labelled(label)
