"""Whether outputs hold the same table, as read by pyarrow, which wrote none of them.

A checksum covers a column's kind of type, its nulls and its values in order. It does not depend on
row groups, encodings or the width of a type, where writers are free to differ.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from measure import BenchmarkError


@dataclass(frozen=True)
class Digest:
    """A table's row count, and each column's name and checksum, in order."""

    rows: int
    columns: tuple[tuple[str, str], ...]


class _ColumnSum:
    def __init__(self, type_: pa.DataType) -> None:
        self._type = _widest(type_)
        # Kept apart, so that where the batches are cut makes no difference.
        self._nulls, self._lengths, self._values = (hashlib.sha256() for _ in range(3))

    def add(self, column: pa.Array) -> None:
        self._nulls.update(_bytes_of(column.is_null().cast(pa.uint8())))
        values = column.cast(self._type).drop_null()
        if len(values) == 0:
            return
        if self._type == pa.large_string():
            self._lengths.update(_bytes_of(pc.binary_length(values)))
            offsets = memoryview(values.buffers()[1]).cast("q")
            start, end = offsets[values.offset], offsets[values.offset + len(values)]
            self._values.update(values.buffers()[2][start:end])
        else:
            self._values.update(_bytes_of(values))

    def __str__(self) -> str:
        parts = b"".join(part.digest() for part in (self._nulls, self._lengths, self._values))
        return f"{self._type} {hashlib.sha256(parts).hexdigest()[:16]}"


def parquet_digest(path: Path) -> Digest:
    """Reads every value of a Parquet file."""
    with pq.ParquetFile(path) as file:
        sums = [_ColumnSum(type_) for type_ in file.schema_arrow.types]
        rows = 0
        for batch in file.iter_batches():
            rows += batch.num_rows
            for total, column in zip(sums, batch.columns, strict=True):
                total.add(column)
        return Digest(rows, tuple(zip(file.schema_arrow.names, map(str, sums), strict=True)))


def agreed(digests: Mapping[str, Digest]) -> Digest:
    """The digest that all the contenders share; an error that says how they differ otherwise."""
    (first, expected), *others = digests.items()
    for other, found in others:
        if found.rows != expected.rows:
            raise BenchmarkError(f"{first} wrote {expected.rows} rows and {other} {found.rows}")
        if found != expected:
            differing = set(expected.columns) ^ set(found.columns)
            lines = [
                f"  {name}: {checksum} from {writer}"
                for writer in (first, other)
                for name, checksum in digests[writer].columns
                if (name, checksum) in differing
            ]
            detail = "\n".join(lines) or "  the order of the columns"
            raise BenchmarkError(f"the outputs of {first} and {other} differ in:\n{detail}")
    if expected.rows == 0:
        raise BenchmarkError("every output is empty")
    return expected


def _widest(type_: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(type_):
        return _widest(type_.value_type)
    if pa.types.is_integer(type_):
        return pa.int64()
    if pa.types.is_floating(type_):
        return pa.float64()
    if pa.types.is_date(type_):
        return pa.date32()
    if type_ in (pa.string(), pa.large_string(), pa.string_view()):
        return pa.large_string()
    raise BenchmarkError(f"there is no checksum for columns of type {type_}")


def _bytes_of(fixed_width: pa.Array) -> pa.Buffer:
    width = fixed_width.type.byte_width
    return fixed_width.buffers()[1].slice(fixed_width.offset * width, len(fixed_width) * width)
