"""Operators in job files."""

import json
import time
from decimal import Decimal

import pyarrow as pa
import pytest

from test_job_files import underlined

ORDERS = "id,City Name,total\n1,Oslo,5\n2,Lima,\n3,Århus,-1\n4,Oslo,300\n"


@pytest.fixture(autouse=True)
def orders(cli):
    cli.write("orders.csv", ORDERS)


def job(cli, transform, source="orders.csv", sink="out.jsonl"):
    text = f"sources:\n  rows: {{from: '{source}'}}\ntransforms:\n  t:\n    input: rows\n"
    return cli.write(
        "job.yaml", f"{text}    {transform}\nsinks:\n  out: {{input: t, to: {sink}}}\n"
    )


def run(cli, transform, *args, source="orders.csv", **expected):
    return cli.run("run", job(cli, transform, source), *args, **expected)


def rows(cli, transform, *args, **options):
    run(cli, transform, *args, **options)
    return cli.json_lines("out.jsonl")


@pytest.mark.parametrize(
    ("transform", "ids"),
    [
        ("filter: TOTAL > 0", [1, 4]),
        ("filter: total > $least", [4]),
        ("""filter: '"City Name" = $city'""", [1, 4]),
        ("skip: 3", [4]),
        ("skip: 9", []),
        ("take: 2", [1, 2]),
        ("take: 0", []),
        ("take: ${two}", [1, 2]),
        ("skip_while: total > 0", [2, 3, 4]),
        ("take_while: total > 0", [1]),
        ("take_while: 1 / (3 - id) = 0", [1]),
        ("sql: SELECT * FROM input WHERE id = 2", [2]),
        ("steps: [{skip: 1}, {sql: SELECT * FROM input ORDER BY id DESC}, {skip: 1}]", [3, 2]),
        ("steps: [{batch.rows: 1}, {rate_limit: 1000}, {idle_timeout: 30s}]", [1, 2, 3, 4]),
    ],
)
def test_choosing_rows(cli, transform, ids):
    variables = ["--var", "least=5.5", "--var", "city=Oslo", "--var", "two=2"]
    assert [row["id"] for row in rows(cli, transform, *variables)] == ids


@pytest.mark.parametrize(
    ("transform", "first"),
    [
        ("select: [TOTAL, id]", {"total": 5, "id": 1}),
        ("drop: city name,id", {"total": 5}),
        ("rename: {id: total, total: id}", {"total": 1, "City Name": "Oslo", "id": 5}),
        ("rename_case: snake", {"id": 1, "city_name": "Oslo", "total": 5}),
        ("rename_case: pascal", {"Id": 1, "CityName": "Oslo", "Total": 5}),
        ("cast: {id: text}", {"id": "1", "City Name": "Oslo", "total": 5}),
        (
            """compute: {ID: id * 2, both: id + total, City Name: 'substr("City Name", 2)'}""",
            {"id": 2, "City Name": "slo", "total": 5, "both": 7},
        ),
    ],
)
def test_changing_columns(cli, transform, first):
    assert list(rows(cli, transform)[0].items()) == list(first.items())


def test_a_column_that_the_sample_missed_is_found(cli):
    cli.write("late.jsonl", '{"a":1}\n' * 400_000 + '{"a":2,"b":3}\n')
    steps = "steps: [{skip: 399999}, {select: [b]}]"
    assert rows(cli, steps, source="late.jsonl") == [{"b": None}, {"b": 3}]


def test_state_starts_over_with_the_run(cli):
    cli.write("late.csv", "a,b\n" + "1,2222222\n" * 400_000 + "x,1\n" + "1,2\n" * 100_000)
    steps = "steps: [{skip: 399999}, {take: 2}, {select: a}]"
    assert rows(cli, steps, source="late.csv") == [{"a": "1"}, {"a": "x"}]


def test_take_leaves_a_pipe_that_never_ends(cli):
    steps = "steps: [{batch.every: 20ms}, {inspect: {}}, {take: 2}]"
    with cli.spawn("run", job(cli, steps, "-")) as process:
        process.stdin.write(ORDERS.encode())
        process.stdin.flush()
        assert process.wait(20) == 0
    assert len(cli.json_lines("out.jsonl")) == 2


@pytest.mark.parametrize("transform", ["rename_case: snake", "flatten: {}", "to_json: {}"])
def test_an_input_without_columns(cli, transform):
    assert rows(cli, transform, source=cli.write("none.json", "[]")) == []


