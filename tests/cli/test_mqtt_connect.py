"""Reaching an MQTT broker: locations, logins, rights and TLS."""

import json
import subprocess
from pathlib import Path

import pytest

from support.command import flagged
from support.mqtt import Broker
from support.waiting import free_port

PASSWORD = "zebra/#?"


def check(cli, source, **run):
    job = {"sources": {"s": source}, "sinks": {"o": {"input": "s", "to": "out/"}}}
    outcome = cli.run("check", cli.write("jobs/plant.yaml", json.dumps(job)), **run)
    assert "zebra" not in outcome.stderr


@pytest.mark.parametrize(
    ("rest", "options", "says"),
    [
        ("", [], "needs a topic"),
        ("/a/#/b", [], "is not a topic filter"),
        ("/a+", [], "is not a topic filter"),
        ("/t?qos=1", [], "%3F"),
        ("/zebra@127.0.0.1/t", [], "%2F"),
        ("/t", ["-i", "qos=3"], "0, 1 or 2"),
        ("/t", ["-i", "keep_alive=10ms"], "from 1s"),
        ("/t", ["-i", "ca_file=ca.crt"], "mqtts://"),
        ("/t", ["-i", "clean_session=true", "-i", "session_expiry=1h"], "does not apply"),
        ("/t", ["-i", "incremental=true"], "not for MQTT"),
    ],
)
def test_mistakes_in_the_job(cli, rest, options, says):
    url = f"mqtt://127.0.0.1:{free_port()}{rest}"
    assert "zebra" not in cli.run("copy", url, "out/", *options, code=2, says=says).stderr


def test_a_broker_that_is_not_there(cli):
    address = f"127.0.0.1:{free_port()}"
    source = {"from": f"mqtt://ann:zebra@{address}/t", "retry": {"attempts": 2}}
    check(cli, source, code=1, says=[address, "after 2 tries"])


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_a_login(cli, tmp_path, protocol):
    users = tmp_path / "users"
    subprocess.run(["mosquitto_passwd", "-c", "-b", users, "ann", PASSWORD], check=True)
    with Broker(tmp_path / "broker", "allow_anonymous false", f"password_file {users}") as broker:

        def source(login):
            return {"from": broker.url("t").replace("//", f"//{login}"), "protocol": protocol}

        refused = {"code": 1, "says": ["refused the login", "`password`"]}
        check(cli, source(""), **refused)
        check(cli, source("ann:zebra@"), **refused)
        check(cli, source("ann:zebra%2F%23%3F@"))
        check(cli, {**source(""), "user": "ann", "password": PASSWORD})


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_a_refused_subscription(cli, tmp_path, protocol):
    name = "mosquitto_dynamic_security.so"
    places = (name, f"*/{name}", f"*/*/{name}")
    plugin = next(it for place in places for it in Path("/usr/lib").glob(place))
    rights = {"defaultACLAccess": {"subscribe": False}, "clients": [], "groups": [], "roles": []}
    (tmp_path / "rights.json").write_text(json.dumps(rights))
    settings = [f"plugin {plugin}", f"plugin_opt_config_file {tmp_path}/rights.json"]
    with Broker(tmp_path / "broker", *settings) as broker:
        refused = {"code": 1, "says": "refused the subscription to `t/#`"}
        check(cli, {"from": broker.url("t/#"), "protocol": protocol}, **refused)
        cli.run("copy", broker.url("t/#"), "out/", "-i", f"protocol={protocol}", **refused)


def test_tls(cli, tmp_path):
    folder = cli.folder / "jobs"
    folder.mkdir()

    def make(name, *more):
        command = "openssl req -x509 -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
        command += f" -subj /CN={name} -keyout {name}.key -out {name}.crt"
        subprocess.run([*command.split(), *more], cwd=folder, check=True, capture_output=True)

    issued = ["-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    make("ca")
    make("server", *issued, "-addext", "subjectAltName=IP:127.0.0.1")
    make("client", *issued)
    port, strict = free_port(), free_port()
    files = [f"certfile {folder}/server.crt", f"keyfile {folder}/server.key"]
    settings = [f"listener {port} 127.0.0.1", *files, f"listener {strict} 127.0.0.1", *files]
    settings += [f"cafile {folder}/ca.crt", "require_certificate true"]
    with Broker(tmp_path / "broker", *settings) as broker:
        source = {"from": f"mqtts://127.0.0.1:{port}/t", "retry": {"attempts": 1}}
        untrusted = {"code": 1, "says": ["invalid peer certificate", "`ca_file`"]}
        check(cli, source, **untrusted)
        check(cli, source, env={"SSL_CERT_FILE": str(folder / "ca.crt")})
        check(cli, {**source, "ca_file": "none.crt"}, code=1, says="ca_file file")
        source["ca_file"] = "ca.crt"
        check(cli, source)
        check(cli, {**source, "from": f"mqtts://localhost:{port}/t"}, **untrusted)

        url = source["from"] = f"mqtts://127.0.0.1:{strict}/t"
        check(cli, source, code=1, says="cannot connect")
        broker.publish("t", '{"n": 1}', retain=True)
        options = ["ca_file=jobs/ca.crt", "cert_file=jobs/client.crt", "key_file=jobs/client.key"]
        options = flagged("-i", *options)
        outcome = cli.run("copy", url, "-", "-o", "format=csv", "--limit", 1, "--strict", *options)
        assert outcome.text == "n,topic\n1,t\n" and "warning" not in outcome.stderr
