"""The benchmark's figures are only as good as its checks, so these show that the checks bite."""

import sys
from datetime import date

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import report
from checksums import agreed, parquet_digest
from measure import BenchmarkError, Sample, measure, score

MIB = 1 << 20
COLUMNS = {
    "n": [1, None, 3, 4],
    "price": [0.1, 2.5, None, 4.0],
    "day": [date(2024, 2, 29), None, None, date(1969, 12, 31)],
    "note": ["ab", "c", "", None],
    "items": [[{"paid": True}, {"paid": False}], [], None, [None]],
}


@pytest.fixture
def compare(tmp_path):
    def compare(ours, theirs, **their_options):
        pq.write_table(pa.table(ours), tmp_path / "ours")
        pq.write_table(pa.table(theirs), tmp_path / "theirs", **their_options)
        return agreed({name: parquet_digest(tmp_path / name) for name in ("ours", "theirs")})

    return compare


def test_layout_and_widths_do_not_count(compare):
    ours = {name: values * 40_000 for name, values in COLUMNS.items()}
    theirs = ours | {
        "n": pa.array(ours["n"], pa.int16()),
        "note": pa.array(ours["note"]).dictionary_encode(),
    }
    digest = compare(ours, theirs, row_group_size=9_999, compression="zstd")
    assert (digest.rows, len(digest.columns)) == (160_000, 5)


@pytest.mark.parametrize(
    ("column", "changed"),
    [
        ("n", [1, None, 4, 3]),
        ("n", [1, 3, None, 4]),
        ("n", [1, 0, 3, 4]),
        ("price", [0.10000000000000002, 2.5, None, 4.0]),
        ("day", ["2024-02-29", None, None, "1969-12-31"]),
        ("note", ["a", "bc", "", None]),
        ("note", ["ab", "d", "", None]),
        ("note", ["ab", "c", None, None]),
        ("items", [[{"paid": True}], [{"paid": False}], None, [None]]),
        ("items", [[{"paid": True}, {"paid": True}], [], None, [None]]),
        ("items", [[{"paid": True}, {"paid": False}], [], None, [{"paid": None}]]),
        ("extra", [1, 2, 3, 4]),
    ],
)
def test_a_difference_is_found_and_its_column_named(compare, column, changed):
    with pytest.raises(BenchmarkError, match=f"differ in:\n  {column}: "):
        compare(COLUMNS, COLUMNS | {column: changed})


def test_a_lost_row_is_found(compare):
    with pytest.raises(BenchmarkError, match="ours wrote 3 rows and theirs 4"):
        compare(pa.table(COLUMNS).slice(1), COLUMNS)


def test_empty_outputs_prove_nothing(compare):
    empty = pa.table(COLUMNS).slice(4)
    with pytest.raises(BenchmarkError, match="empty"):
        compare(empty, empty)


def test_peak_memory_is_the_commands_own():
    ballast = b"x" * (200 * MIB)
    assert measure(["true"]).peak_bytes < len(ballast) / 4
    hungry = measure([sys.executable, "-c", f"b'x' * {100 * MIB}"])
    assert 100 * MIB < hungry.peak_bytes < 150 * MIB


def test_a_failed_command_gives_no_figure():
    with pytest.raises(BenchmarkError, match="exited with 3:\nout of luck"):
        measure(["sh", "-c", "echo out of luck; exit 3"])


def test_ratios_are_of_medians_less_the_peers_startup():
    ours = score("us", [Sample(seconds, 50 * MIB) for seconds in (1, 9, 2)], [], 3 * MIB)
    peer = score("peer", [Sample(5, 200 * MIB)], [Sample(1, MIB)], 2 * MIB)
    cells = [cell.strip() for cell in report.table(ours, [peer]).splitlines()[-1].split("|")]
    assert cells[1:3] == ["peer", "4.00 s"]
    assert cells[-4:-1] == ["0.50x", "0.25x", "1.50x"]
