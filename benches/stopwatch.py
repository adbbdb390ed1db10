"""Runs a command, then prints its exit code, its seconds and its peak memory in bytes.

This is a small process of its own because Linux starts a child's peak at its parent's: measured
straight from the harness, every command would seem to need as much memory as the harness has used.
"""

import os
import sys
import time


def main(command: list[str]) -> None:
    stdout_to_stderr = [(os.POSIX_SPAWN_DUP2, 2, 1)]
    started = time.perf_counter()
    child = os.posix_spawnp(command[0], command, os.environ, file_actions=stdout_to_stderr)
    _, status, usage = os.wait4(child, 0)
    seconds = time.perf_counter() - started
    unit = 1 if sys.platform == "darwin" else 1024
    print(os.waitstatus_to_exitcode(status), seconds, usage.ru_maxrss * unit)


if __name__ == "__main__":
    main(sys.argv[1:])