def test_flatten_hides_what_is_beneath_a_null(cli):
    inner = pa.StructArray.from_arrays([pa.array([1, 2]), pa.array([[1], [2]])], ["c", "d"])
    outer = pa.StructArray.from_arrays([inner], ["b"], mask=pa.array([False, True]))
    cli.write_parquet("in.parquet", pa.table({"a": outer}))
    assert rows(cli, "flatten: {separator: .}", source="in.parquet") == [
        {"a.b.c": 1, "a.b.d": [1]},
        {"a.b.c": None, "a.b.d": None},
    ]
    cli.write("in.jsonl", '{"a":{"b":1},"a_b":2}\n')
    run(cli, "flatten: {}", source="in.jsonl", code=2, says=["two columns would be called `a_b`"])


@pytest.mark.parametrize(
    ("transform", "pieces"),
    [
        ("split: {column: t, separator: ;;}", ["é😀", "", "x", ""]),
        ("split: {column: t}", ["é😀;;;;x;;"]),
        ("cut: {column: t, length: 3}", ["é😀;", ";;;", "x;;"]),
        ("truncate: {column: T, length: 2}", ["é😀"]),
    ],
)
def test_cutting_text(cli, transform, pieces):
    cli.write_parquet("in.parquet", pa.table({"t": ["é😀;;;;x;;", None, ""], "n": [1, 2, 3]}))
    expected = [(piece, 1) for piece in pieces] + [(None, 2), ("", 3)]
    assert [(row["t"], row["n"]) for row in rows(cli, transform, source="in.parquet")] == expected


def test_a_row_with_more_pieces_than_fit_in_memory(cli):
    # All at once, the copies of `wide` would be 100 GB.
    cli.write_parquet("in.parquet", pa.table({"t": ["ab" * 500_000], "wide": ["x" * 100_000]}))
    steps = "steps: [{cut: {column: t, length: 1}}, {select: t}, {skip: 100}, {take: 2}]"
    assert rows(cli, steps, source="in.parquet") == [{"t": "a"}, {"t": "b"}]


@pytest.mark.parametrize("indent", [0, 2])
def test_to_json(cli, indent):
    row = {"s": 'a "{b}, [c]: \\', "none": [], "deep": {"list": [1, 2]}, "n": None}
    digits = "12345678901234567890.123456789"
    cli.write_parquet("in.parquet", pa.Table.from_pylist([{**row, "d": Decimal(digits)}]))
    [found] = rows(cli, f"to_json: {{indent: {indent}}}", source="in.parquet")
    layout = {"indent": indent} if indent else {"separators": (",", ":")}
    expected = json.JSONEncoder(**layout).encode({**row, "d": 77})  # type: ignore[arg-type]
    assert found == {"json": expected.replace("77", digits)}


def test_bad_rows_are_rejected_and_counted(cli):
    steps = "steps: [{cast: {total: tinyint}}, {check: {positive: total > 0}}]"
    said = ["3 rows rejected", "t.steps.2 rejected 2 rows"]
    kept = rows(cli, steps, "--rejects", "bad.jsonl", "--report", "report.json", says=said)
    assert [row["id"] for row in kept] == [1]
    bad = cli.json_lines("bad.jsonl")
    assert [(it["stage"], it["column"], json.loads(it["raw"])["total"]) for it in bad] == [
        ("t.steps.1", "total", 300),
        ("t.steps.2", None, None),
        ("t.steps.2", None, -1),
    ]
    assert bad[1]["reason"] == "the check `positive` failed: total > 0 is NULL"
    counts = {"t.steps.1": {"rejected": 1}, "t.steps.2": {"rejected": 2}}
    assert cli.json("report.json")["transforms"] == counts


def test_a_check_guards_those_after_it(cli):
    checks = "check: {safe: id <> 2, small: 6 / (id - 2) < 5}"
    assert [row["id"] for row in rows(cli, checks, "--rejects", "bad.jsonl")] == [1, 4]


@pytest.mark.parametrize(
    ("transform", "args", "says"),
    [
        ("cast: {total: tinyint}", [], ['column "total"', "300", '"id":4', "--rejects"]),
        ("check: {low: id < 3}", [], ["`low`", "id < 3 is false", '"id":3', "--rejects"]),
        ("check: {low: id < 3}", ["--rejects", "r", "--max-rejects", "1"], ["--max-rejects"]),
        ("assert: {low: id < 3}", ["--rejects", "r"], ["`low`", '"id":3']),
        ("compute: {big: id * 9223372036854775807}", [], ["transforms.t", "overflow"]),
    ],
)
def test_failures_write_nothing(cli, transform, args, says):
    run(cli, transform, *args, code=1, says=says)
    assert "out.jsonl" not in cli.files()


