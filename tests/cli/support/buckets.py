"""Emulated object stores on loopback, and a bucket in each, seen through its vendor's client."""

import base64
import os
import subprocess
import sys
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import boto3
from azure.storage.blob import ContainerClient
from botocore.config import Config

from support.command import Argument, Cli, Outcome
from support.waiting import free_port, listens, until

START_SECONDS = 120
KEY_ID = "dummy-key-id"
SECRET = base64.b64encode(b"a dummy secret").decode()
ACCOUNT = "dummy"
GCS_ACCOUNT = '{"private_key": "", "private_key_id": "", "client_email": "", "disable_oauth": true}'


@contextmanager
def _serving(command: Sequence[str | Path], port: int, **env: str) -> Iterator[str]:
    quiet = subprocess.DEVNULL
    env["PATH"] = os.environ.get("PATH", os.defpath)
    with subprocess.Popen(command, stdout=quiet, stderr=quiet, env=env) as process:
        try:
            until(lambda: listens(port), process, START_SECONDS, lambda: str(command))
            yield f"http://127.0.0.1:{port}"
        finally:
            process.kill()


@contextmanager
def moto() -> Iterator[str]:
    """Runs moto, and gives its endpoint."""
    port = free_port()
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    with _serving(command, port) as endpoint:
        yield endpoint


@contextmanager
def azurite() -> Iterator[str]:
    """Runs the Azurite that scripts/test installs, and gives the account's endpoint."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    port = free_port()
    command: list[str | Path] = [cache / "arrowmill/azurite/node_modules/.bin/azurite-blob"]
    command += ["--blobHost", "127.0.0.1", "--blobPort", str(port), "--inMemoryPersistence"]
    command += ["--disableTelemetry", "--skipApiVersionCheck", "--silent"]
    with _serving(command, port, AZURITE_ACCOUNTS=f"{ACCOUNT}:{SECRET}") as endpoint:
        yield f"{endpoint}/{ACCOUNT}"


class Bucket(ABC):
    """A new, empty bucket. `env` leads the command to it, with dummy credentials."""

    def __init__(self, cli: Cli, scheme: str, endpoint: str, env: dict[str, str]) -> None:
        self.cli = cli
        self.name = f"bucket-{uuid.uuid4().hex[:12]}"
        self.scheme = scheme
        self.endpoint = endpoint
        self.env = env

    def url(self, key: str = "") -> str:
        """The location of a key."""
        return f"{self.scheme}://{self.name}/{key}"

    def run(self, *args: Argument, **run: Any) -> Outcome:
        """`Cli.run`, with `env` added to the bucket's."""
        return self.cli.run(*args, **run | {"env": self.env | run.get("env", {})})

    def load(self, key: str, *args: Argument) -> list[dict[str, Any]]:
        """The rows that the command reads at a key."""
        return list(self.cli.load(self.url(key), *args, env=self.env).to_pylist())

    def beneath(self, prefix: str) -> list[str]:
        """The keys that start with a prefix."""
        keys = self.keys()
        return [key for key in keys if key.startswith(prefix)]

    def download(self, prefix: str) -> str:
        """Copies what lies beneath a prefix into a new local folder, and returns its name."""
        folder = uuid.uuid4().hex
        for key in self.beneath(prefix):
            self.cli.write(f"{folder}/{key.removeprefix(prefix)}", self.get(key))
        return folder

    @abstractmethod
    def put(self, key: str, content: str | bytes) -> None:
        """Writes an object."""

    @abstractmethod
    def get(self, key: str) -> bytes:
        """An object's content."""

    @abstractmethod
    def keys(self) -> list[str]:
        """All keys, sorted."""


class S3Bucket(Bucket):
    """A bucket of moto or of the GCS mock, whose XML API boto3 speaks too."""

    def __init__(self, cli: Cli, scheme: str, endpoint: str) -> None:
        env = {
            "AWS_ACCESS_KEY_ID": KEY_ID,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        if scheme == "gs":
            env = {"STORAGE_EMULATOR_HOST": endpoint, "GOOGLE_SERVICE_ACCOUNT_KEY": GCS_ACCOUNT}
        super().__init__(cli, scheme, endpoint, env)
        self.client = boto3.client(
            "s3",
            endpoint_url=endpoint,
            aws_access_key_id=KEY_ID,
            aws_secret_access_key=SECRET,
            region_name="us-east-1",
            config=Config(proxies={}, defaults_mode="legacy"),
        )
        self.client.create_bucket(Bucket=self.name)

    def put(self, key: str, content: str | bytes) -> None:
        self.client.put_object(Bucket=self.name, Key=key, Body=content)

    def get(self, key: str) -> bytes:
        return bytes(self.client.get_object(Bucket=self.name, Key=key)["Body"].read())

    def keys(self) -> list[str]:
        pages = self.client.get_paginator("list_objects_v2").paginate(Bucket=self.name)
        return sorted(entry["Key"] for page in pages for entry in page.get("Contents", []))

    def uploads(self) -> int:
        """How many multipart uploads are neither completed nor aborted."""
        return len(self.client.list_multipart_uploads(Bucket=self.name).get("Uploads", []))


class AzureBucket(Bucket):
    """A container of Azurite."""

    def __init__(self, cli: Cli, endpoint: str) -> None:
        text = f"AccountName={ACCOUNT};AccountKey={SECRET};BlobEndpoint={endpoint}"
        super().__init__(cli, "az", endpoint, {"AZURE_STORAGE_CONNECTION_STRING": text})
        self.client = ContainerClient.from_connection_string(
            text, self.name, use_env_settings=False
        )
        self.client.create_container()

    def put(self, key: str, content: str | bytes) -> None:
        self.client.upload_blob(key, content, overwrite=True)

    def get(self, key: str) -> bytes:
        return self.client.download_blob(key).readall()

    def keys(self) -> list[str]:
        return sorted(blob.name for blob in self.client.list_blobs())
