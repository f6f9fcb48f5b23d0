"""Tests of nodes in Docker containers. They run from the repository's root."""


class Failure(Exception):
    """A check or a command has failed, and the message says all that is known."""
