"""The `docker` command."""

import shutil
import subprocess
import sys
from ipaddress import IPv4Network
from pathlib import Path

from . import Failure


def attempt(*arguments: str, seconds: float = 120) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            ["docker", *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=seconds,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise Failure(f"`docker {' '.join(arguments)}` took over {seconds} s") from None


def run(*arguments: str, seconds: float = 120) -> str:
    """Returns what the command printed, if it succeeded."""
    result = attempt(*arguments, seconds=seconds)
    if result.returncode != 0:
        output = (result.stdout + result.stderr).strip()
        raise Failure(f"`docker {' '.join(arguments)}` exited with {result.returncode}:\n{output}")
    return result.stdout.strip()


def require_engine() -> None:
    if shutil.which("docker") is None or attempt("info").returncode != 0:
        raise Failure("this needs Docker, and `docker info` fails")


def has_image(image: str) -> bool:
    return attempt("image", "inspect", image).returncode == 0


def create_network(name: str, label: str) -> IPv4Network:
    """Makes an internal network on which containers can be given fixed addresses.

    Docker allows those only in a subnet that was asked for, so it first picks a free one. Another network
    may take that before it is asked for.
    """
    create = ("network", "create", "--internal", "--label", label)
    for _ in range(5):
        run(*create, name)
        subnet = run("network", "inspect", "--format", "{{(index .IPAM.Config 0).Subnet}}", name)
        run("network", "rm", name)
        result = attempt(*create, "--subnet", subnet, name)
        if result.returncode == 0:
            return IPv4Network(subnet)
    raise Failure(f"the network {name} could not be made: {result.stderr}")


def route(container: str, *arguments: str) -> None:
    """Runs this machine's `ip route` in the container's own network namespace."""
    command = ["nsenter", "--net", "--target", run("inspect", "--format", "{{.State.Pid}}", container), "ip", "route"]
    result = subprocess.run([*command, *arguments], capture_output=True, text=True, timeout=60, check=False)
    if result.returncode != 0:
        raise Failure(f"`ip route {' '.join(arguments)}` failed in {container}: {result.stderr.strip()}")


def save_log(container: str, path: Path) -> str:
    result = attempt("logs", container)
    log = result.stdout + result.stderr
    path.write_text(log)
    return log


def remove_labelled(label: str) -> None:
    """Removes the containers, volumes and networks that have the label.

    Docker 20.10 can go on believing that an empty network is in use. That is no verdict on the test, so
    what cannot be removed is only reported.
    """
    for listing, removal in (
        (("container", "ls", "--all"), ("container", "rm", "--force", "--volumes")),
        (("volume", "ls"), ("volume", "rm")),
        (("network", "ls"), ("network", "rm")),
    ):
        for found in run(*listing, "--quiet", "--filter", f"label={label}").split():
            if (result := attempt(*removal, found)).returncode != 0:
                print(f"Warning: the {removal[0]} {found} is left behind: {result.stderr.strip()}", file=sys.stderr)