@pytest.mark.parametrize(
    ("transform", "says", "wrong"),
    [
        ("filter: totl > 0", "Did you mean `total`?", "totl"),
        ("filter: id + 1", "is no condition", "filter: id + 1"),
        ("filter: id IN (SELECT 1)", "from one row", "filter: id IN (SELECT 1)"),
        ("filter: id > $least", "--var least=VALUE", "$least"),
        ("steps: [{check: {a: 'id > ${N}'}}]", "not replaced inside SQL", "${N}"),
        ("steps: [{skip: 1}, {compute: {x: id + totl}}]", "no column `totl`", "totl"),
        ("steps: [{skip: 1}, {sql: SELECT totl FROM input}]", "no column `totl`", "totl"),
        ("steps: [{skip: 1}, {tkae: 1}]", "Did you mean `take`?", "tkae: 1"),
        ("steps: [{skip: 1}, {take: many}]", "a whole number", "take: many"),
        ("steps: [{skip: 1, take: 1}]", "cannot be one step", "take: 1"),
        ("steps: [{take: 1, per_batch: true}]", "only to `sql`", "per_batch: true"),
        ("steps: [{sql: SELECT 1 FROM input, per_batch: true}]", "needs an endless", None),
        ("steps: []", "one step or more", "steps"),
        ("step: []", "Did you mean `steps`?", "step"),
        ("flatten:", "has no value", "flatten"),
        ("select: [idd]", "Did you mean `id`?", "select"),
        ("select: [id, ID]", "named twice", "select"),
        ("drop: [id, total, City Name]", "no column would be left", "drop"),
        ("rename: {id: total}", "two columns would be called `total`", "rename"),
        ("cast: {id: intt}", "intt", "id: intt"),
        ("cut: {column: id, length: 1}", "types.id=text", "column: id"),
        ("cut: {column: City Name, length: 0}", "the length is zero", "length: 0"),
        ("split: {column: City Name, separator: ''}", "is empty", "separator: ''"),
        ("batch: {rows: 0}", "is zero", "rows: 0"),
        ("batch: {}", "has no limit", "batch"),
        ("rate_limit: 0", "is no rate", "rate_limit: 0"),
    ],
)
def test_mistakes_point_into_the_file(cli, transform, says, wrong):
    outcome = cli.run("check", job(cli, transform), code=2, says=[says])
    assert underlined(outcome) == (wrong or "sql: SELECT 1 FROM input")


def test_inspect_writes_to_standard_error(cli):
    outcome = run(cli, "steps: [{select: id}, {batch.rows: 1}, {inspect: {rows: 2}}]", "--quiet")
    assert outcome.stderr == 't.steps.3: {"id":1}\nt.steps.3: {"id":2}\n'
    assert len(cli.json_lines("out.jsonl")) == 4


def test_a_rate_limit_slows_the_run(cli):
    started = time.monotonic()
    assert len(rows(cli, "rate_limit: 4")) == 4
    assert time.monotonic() - started >= 0.75


@pytest.mark.parametrize(
    ("sent", "says"), [(ORDERS, b"no row has reached `t` for 300ms"), ("", b"nothing has arrived")]
)
def test_a_stalled_pipe_times_out(cli, sent, says):
    with cli.spawn("run", job(cli, "idle_timeout: 300ms", "-")) as process:
        process.stdin.write(sent.encode())
        process.stdin.flush()
        assert process.wait(20) == 1
        assert says in process.stderr.read()


@pytest.mark.parametrize(
    ("last", "code", "says"),
    [("take: 1", 0, "Done"), ("idle_timeout: 1s", 1, "no row has reached")],
)
def test_operators_end_a_followed_file(cli, last, code, says):
    steps = f"[{{sql: SELECT count(*) AS n FROM input, per_batch: true}}, {{{last}}}]"
    text = f"""
        sources: {{rows: {{from: orders.csv, follow: true, from_beginning: true}}}}
        transforms: {{t: {{input: rows, steps: {steps}}}}}
        sinks: {{out: {{input: t, to: out/, format: parquet}}}}
    """
    cli.run("run", cli.write("job.yaml", text), code=code, says=[says])
    assert cli.parquet("out").to_pylist() == [{"n": 4}]
