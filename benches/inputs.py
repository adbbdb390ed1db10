"""The data that workloads read. It is made once for each scale, from a fixed seed, and kept."""

import csv
import itertools
import json
import random
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import partial
from pathlib import Path
from string import ascii_lowercase, ascii_uppercase
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import xlsxwriter
from deltalake import write_deltalake


@dataclass(frozen=True)
class Input:
    """A file or folder, and what writes it: at a scale, and from `basis` if it has one."""

    name: str
    write: Callable[..., None]
    basis: "Input | None" = None

    def path(self, data: Path, scale: float) -> Path:
        """Where it is under `data`, after making it if need be."""
        path = data / f"scale-{scale:g}" / self.name
        if not path.exists():
            basis = [self.basis.path(data, scale)] if self.basis else []
            print(f"Making {path}", file=sys.stderr)
            path.parent.mkdir(parents=True, exist_ok=True)
            # Renamed when whole, so that an interrupted run leaves no short file to be measured.
            with tempfile.TemporaryDirectory(dir=path.parent) as folder:
                draft = Path(folder, self.name)
                self.write(draft, scale, *basis)
                draft.rename(path)
        return path


def _scaled(count: int, scale: float) -> int:
    return max(1, round(count * scale))


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)


def _words(rng: random.Random, count: int) -> list[str]:
    """Made-up words, a few common and most rare, as in a language."""
    known = ["".join(rng.choices(ascii_lowercase, k=rng.randint(2, 10))) for _ in range(20_000)]
    return rng.choices(known, [1 / rank for rank in range(1, len(known) + 1)], k=count)


def _prose(rng: random.Random) -> Callable[[int], str]:
    """Cuts texts of a given length that have commas, quotes, line breaks and some accents."""
    marks = ["{} ", "{}, ", "{}. ", "{}.\n", '"{}" ', "{}é "]
    words = _words(rng, 1_500_000)
    text = "".join(map(str.format, rng.choices(marks, [85, 6, 4, 3, 1, 1], k=len(words)), words))

    def cut(length: int) -> str:
        start = rng.randrange(len(text) - length)
        return text[start : start + length].strip()

    return cut


def _times(rng: random.Random) -> Iterator[datetime]:
    """Times that mostly rise, as in a log."""
    for second in itertools.count(step=3):
        yield datetime(2025, 1, 1) + timedelta(seconds=second + rng.randrange(900))


def _write_tpch_table(path: Path, scale: float) -> None:
    generator = Path(sys.executable).with_name("tpchgen-cli")
    options = [f"--scale-factor={scale}", f"--tables={path.stem}", f"--output-dir={path.parent}"]
    subprocess.run([generator, "csv", "--quiet", *options], check=True)


def _write_first_million(path: Path, scale: float, lineitem: Path) -> None:
    with lineitem.open("rb") as source, path.open("wb") as file:
        file.writelines(itertools.islice(source, 1 + _scaled(1_000_000, scale)))


def _write_narrow(path: Path, scale: float) -> None:
    rng = random.Random(1)
    codes = ["".join(rng.choices(ascii_uppercase, k=3)) for _ in range(300)]
    states = ["OK", "OK", "OK", "LATE", "LOST", None]
    rows = (
        (
            n,
            at,
            rng.choice(codes),
            rng.choice(states),
            rng.randrange(500),
            rng.randrange(10**5) / 100,
        )
        for n, at in zip(range(_scaled(3_000_000, scale)), _times(rng), strict=False)
    )
    _write_csv(path, ["id", "at", "hub", "state", "minutes", "price"], rows)


def _write_long_text(path: Path, scale: float) -> None:
    rng = random.Random(2)
    cut = _prose(rng)
    rows = (
        (n, cut(rng.randint(20, 60)), cut(rng.randint(100, 1820)), rng.randint(1, 5))
        for n in range(_scaled(300_000, scale))
    )
    _write_csv(path, ["id", "title", "body", "stars"], rows)


def _write_huge_rows(path: Path, scale: float) -> None:
    cut = _prose(random.Random(3))
    _write_csv(path, ["id", "body"], ((n, cut(400_000)) for n in range(_scaled(750, scale))))


def _write_wide(path: Path, scale: float) -> None:
    rng = random.Random(4)
    kinds: list[list[Any]] = [
        list(range(10_000)),
        [n / 100 for n in range(10**5)],
        _words(rng, 200),
    ]
    rows = _scaled(20_000, scale)
    columns = [rng.choices(kinds[n % len(kinds)], k=rows) for n in range(1000)]
    _write_csv(path, [f"c{n}" for n in range(1000)], zip(*columns, strict=True))


def _write_small_files(path: Path, scale: float, lineitem: Path) -> None:
    path.mkdir()
    with lineitem.open("rb") as source:
        header = source.readline()
        for n in range(_scaled(10_000, scale)):
            (path / f"{n:06}.csv").write_bytes(b"".join([header, *itertools.islice(source, 20)]))


