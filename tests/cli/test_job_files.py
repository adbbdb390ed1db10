"""Job files: variables, paths, and how their mistakes are shown."""

from pathlib import Path

import pytest

DOCS = Path(__file__).parents[2] / "docs"
SOURCE = "sources:\n  orders: {from: orders.csv}\n"
SINK = "sinks:\n  out: {input: orders, to: out.csv}\n"


@pytest.fixture(autouse=True)
def orders(cli):
    cli.write("orders.csv", "id,city\n1,Oslo\n2,Lima\n")


def run(cli, job, *args, **expected):
    return cli.run("run", cli.write("job.yaml", job), *args, **expected)


def with_sql(sql):
    return f"{SOURCE}transforms:\n  q:\n    sql: {sql}\nsinks:\n  out: {{input: q, to: out.csv}}\n"


def underlined(outcome):
    """The text above the carets."""
    lines = outcome.stderr.splitlines()
    [at] = [number for number, line in enumerate(lines) if "^" in line]
    return "".join(
        char for char, mark in zip(lines[at - 1], lines[at], strict=False) if mark == "^"
    )


def test_paths_start_at_the_job_file(cli):
    cli.write("jobs [a]/in/1.csv", "n\n1\nx\n")
    job = "sources:\n  a: {from: in/*.csv, types: {n: int}}\n"
    job += "sinks:\n  b: {to: out.csv}\nrejects: bad.jsonl\n"
    cli.run("run", cli.write("jobs [a]/job.yaml", job), "--report", "report.json")
    assert cli.read("jobs [a]/out.csv") == "n\n1\n"
    assert len(cli.json_lines("jobs [a]/bad.jsonl")) == 1
    assert cli.json("report.json")["sinks"]["b"]["rows"] == 1


def test_a_var_comes_before_the_environment_and_stays_one_value(cli):
    job = SOURCE + 'sinks:\n  out: {to: "${A}-${B}-$${C}.csv", batch: {rows: "${N}"}}\n'
    run(cli, job, "--var", "A=x, y: ${B}", env={"A": "unused", "B": "b", "N": "5"})
    assert "x, y: ${B}-b-${C}.csv" in cli.files()


def test_a_scalar_keeps_its_spelling_where_text_is_wanted(cli):
    cli.write("in.csv", "v\n1.10\n1.1\n007\nno\nnull\n7\n")
    job = "sources:\n  a: {from: in.csv, types: text, nulls: [1.10, 007, no, null]}\n"
    run(cli, job + "sinks:\n  b: {to: out.parquet}\n")
    assert cli.parquet("out.parquet")["v"].to_pylist() == [None, "1.1", None, None, None, "7"]


def test_anchors_merges_and_windows_text(cli):
    sinks = "sinks:\n  a: &base {input: orders, to: a.txt, format: jsonl}\n"
    sinks += "  b: {<<: *base, to: b.txt}\n"
    run(cli, "\ufeff" + (SOURCE + sinks).replace("\n", "\r\n"), says=["b wrote 2 rows"])
    assert cli.json_lines("a.txt") == cli.json_lines("b.txt") != []


def test_sql_binds_a_var(cli):
    run(cli, with_sql("SELECT city FROM orders WHERE id > $least"), "--var", "least=1")
    assert cli.read("out.csv") == "city\nLima\n"


def test_a_flag_overrides_the_file(cli):
    run(cli, SOURCE + SINK + "threads: 0\n", code=2, says=["0 threads"])
    run(cli, SOURCE + SINK + "threads: 0\n", "--threads", 1)


def test_check_moves_no_data(cli):
    cli.write("job.yaml", with_sql("SELECT * FROM orders WHERE id = $n") + "rejects: bad.jsonl\n")
    cli.run("check", "job.yaml", "--var", "n=1", says=["job.yaml is ready to run"])
    assert cli.files() == ["job.yaml", "orders.csv"]
    cli.run(
        "check", cli.write("job.yaml", with_sql("SELECT nope FROM orders")), code=2, says=["line 5"]
    )


