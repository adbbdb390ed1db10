"""The data that workloads read. It is made once for each scale, and kept."""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Input:
    """A file, and the function that writes it to a path at a scale."""

    name: str
    write: Callable[[Path, float], None]

    def path(self, data: Path, scale: float) -> Path:
        """Where the file is under `data`, after making it if need be."""
        path = data / f"scale-{scale:g}" / self.name
        if not path.exists():
            print(f"Making {path}", file=sys.stderr)
            path.parent.mkdir(parents=True, exist_ok=True)
            # Renamed when whole, so that an interrupted run leaves no short file to be measured.
            with tempfile.TemporaryDirectory(dir=path.parent) as folder:
                draft = Path(folder, self.name)
                self.write(draft, scale)
                draft.rename(path)
        return path


def _write_tpch_table(path: Path, scale: float) -> None:
    generator = Path(sys.executable).with_name("tpchgen-cli")
    options = [f"--scale-factor={scale}", f"--tables={path.stem}", f"--output-dir={path.parent}"]
    subprocess.run([generator, "csv", "--quiet", *options], check=True)


LINEITEM = Input("lineitem.csv", _write_tpch_table)