def _write_parts(path: Path, _scale: float, table: Path) -> None:
    """The rows of a table, in sixteen files of about the same size."""
    path.mkdir()
    with table.open("rb") as source:
        header = source.readline()
        for n in range(16):
            rows = source.read(table.stat().st_size // 16) + source.readline()
            (path / f"{n:02}.csv").write_bytes(header + rows)


def _write_ten_rows(path: Path, _scale: float) -> None:
    _write_csv(path, ["id", "day", "price"], ((n, date(2025, 1, n + 1), n / 4) for n in range(10)))


def _write_events(path: Path, scale: float) -> None:
    rng = random.Random(5)
    words, cut = _words(rng, 50_000), _prose(rng)
    with path.open("w") as file:
        for n, at in zip(range(_scaled(1_000_000, scale)), _times(rng), strict=False):
            user = rng.randrange(len(words))
            event = {
                "id": n,
                "at": at.isoformat(),
                "kind": rng.choice(["view", "cart", "order", "refund"]),
                "session": f"s_{rng.getrandbits(64):016x}",
                "user": {
                    "id": user,
                    "name": f"{words[user]} {words[user // 2]}".title(),
                    "email": f"{words[user]}{user}@example.com",
                    "address": {"city": words[user % 900].title(), "zip": f"Z{user % 9000:04}"},
                },
                "items": [
                    {
                        "sku": f"SKU-{rng.randrange(20_000):05}",
                        "quantity": rng.randint(1, 9),
                        "price": rng.randrange(10**5) / 100,
                    }
                    for _ in range(rng.randint(1, 6))
                ],
                "tags": rng.choices(words, k=rng.randrange(5)),
                "paid": rng.random() < 0.7,
                "note": cut(rng.randint(20, 150)) if rng.random() < 0.6 else None,
            }
            print(json.dumps(event, separators=(",", ":"), ensure_ascii=False), file=file)


def _write_event_array(path: Path, _scale: float, events: Path) -> None:
    with events.open("rb") as source, path.open("wb") as file:
        separators = itertools.chain([b"["], itertools.repeat(b","))
        file.writelines(
            mark + line.rstrip() for mark, line in zip(separators, source, strict=False)
        )
        file.write(b"]")


def _write_workbook(path: Path, scale: float, lineitem: Path) -> None:
    parsers: list[Callable[[str], Any]] = [
        *[float] * 8,
        str,
        str,
        *[date.fromisoformat] * 3,
        *[str] * 3,
    ]
    options = {"default_date_format": "yyyy-mm-dd"}
    with lineitem.open(newline="") as source, xlsxwriter.Workbook(path, options) as book:
        sheet, rows = book.add_worksheet(), csv.reader(source)
        sheet.write_row(0, 0, next(rows))
        for n, row in enumerate(itertools.islice(rows, _scaled(300_000, scale)), 1):
            sheet.write_row(n, 0, [parse(cell) for parse, cell in zip(parsers, row, strict=True)])


def _orders(ids: pa.Array, seed: int) -> pa.Table:
    rng = random.Random(seed)

    def below(limit: float) -> pa.Array:
        fractions = pc.random(len(ids), initializer=rng.getrandbits(32))
        return pc.floor(pc.multiply(fractions, limit)).cast(pa.int64())

    micros = pc.multiply(pc.add(ids, 600_000_000), 3_000_000)
    return pa.table(
        {
            "id": ids,
            "customer": below(1e6),
            "at": micros.cast(pa.timestamp("us", "UTC")),
            "state": pa.array(["new", "paid", "sent", "lost"]).take(below(4)),
            "price": pc.divide(below(1e5), 100.0),
            "reference": below(1e12).cast(pa.string()),
        }
    )


def _write_order_table(path: Path, scale: float) -> None:
    """Twenty appends of rising keys."""
    count = _scaled(ORDERS, scale)
    for n in range(20):
        ids = pa.arange(count * n // 20, count * (n + 1) // 20)
        write_deltalake(path, _orders(ids, n), mode="append")


def _write_order_changes(path: Path, scale: float, _table: Path, part: float) -> None:
    """900 keys from the last `part` of the table, and 100 new ones."""
    count = _scaled(ORDERS, scale)
    span = range(count - _scaled(count, part), count)
    old = random.Random(6).sample(span, min(len(span), 900))
    pq.write_table(_orders(pa.array([*old, *range(count, count + 100)]), 99), path)


ORDERS = 20_000_000
ORDER_TABLE = Input("orders", _write_order_table)
SCATTERED_ORDERS = Input("scattered.parquet", partial(_write_order_changes, part=1), ORDER_TABLE)
RECENT_ORDERS = Input("recent.parquet", partial(_write_order_changes, part=0.01), ORDER_TABLE)
LINEITEM = Input("lineitem.csv", _write_tpch_table)
MILLION_LINEITEMS = Input("lineitem-1m.csv", _write_first_million, LINEITEM)
LINEITEM_PARTS = Input("lineitem-parts", _write_parts, LINEITEM)
ORDER_PARTS = Input("orders-parts", _write_parts, Input("orders.csv", _write_tpch_table))
NARROW = Input("narrow.csv", _write_narrow)
LONG_TEXT = Input("long-text.csv", _write_long_text)
HUGE_ROWS = Input("huge-rows.csv", _write_huge_rows)
WIDE = Input("wide.csv", _write_wide)
SMALL_FILES = Input("small-files", _write_small_files, LINEITEM)
TEN_ROWS = Input("ten-rows.csv", _write_ten_rows)
EVENTS = Input("events.jsonl", _write_events)
EVENT_ARRAY = Input("events.json", _write_event_array, EVENTS)
WORKBOOK = Input("lineitem.xlsx", _write_workbook, LINEITEM)
