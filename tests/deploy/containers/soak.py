"""Kills, pauses, cuts off, adds and removes seven containers in three zones, and cuts links between them, while
clients write, count, delete, read and scan. The simulator's check of linearizability judges their record.
"""

import argparse
import os
import random
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

from . import Failure, docker, script
from .clients import Clients
from .cluster import Cluster, temporary_cluster
from .record import Record
from .resp import REQUEST_ERRORS
from .steps import BRISK, SETTINGS, THOROUGH, Steps
from .workload import KEYS, Workload, tag_of, value_of

ZONES = "abcabca"
THOROUGH_FROM_MINUTES = 10
KEYS_AT_ONCE = 100
JUDGE = ("cargo", "test", "--lib", "a_record_of_real_nodes", "--", "--ignored", "--nocapture")


def found_cluster(cluster: Cluster, image: str) -> None:
    cluster.start(*(cluster.new_node(image, zone) for zone in ZONES))
    cluster.await_ready(cluster.nodes[0])
    cluster.await_whole(through=cluster.nodes[0])


def load_keys(cluster: Cluster, record: Record, state: dict[str, str | None]) -> None:
    pairs = [(key, value_of(tag)) for key, tag in state.items() if tag is not None]
    with cluster.connect(cluster.nodes[0]) as connection:
        for first in range(0, len(pairs), KEYS_AT_ONCE):
            connection.ask("MSET", *(word for pair in pairs[first : first + KEYS_AT_ONCE] for word in pair))
    for key, tag in state.items():
        record.add("declare", key=key, value=tag)


def read_all_keys(cluster: Cluster, record: Record, all_keys: list[str]) -> None:
    for node in cluster.nodes:
        with cluster.connect(node) as connection:
            for first in range(0, len(all_keys), KEYS_AT_ONCE):
                keys = all_keys[first : first + KEYS_AT_ONCE]
                for key, value in zip(keys, connection.ask("MGET", *keys), strict=True):
                    record.add("final", key=key, value=tag_of(value), node=node.name)


def check_warnings(cluster: Cluster) -> None:
    warnings = [f"{node.name}: {warning}" for node in cluster.nodes for warning in cluster.status(node)["warnings"]]
    if warnings:
        raise Failure("\n".join(["warnings remain in the end", *warnings]))


def soak(path: Path, minutes: float, seed: int) -> None:
    current = script.current_image()
    print(f"Soaking {current} for {minutes:g} minutes, with the seed {seed}.")
    deadline = time.monotonic() + 60 * minutes
    pace = THOROUGH if minutes >= THOROUGH_FROM_MINUTES else BRISK
    with path.open("w") as file, temporary_cluster(path.parent, current, SETTINGS) as cluster:
        record, workload = Record(file), Workload()
        found_cluster(cluster, current)
        load_keys(cluster, record, workload.initial_state(random.Random(seed)))
        with Clients(cluster, record, workload, seed) as clients:
            clients.start(*cluster.nodes)
            steps = Steps(cluster, clients, record, current, pace, seed)
            steps.take_passes(until=deadline)
        cluster.await_whole(through=cluster.nodes[0])
        read_all_keys(cluster, record, KEYS + sorted(workload.counters))
        print_summary(steps.taken, record)
        check_warnings(cluster)
        cluster.check_logs()


def print_summary(steps: Counter[str], record: Record) -> None:
    print(f"Steps: {', '.join(f'{count} {kind}' for kind, count in steps.items())}.")
    writes, increments, reads, scans = (record.count(event) for event in ("put", "incr", "get", "scan"))
    print(f"Requests: {writes:,} writes, {increments:,} increments, {reads:,} reads and {scans:,} scans.")
    print(f"Failed: {record.count('failed'):,}, and {record.count('abandoned'):,} more at nodes that were leaving.")


def judge(path: Path) -> None:
    environment = {**os.environ, "RECORD": str(path)}
    result = subprocess.run(JUDGE, env=environment, stdout=subprocess.PIPE, text=True, timeout=3600, check=False)
    print(result.stdout, end="")
    if result.returncode != 0:
        raise Failure("the history checker did not accept the record")
    # Cargo also succeeds when no test has that name.
    if "test result: ok. 1 passed" not in result.stdout:
        raise Failure("the history checker did not run")


def main() -> int:
    parser = argparse.ArgumentParser(prog="tests/deploy/soak", description=__doc__)
    parser.add_argument("--minutes", type=float, default=30, help="30 by default; each kind of step is taken anyway")
    parser.add_argument("--seed", type=int, default=random.randrange(10**6), help="picks the steps and their lengths")
    parser.add_argument("--record-only", action="store_true", help="do not run the history checker")
    options = parser.parse_args()
    script.clean_up_on_signals()
    path = script.empty_directory(Path("target/soak")) / "record.jsonl"
    judge_again = f"RECORD={path} {' '.join(JUDGE)}"
    try:
        docker.require_engine()
        soak(path, options.minutes, options.seed)
        if not options.record_only:
            judge(path)
    except (Failure, *REQUEST_ERRORS) as failure:
        print(f"FAILED: {failure}", file=sys.stderr)
        print(f"The seed was {options.seed}, and the logs are in {path.parent}.", file=sys.stderr)
        print(f"To judge the record: {judge_again}", file=sys.stderr)
        return 1
    print(f"The record has not been judged. To do so: {judge_again}" if options.record_only else "The soak passed.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
