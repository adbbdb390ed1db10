"""Finds the fenced blocks of the README and of the pages in docs/."""

import re
import textwrap
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[3]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

_FENCED = re.compile(r"^[ \t]*(```+|~~~+)([^`\n]*)\n(.*?)^[ \t]*\1[ \t]*$", re.DOTALL | re.M)


@dataclass(frozen=True)
class Block:
    """`language` is all that follows the opening fence, which is on `line`."""

    page: Path
    line: int
    language: str
    text: str

    def __str__(self) -> str:
        return f"{self.page.name}, line {self.line}"

    def commands(self) -> list[str]:
        """The lines of a shell block, with each continued line joined to the next."""
        return [line for line in re.sub(r"\\\n *", "", self.text).splitlines() if line.strip()]


def blocks(page: Path, language: str | None = None) -> list[Block]:
    """A page's blocks in order: all, or those of one language."""
    text = page.read_text()
    assert not re.search(r"^\s*(```|~~~)", _FENCED.sub("", text), re.M), f"{page}: an open fence"
    found = [
        Block(page, text.count("\n", 0, it.start()) + 1, it[2].strip(), textwrap.dedent(it[3]))
        for it in _FENCED.finditer(text)
    ]
    return [block for block in found if language in (None, block.language)]


def spans(page: Path) -> list[str]:
    """The code in a page's sentences and tables."""
    prose = _FENCED.sub("", page.read_text())
    return [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", prose)]
