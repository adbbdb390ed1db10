"""Connecting to PostgreSQL: passwords, variables, sockets and TLS."""

import socket
import subprocess
from urllib.parse import quote

import pytest

from support.postgres import Database, Server

PASSWORD = "p@ss:w/rd?zebra"

HBA = [
    "hostssl all secure 127.0.0.1/32 trust",
    "hostnossl all plain 127.0.0.1/32 trust",
    "hostssl all holder 127.0.0.1/32 cert",
    "host all guarded 127.0.0.1/32 scram-sha-256",
    "host all postgres 127.0.0.1/32 trust",
]


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    """Two authorities, a client's certificate, and a server's in each way that people make one."""
    folder = tmp_path_factory.mktemp("certificates")

    def openssl(line):
        subprocess.run(["openssl", *line.split()], cwd=folder, check=True, capture_output=True)

    def request(name, subject):
        key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"
        return f"req {key} -keyout {name}.key -subj /CN={subject}"

    def issue(name, subject, extensions="", days=2):
        openssl(f"{request(name, subject)} -out {name}.csr")
        (folder / "extensions").write_text(extensions)
        signer = "-CA ca.crt -CAkey ca.key -CAcreateserial" + " -extfile extensions" * bool(
            extensions
        )
        openssl(f"x509 -req -in {name}.csr {signer} -days {days} -out {name}.crt")

    for name, subject in [("ca", "authority"), ("stranger", "authority"), ("own", "db.test")]:
        openssl(f"{request(name, subject)} -x509 -days 2 -out {name}.crt")
    issue("modern", "ignored.test", "subjectAltName=DNS:db.test")
    issue("bare", "db.test")
    issue("holder", "holder")
    return folder


def tls_server(certificates, name, **settings):
    files = {
        f"server.{end}": (certificates / f"{name}.{end}").read_bytes() for end in ("crt", "key")
    }
    files["ca.crt"] = (certificates / "ca.crt").read_bytes()
    return Server(settings={"ssl": "on", "ssl_ca_file": "ca.crt", **settings}, hba=HBA, files=files)


@pytest.fixture(scope="module")
def server(certificates):
    with tls_server(certificates, "modern") as server:
        Database(server, "postgres").execute(f"""
            CREATE USER secure; CREATE USER plain; CREATE USER holder;
            CREATE USER guarded PASSWORD '{PASSWORD}';
            CREATE TABLE t (n int); GRANT ALL ON t TO PUBLIC""")
        yield server


def copy(cli, url, **run):
    arguments = ["-o", "table=t", "--report", "report.json"]
    outcome = cli.run("copy", cli.write("in.csv", "n\n1\n"), url, *arguments, **run)
    report = cli.read("report.json") if "report.json" in cli.files() else ""
    assert "zebra" not in outcome.stderr + report


def named(server, host):
    """A URL that goes to the loopback address, and expects a certificate for `host`."""
    return f"postgres://postgres@{host}:{server.port}/postgres?hostaddr=127.0.0.1"


def test_a_password_from_the_url_a_variable_or_the_file(cli, server):
    url, escaped = server.url(user="guarded"), quote(PASSWORD, safe="")
    copy(cli, url, code=1, says=["asks for a password", "PGPASSWORD"])
    copy(cli, server.url(user=f"guarded:{escaped}"), env={"PGPASSWORD": "wrong"})
    copy(cli, f"{url}?password={escaped}&channel_binding=require")
    copy(cli, url, env={"PGPASSWORD": PASSWORD})
    file = cli.home / ".pgpass"
    file.write_text(f"127.0.0.1:{server.port}:*:guarded:" + PASSWORD.replace(":", "\\:"))
    file.chmod(0o644)
    copy(cli, url, code=1, says=["0600"])
    file.chmod(0o600)
    copy(cli, url)


def test_errors_name_the_host_and_user_and_never_the_password(cli, server):
    says = [f"127.0.0.1:{server.port}", '"guarded"', "password authentication failed"]
    copy(cli, server.url(user="guarded:zebra"), code=1, says=says)
    copy(cli, server.url(user="guarded") + "?password=zebra", code=1, says=says)
    copy(cli, server.url(user=f"guarded:{PASSWORD}"), code=2, says=["malformed", "%40"])
    copy(cli, server.url(user="guarded") + "?password=a&zebra", code=2, says=["malformed"])
    copy(cli, server.url(user="guarded:zebra") + "?sslmod=require", code=2, says=["`sslmode`"])
    copy(cli, server.url(user="guarded:zebra") + "?sslmode=yes", code=2, says=["verify-full"])
    copy(cli, server.url("nowhere"), code=1, says=['database "nowhere" does not exist'])


