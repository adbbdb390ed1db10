"""A throw-away MariaDB on a free loopback port."""

import getpass
import itertools
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Self

import pymysql
from pymysql.constants import CLIENT

from support.postgres import START_SECONDS
from support.waiting import free_port

QUICK = ("--innodb-flush-log-at-trx-commit=0", "--innodb-log-file-size=16M")


class Database:
    """One database: its URL for the command, and root's connection for the test."""

    def __init__(self, server: "Server", name: str) -> None:
        self.server = server
        self.name = name
        self.url = server.url(name)

    def execute(self, sql: str, params: Sequence[Any] | None = None) -> None:
        """Runs statements, in UTC; several may be given at once."""
        with self.server.connect(self.name) as connection, connection.cursor() as cursor:
            cursor.execute(sql, params)
            while cursor.nextset():
                pass

    def rows(self, sql: str, params: Sequence[Any] | None = None) -> list[tuple[Any, ...]]:
        """The rows of a query."""
        with self.server.connect(self.name) as connection, connection.cursor() as cursor:
            cursor.execute(sql, params)
            return list(cursor.fetchall())

    def tables(self) -> list[str]:
        """The names of its tables, sorted."""
        return sorted(name for (name,) in self.rows("SHOW TABLES"))


class Server:
    """A server that runs for the length of a `with` block and leaves nothing behind."""

    def __init__(self, options: Sequence[str] = QUICK, parent: Path = Path("/tmp")) -> None:
        self._options = options
        self._parent = parent
        self._numbers = itertools.count(1)

    def __enter__(self) -> Self:
        with ExitStack() as cleanup:
            # Not pytest's folder, which is too long for a socket.
            self.folder = Path(tempfile.mkdtemp(prefix="arrowmill-maria-", dir=self._parent))
            cleanup.callback(shutil.rmtree, self.folder)
            self.port, self.socket = free_port(), self.folder / "socket"
            install = ("--auth-root-authentication-method=normal", "--skip-test-db", *QUICK)
            if self._launch("mariadb-install-db", *install).wait() != 0:
                raise RuntimeError(f"mariadb-install-db failed:\n{self.log()}")
            process = self._launch(
                "mariadbd",
                f"--socket={self.socket}",
                "--bind-address=127.0.0.1",
                f"--port={self.port}",
                "--skip-name-resolve",
                "--character-set-server=utf8mb4",
                *self._options,
            )
            cleanup.callback(process.wait)
            cleanup.callback(process.kill)
            self._wait_until_ready(process)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def url(self, database: str, user: str = "root") -> str:
        """A URL over TCP; `user` may be `name:password`."""
        return f"mysql://{user}@127.0.0.1:{self.port}/{database}"

    def connect(self, database: str | None = None) -> Any:
        """Root's connection, in autocommit mode."""
        return pymysql.connect(
            unix_socket=str(self.socket),
            user="root",
            database=database,
            autocommit=True,
            ssl_disabled=True,
            client_flag=CLIENT.MULTI_STATEMENTS,
            init_command="SET time_zone = '+00:00', sql_mode = 'STRICT_ALL_TABLES'",
        )

    @contextmanager
    def new_database(self) -> Iterator[Database]:
        """An empty database that is dropped after the block."""
        name = f"scratch_{next(self._numbers)}"
        Database(self, "mysql").execute(f"CREATE DATABASE {name}")
        try:
            yield Database(self, name)
        finally:
            Database(self, "mysql").execute(f"DROP DATABASE {name}")

    @contextmanager
    def set(self, **settings: str | int) -> Iterator[None]:
        """Changes global variables for the length of the block."""
        root = Database(self, "mysql")
        before = {name: root.rows(f"SELECT @@global.{name}")[0][0] for name in settings}
        try:
            for name, value in settings.items():
                root.execute(f"SET GLOBAL {name} = %s", [value])
            yield
        finally:
            for name, value in before.items():
                root.execute(f"SET GLOBAL {name} = %s", [value])

    def log(self) -> str:
        """All that the server has logged so far."""
        return (self.folder / "log").read_text(errors="replace")

    def _launch(self, name: str, *args: str) -> "subprocess.Popen[bytes]":
        place = (f"--user={getpass.getuser()}", f"--datadir={self.folder / 'data'}")
        with (self.folder / "log").open("ab") as log:
            return subprocess.Popen(
                [program(name), "--no-defaults", *place, *args],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def _wait_until_ready(self, process: "subprocess.Popen[bytes]") -> None:
        deadline = time.monotonic() + START_SECONDS
        while process.poll() is None and time.monotonic() < deadline:
            if "ready for connections" in self.log():
                return
            time.sleep(0.1)
        raise RuntimeError(f"MariaDB did not start:\n{self.log()}")


def program(name: str) -> str:
    """One of MariaDB's programs, some of which Debian keeps off a user's PATH."""
    if found := shutil.which(name, path=f"{os.environ.get('PATH', os.defpath)}:/usr/sbin"):
        return found
    raise RuntimeError(f"{name} is not on the PATH; scripts/test installs it")
