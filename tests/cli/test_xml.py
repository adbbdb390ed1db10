"""XML documents, through the command."""

import gzip
from datetime import date

import pytest

SHOP = """<?xml version="1.0" encoding="{}"?>
<shop xmlns="urn:shop" opened="1999">
  <order id="1" code="007">
    <on>2025-03-01</on>
    <total in="EUR">9.5</total>
    <tag>café &amp; tea</tag>
  </order>
  <order id="2">
    <total>12</total>
    <tag><![CDATA[<rush>]]></tag>
    <tag>fragile</tag>
  </order>
</shop>
"""
ORDERS = [
    {
        "id": 1,
        "code": "007",
        "on": date(2025, 3, 1),
        "total": {"in": "EUR", "value": 9.5},
        "tag": ["café & tea"],
    },
    {
        "id": 2,
        "code": None,
        "on": None,
        "total": {"in": None, "value": 12.0},
        "tag": ["<rush>", "fragile"],
    },
]
USUAL = "<o><n>1</n><t>" + "x" * 100 + "</t></o>\n"
PAST_THE_SAMPLE = 20_000


@pytest.mark.parametrize("encoding", ["UTF-8", "UTF-16", "ISO-8859-1"])
def test_a_document_needs_no_option(cli, encoding):
    content = SHOP.format(encoding).encode(encoding)
    says = ["path=shop.order", "`shop.@opened`"]
    assert cli.load(cli.write("in.xml", content), says=says).to_pylist() == ORDERS
    assert cli.load("-", stdin=gzip.compress(content)).to_pylist() == ORDERS


def test_a_named_path_draws_no_warning(cli):
    cli.write("in.xml", SHOP.format("UTF-8"))
    assert cli.load("in.xml", "-i", "path=shop.order", "--strict").to_pylist() == ORDERS
    cli.run("copy", "in.xml", "-", "-i", "path=order", code=1, says=["`shop.order`"])


def test_late_repeats_attributes_and_types_are_widened(cli):
    text = f"<r>{USUAL * PAST_THE_SAMPLE}<o k='a'><n>2.5</n><t>y</t><t>z</t></o></r>"
    table = cli.load(cli.write("in.xml", text))
    assert table.slice(PAST_THE_SAMPLE - 1).to_pylist() == [
        {"n": 1.0, "t": ["x" * 100], "k": None},
        {"n": 2.5, "t": ["y", "z"], "k": "a"},
    ]
    says = [f"line {PAST_THE_SAMPLE + 1}", "types.k=text"]
    cli.run("copy", "-", "out.parquet", stdin=text, code=1, says=says)
    options = ["-i", "types.k=text", "-i", "types.t[]=text", "-i", "types.n=double"]
    assert cli.load("-", *options, stdin=text).equals(table)


def test_a_misfit_goes_to_rejects_as_it_was_spelled(cli):
    cli.write("in.xml", "<r>\n<o n='1'/>\n<o n='many'/>\n</r>")
    table = cli.load("in.xml", "-i", "types.n=int", "--rejects", "bad.jsonl")
    assert table.to_pylist() == [{"n": 1}]
    [bad] = cli.json_lines("bad.jsonl")
    assert (bad["line"], bad["column"], bad["raw"]) == (3, "n", "<o n='many'/>")


def test_an_external_entity_is_not_read(cli):
    cli.write("other.txt", "from elsewhere")
    cli.write("in.xml", '<!DOCTYPE r [<!ENTITY e SYSTEM "other.txt">]>\n<r><o>&e;</o><o/></r>')
    outcome = cli.run("copy", "in.xml", "-", code=1, says=["line 2", "`&e;` is external"])
    assert "elsewhere" not in outcome.text + outcome.stderr


def test_a_cut_document_writes_nothing(cli):
    cli.write("in.xml", "<r>" + USUAL * PAST_THE_SAMPLE)
    says = [f"line {PAST_THE_SAMPLE + 1}", "ends inside `<r>`"]
    cli.run("copy", "in.xml", "out.parquet", code=1, says=says)
    assert cli.files() == ["in.xml"]


def test_xml_cannot_be_written(cli):
    cli.run("copy", cli.write("in.csv", "id\n1\n"), "out.xml", code=2, says=["xml", "written"])
