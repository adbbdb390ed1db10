"""The README and the example job do what they say."""

import re
import shutil
from datetime import date

import duckdb
import pytest

from support.manual import PAGES, ROOT, blocks
from support.manual_reader import Reader

README = PAGES[0]


def links(page):
    return [page.parent / target for target in re.findall(r"]\(([\w./-]+)[#)]", page.read_text())]


def sorted_rows(table):
    return sorted(tuple(row.values()) for row in table.to_pylist())


@pytest.fixture
def checkout(cli):
    """The command, in a folder that has the examples and none of their outputs."""
    ignore = shutil.ignore_patterns("out")
    shutil.copytree(ROOT / "examples", cli.folder / "examples", ignore=ignore)
    return cli


def test_the_example_job_gives_the_same_tables_each_time(checkout):
    for _ in range(2):
        checkout.run("run", "examples/job.yaml", "--strict")
        sales = checkout.delta("examples/out/sales")
        assert sales.column_names == ["order_id", "day", "country", "amount"]
        assert sorted_rows(sales) == [
            (1001, date(2025, 3, 3), "NO", 27.0),
            (1002, date(2025, 3, 3), "PT", 7.5),
            (1004, date(2025, 3, 4), "NO", 35.0),
            (1005, date(2025, 3, 5), "PT", 9.0),
            (1006, date(2025, 3, 6), "PL", 14.5),
            (1008, date(2025, 3, 7), "NO", 7.5),
        ]
        summary = duckdb.read_parquet(str(checkout.folder / "examples/out/by_country.parquet"))
        assert summary.fetchall() == [("NO", 69.5), ("PL", 14.5), ("PT", 16.5)]


def test_the_readmes_copies_hold_the_same_rows(cli, database):
    commands = [command for block in blocks(README, "sh") for command in block.commands()]
    copies = [command for command in commands if command.startswith("arrowmill copy")]
    Reader(cli, {"PG_URL": database.url}).shell(copies)
    orders = sorted_rows(cli.parquet("examples/out/orders.parquet"))
    assert len(orders) == 8
    assert sorted_rows(cli.delta("examples/out/orders")) == orders
    assert database.rows("SELECT * FROM orders ORDER BY 1") == orders


@pytest.mark.parametrize(
    ("language", "file"), [("yaml", "job.yaml"), ("rust", "csv_to_parquet.rs")]
)
def test_the_readme_quotes_its_examples_exactly(language, file):
    [quoted] = blocks(README, language)
    assert quoted.text in (ROOT / "examples" / file).read_text()


def test_the_readme_links_to_every_page_and_example():
    assert {*PAGES[1:], *ROOT.glob("examples/*.rs")} <= set(links(README))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert [link for link in links(page) if not link.exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_to_sections_name_a_heading(page):
    for target, section in re.findall(r"]\(([\w./-]*)#([\w-]+)\)", page.read_text()):
        text = (page.parent / target if target else page).read_text().lower()
        headings = re.findall(r"^#+ (.+)$", text, re.MULTILINE)
        assert section in [re.sub(r"[^\w -]", "", it).replace(" ", "-") for it in headings], target
