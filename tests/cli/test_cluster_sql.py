"""Queries and operators give on a cluster what they give on one machine."""

import json
import random
import re

import pyarrow.parquet as pq
import pytest

FILES, ROWS_A_FILE = 6, 400

# Each has one right answer, in one order.
ORDERED = [
    "SELECT * FROM facts",
    "SELECT id, n * 2 + 1 AS m, upper(word) AS word FROM facts WHERE n % 3 = 0",
    "SELECT id FROM facts WHERE n > 50 LIMIT 700 OFFSET 300",
    "SELECT id FROM facts LIMIT 5",
    "SELECT id, unnest(string_to_array(word, 'o')) AS part FROM facts",
    "SELECT id FROM facts WHERE n < 5 UNION ALL SELECT k FROM shops UNION ALL SELECT n FROM facts",
    "SELECT id, word FROM facts ORDER BY word DESC NULLS LAST, id",
    "SELECT id, n FROM facts ORDER BY n DESC, id LIMIT 7",
    "SELECT id FROM (SELECT id FROM facts ORDER BY n, id) LIMIT 9",
    "SELECT id, row_number() OVER () AS place, lag(n) OVER () AS before FROM facts",
    "SELECT k, string_agg(word, '') AS w, first_value(id) AS one FROM facts GROUP BY k ORDER BY k",
    "SELECT count(*) AS rows FROM facts",
    "SELECT count(*) AS rows, max(word) AS last FROM facts WHERE n < 0",
    "SELECT 1 AS one, json_get_int('{\"a\": 2}', 'a') AS two",
    "WITH RECURSIVE up AS (SELECT min(k) AS i FROM shops UNION ALL"
    " SELECT i + 1 FROM up JOIN shops ON k = i) SELECT i FROM up ORDER BY i",
]
# Each has one right set of rows.
UNORDERED = [
    "SELECT k, count(*) AS rows, sum(n) AS total, avg(n) AS mean FROM facts GROUP BY k",
    "SELECT k + 1 AS next, count(DISTINCT word) AS words, median(n) AS mid FROM facts GROUP BY 1",
    "SELECT k, word, sum(n) AS total FROM facts GROUP BY ROLLUP (k, word)",
    "SELECT k, array_agg(id ORDER BY id DESC) AS ids FROM facts GROUP BY k",
    "SELECT k, sum(n * (1 + id)) AS a, sum(n * (1 + id) * 2) AS b FROM facts GROUP BY k",
    "SELECT DISTINCT word, day FROM facts",
    "SELECT DISTINCT ON (k) k, id FROM facts ORDER BY k, n DESC, id",
    *(
        f"SELECT id, s.k, city FROM {left} {kind} JOIN {right} ON f.k = s.k"
        for kind in ("INNER", "LEFT", "RIGHT", "FULL")
        for left, right in [("facts f", "shops s"), ("shops s", "facts f")]
    ),
    "SELECT a.id, b.id AS other FROM facts a JOIN facts b ON a.id + 1 = b.id * 2 AND a.n < b.n",
    "SELECT id, city FROM facts f JOIN shops s ON f.n < s.k",
    "SELECT id, city FROM shops s FULL JOIN facts f ON f.n + 8 < s.k",
    "SELECT count(*) AS pairs FROM facts CROSS JOIN shops",
    "SELECT id FROM facts WHERE k IN (SELECT k FROM shops)",
    "SELECT city FROM shops s WHERE NOT EXISTS (SELECT 1 FROM facts f WHERE f.k = s.k)",
    "SELECT id FROM facts WHERE k NOT IN (SELECT k FROM shops)",
    "SELECT city FROM shops WHERE k NOT IN (SELECT k FROM facts)",
    "SELECT id FROM facts WHERE n > (SELECT avg(n) FROM facts)",
    "SELECT id, (SELECT city FROM shops WHERE k = 5) AS city FROM facts",
    "SELECT id FROM facts f WHERE n = (SELECT max(n) FROM facts g WHERE g.k = f.k)",
    "SELECT id, sum(n) OVER (PARTITION BY k ORDER BY id) AS run, max(n) OVER (PARTITION BY word)"
    " AS top FROM facts",
    "SELECT id, rank() OVER (ORDER BY n) AS place FROM facts",
    "SELECT k, count(*) AS c FROM (SELECT k FROM facts ORDER BY k, id LIMIT 900) GROUP BY k",
    "SELECT k, sum(n) AS x FROM facts GROUP BY k UNION ALL SELECT n, count(*) FROM facts GROUP BY n"
    " UNION ALL SELECT k, 0 FROM shops",
    "SELECT k FROM facts UNION SELECT k FROM shops",
    "SELECT k FROM facts EXCEPT SELECT k FROM shops",
    "SELECT value, id FROM generate_series(1, 3) JOIN facts ON n = value",
]
OPERATORS = [
    {"steps": [{"filter": "n > 10"}, {"compute": {"m": "n + 1"}}, {"drop": ["day"]}]},
    {"steps": [{"filter": "n > 10"}, {"skip": 500}, {"take": 600}]},
    {"steps": [{"sql": "SELECT * FROM input ORDER BY n, id"}, {"take_while": "n < 20"}]},
    {
        "steps": [
            {"check": {"small": "n < 95"}},
            {"sql": "SELECT k, count(*) c FROM input GROUP BY 1 ORDER BY 1"},
        ]
    },
]


