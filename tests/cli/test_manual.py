"""Every example of the README and of docs/ works. docs/development.md says how to write one."""

import re

import pytest

from support.manual import PAGES, ROOT, blocks, spans
from support.manual_reader import Reader
from support.manual_servers import foreign_urls, start_servers

# All that is not run here, each with the reason and what covers it.
PAGES_LEFT_OUT = {
    "cluster.md": "needs a scheduler and executors; test_cluster*.py run its blocks",
}
COMMANDS_LEFT_OUT = {
    "cargo install ": "builds for many minutes; scripts/check-release installs the tools",
    "cargo test ": "would run the tests within the tests; scripts/test calls it",
    "scripts/test": "would run the tests within the tests; .ci/run calls it",
    "benches/run": "makes a release build and gigabytes of data; .ci/run calls it on a little",
    "cargo fuzz ": "runs for minutes, in a build of its own; .ci/run checks only its formatting",
}
DRAWINGS = {
    "location → bytes": "the flow of data in architecture.md",
}

EXAMPLE_FILES = [
    path.read_text(errors="replace") for path in ROOT.glob("examples/**/*.*") if path.is_file()
]


def left_out(command):
    bare = re.sub(r"^(\w+=\S+ )+", "", command)
    return next((start for start in COMMANDS_LEFT_OUT if bare.startswith(start)), None)


def is_quoted(block):
    return any(block.text in text for text in EXAMPLE_FILES)


def follow(reader, block, following):
    """Runs one block, or shows that something else does."""
    match block.language:
        case "sh":
            reader.shell([it for it in block.commands() if not left_out(it)])
        case "console":
            reader.console(block)
        case "yaml":
            # A job file that the next block names, and that does not exist, is this one.
            names = re.findall(r"(?<= )[\w-]+\.yaml", following)
            if missing := [name for name in names if not (reader.data / name).exists()]:
                (reader.data / missing[0]).write_text(block.text)
            elif block.text == (ROOT / "examples/job.yaml").read_text():
                reader.shell(["arrowmill run examples/job.yaml"])
            else:
                reader.job(block.text)
        case "sql":
            reader.query(block.text)
        case "rust" if "fn main" in block.text:
            assert is_quoted(block), "a whole program belongs in examples/, which .ci/run runs"
        case "rust":
            # tests/docs makes a doctest of it, with no servers.
            assert not (foreign_urls(block.text) and ".await" in block.text), "it would connect"
        case "csv" | "json" | "xml":
            assert is_quoted(block), "quote a file of examples/data, or show output as `console`"
        case "text" if block.text.startswith("arrowmill "):
            for synopsis in block.commands():
                reader.usage(synopsis)
        case _:
            assert block.text.startswith(tuple(DRAWINGS)), "nothing runs a block of this kind"


def follow_page(page, cli, request):
    found = blocks(page)
    reader = Reader(cli, start_servers("".join(block.text for block in found), request))
    for block, following in zip(found, [*(it.text for it in found[1:]), ""], strict=False):
        try:
            follow(reader, block, following)
        except AssertionError as error:
            error.add_note(f"in {block}:\n{block.text}")
            raise
    for command in [span for span in spans(page) if re.match(r"arrowmill [a-z]", span)]:
        if "examples/" in command:
            reader.shell([command])
        else:
            reader.usage(command)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if page.name not in PAGES_LEFT_OUT], ids=lambda it: it.name
)
def test_a_pages_examples_work(page, cli, request):
    follow_page(page, cli, request)


def test_nothing_is_left_out_that_the_pages_no_longer_have():
    found = [block for page in PAGES for block in blocks(page)]
    assert {left_out(it) for block in found for it in block.commands()} >= set(COMMANDS_LEFT_OUT)
    assert all(any(block.text.startswith(start) for block in found) for start in DRAWINGS)


@pytest.mark.parametrize(
    ("page", "says"),
    [
        ("```sh\narrowmill copy absent.csv - | cat\ntrue\n```", "absent.csv"),
        ("- In a list:\n  ~~~sh\n  false\n  ~~~", "line 2"),
        ('```sh\necho "$UNKNOWN_URL"\n```', "unbound variable"),
        ("```sh\necho postgres://127.0.0.1/shop\n```", "from a variable"),
        ("```sh\narrowmill copy shops.csv - --sql 'FROM input LIMIT 0'\n```", "wrote 0 rows"),
        ("```console\n$ echo one\ntwo\n```", "echo one printed"),
        ("```yaml\nsources: {shops: {from: shops.csv, colour: red}}\n```", "colour"),
        ("```sql\nSELECT colour FROM shops\n```", "colour"),
        ("```text\narrowmill copy [--colour]\n```", "--colour"),
        ("Use `arrowmill inspect --colour`.", "--colour"),
        ('```json\n{"colour": "red"}\n```', "quote a file"),
        ("```rust,no_run\nlet a = 1;\n```", "nothing runs"),
        ("```\narrowmill schema\n```", "nothing runs"),
        ("```sh\ntrue", "an open fence"),
    ],
)
def test_a_wrong_example_is_caught(page, says, cli, request, tmp_path):
    (tmp_path / "page.md").write_text(f"{page}\n")
    with pytest.raises(AssertionError, match=says):
        follow_page(tmp_path / "page.md", cli, request)
