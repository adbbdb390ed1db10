"""Encodings, archives, lines and fixed width."""

import bz2
import gzip
import io
import json
import lzma
import zipfile
from collections.abc import Callable

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from support.archives import zipped
from support.command import Cli, flagged

TEXT = "id,name\n1,Åsa Lindén\n2,Jörg Weiß\n"
ROWS = [{"id": 1, "name": "Åsa Lindén"}, {"id": 2, "name": "Jörg Weiß"}]
JSON_LINES = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)
# More than the sample holds.
ASCII_ROWS = f"0,{'x' * 100}\n" * 12_000


def patched(archive: bytes, offset: int, value: int) -> bytes:
    """Sets one byte of the only member's header, and the same field in the directory."""
    changed = bytearray(archive)
    changed[offset] = changed[archive.rindex(b"PK\x01\x02") + offset + 2] = value
    return bytes(changed)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_every_format_is_read_in_every_encoding(cli: Cli, encoding: str) -> None:
    document = json.dumps(ROWS, ensure_ascii=False)
    for name, text in [("a.csv", TEXT), ("a.jsonl", JSON_LINES), ("a.json", document)]:
        assert cli.load(cli.write(name, text.encode(encoding))).to_pylist() == ROWS
    assert cli.load("-", stdin=gzip.compress(JSON_LINES.encode(encoding))).to_pylist() == ROWS


@pytest.mark.parametrize(
    ("encoding", "reported", "value"),
    [
        ("cp1252", "windows-1252", "£5"),
        ("cp1250", "windows-1250", "Michał z Łodzi"),
        ("cp1251", "windows-1251", "Нижний Новгород"),
        ("gbk", "GBK", "北京市朝阳区"),
        ("cp932", "Shift_JIS", "東京の予定表"),
        ("cp949", "EUC-KR", "서울특별시"),
    ],
)
def test_a_late_code_page_is_reported_and_needs_no_second_pass(
    cli: Cli, encoding: str, reported: str, value: str
) -> None:
    text = f"id,name\n{ASCII_ROWS}1,{value}\n"
    stored, says = text.encode(encoding), f"encoding={reported}"
    for source, stdin in [(cli.write("a.csv", stored), b""), ("-", stored)]:
        assert cli.run("copy", source, "-", "-o", "format=csv", stdin=stdin, says=says).text == text


def test_a_guess_fails_a_strict_run_until_it_is_confirmed(cli: Cli) -> None:
    source = cli.write("a.csv", TEXT.encode("cp1252"))
    assert "windows-1252" in cli.run("inspect", source).text
    cli.run("copy", source, "out.csv", "--strict", code=1, says=["a.csv", "encoding=windows-1252"])
    assert cli.load(source, "--strict", "-i", "encoding=windows-1252").to_pylist() == ROWS
    cli.run("copy", source, "out.csv", "-i", "encoding=cp037", code=2, says=["cp037", "utf-8"])


def test_xml_is_read_in_the_encoding_that_it_declares(cli: Cli) -> None:
    text = '<?xml version="1.0" encoding="ISO-8859-2"?><r><o><name>Plzeň</name></o></r>'
    source = cli.write("a.xml", text.encode("iso8859_2"))
    assert cli.load(source, "--strict", "-i", "path=r.o").to_pylist() == [{"name": "Plzeň"}]


def test_each_file_has_its_own_encoding(cli: Cli) -> None:
    for encoding in ["cp1252", "utf-16", "utf-8"]:
        cli.write(f"in/{encoding}.csv", TEXT.encode(encoding))
    assert cli.load("in/*.csv", says="cp1252.csv").to_pylist() == ROWS * 3


def test_damage_in_utf8_is_a_bad_row_even_before_the_first_sound_character(cli: Cli) -> None:
    source = cli.write("a.csv", b"id,name\n1,Lind\xe9n\n" + f"{ASCII_ROWS}2,Weiß\n".encode())
    cli.run("copy", source, "out.csv", code=1, says=["line 2", "not valid UTF-8", "encoding"])
    assert cli.load(source, "--rejects", "bad.jsonl")["name"][-1].as_py() == "Weiß"
    assert [row["raw"] for row in cli.json_lines("bad.jsonl")] == ["1,Lind\\xe9n"]


def test_half_a_surrogate_pair_is_a_bad_row(cli: Cli) -> None:
    source = cli.write("a.csv", f"{TEXT}3,\ud83d\n".encode("utf-16", "surrogatepass"))
    cli.run("copy", source, "out.csv", code=1, says=["line 4", "not valid UTF-16LE"])


def test_marks_of_joined_files_and_a_dos_end_byte_are_not_text(cli: Cli) -> None:
    parts = [gzip.compress(line.encode("utf-8-sig")) for line in JSON_LINES.splitlines(True)]
    assert cli.load(cli.write("a.jsonl.gz", b"".join(parts)), says="mark").to_pylist() == ROWS
    assert cli.load(cli.write("a.csv", TEXT + "\x1a"), "--strict").to_pylist() == ROWS


@pytest.mark.parametrize(
    "old", [TEXT.encode("cp1252"), TEXT.encode("utf-16"), b"id,name\n1,a\n\x1a"]
)
def test_utf8_rows_are_not_appended_to_other_text(cli: Cli, old: bytes) -> None:
    source, target = cli.write("a.csv", TEXT), cli.write("old.csv", old)
    cli.run("copy", source, target, "-o", "mode=append", code=1, says="cannot be appended")
    assert (cli.folder / target).read_bytes() == old


