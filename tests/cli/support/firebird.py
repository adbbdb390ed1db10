"""A throw-away Firebird 3 on a free loopback port."""

import itertools
import os
import shutil
import subprocess
from pathlib import Path
from typing import Self

from support.waiting import free_port, listens, until

PASSWORD = "dummy-secret"
WAIT_SECONDS = 60


class Firebird:
    """A server that runs for the length of a `with` block, with all its files in `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.port = free_port()
        self._numbers = itertools.count()
        self._env = {**os.environ, "FIREBIRD": str(folder), "FIREBIRD_LOCK": str(folder / "lock")}

    def __enter__(self) -> Self:
        installed = next(Path("/usr/lib").glob("*/firebird/3.0"), None)
        assert installed, "Firebird is missing; scripts/test installs it"
        (self.folder / "lock").mkdir(parents=True)
        # Behind symbolic links, the server would not find its character sets.
        for name in ("plugins", "intl"):
            shutil.copytree(installed / name, self.folder / name)
        for name in ("firebird.msg", "plugins.conf"):
            shutil.copy(installed / name, self.folder)
        users = self.folder / "users.fdb"
        (self.folder / "databases.conf").touch()
        (self.folder / "firebird.conf").write_text(
            f"RemoteBindAddress=127.0.0.1\nRemoteServicePort={self.port}\n"
            f"SecurityDatabase={users}\n"
        )
        self.isql(f"CREATE DATABASE '{users}'; CREATE USER SYSDBA PASSWORD '{PASSWORD}'")
        self.process = subprocess.Popen(
            "/usr/sbin/firebird", stdin=subprocess.DEVNULL, env=self._env
        )
        until(lambda: listens(self.port), self.process, WAIT_SECONDS)
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()

    def isql(self, script: str, *args: str) -> str:
        """Runs statements, commits them, and returns what they printed."""
        done = subprocess.run(
            ["isql-fb", "-q", "-bail", "-ch", "UTF8", "-user", "SYSDBA", *args],
            input=f"{script};\nCOMMIT;\n",
            env=self._env,
            capture_output=True,
            text=True,
            check=False,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def new_database(self) -> "FirebirdDatabase":
        """An empty database whose default character set is UTF8."""
        return FirebirdDatabase(self, self.folder / f"{next(self._numbers)}.fdb")


class FirebirdDatabase:
    """One database file of a server."""

    def __init__(self, server: Firebird, path: Path) -> None:
        self.server = server
        self.url = f"firebird://SYSDBA:{PASSWORD}@127.0.0.1:{server.port}{path}"
        self._name = f"127.0.0.1/{server.port}:{path}"
        create = f"CREATE DATABASE '{self._name}' DEFAULT CHARACTER SET UTF8"
        server.isql(create, "-password", PASSWORD)

    def execute(self, sql: str) -> str:
        """Runs statements, commits them, and returns what they printed."""
        return self.server.isql(sql, "-password", PASSWORD, self._name)

    def define(self, sql: str) -> None:
        """Runs one statement that holds semicolons, such as a procedure's definition."""
        self.execute(f"SET TERM ^;\n{sql}^\nSET TERM ;^\nCOMMIT")
