"""What is measured. To add a workload, add an entry to `WORKLOADS`.

Each peer does the job in its fastest ordinary way. Like Arrowmill it is given no schema, keeps the
order of the rows, and compresses with snappy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from checksums import Digest, parquet_digest
from contenders import Contender, duckdb, polars
from inputs import LINEITEM, Input


@dataclass(frozen=True)
class Workload:
    """One job, as Arrowmill (`copy` with `options`) and each peer does it."""

    title: str
    source: Input
    peers: tuple[Contender, ...]
    options: tuple[str, ...] = ("-o", "compression=snappy")
    output: str = "out.parquet"
    digest: Callable[[Path], Digest] = parquet_digest


CSV_TO_PARQUET = (
    duckdb("COPY (FROM read_csv($source)) TO $dest (FORMAT parquet, COMPRESSION snappy)"),
    polars(
        "polars.scan_csv(source, try_parse_dates=True).sink_parquet(dest, compression='snappy')"
    ),
)

WORKLOADS = {
    "lineitem-parquet": Workload("TPC-H lineitem, CSV to Parquet", LINEITEM, CSV_TO_PARQUET),
}
