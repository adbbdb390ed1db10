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
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pytest

pytest.register_assert_rewrite("support")

from support.bigquery import Dataset, bqemulator  # noqa: E402
from support.buckets import AzureBucket, Bucket, S3Bucket, azurite, moto  # noqa: E402
from support.cluster import Cluster, Fleet  # noqa: E402
from support.command import Cli  # noqa: E402
from support.firebird import Firebird, FirebirdDatabase  # noqa: E402
from support.gcs import MockGcs  # noqa: E402
from support.mariadb import Database as MariaDatabase  # noqa: E402
from support.mariadb import Server as MariaServer  # noqa: E402
from support.mongodb import Mongo, secantus  # noqa: E402
from support.mqtt import Broker  # noqa: E402
from support.mssql import Mock  # noqa: E402
from support.postgres import Database, Server  # noqa: E402
from support.search import Index, emulator  # noqa: E402
from support.tds_server import certificates  # noqa: E402
from support.web import Site  # noqa: E402


def pytest_configure() -> None:
    # The tests' own clients read these, and they may name a real database or account.
    for name in [name for name in os.environ if name.startswith(("PG", "AWS_", "AZURE_"))]:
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
def cluster_binary(binary: Path) -> Path:
    """`arrowmill-cluster`, which is built beside the command."""
    path = binary.with_name("arrowmill-cluster")
    assert path.is_file(), f"{path} is missing; scripts/test builds it"
    return path


@pytest.fixture(scope="module")
def fleet(cluster_binary: Path, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Fleet]:
    """A scheduler and two executors for this file's tests."""
    with Fleet(cluster_binary, tmp_path_factory.mktemp("fleet")) as fleet:
        yield fleet


@pytest.fixture
def cluster(cli: Cli, fleet: Fleet) -> Cluster:
    """The cluster's client, in the folder of `cli`."""
    return Cluster(cli, fleet)


@pytest.fixture
def serve() -> Iterator[Callable[..., Site]]:
    """Starts HTTP servers for this test alone. It takes the arguments of `Site`."""
    sites: list[Site] = []

    def start(*args: Any) -> Site:
        sites.append(Site(*args))
        return sites[-1]

    yield start
    for site in sites:
        site.shutdown()
        site.server_close()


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


@pytest.fixture(scope="session")
def firebird_server(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Firebird]:
    """One Firebird for the whole run."""
    with Firebird(tmp_path_factory.mktemp("firebird")) as server:
        yield server


@pytest.fixture
def firebird(firebird_server: Firebird) -> FirebirdDatabase:
    """An empty Firebird database for this test alone."""
    return firebird_server.new_database()


@pytest.fixture(scope="session")
def mongo_port() -> Iterator[int]:
    """One MongoDB emulator for the whole run."""
    with secantus() as port:
        yield port


@pytest.fixture
def mongo(mongo_port: int) -> Iterator[Mongo]:
    """An empty MongoDB database for this test alone."""
    with Mongo(mongo_port) as database:
        yield database


@pytest.fixture(scope="session")
def bigquery_host() -> Iterator[str]:
    """One BigQuery emulator for the whole run."""
    with bqemulator() as host:
        yield host


@pytest.fixture
def dataset(bigquery_host: str) -> Dataset:
    """An empty BigQuery dataset for this test alone."""
    return Dataset(bigquery_host)


@pytest.fixture(scope="session")
def mariadb() -> Iterator[MariaServer]:
    """One MariaDB for the whole run: no TLS, and root has no password."""
    with MariaServer() as server:
        yield server


@pytest.fixture
def maria(mariadb: MariaServer) -> Iterator[MariaDatabase]:
    """An empty MariaDB database for this test alone."""
    with mariadb.new_database() as database:
        yield database


@pytest.fixture(scope="session")
def elasticsearch_port(tmp_path_factory: pytest.TempPathFactory) -> Iterator[int]:
    """One Elasticsearch emulator for the whole run."""
    with emulator("elasticsearch", tmp_path_factory.mktemp("search")) as port:
        yield port


@pytest.fixture(scope="session")
def opensearch_port(tmp_path_factory: pytest.TempPathFactory) -> Iterator[int]:
    """One OpenSearch emulator for the whole run."""
    with emulator("opensearch", tmp_path_factory.mktemp("search")) as port:
        yield port


@pytest.fixture(scope="session", params=["elasticsearch", "opensearch"])
def search_server(request: pytest.FixtureRequest) -> tuple[str, int]:
    """The product and the port of each search emulator in turn."""
    return request.param, request.getfixturevalue(f"{request.param}_port")


@pytest.fixture
def index(search_server: tuple[str, int]) -> Index:
    """A name for an index, for this test alone."""
    return Index(*search_server)


@pytest.fixture
def mssql(tmp_path: Path) -> Iterator[Mock]:
    """A mock of SQL Server with TLS, for this test alone."""
    with Mock(certificates(tmp_path)[1]) as server:
        yield server


@pytest.fixture
def broker(tmp_path: Path) -> Iterator[Broker]:
    """A mosquitto with its default limits, for this test alone."""
    with Broker(tmp_path / "broker") as server:
        yield server


@pytest.fixture(scope="session")
def moto_endpoint() -> Iterator[str]:
    """One S3 emulator for the whole run."""
    with moto() as endpoint:
        yield endpoint


@pytest.fixture(scope="session")
def azurite_endpoint() -> Iterator[str]:
    """One Azure emulator for the whole run."""
    with azurite() as endpoint:
        yield endpoint


@pytest.fixture
def mock_gcs() -> Iterator[MockGcs]:
    """The server behind `gcs`, for this test alone."""
    with MockGcs() as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def s3(cli: Cli, moto_endpoint: str) -> S3Bucket:
    """An empty S3 bucket."""
    return S3Bucket(cli, "s3", moto_endpoint)


@pytest.fixture
def gcs(cli: Cli, mock_gcs: MockGcs) -> S3Bucket:
    """An empty Google Cloud Storage bucket."""
    return S3Bucket(cli, "gs", mock_gcs.endpoint)


@pytest.fixture
def azure(cli: Cli, azurite_endpoint: str) -> AzureBucket:
    """An empty Azure container."""
    return AzureBucket(cli, azurite_endpoint)


@pytest.fixture(params=["s3", "gcs", "azure"])
def bucket(request: pytest.FixtureRequest) -> Bucket:
    """An empty bucket of each cloud in turn."""
    bucket: Bucket = request.getfixturevalue(request.param)
    return bucket
