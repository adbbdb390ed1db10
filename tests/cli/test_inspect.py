"""What `inspect` prints, pasted into a job, gives the same rows and no warning."""

import gzip
import json
from datetime import date

import pyarrow as pa
import pytest

from support.archives import zipped
from support.command import flagged
from support.workbooks import workbook

CSV = "id,name,total\n1,Zoë Müller,12.5\n2,René Côté,7.25\n3,Søren Åby,3.5\n"
RECORDS = [
    {"id": 1, "at": "2025-01-31T10:00:00Z", "tags": ["a"], "to": {"city": "Tromsø", "zip": 9008}},
    {"id": 2, "at": None, "tags": [], "to": {"city": "Malmö"}, "a.b": 1.5, "mixed": 1},
    {"id": 3, "lines": [{"n": 1}], "mixed": "x", "big": 2**70},
]
XML = """<?xml version="1.0" encoding="ISO-8859-1"?>
<shop xmlns="urn:shop"><name>Nord</name><orders>
<order id="1"><city>Tromsø</city><tag>a</tag><to><zip>0042</zip></to></order>
<order id="2"><city>Malmö</city><tag>b</tag><tag>c</tag><total>2.5</total></order>
</orders></shop>"""
SHEET = [["id", "name", "day"], [1, "Zoë", date(2025, 1, 31)], [2, "René", date(2025, 2, 1)]]


SAMPLES = {
    "title.csv": "Sales report\nExported 2025-01-31\n\n" + CSV,
    "padded.csv": "Sales report,,\n,,\n" + CSV + ",,\n,,\n",
    "german.csv": ("sep=;\n" + CSV.replace(",", ";").replace(".", ",")).encode("cp1252"),
    "thousands.csv": "id;total;rate\n1;1.234;0,5\n2;1.234,5;2\n",
    "dates.csv": "id,eu,us\n1,04/05/2025,04/05/2025\n2,31/05/2025,05/31/2025\n",
    "unsettled.csv": "id,due\n1,04/05/2025\n2,06/07/2025\n",
    "tabs.txt": CSV.replace(",", "\t").encode("utf-16"),
    "spaced.csv": CSV.replace(",", ", "),
    "trailing.csv": CSV.replace("\n", ",\r"),
    "headless.csv": "1,2.5\n2,3.5\n",
    "escaped.csv": 'id,s\n1,"a \\"b\\", c"\n2,"d \\"e\\""\n',
    "units.csv": "time,depth\ns,mm\n1,2.5\n2,3.5\n3,4.5\n",
    "names.csv": 'a.b,a.b,,null,"x: #y",${HOME},\x7f\u2028,Yes\n1,2,3,4,5,6,7,8\n',
    "star.csv": "*,n\nx,1\ny,2\n",
    "packed": gzip.compress(CSV.encode("cp1252")),
    "archive.zip": zipped({"orders.csv": CSV}),
    "array.json": json.dumps(RECORDS),
    "document.json": json.dumps({"meta": {"n": 3}, "data": {"the rows": RECORDS}}, indent=1),
    "wide.jsonl": "\n".join(json.dumps(it, ensure_ascii=False) for it in RECORDS).encode("utf-16"),
    "orders.xml": XML.encode("latin-1"),
    "title.xlsx": workbook({"Orders": [["Sales report"], [], *SHEET]}),
    "sheets.xlsx": workbook({"Empty": [], "2025": SHEET, "Notes": [["a"], ["b"]]}),
}


def paste(cli, source, *pairs):
    """Holds a job of the pasted options, in which a warning is fatal, to a plain copy."""
    given = flagged("-i", *pairs)
    heading, *lines = cli.run("inspect", source, *given).text.split("\n\n")[0].split("\n")
    assert heading.startswith("Options")
    keys = {"from", *(pair.split("=")[0] for pair in pairs)}
    assert all(" # " in line for line in lines if line.split(":")[0].strip(' "') not in keys)
    pasted = "".join(f"  {line}\n" for line in lines)
    cli.write("job.yaml", f"sources:\n  a:\n{pasted}sinks:\n  b: {{to: pasted.parquet}}\n")
    cli.run("run", "job.yaml", "--strict")
    table = cli.load(source, *given)
    assert table.num_rows > 0
    assert cli.parquet("pasted.parquet") == table, pasted


@pytest.mark.parametrize("name", SAMPLES)
def test_a_messy_file(cli, name):
    paste(cli, cli.write(name, SAMPLES[name]))


@pytest.mark.parametrize(
    "pairs", [("format=fixed", "layout=name:6,code:3,n:3"), ("format=lines", "add_columns=_line")]
)
def test_a_format_that_has_to_be_named(cli, pairs):
    paste(cli, cli.write("a.txt", "Müller007  1\r\nCôté  042 20\r\n".encode("cp1252")), *pairs)


def test_partitions_at_uneven_depths_with_added_columns(cli):
    for folder in ["y=2024/m=01", "y=2025"]:
        cli.write_parquet(f"in/{folder}/a.parquet", pa.table({"id": [1]}))
    paste(cli, "in", "add_columns=_file,_path", "constants.shop=007", r"file_pattern=\.parquet$")


def test_files_that_differ_are_not_forced_to_be_like_the_first(cli):
    cli.write("in/1.csv.gz", gzip.compress(("Sales report\n\n" + CSV).encode("cp1252")))
    cli.write("in/2.csv", CSV.replace(",", ";"))
    cli.write("in/3.csv", CSV.encode("utf-16"))
    shown = cli.run("inspect", "in", "--json", says=["in/2.csv", "`skip`", "detected for each"])
    options = json.loads(shown.stdout)["options"]
    assert options["header"] is True
    job = {"sources": {"a": options}, "sinks": {"b": {"to": "pasted.parquet"}}}
    cli.run("run", cli.write("job.yaml", json.dumps(job)))
    assert cli.parquet("pasted.parquet") == cli.load("in")
    assert cli.parquet("pasted.parquet").shape == (9, 3)
