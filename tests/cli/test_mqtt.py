"""The MQTT source against mosquitto: topics, payloads, sessions and delivery."""

import json
import signal
import socket
import threading
import time

import pytest

from support.command import flagged
from support.mqtt import Broker
from support.subscriber import numbered, stalled, subscriber
from support.waiting import until


def load(cli, broker, messages, *options, rows, topic="t/#"):
    """The rows of `messages`, which wait in the job's session before it starts."""
    with subscriber(cli, broker.url(topic), *options):
        broker.wait_for_subscription(topic)
    for name, payload in messages:
        broker.publish(name, payload)
    with subscriber(cli, broker.url(topic), *options, every="500ms") as job:
        job.wait_for(rows)
    return job


def test_500_messages_through_a_stalled_sink_a_kill_and_a_broker_restart(cli, broker, database):
    database.execute("CREATE TABLE t (n bigint, topic text)")
    options = ["-o", "table=t", "-i", "keep_alive=1s"]
    start = {"to": database.url, "every": "50ms"}

    def loaded():
        return {n for (n,) in database.rows("SELECT n FROM t")}

    with subscriber(cli, broker.url("t/#"), *options, **start) as job:
        broker.wait_for_subscription("t/#")
        broker.publish_lines("t/a", numbered(0, 100))
        until(lambda: len(loaded()) == 100)
        with stalled(database):
            broker.publish_lines("t/a", numbered(100, 200))
            time.sleep(4)
            assert "exceeded timeout" not in broker.log()
            job.kill()
    broker.publish_lines("t/a", numbered(200, 300))
    assert len(loaded()) == 100
    broker.stop()
    broker.start()
    with subscriber(cli, broker.url("t/#"), *options, **start) as job:
        until(lambda: len(loaded()) == 300)
        with stalled(database):
            broker.publish_lines("t/a", numbered(300, 400))
            broker.stop()
            broker.start()
            broker.publish_lines("t/a", numbered(400, 500))
        until(lambda: len(loaded()) == 500)
    assert loaded() == set(range(500))
    job.warned("the connection was lost")


@pytest.mark.parametrize("qos", [0, 1, 2])
@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_order_is_kept_and_a_clean_restart_repeats_nothing(cli, broker, qos, protocol):
    options = ["-i", f"qos={qos}", "-i", f"protocol={protocol}", "-o", "batch.rows=30"]
    for run in range(2):
        with subscriber(cli, broker.url("t/+"), *options) as job:
            broker.wait_for_subscription("t/+", qos, times=run + 1)
            broker.publish_lines("t/a", numbered(run * 70, run * 70 + 70), qos)
            job.wait_for(70)
        assert job.rows == [{"n": run * 70 + n, "topic": "t/a"} for n in range(70)]
        assert job.report["warnings"] == []


def test_a_signal_commits_what_was_read(cli, broker):
    with subscriber(cli, broker.url("t"), every="1h") as job:
        broker.wait_for_subscription("t")
        broker.publish_lines("t", numbered(0, 50))
        time.sleep(0.5)
        assert job.rows == []
        job.finish(signal.SIGINT)
    assert job.numbers == list(range(50)) and job.report["status"] == "ok"


@pytest.mark.parametrize(("limit", "every"), [(20, "1h"), (7, "2s")])
def test_a_full_window_does_not_wait_for_the_interval(cli, tmp_path, limit, every):
    with (
        Broker(tmp_path / "broker", f"max_inflight_messages {limit}") as broker,
        subscriber(cli, broker.url("t"), "-i", "protocol=3.1.1", every=every) as job,
    ):
        broker.wait_for_subscription("t")
        for start in (0, 420):
            broker.publish_lines("t", numbered(start, start + 420))
            job.wait_for(start + 420)
    assert job.numbers == list(range(840))


