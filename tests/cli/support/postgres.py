"""A throw-away PostgreSQL on a free loopback port."""

import itertools
import os
import pwd
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Self

import psycopg

from support.waiting import free_port

SUPERUSER = "postgres"
TRUST_LOOPBACK = ("host all all 127.0.0.1/32 trust",)
START_SECONDS = 120


class Database:
    """One database: its URL for the command, and a superuser's connection for the test."""

    def __init__(self, server: "Server", name: str) -> None:
        self.server = server
        self.name = name
        self.url = server.url(name)

    def connect(self) -> psycopg.Connection[Any]:
        """A new connection, in autocommit mode."""
        return self.server.connect(self.name)

    def execute(self, sql: str, params: Sequence[Any] | None = None) -> None:
        """Runs statements; several may be given at once if there are no `params`."""
        with self.connect() as connection:
            connection.execute(sql, params)

    def rows(self, sql: str, params: Sequence[Any] | None = None) -> list[tuple[Any, ...]]:
        """The rows of a query."""
        with self.connect() as connection:
            return connection.execute(sql, params).fetchall()


class Server:
    """A server that runs for the length of a `with` block and leaves nothing behind.

    `settings` go into postgresql.conf, `hba` holds the rules for TCP clients, and `files` are
    put in the data folder, private to the server. So TLS with passwords is:

        Server(
            settings={"ssl": "on"},
            hba=["hostssl all all 127.0.0.1/32 scram-sha-256"],
            files={"server.crt": certificate, "server.key": key},
        )

    The test's own connections use the Unix socket in `folder`, where the superuser is trusted.
    """

    def __init__(
        self,
        settings: Mapping[str, str] | None = None,
        hba: Sequence[str] = TRUST_LOOPBACK,
        files: Mapping[str, bytes] | None = None,
        parent: Path = Path("/tmp"),
    ) -> None:
        self._parent = parent
        self._settings = {"fsync": "off", "timezone": "UTC", **(settings or {})}
        self._files = {
            "pg_hba.conf": "\n".join(["local all all trust", *hba, ""]).encode(),
            **(files or {}),
        }
        self._numbers = itertools.count(1)
        self._account = _unprivileged_account()

    def __enter__(self) -> Self:
        with ExitStack() as cleanup:
            # Not pytest's folder: that is closed to other accounts, and too long for a socket.
            self.folder = Path(tempfile.mkdtemp(prefix="arrowmill-pg-", dir=self._parent))
            cleanup.callback(shutil.rmtree, self.folder)
            self._initialise()
            self.port = free_port()
            process = self._start()
            cleanup.callback(process.wait)
            cleanup.callback(process.send_signal, signal.SIGQUIT)
            self._wait_until_ready(process)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def url(self, database: str = "postgres", user: str = SUPERUSER) -> str:
        """A URL over TCP; `user` may be `name:password`."""
        return f"postgres://{user}@127.0.0.1:{self.port}/{database}"

    def connect(self, database: str = "postgres") -> psycopg.Connection[Any]:
        """A superuser's connection, in autocommit mode."""
        return psycopg.connect(
            host=str(self.folder), port=self.port, user=SUPERUSER, dbname=database, autocommit=True
        )

    @contextmanager
    def new_database(self) -> Iterator[Database]:
        """An empty database that is dropped after the block."""
        name = f"scratch_{next(self._numbers)}"
        maintenance = Database(self, "postgres")
        maintenance.execute(f"CREATE DATABASE {name}")
        try:
            yield Database(self, name)
        finally:
            maintenance.execute(f"DROP DATABASE {name} WITH (FORCE)")

    def log(self) -> str:
        """All that the server has logged so far."""
        return (self.folder / "log").read_text(errors="replace")

    def _initialise(self) -> None:
        self._hand_over(self.folder)
        options = [f"--username={SUPERUSER}", "--encoding=UTF8", "--no-locale", "--no-sync"]
        if self._launch("initdb", *options).wait() != 0:
            raise RuntimeError(f"initdb failed:\n{self.log()}")
        for name, content in self._files.items():
            path = self.folder / "data" / name
            path.write_bytes(content)
            path.chmod(0o600)
            self._hand_over(path)

    def _start(self) -> "subprocess.Popen[bytes]":
        settings = {
            "listen_addresses": "127.0.0.1",
            "port": self.port,
            "unix_socket_directories": self.folder,
            **self._settings,
        }
        with (self.folder / "data" / "postgresql.conf").open("a") as conf:
            conf.writelines(f"{name} = '{value}'\n" for name, value in settings.items())
        return self._launch("postgres")

    def _launch(self, program: str, *args: str) -> "subprocess.Popen[bytes]":
        account = self._account
        with (self.folder / "log").open("ab") as log:
            return subprocess.Popen(
                [programs() / program, "-D", self.folder / "data", *args],
                cwd=self.folder,
                env={"LC_ALL": "C"},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                user=account.pw_uid if account else None,
                group=account.pw_gid if account else None,
                extra_groups=[] if account else None,
            )

    def _wait_until_ready(self, process: "subprocess.Popen[bytes]") -> None:
        deadline = time.monotonic() + START_SECONDS
        while process.poll() is None and time.monotonic() < deadline:
            try:
                self.connect().close()
                return
            except psycopg.OperationalError:
                time.sleep(0.05)
        raise RuntimeError(f"PostgreSQL did not start:\n{self.log()}")

    def _hand_over(self, path: Path) -> None:
        if self._account:
            os.chown(path, self._account.pw_uid, self._account.pw_gid)


def _unprivileged_account() -> pwd.struct_passwd | None:
    """The account to run the server as, since it refuses root; None for our own."""
    return pwd.getpwnam("nobody") if os.geteuid() == 0 else None


def programs() -> Path:
    """The folder of the server's programs, which Debian keeps off the PATH."""
    if initdb := shutil.which("initdb"):
        return Path(initdb).resolve().parent
    if packaged := list(Path("/usr/lib/postgresql").glob("*/bin/initdb")):
        return max(packaged, key=lambda path: float(path.parts[-3])).parent
    raise RuntimeError("PostgreSQL's initdb is not on the PATH; scripts/test installs it")