@pytest.mark.parametrize(
    ("job", "line", "text", "says"),
    [
        ("sorces: {}\n", 1, "sorces", "Did you mean `sources`?"),
        ("sources:\n  é: {form: a.csv}\n" + SINK, 2, "form: a.csv", "Did you mean `from`?"),
        ("sources:\n  orders: {header: true}\n" + SINK, 2, "orders", "`from` is missing"),
        ("sources:\n  orders: orders.csv\n" + SINK, 2, "orders: orders.csv", "{from: orders.csv}"),
        ("sources:\n  orders: {from: a.csv, quote: ~}\n" + SINK, 2, "quote", "Quote it"),
        ("sources:\n  orders: {from: '${NOPE}'}\n" + SINK, 2, "from: '${NOPE}'", "--var NOPE="),
        ("sources:\n  orders: {from: '${a b}'}\n" + SINK, 2, "from: '${a b}'", "write `$${`"),
        (SOURCE + "  orders: {from: b.csv}\n" + SINK, 3, "orders", "`orders` is set twice"),
        (SOURCE + SINK.replace("orders", "ordrs"), 4, "input: ordrs", "Did you mean `orders`?"),
        (SOURCE + "sinks:\n  out:\n    to: o.csv\n    batch: {every: 2}\n", 6, "every: 2", "2s"),
        (SOURCE + "sinks:\n  out:\n    to: o.csv\n    batch.rows: 0\n", 6, "batch.rows: 0", "zero"),
        (SOURCE + "sinks:\n  out: {to: o.csv, table: t}\n", 4, "table: t", "PostgreSQL"),
        (SOURCE + SINK + "name: !env NAME\n", 5, "NAME", "the tag `!env`"),
        (with_sql("SELECT id, citty FROM orders"), 5, "citty", "Did you mean `city`?"),
        (with_sql("|\n      SELECT id\n      FROM ordrs"), 7, "ordrs", "Did you mean `orders`?"),
        (with_sql(">\n      SELECT 'é',\n      citty FROM orders"), 7, "citty", "`city`"),
        (with_sql(r'"SELECT \"id\",\nnope FROM orders"'), 5, "nope", "nope"),
        (with_sql("'SELECT ''a'', citty FROM orders'"), 5, "citty", "`city`"),
        (with_sql("SELECT * FROM orders WHERE city = '${HOME}'"), 5, "${HOME}", "Write $HOME,"),
    ],
)
def test_a_mistake_is_shown_in_place(cli, job, line, text, says):
    outcome = run(cli, job, code=2, says=[f"job.yaml, line {line}:", says])
    assert underlined(outcome) == text
    assert cli.files() == ["job.yaml", "orders.csv"]


@pytest.mark.parametrize(
    ("job", "says"),
    [
        ("", "the job has no sources"),
        (SOURCE, "the job has no sinks"),
        ("- a\n", "keys with values are wanted"),
        (SOURCE + "sinks: {out: [\n", "not valid YAML"),
        (SOURCE + SINK + "---\nname: b\n", "a second YAML document"),
        (SOURCE + "  b: {from: b.csv}\nsinks:\n  out: {to: o.csv}\n", "`input` is missing"),
        ("a: &a [*a]\n", "alias"),
        ("a: " + "[" * 100 + "]" * 100, "too deeply nested"),
        (
            "a0: &a0 x\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(30)),
            "too large",
        ),
        (SOURCE + SINK + "rejects: job.yaml\n", "would overwrite the job file"),
        (b"name: \xff", "cannot be read"),
    ],
)
def test_a_file_that_is_no_job_is_refused(cli, job, says):
    run(cli, job, code=2, says=[says])


@pytest.mark.parametrize("rest", [", tabel: t}", ", table: [}", ", password: s3cr3t}"])
def test_a_shown_line_has_no_password(cli, rest):
    job = SOURCE + 'sinks:\n  db: {to: "postgres://ann:s3cr3t@localhost/db"' + rest + "\n"
    outcome = run(cli, job, "--report", "report.json", code=2, says=["ann:***@localhost"])
    assert "s3cr3t" not in outcome.stderr + cli.read("report.json")


def test_bad_data_is_named_by_its_own_line(cli):
    job = "sources:\n  orders: {from: orders.csv, types.city: int}\n" + SINK
    outcome = run(cli, job, code=1, says=['orders.csv, line 2, column "city"'])
    assert "job.yaml" not in outcome.stderr


@pytest.mark.parametrize(
    ("command", "page"), [("option-reference", "options.md"), ("schema", "job.schema.json")]
)
def test_generated_docs_are_current(cli, command, page):
    assert cli.run(command).stdout == (DOCS / page).read_bytes(), "run scripts/update-docs"