@pytest.fixture
def tables(cli):
    chance = random.Random(8)
    for file in range(FILES):
        lines = ["id,k,n,word,day"]
        for row in range(ROWS_A_FILE):
            k = chance.choice(["", *range(12)])
            word = chance.choice(["", "oslo", "lima", "tokyo", "porto"])
            day = f"2025-01-0{chance.randint(1, 9)}"
            lines.append(f"{file * ROWS_A_FILE + row},{k},{chance.randrange(100)},{word},{day}")
        cli.write(f"facts/{file}.csv", "\n".join(lines) + "\n")
    for file, keys in enumerate([range(4, 9), range(9, 15)]):
        cli.write(f"shops/{file}.csv", "k,city\n" + "".join(f"{k},city {k}\n" for k in keys))


def job(cli, transforms, sinks=None):
    sources = {"facts": {"from": "facts"}, "shops": {"from": "shops"}}
    sinks = {
        name: {"input": name, "to": f"${{OUT}}/{name}.parquet"} for name in sinks or transforms
    }
    job = {"sources": sources, "transforms": transforms, "sinks": sinks}
    return cli.write("job.yaml", json.dumps(job))


def both(cli, cluster, name, *flags):
    """Runs a job in both ways, and gives the two reports."""
    for out, run in [("local", lambda *args: cli.run("run", *args)), ("cluster", cluster.run)]:
        files = ("--report", f"{out}.json", "--rejects", f"{out}.jsonl")
        run(name, "--var", f"OUT={out}", *files, *flags)
    return cli.json("local.json"), cli.json("cluster.json")


def assert_same(cli, name, what, is_ordered):
    local, remote = (
        pq.read_table(cli.folder / it / f"{name}.parquet") for it in ("local", "cluster")
    )
    assert remote.schema == local.schema, what
    arrange = list if is_ordered else lambda rows: sorted(rows, key=repr)
    assert arrange(remote.to_pylist()) == arrange(local.to_pylist()), what


@pytest.mark.usefixtures("tables")
@pytest.mark.parametrize("queries", [ORDERED, UNORDERED], ids=["in order", "in any order"])
def test_queries_give_the_local_rows(cli, cluster, queries):
    name = job(cli, {f"q{at}": {"sql": sql} for at, sql in enumerate(queries)})
    local, remote = both(cli, cluster, name)
    for at, sql in enumerate(queries):
        assert_same(cli, f"q{at}", sql, queries is ORDERED)
    assert remote["sinks"] == local["sinks"]
    assert remote["sources"]["facts"] == local["sources"]["facts"]


