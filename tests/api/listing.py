"""Compares the public items of the `arrowmill` crate with those in public.txt.

It reads the pages that `cargo doc --workspace` wrote, since rustdoc's JSON needs a nightly
toolchain. With --update it rewrites public.txt, which is how an addition is accepted.
"""

import argparse
import re
import sys
from collections.abc import Iterator
from html import unescape
from pathlib import Path

LISTING = Path(__file__).with_name("public.txt")

# What comes from another crate's blanket impl or through `Deref`, or is listed with its own type.
SKIPPED_PARTS = ("blanket-implementations", "deref-methods", "implementors")
# The other automatic traits are unstable, or say nothing that a program would rely on.
AUTOMATIC = re.compile(r"\b(Send|Sync|Unpin) for ")

PART = re.compile(r'<h2 id="([^"]+)" class="[^"]*section-header')
DECLARATION = re.compile(r'<pre class="rust item-decl">(.*?)</pre>', re.DOTALL)
HEADER = re.compile(
    r'<section id="(impl|method|tymethod|variant|associatedtype|associatedconstant)[.-][^>]*>'
    r'.*?<h[34] class="code-header">(.*?)</h[34]>'
    r'|<span id="(structfield|variant\.\w+\.field)\.[^>]*>.*?<code>(.*?)</code>',
    re.DOTALL,
)
REEXPORT = re.compile(r'id="reexport\.[^>]*><code>(.*?)</code>')


def plain(markup: str) -> str:
    """Code on one line, however rustdoc wrapped it."""
    text = re.sub(r"<(div|span) class=\"where[^>]*>|</div>", " ", markup)
    text = " ".join(unescape(re.sub(r"<[^>]*>", "", text)).replace("ⓘ", "").split())
    return text.replace("( ", "(").replace(", )", ")").rstrip(",;")


def members(page: str) -> Iterator[str]:
    """The fields, variants, methods and trait impls on one item's page."""
    _, *parts = PART.split(page)
    for name, part in zip(parts[::2], parts[1::2], strict=True):
        if name.startswith(SKIPPED_PARTS):
            continue
        is_of_traits = name in ("trait-implementations", "foreign-impls")
        for kind, header, owner, field in HEADER.findall(part):
            code = plain(header or field)
            if owner:
                yield " ".join([*owner.split(".")[1:2], "field", code])
            elif name == "synthetic-implementations":
                if AUTOMATIC.search(code) and "!" not in code:
                    yield code
            elif is_of_traits:
                if kind != "method" and "StructuralPartialEq" not in code:
                    yield code
            elif kind != "impl":
                yield {"tymethod": "required ", "variant": "variant "}.get(kind, "") + code


def items(crate: Path) -> Iterator[str]:
    """One line for each thing that a program can name or call."""
    for reexport in REEXPORT.findall((crate / "index.html").read_text("utf-8")):
        yield plain(reexport)
    # The folder keeps the pages of removed items, but this index does not.
    index = (crate / "all.html").read_text("utf-8")
    for file, name in re.findall(r'<li><a href="([^"#]+\.html)">([\w:]+)</a>', index):
        page = (crate / file).read_text("utf-8")
        declaration = DECLARATION.search(page)
        if declaration is None:
            sys.exit(f"error: {crate / file} has no declaration; has rustdoc's HTML changed?")
        yield f"{name}: {plain(declaration[1]).split(' {')[0].rstrip(',')}"
        # An alias's page shows the members of another type.
        if not Path(file).name.startswith("type."):
            yield from (f"{name}: {member}" for member in members(page))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("doc", type=Path, help="the folder `doc` in Cargo's build folder")
    parser.add_argument("--update", action="store_true", help="rewrite public.txt")
    arguments = parser.parse_args()

    found = set(items(arguments.doc / "arrowmill"))
    listed = set(LISTING.read_text("utf-8").splitlines())
    for sign, lines in (("-", listed - found), ("+", found - listed)):
        sys.stdout.writelines(f"{sign} {line}\n" for line in sorted(lines))
    if arguments.update:
        LISTING.write_text("".join(f"{line}\n" for line in sorted(found)), "utf-8")
    elif listed - found:
        sys.exit("error: the items marked - were removed, hidden or changed, but the API is frozen")
    elif found - listed:
        sys.exit(
            "error: the items marked + are new. If users need them, run\n"
            f"  python3 tests/api/listing.py --update {arguments.doc}"
        )


if __name__ == "__main__":
    main()
