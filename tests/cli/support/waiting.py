"""Waits for what another process does."""

import socket
import subprocess
import time
from collections.abc import Callable
from typing import TypeVar

from support.command import TIMEOUT_SECONDS

HELD_PORTS = 32
_held_ports: list[socket.socket] = []

Seen = TypeVar("Seen")


def until(
    look: Callable[[], Seen],
    process: "subprocess.Popen[bytes] | None" = None,
    seconds: float = TIMEOUT_SECONDS,
    explain: Callable[[], str] = lambda: "it never happened",
) -> Seen:
    """What `look` gives once that is true. It fails after `seconds`, or if `process` ends first."""
    deadline = time.monotonic() + seconds
    while not (seen := look()):
        assert process is None or process.poll() is None, f"the process ended: {explain()}"
        assert time.monotonic() < deadline, explain()
        time.sleep(0.05)
    return seen


def free_port() -> int:
    """A loopback port that nothing listens on, and that a parallel test will not be given."""
    # The system hands out no port that is bound, yet a server that sets SO_REUSEADDR can have it.
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    _held_ports.append(holder)
    if len(_held_ports) > HELD_PORTS:
        _held_ports.pop(0).close()
    return int(holder.getsockname()[1])


def listens(port: int) -> bool:
    """Whether a server takes connections on a loopback port."""
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