@pytest.mark.usefixtures("tables")
def test_a_join_and_a_group_run_as_several_tasks_on_both_executors(cli, cluster):
    sql = "SELECT city, sum(n) AS total FROM facts FULL JOIN shops USING (k) GROUP BY city"
    both(cli, cluster, job(cli, {"totals": {"sql": sql}}), "--name", "spread")
    assert_same(cli, "totals", sql, is_ordered=False)
    fleet = cluster.fleet
    tasks = set(re.findall(r"Job `spread`, sink 1, stage (\d+): task 1 of (\d+)", fleet.log()))
    # The two reads, the join, the group, and the one file's writer.
    assert sorted(int(count) for _, count in tasks) == [1, 2, 4, 4, FILES]
    assert all("Job `spread`" in fleet.log(executor) for executor in fleet.executors)


def test_a_join_that_outgrows_the_budget_sorts_and_merges(cli, cluster):
    for file in range(3):
        ids = range(file * 20_000, (file + 1) * 20_000)
        cli.write(f"facts/{file}.csv", "id,pad\n" + "".join(f"{id},{'x' * 300}\n" for id in ids))
    sql = (
        "SELECT count(*) AS pairs, sum(length(a.pad || b.pad)) AS size"
        " FROM input a JOIN input b ON a.id = b.id + 1"
    )
    cluster.copy("facts", "out.parquet", "--sql", sql, "--memory", "16MiB")
    assert cli.parquet("out.parquet").to_pylist() == [{"pairs": 59_999, "size": 59_999 * 600}]


@pytest.mark.usefixtures("tables")
def test_operators_unions_and_routes_give_the_local_rows_and_rejects(cli, cluster):
    transforms = {f"t{at}": {"input": "facts", **it} for at, it in enumerate(OPERATORS)}
    transforms["all"] = {"union": ["shops", "facts"]}
    transforms["sorting"] = {"input": "facts", "route": {"low": "n < 30", "high": "n > 32"}}
    sinks = [*(name for name in transforms if name != "sorting"), "low", "high"]
    local, remote = both(cli, cluster, job(cli, transforms, sinks))
    for name in sinks:
        assert_same(cli, name, name, is_ordered=True)
    assert len(local["transforms"]) == 2
    assert (remote["transforms"], remote["sinks"]) == (local["transforms"], local["sinks"])
    assert sorted(cli.read("cluster.jsonl").splitlines()) == sorted(
        cli.read("local.jsonl").splitlines()
    )


@pytest.mark.usefixtures("tables")
def test_every_task_has_the_same_now_and_the_clients_variables(cli, cluster):
    transforms = {
        "stamped": {"input": "facts", "compute": {"computed": "now()"}},
        "times": {"sql": "SELECT DISTINCT computed = now() AS same, $who AS who FROM stamped"},
    }
    cluster.run(job(cli, transforms, ["times"]), "--var", "OUT=out", "--var", "who=it's me")
    assert cli.parquet("out/times.parquet").to_pylist() == [{"same": True, "who": "it's me"}]


@pytest.mark.usefixtures("tables")
@pytest.mark.parametrize(
    "sql",
    [
        "SELECT 9223372036854775807 + n AS x FROM input",
        "SELECT k, sum(n) / (count(*) - count(*)) AS x FROM input GROUP BY k",
        "SELECT id FROM input WHERE n = (SELECT n FROM input WHERE id < 2)",
    ],
    ids=["overflow", "zero", "two rows"],
)
def test_a_query_that_fails_locally_fails_and_writes_nothing(cli, cluster, sql):
    local = cli.run("copy", "facts", "out/", "--sql", sql, code=1).stderr
    remote = cluster.copy("facts", "out/", "--sql", sql, code=1).stderr
    cause = re.sub(r"\d+", "", local.splitlines()[0].removeprefix("error: "))
    assert cause in re.sub(r"\d+", "", remote)
    assert not (cli.folder / "out").exists()