def test_what_a_lost_connection_delivered_is_loaded_once(cli, broker):
    with subscriber(cli, broker.url("t"), "-o", "batch.rows=31", every="1h") as job:
        broker.wait_for_subscription("t")
        broker.publish_lines("t", numbered(0, 30))
        broker.stop()
        broker.start()
        broker.publish_lines("t", numbered(30, 31))
        job.wait_for(31)
    assert job.numbers == list(range(31))
    with subscriber(cli, broker.url("t")) as job:
        broker.publish_lines("t", numbered(31, 32))
        job.wait_for(1)
    assert job.numbers == [31]


def test_a_lost_session_is_made_again_with_a_warning(cli, broker):
    with subscriber(cli, broker.url("t"), "-o", "batch.rows=6", every="1h") as job:
        broker.wait_for_subscription("t")
        broker.publish_lines("t", numbered(0, 3))
        broker.stop(forget=True)
        broker.start()
        broker.wait_for_subscription("t", times=2)
        broker.publish_lines("t", numbered(3, 6))
        job.wait_for(6)
    assert job.numbers == list(range(6))
    job.warned("may be lost")


def test_reconnecting_gives_up_only_if_told_to(cli, broker):
    with subscriber(cli, broker.url("t"), "-i", "retry.attempts=2") as job:
        broker.publish("t", '{"n": 1}', retain=True)
        job.wait_for(1)
        broker.stop()
        assert job.end() == 1
    assert "after 2 tries" in job.report["error"]


@pytest.mark.parametrize(("overload", "qos"), [("wait", 0), ("wait", 1), ("drop", 0), ("drop", 1)])
def test_a_full_buffer_keeps_the_connection(cli, broker, database, overload, qos):
    database.execute("CREATE TABLE t (n bigint, topic text)")
    options = ["-o", "table=t", "-i", "keep_alive=1s", "-i", "buffer=16KiB", "-i", f"qos={qos}"]
    options += ["-i", f"overload={overload}"]
    with subscriber(cli, broker.url("t"), *options, to=database.url) as job:
        broker.wait_for_subscription("t", qos)
        with stalled(database):
            broker.publish_lines("t", numbered(0, 300), qos)
            time.sleep(4 if (overload, qos) == ("wait", 0) else 0.5)
        if overload == "wait":
            until(lambda: database.rows("SELECT count(*) FROM t") == [(300,)])
    ((loaded,),) = database.rows("SELECT count(*) FROM t")
    dropped = job.report["sources"]["input"].get("dropped", 0)
    assert loaded + dropped == 300 and "exceeded timeout" not in broker.log()
    if overload == "drop":
        assert dropped > 200
        job.warned(f"{dropped} messages")
    else:
        assert job.report["warnings"] == []


def test_a_failed_commit_acknowledges_nothing(cli, broker, database):
    database.execute("CREATE TABLE t (n bigint CHECK (n < 0), topic text)")
    with subscriber(cli, broker.url("t"), "-o", "table=t", to=database.url) as job:
        broker.wait_for_subscription("t")
        broker.publish("t", '{"n": 1}')
        assert job.end() == 1
    with subscriber(cli, broker.url("t")) as job:
        job.wait_for(1)
    assert job.numbers == [1]


def test_a_limit_leaves_the_rest_with_the_broker(cli, broker):
    with subscriber(cli, broker.url("t"), "--limit", "4") as job:
        broker.wait_for_subscription("t")
        broker.publish_lines("t", numbered(0, 10))
        assert job.end() == 0
    assert job.numbers == [0, 1, 2, 3]
    with subscriber(cli, broker.url("t"), "--limit", "6") as job:
        assert job.end() == 0
    assert job.numbers == [4, 5, 6, 7, 8, 9]


def test_two_sinks_of_a_job_file(cli, broker):
    batch = {"rows": 10, "every": "50ms"}
    job = {
        "sources": {"plant": {"from": broker.url(), "topics": ["t/#"], "protocol": 5}},
        "transforms": {"odd": {"sql": "SELECT * FROM plant WHERE n % 2 = 1"}},
        "sinks": {
            "all": {"input": "plant", "to": "all", "format": "delta", "batch": batch},
            "some": {"input": "odd", "to": "odd/", "format": "parquet"},
        },
    }
    with cli.spawn("run", cli.write("plant.yaml", json.dumps(job)), "--limit", 40) as process:
        broker.wait_for_subscription("t/#")
        broker.publish_lines("t/a", numbered(0, 40))
        assert process.wait(60) == 0, process.communicate()
    assert sorted(cli.delta("all")["n"].to_pylist()) == list(range(40))
    assert sorted(cli.parquet("odd")["n"].to_pylist()) == list(range(1, 40, 2))


