"""What the two scripts do before their test."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from . import Failure


def clean_up_on_signals() -> None:
    """By default these would end the program without unwinding it, and leave its containers running."""
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: sys.exit(128 + received))


def current_image() -> str:
    if image := os.environ.get("PGRID_IMAGE"):
        return image
    build_image("current")
    return "pgrid-test:current"


def build_image(name: str) -> None:
    if subprocess.run(["tests/deploy/images", name], check=False).returncode != 0:
        raise Failure(f"the image pgrid-test:{name} could not be built")


def empty_directory(path: Path) -> Path:
    shutil.rmtree(path, ignore_errors=True)
    path.mkdir(parents=True)
    return path.resolve()
