"""Ratios to other caches, as a bar chart in SVG."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

from loads import Spread

WIDTH, ROW, TOP = 800, 24, 64
#: Where the peers' names end, the bars begin, and the scale ends.
NAMES, LEFT, RIGHT = 270, 280, 740
INK, FAINT, MET, MISSED = "#1f2933", "#d9dee3", "#2f7fb8", "#d9822b"


@dataclass
class Bar:
    case: str
    peer: str
    ratio: Spread
    target: float


def text(x: float, y: float, words: str, anchor: str = "start") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{escape(words)}</text>'


def line(x1: float, y1: float, x2: float, y2: float, colour: str, width: int = 1) -> str:
    return (
        f'<path d="M{x1:.0f} {y1:.0f}L{x2:.0f} {y2:.0f}" stroke="{colour}" stroke-width="{width}"/>'
    )


def draw(bars: Sequence[Bar]) -> str:
    halves = math.ceil(2 * max(max(bar.ratio.most, bar.target) for bar in bars))
    bottom = TOP + ROW * len(bars)

    def at(ratio: float) -> float:
        return LEFT + (RIGHT - LEFT) * ratio * 2 / halves

    parts = [
        f'<rect width="{WIDTH}" height="{bottom + 30}" fill="white"/>',
        text(
            12,
            24,
            "treering's requests for a second of CPU, as a multiple of the thriftiest peer's",
        ),
        text(12, 44, "Bar: median. Whisker: range of the rounds. Tick: the aim. Orange: missed."),
    ]
    for half in range(halves + 1):
        parts.append(line(at(half / 2), TOP, at(half / 2), bottom, INK if half == 2 else FAINT))
        parts.append(text(at(half / 2), bottom + 18, f"{half / 2:g}", "middle"))
    for row, bar in enumerate(bars):
        y, ratio = TOP + ROW * row + ROW / 2, bar.ratio
        if row == 0 or bars[row - 1].case != bar.case:
            parts.append(text(12, y + 4, bar.case))
        parts += [
            text(NAMES, y + 4, bar.peer, "end"),
            line(LEFT, y, at(ratio.median), y, MET if ratio.median >= bar.target else MISSED, 14),
            line(at(ratio.least), y, at(ratio.most), y, INK),
            line(at(bar.target), y - 9, at(bar.target), y + 9, INK, 3),
            text(WIDTH - 12, y + 4, f"{ratio.median:.2f}", "end"),
        ]
    frame = f'viewBox="0 0 {WIDTH} {bottom + 30}" width="{WIDTH}" fill="{INK}"'
    font = 'font-family="sans-serif" font-size="13"'
    return "\n".join(
        [f'<svg xmlns="http://www.w3.org/2000/svg" {frame} {font}>', *parts, "</svg>\n"]
    )
