"""The time ratios as a bar chart."""

from collections.abc import Sequence
from html import escape

from race import Race

WIDTH, LEFT, RIGHT, TOP, ROW = 860, 270, 250, 56, 26
OURS, PEER, INK = "#1f6feb", "#d0d7de", "#24292f"


def svg(races: Sequence[Race]) -> str:
    """A row for each race: our bar, over a bar of fixed length for the fastest peer."""
    ratios = [race.ours.seconds / race.rival.seconds for race in races]
    unit = (WIDTH - LEFT - RIGHT) / max(1, *ratios)
    height = TOP + ROW * len(races) + 8
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" '
        f'font-family="sans-serif" font-size="13" fill="{INK}">',
        f'<rect width="{WIDTH}" height="{height}" fill="white"/>',
        f'<text x="{LEFT}" y="22" font-weight="bold">Wall time, against the fastest peer</text>',
        f'<text x="{LEFT}" y="42">Arrowmill is blue, the peer grey. Shorter is better.</text>',
    ]
    for number, (race, ratio) in enumerate(zip(races, ratios, strict=True)):
        y = TOP + ROW * number
        title, peer = escape(race.workload.title), escape(race.rival.name)
        parts += [
            f'<text x="{LEFT - 10}" y="{y + 15}" text-anchor="end">{title}</text>',
            f'<rect x="{LEFT}" y="{y}" width="{unit:.0f}" height="20" fill="{PEER}"/>',
            f'<rect x="{LEFT}" y="{y + 4}" width="{unit * ratio:.0f}" height="12" fill="{OURS}"/>',
            f'<text x="{WIDTH - RIGHT + 10}" y="{y + 15}">{ratio:.2f}x {peer}</text>',
        ]
    return "\n".join([*parts, "</svg>\n"])
