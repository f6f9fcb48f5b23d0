"""A client of the Redis protocol that never reconnects or repeats a request, since that would hide failures."""

import json
import socket
from typing import Any, Self

PORT = 7379
# Longer than a node tries for, so that what fails is the node's own verdict.
ANSWER_SECONDS = 45


class Refusal(Exception):
    """The node answered with an error. The connection is still good."""


REQUEST_ERRORS = (Refusal, OSError)


class Connection:
    def __init__(self, address: str, password: str, connect_seconds: float) -> None:
        self._socket = socket.create_connection((address, PORT), connect_seconds)
        self._socket.settimeout(ANSWER_SECONDS)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        self._replies = self._socket.makefile("rb")
        try:
            self.ask("AUTH", password)
        except REQUEST_ERRORS:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._replies.close()
        self._socket.close()

    def ask(self, *words: str | bytes) -> Any:
        """Returns a string for a status, bytes for a value, a number, a list or None."""
        encoded = [word.encode() if isinstance(word, str) else word for word in words]
        body = b"".join(b"$%d\r\n%b\r\n" % (len(word), word) for word in encoded)
        self._socket.sendall(b"*%d\r\n%b" % (len(words), body))
        return self._read_reply()

    def status(self) -> dict[str, Any]:
        status: dict[str, Any] = json.loads(self.ask("PGRID.STATUS"))
        return status

    def _read_reply(self) -> Any:
        line = self._replies.readline()
        if not line.endswith(b"\r\n"):
            raise ConnectionError("the node closed the connection")
        kind, text = line[:1], line[1:-2].decode(errors="replace")
        match kind:
            case b"+":
                return text
            case b"-":
                raise Refusal(text)
            case b":":
                return int(text)
            case b"$" | b"*" if text == "-1":
                return None
            case b"$":
                return self._read_value(int(text))
            case b"*":
                return [self._read_reply() for _ in range(int(text))]
        raise ConnectionError(f"not a reply: {line!r}")

    def _read_value(self, length: int) -> bytes:
        value = self._replies.read(length + 2)
        if len(value) < length + 2:
            raise ConnectionError("the node closed the connection in the middle of a value")
        return value[:length]