def test_variables_a_service_and_a_socket(cli, database):
    server = database.server
    variables = {"PGHOST": "127.0.0.1", "PGPORT": str(server.port), "PGUSER": "postgres"}
    copy(cli, "postgres://", env={**variables, "PGDATABASE": database.name})
    copy(
        cli, f"postgres:///{database.name}?host={server.folder}&sslmode=verify-full", env=variables
    )
    (cli.home / ".pg_service.conf").write_text(f"[ours]\ndbname={database.name}\n")
    copy(cli, "postgres://?service=ours", env=variables)
    assert database.rows("SELECT count(*) FROM t") == [(3,)]


def test_a_silent_server_times_out_and_the_next_is_tried(cli, database):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        silent = f"127.0.0.1:{listener.getsockname()[1]}"
        url = f"postgres://postgres@{silent}/db?connect_timeout=1"
        copy(cli, url, code=1, says=[silent, "no answer within 1 s"])
        copy(cli, database.url.replace("@", f"@{silent},") + "?connect_timeout=2")


@pytest.mark.parametrize(
    ("mode", "admitted"),
    [
        ("disable", {"plain"}),
        ("allow", {"plain", "secure"}),
        ("prefer", {"plain", "secure"}),
        ("require", {"secure"}),
    ],
)
def test_whether_a_mode_encrypts(cli, server, mode, admitted):
    for user in ("plain", "secure"):
        expected = {} if user in admitted else {"code": 1, "says": ["pg_hba.conf"]}
        copy(cli, server.url(user=user), env={"PGSSLMODE": mode}, **expected)


def test_require_refuses_a_server_without_tls(cli, database):
    copy(cli, f"{database.url}?sslmode=require", code=1, says=["does not support TLS"])


@pytest.mark.parametrize(
    ("name", "root", "version"),
    [
        ("modern", "ca", "TLSv1.3"),
        ("bare", "ca", "TLSv1.2"),
        ("bare", "ca", "TLSv1.3"),
        ("own", "own", "TLSv1.3"),
    ],
)
def test_certificates_are_verified(cli, certificates, name, root, version):
    trusted, stranger = (f"sslrootcert={certificates}/{file}.crt" for file in (root, "stranger"))
    refused = {"code": 1, "says": ["invalid peer certificate"]}
    with tls_server(certificates, name, ssl_max_protocol_version=version) as server:
        right, wrong = named(server, "db.test"), named(server, "ignored.test")
        copy(cli, f"{wrong}&sslmode=require")
        copy(cli, f"{wrong}&sslmode=verify-ca&{trusted}")
        copy(cli, f"{right}&sslmode=verify-full&{trusted}")
        copy(cli, f"{wrong}&sslmode=verify-full&{trusted}", **refused)
        copy(cli, f"{right}&sslmode=verify-ca&{stranger}", **refused)
        copy(cli, f"{right}&sslmode=require&{stranger}", **refused)
        copy(cli, f"{right}&sslrootcert=system", **refused)
        assert Database(server, "postgres").rows("SELECT count(*) FROM t") == [(3,)]


def test_the_root_certificate_is_looked_for_at_home(cli, server, certificates):
    url = named(server, "db.test") + "&sslmode=verify-full"
    copy(cli, url, code=1, says=["root.crt", "sslrootcert"])
    (cli.home / ".postgresql").mkdir()
    (cli.home / ".postgresql/root.crt").write_bytes((certificates / "ca.crt").read_bytes())
    copy(cli, url)


def test_a_client_certificate(cli, server, certificates):
    url = server.url(user="holder") + "?sslmode=require"
    copy(cli, url, code=1, says=["client certificate"])
    copy(cli, f"{url}&sslcert={certificates}/holder.crt", code=1, says=["sslkey"])
    copy(cli, f"{url}&sslcert={certificates}/holder.crt&sslkey={certificates}/holder.key")