def test_a_bad_payload_is_one_bad_row(cli, broker):
    bad = [b'{"n": ', b"\xff\x00\xfe", b"hello", b'{"n": 7,\n"m"', b"\x1f\x8b\x08junk"]
    payloads = [b'{"n": 0}', *bad[:3], b'{\n  "n": 1\n}', b"", *bad[3:], b'[{"n": 2}, {"n": 3}]']
    messages = [(f"t/{index}", payload) for index, payload in enumerate(payloads)]
    job = load(cli, broker, messages, "--rejects", "bad.jsonl", rows=4)
    topics = ["t/0", "t/4", "t/8", "t/8"]
    assert job.rows == [{"n": n, "topic": topic} for n, topic in enumerate(topics)]
    rejects = cli.json_lines("bad.jsonl")
    assert [it["file"] for it in rejects] == ["t/1", "t/2", "t/3", "t/6", "t/7"]
    job.warned("1 message, at t/5: the payload is empty")


def test_a_bad_first_message_does_not_shape_the_table(cli, broker):
    options = ["--rejects", "bad.jsonl", "-o", "format=delta", "-o", "batch.rows=1", "--limit", 1]
    with subscriber(cli, broker.url("t"), *options, to="lake") as job:
        broker.wait_for_subscription("t")
        broker.publish_lines("t", ["hello", '{"n": 1}'])
        assert job.end() == 0
    assert cli.delta("lake").to_pylist() == [{"n": 1, "topic": "t"}]
    assert len(cli.json_lines("bad.jsonl")) == 1


@pytest.mark.parametrize(
    ("options", "payload", "row"),
    [
        (["format=csv"], "id,city\n1,Oslo\n", {"id": 1, "city": "Oslo"}),
        (["format=lines"], "21.5 °C", {"line": "21.5 °C"}),
        (["format=xml"], "<all><r><id>1</id></r></all>", {"id": 1}),
        (["format=fixed", "layout=a:1,b:2"], "xyz", {"a": "x", "b": "yz"}),
        (["path=data"], '{"data": [{"id": 1}]}', {"id": 1}),
        ([], '{"topic": "own"}', {"payload_topic": "own"}),
        pytest.param([], json.dumps({"a": "x" * (3 << 20)}), {"a": "x" * (3 << 20)}, id="large"),
    ],
)
def test_payloads(cli, broker, options, payload, row):
    options = flagged("-i", *options)
    job = load(cli, broker, [("t/é", payload)] * 2, *options, rows=2)
    assert job.rows == [{**row, "topic": "t/é"}] * 2


def test_the_topic_column_can_be_renamed(cli, broker):
    job = load(cli, broker, [("t", '{"topic": 1}')], "-i", "topic_column=via", rows=1)
    assert job.rows == [{"topic": 1, "via": "t"}]


