"""What holds for every format: any location, any codec, and the added columns."""

import bz2
import gzip
import io
import lzma

import pyarrow as pa
import pyarrow.feather as feather
import pyarrow.parquet as pq
import pytest

from support.archives import zipped
from support.workbooks import workbook

TABLE = pa.table({"id": [1, 2], "city": ["Oslo", "Lima"]})
OBJECTS = ['{"id":1,"city":"Oslo"}', '{"id":2,"city":"Lima"}']
ELEMENTS = ['<o id="1"><city>Oslo</city></o>', '<o id="2"><city>Lima</city></o>']


def written(write):
    file = io.BytesIO()
    write(TABLE, file)
    return file.getvalue()


CONTENTS = {
    "csv": b"id,city\n1,Oslo\n2,Lima\n",
    "json": "[\n{},\n{}]".format(*OBJECTS).encode(),
    "jsonl": "\n{}\n{}\n".format(*OBJECTS).encode(),
    "xml": '<?xml version="1.0"?><r>\n{}\n{}</r>'.format(*ELEMENTS).encode(),
    "xlsx": workbook({"Orders": [["id", "city"], [1, "Oslo"], [2, "Lima"]]}),
    "fixed": b"\n1Oslo\n2Lima\n",
    "lines": b"title\n1Oslo\n2Lima\n",
    "parquet": written(pq.write_table),
    "arrow": written(feather.write_feather),
}
NEEDED = {
    "fixed": ["-i", "format=fixed", "-i", "layout=id:1,city:4"],
    "lines": ["-i", "format=lines", "-i", "skip=1"],
}
RAW = {
    "csv": ["1,Oslo", "2,Lima"],
    "json": OBJECTS,
    "jsonl": OBJECTS,
    "xml": ELEMENTS,
    "xlsx": ["1,Oslo", "2,Lima"],
    "fixed": ["1Oslo", "2Lima"],
    "lines": ["1Oslo", "2Lima"],
}
CODECS = {
    "plain": bytes,
    "gzip": gzip.compress,
    "zstd": lambda content: pa.compress(content, "zstd", asbytes=True),
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zip": lambda content: zipped({"data": content}),
}


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("kind", CONTENTS)
def test_it_is_read_from_a_file_and_from_a_pipe_in_any_codec(cli, kind, codec):
    content, needed = CODECS[codec](CONTENTS[kind]), NEEDED.get(kind, [])
    expected = [RAW[kind]] if kind == "lines" else list(TABLE.to_pydict().values())
    for source in [cli.write("data", content), "-"]:
        assert list(cli.load(source, *needed, stdin=content).to_pydict().values()) == expected


@pytest.mark.parametrize("kind", CONTENTS)
def test_it_takes_the_added_columns_that_it_can_give_and_refuses_the_rest(cli, kind):
    for day in [1, 2]:
        cli.write(f"in/day={day}/data", CONTENTS[kind])
    added = {"_file": ["data"] * 2}
    if kind not in ("parquet", "arrow"):
        added["_line"] = [2, 3]
    if kind in RAW:
        added["_raw"] = RAW[kind]
    if kind == "xlsx":
        added["_sheet"] = ["Orders"] * 2
    needed = NEEDED.get(kind, [])
    table = cli.load("in", *needed, "-i", "add_columns=" + ",".join(added))
    assert table["day"].to_pylist() == [1, 1, 2, 2]
    assert table.select(list(added)).to_pydict() == {name: it * 2 for name, it in added.items()}
    for name in {"_line", "_raw", "_sheet"} - set(added):
        option = f"add_columns={name}"
        cli.run("copy", "in", "-", *needed, "-i", option, code=2, says=[name, "does not apply"])
