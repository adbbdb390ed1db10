"""Fixtures for the black-box tests of the `arrowmill` command.

def test_copy(cli):
    cli.write("in.csv", "id,city\\n1,Oslo\\n")
    cli.run("copy", "in.csv", "out.parquet")
    assert cli.parquet("out.parquet").to_pylist() == [{"id": 1, "city": "Oslo"}]

def test_missing_table_option(cli, database):
    cli.write("in.csv", "id\\n1\\n")
    cli.run("copy", "in.csv", database.url, code=2, says=["table"])
"""

import os
from collections.abc import Iterator
from pathlib import Path

import pytest

pytest.register_assert_rewrite("support")

from support.command import Cli  # noqa: E402
from support.postgres import Database, Server  # noqa: E402


def pytest_configure() -> None:
    # Both the command and psycopg read these, and they may name a real database.
    for name in [name for name in os.environ if name.startswith("PG")]:
        del os.environ[name]


@pytest.fixture(scope="session")
def binary() -> Path:
    """The command under test."""
    named = os.environ.get("ARROWMILL", "")
    if not Path(named).is_file():
        pytest.exit(f"ARROWMILL={named!r} must name the built binary; scripts/test sets it", 2)
    return Path(named).resolve()


@pytest.fixture
def cli(binary: Path, tmp_path: Path) -> Cli:
    """The command in an empty folder of its own."""
    return Cli(binary, tmp_path)


@pytest.fixture(scope="session")
def postgres() -> Iterator[Server]:
    """One PostgreSQL for the whole run: no TLS, and it trusts every local client."""
    with Server() as server:
        yield server


@pytest.fixture
def database(postgres: Server) -> Iterator[Database]:
    """An empty database for this test alone."""
    with postgres.new_database() as database:
        yield database