def test_retained_messages_come_once_or_never(cli, broker):
    broker.publish("t", '{"n": 0}', retain=True)
    never = ["-i", "retained=false", "--name"]
    runs = [([], [0]), ([], []), ([*never, "a"], []), ([*never, "b", "-i", "protocol=3.1.1"], [])]
    for run, (options, first) in enumerate(runs, 1):
        with subscriber(cli, broker.url("t"), *options) as job:
            broker.wait_for_subscription("t", times=run)
            broker.publish("t", '{"n": 1}')
            job.wait_for(len(first) + 1)
        assert job.numbers == [*first, 1]


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_overlapping_filters_give_a_message_once(cli, broker, protocol):
    broker.publish("a/b", '{"n": 0}', retain=protocol == "5")
    options = ["-i", "topics=a/b,+/b", "-i", f"protocol={protocol}"]
    expected = [0] * (protocol == "5") + [1, 1, 2]
    with subscriber(cli, broker.url("a/%2B"), *options) as job:
        broker.wait_for_subscription("+/b")
        broker.publish_lines("a/b", ['{"n": 1}'] * 2)
        broker.publish("c/b", '{"n": 2}')
        until(lambda: 2 in job.numbers)
    assert job.numbers == expected


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_an_earlier_runs_subscription_does_not_leak_in(cli, broker, protocol):
    options = ["--name", "plant", "-i", f"protocol={protocol}"]
    with subscriber(cli, broker.url("t/#"), *options):
        broker.wait_for_subscription("t/#")
    broker.publish("t/old", '{"n": 0}')
    broker.publish("t/new", '{"n": 1}')
    with subscriber(cli, broker.url("t/new"), *options, "-i", "qos=2") as job:
        broker.wait_for_subscription("t/new", qos=2)
        job.wait_for(1)
        broker.publish("t/old", '{"n": 0}')
        broker.publish("t/new", '{"n": 2}')
        job.wait_for(2)
    assert job.numbers == [1, 2]
    # Only MQTT 5 tells which subscription a message came by, so that it can be ended.
    job.warned("1 message, at t/old" if protocol == "5" else "2 messages, first at t/old")


def test_a_clean_session_forgets_what_waited(cli, broker):
    with subscriber(cli, broker.url("t")):
        broker.wait_for_subscription("t")
    broker.publish("t", '{"n": 0}')
    with subscriber(cli, broker.url("t"), "-i", "clean_session=true") as job:
        broker.wait_for_subscription("t", times=2)
        broker.publish("t", '{"n": 1}')
        job.wait_for(1)
    assert job.numbers == [1]


@pytest.mark.parametrize("topic", ["t", "$share/group/t"])
def test_check_inspect_and_a_dry_run_leave_the_job_alone(cli, broker, topic):
    source = {"from": broker.url(topic), "client_id": "plant"}
    job_file = {"sources": {"s": source}, "sinks": {"o": {"input": "s", "to": "out/"}}}
    cli.write("plant.yaml", json.dumps(job_file))
    with subscriber(cli, broker.url(topic), "-i", "client_id=plant"):
        broker.wait_for_subscription(topic)
    broker.publish("t", '{"n": 41}', retain=True)
    cli.run("check", "plant.yaml")
    cli.run("run", "plant.yaml", "--dry-run", "--limit", 1)
    assert "41" in cli.run("inspect", broker.url(topic), "-i", "client_id=plant").text
    assert broker.log().count(" as plant (") == 1
    with subscriber(cli, broker.url(topic), "-i", "client_id=plant") as job:
        job.wait_for(1)
    assert job.numbers == [41]


def test_two_jobs_with_one_client_id_are_told(cli, broker):
    options = ["-i", "client_id=twin", "-i", "retry.delay=20ms"]
    with (
        subscriber(cli, broker.url("t"), *options, tag="one") as one,
        subscriber(cli, broker.url("t"), *options, tag="two") as two,
    ):
        until(lambda: one.process.poll() or two.process.poll())
        loser = one if one.process.poll() else two
        assert loser.end() == 1
        assert "another client uses the client id `twin`" in loser.report["error"]


def test_a_broker_that_knows_only_3_1_1(cli):
    def serve(server):
        for _ in range(2):
            with server.accept()[0] as client:
                if b"MQTT\x05" in client.recv(1024):
                    client.sendall(b"\x20\x02\x00\x01")
                    continue
                client.sendall(b"\x20\x02\x00\x00")
                client.recv(1024)
                client.sendall(b"\x90\x03\x00\x01\x00" + b'\x30\x0a\x00\x01t{"n":1}')
                client.recv(1024)

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, args=[server], daemon=True).start()
        url = f"mqtt://127.0.0.1:{server.getsockname()[1]}/t"
        outcome = cli.run("copy", url, "-", "-o", "format=csv", "--limit", 1, says="only QoS 0")
    assert outcome.text == "n,topic\n1,t\n"