@pytest.mark.parametrize(
    ("ending", "pack", "unpack"),
    [("bz2", bz2.compress, bz2.decompress), ("xz", lzma.compress, lzma.decompress)],
)
def test_bzip2_and_xz_are_read_and_written(
    cli: Cli, ending: str, pack: Callable[[bytes], bytes], unpack: Callable[[bytes], bytes]
) -> None:
    stored = b"".join(pack(line.encode()) for line in TEXT.splitlines(True))
    target = f"out.csv.{ending}"
    cli.run("copy", cli.write(f"a.csv.{ending}", stored), target)
    cli.run("copy", "-", target, "-o", "mode=append", stdin=stored)
    assert unpack((cli.folder / target).read_bytes()).decode() == TEXT + TEXT.split("\n", 1)[1]
    cut = cli.write(f"cut.csv.{ending}", stored[:-9])
    cli.run("copy", cut, "out.csv", code=1, says=[cut, "truncated"])
    cli.run("copy", cut, target, "-o", "compression=gzip", code=2, says="compression")


def test_a_zip_is_not_written(cli: Cli) -> None:
    cli.run("copy", cli.write("a.csv", TEXT), "out.csv.zip", code=2, says="not written")


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_a_zip_is_read_as_its_one_real_member(cli: Cli, method: int) -> None:
    litter = {"export/": "", "__MACOSX/export/._a.tsv": "x", "export/.DS_Store": "x"}
    stored = zipped({**litter, "export/a.tsv": TEXT.replace(",", "\t").encode("utf-16")}, method)
    assert cli.load(cli.write("a.zip", stored)).to_pylist() == ROWS
    assert cli.load("-", stdin=stored).to_pylist() == ROWS


def test_a_zip_may_use_deflate64_or_hold_parquet(cli: Cli) -> None:
    # Deflate that has no match of 258 bytes is also Deflate64.
    stored = patched(zipped({"a.csv": TEXT}), 8, 9)
    assert cli.load(cli.write("a.zip", stored)).to_pylist() == ROWS
    parquet = io.BytesIO()
    pq.write_table(pa.Table.from_pylist(ROWS), parquet)
    stored = zipped({"a.parquet": parquet.getvalue()})
    assert cli.load(cli.write("b.zip", stored)).to_pylist() == ROWS


def test_several_members_need_a_choice(cli: Cli) -> None:
    source = cli.write("a.zip", zipped({"read me.txt": "hello", "data/a.csv": TEXT}))
    cli.run("copy", source, "out.csv", code=1, says=["read me.txt", "data/a.csv", "`member`"])
    assert cli.load(source, "-i", "member=a.csv").to_pylist() == ROWS
    cli.run("copy", source, "out.csv", "-i", "member=b.csv", code=1, says=["b.csv", "data/a.csv"])
    cli.run("copy", cli.write("a.csv", TEXT), "out.csv", "-i", "member=a", code=2, says="zip")


def test_a_zip_that_cannot_be_read_says_why(cli: Cli) -> None:
    whole = zipped({"a.csv": TEXT}, zipfile.ZIP_STORED)
    for stored, cause in [
        (whole[:-30], "truncated"),
        (whole[:2], "truncated"),
        (whole.replace(b"Lind", b"Land"), "checksum"),
        (patched(whole, 6, 1), "encrypted"),
        (zipped({"a.csv": TEXT}, zipfile.ZIP_LZMA), "method"),
        (zipped({}), "holds no file"),
    ]:
        cli.run("copy", cli.write("a.zip", stored), "out.csv", code=1, says=["a.zip", cause])
    assert cli.files() == ["a.zip"]


def test_lines_are_split_and_cut(cli: Cli) -> None:
    source = cli.write("a.log", '{"a":1}\r\n\r\nnaïve<>x')

    def lines(*options: str) -> list[str]:
        settings = flagged("-i", "format=lines", *options)
        return list(cli.load(source, *settings)["line"].to_pylist())

    assert lines() == ['{"a":1}', "", "naïve<>x"]
    assert lines("row_separator=<>") == ['{"a":1}\r\n\r\nnaïve', "x"]
    assert lines("max_length=4") == ['{"a"', ":1}", "", "naïv", "e<>x"]


def test_fixed_width_counts_the_bytes_of_the_files_encoding(cli: Cli) -> None:
    source = cli.write("a.dat", "やまだ 12.5ｻﾄｳ     7.0".encode("cp932"))
    options = ["-i", "format=fixed", "-i", "layout=name:1-6,n:8-11", "-i", "layout_unit=bytes"]
    assert cli.load(source, *options, says="record_length=11").to_pylist() == [
        {"name": "やまだ", "n": 12.5},
        {"name": "ｻﾄｳ", "n": 7.0},
    ]


def test_fixed_width_widens_late_and_rejects_long_lines(cli: Cli) -> None:
    source = cli.write("a.txt", f"{'x' * 100}  1\n" * 12_000 + f"{'y':100}2.5\n{'z':100}1234\nw\n")
    options = ["-i", "format=fixed", "-i", "layout=s:100,n:3", "--rejects", "bad.jsonl"]
    table = cli.load(source, *options, says=["line 12003", "shorter than the layout"])
    assert table["n"].to_pylist()[-3:] == [1.0, 2.5, None]
    assert [(row["line"], row["raw"][-4:]) for row in cli.json_lines("bad.jsonl")] == [
        (12_002, "1234")
    ]
    cli.run("copy", source, "out.csv", "-i", "format=fixed", code=2, says="layout=name:5,code:3")
