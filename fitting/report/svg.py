"""Line charts as SVG, for the report.

Matplotlib draws every other figure, but loading it and drawing these would take a fifth of a typical run.
"""

import html
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

WIDTH = 370
_LEFT, _RIGHT, _TOP, _BOTTOM, _GAP = 62, 10, 24, 40, 8
_MOST_POINTS = 1500


class Series(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    colour: str
    label: str = ""
    dashes: tuple[float, ...] = ()
    dots: bool = False


class Band(NamedTuple):
    x: np.ndarray
    ends: np.ndarray
    colour: str
    label: str = ""


class Pane(NamedTuple):
    label: str
    height: int
    series: Sequence[Series]
    band: Band | None = None


def chart(title: str, x_label: str, panes: Sequence[Pane], legend_at_left: bool = False, is_log: bool = False) -> str:
    """Panes stacked over one x axis, which may be logarithmic. All text is escaped."""
    if is_log:
        panes = [pane._replace(series=[s._replace(x=np.log10(s.x)) for s in pane.series]) for pane in panes]
    x_range, top, parts = _span([s.x for pane in panes for s in pane.series]), _TOP, []
    middle, right = (_LEFT + WIDTH - _RIGHT) / 2, WIDTH - _RIGHT
    for pane in panes:
        bands = [pane.band] if pane.band else []
        y_range, bottom = _span([*(s.y for s in pane.series), *(b.ends for b in bands)]), top + pane.height
        for tick in _ticks(*y_range, most=2 + pane.height // 50):
            y = np.interp(tick, y_range, (bottom, top))
            parts += [
                f'<path d="M{_LEFT} {y:.1f}H{right}" stroke="#e6e6e6"/>',
                _text(_LEFT - 5, y + 4, f"{tick:g}", "end"),
            ]
        for b in bands:
            parts.append(_area(np.interp(b.x, x_range, (_LEFT, right)), np.interp(b.ends, y_range, (bottom, top)), b))
        for s in pane.series:
            parts.append(_line(np.interp(s.x, x_range, (_LEFT, right)), np.interp(s.y, y_range, (bottom, top)), s))
        legend: list[Series | Band] = [*(s for s in pane.series if s.label), *(b for b in bands if b.label)]
        ends_high = not legend_at_left and any(s.y[-1] > np.mean(y_range) for s in pane.series[:1] if len(s.y))
        first_row = bottom + 6 - 14 * len(legend) if ends_high else top + 16
        for row, entry in enumerate(legend):
            parts += _legend_entry(
                entry, _LEFT + 8 if legend_at_left else right - 38, first_row + 14 * row, legend_at_left
            )
        parts.append(
            f'<rect x="{_LEFT}" y="{top}" width="{right - _LEFT}" height="{pane.height}" fill="none" stroke="#555"/>'
        )
        parts.append(_text(-(top + bottom) / 2, 11, pane.label, "middle", 'transform="rotate(-90)"'))
        top = bottom + _GAP
    for tick, value in log_ticks(*x_range) if is_log else [(tick, tick) for tick in _ticks(*x_range, most=7)]:
        parts.append(_text(np.interp(tick, x_range, (_LEFT, right)), top + 8, f"{value:g}"))
    parts += [_text(middle, top + 26, x_label), _text(middle, 15, title, "middle", 'font-size="12.5"')]
    return _picture(top - _GAP + _BOTTOM, parts)


def _legend_entry(entry: Series | Band, x: float, y: float, is_left: bool) -> list[str]:
    """A piece of its line or band from `x` on, with its label on the inner side."""
    ends, level = np.array([x, x + 30]), np.full(2, y - 4.0)
    sample = (
        _line(ends, level, entry) if isinstance(entry, Series) else _area(ends, level + np.array([[-4], [4]]), entry)
    )
    return [sample, _text(x + 34 if is_left else x - 4, y, entry.label, "start" if is_left else "end")]


def _picture(height: int, parts: Sequence[str]) -> str:
    size = f'width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}"'
    return f'<svg role="img" {size} font-size="11">{"".join(parts)}</svg>'


def _span(arrays: Sequence[np.ndarray]) -> tuple[float, float]:
    values = np.concatenate([array[np.isfinite(array)] for array in arrays])
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    margin = 0.04 * (high - low) or 0.5
    return low - margin, high + margin


def _ticks(low: float, high: float, most: int) -> np.ndarray:
    power = 10 ** math.floor(math.log10((high - low) / most))
    step = next(power * factor for factor in (1, 2, 5, 10, 20) if (high - low) / (power * factor) <= most)
    return step * np.arange(math.ceil(low / step), math.floor(high / step) + 1)


def log_ticks(low: float, high: float) -> list[tuple[float, float]]:
    """Each one's logarithm and value, between these logarithms."""
    decades = range(math.floor(low), math.ceil(high) + 1)
    values = [factor * 10.0**decade for decade in decades for factor in ((1, 3) if high - low < 3.5 else (1,))]
    return [(math.log10(value), float(f"{value:g}")) for value in values if low <= math.log10(value) <= high]


def _line(x: np.ndarray, y: np.ndarray, series: Series) -> str:
    shown = np.flatnonzero(np.isfinite(y))[:: 1 + len(y) // _MOST_POINTS]
    points = [f"{a:.1f} {b:.1f}" for a, b in zip(x[shown], y[shown], strict=True)]
    # A dot is a line of no length with round ends.
    path = "".join(f"M{point}h0" for point in points) if series.dots else "M" + "L".join(points)
    width = (5 if series.dots else 1.6) / (2 if len(points) > 300 else 1)
    style = f'stroke="{series.colour}" stroke-width="{width}" stroke-dasharray="{" ".join(map(str, series.dashes))}"'
    return f'<path d="{path}" fill="none" stroke-linecap="round" {style}/>'


def _area(x: np.ndarray, ends: np.ndarray, band: Band) -> str:
    shown = np.flatnonzero(np.isfinite(ends).all(0))[:: 1 + len(x) // _MOST_POINTS]
    outline = zip(np.append(x[shown], x[shown[::-1]]), np.append(ends[0, shown], ends[1, shown[::-1]]), strict=True)
    points = " ".join(f"{a:.1f},{b:.1f}" for a, b in outline)
    return f'<polygon class="band" points="{points}" fill="{band.colour}" fill-opacity="0.25"/>'


def _text(x: float, y: float, text: str, anchor: str = "middle", attributes: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" {attributes}>{html.escape(text)}</text>'


class Dot(NamedTuple):
    """One that `stands_out` gets a ring."""

    row: int
    value: float
    name: str
    colour: str
    stands_out: bool


def strip_chart(title: str, groups: Sequence[str], points: Sequence[Dot]) -> str:
    """A row for each group."""
    left, right, bottom = 130, WIDTH - _RIGHT, _TOP + 22 * len(groups)
    x_range = _span([np.array([point.value for point in points], float)])
    parts = [_text((left + right) / 2, 15, title, "middle", 'font-size="12.5"')]
    for tick in _ticks(*x_range, most=4):
        x = np.interp(tick, x_range, (left, right))
        parts += [f'<path d="M{x:.1f} {_TOP}V{bottom}" stroke="#e6e6e6"/>', _text(x, bottom + 14, f"{tick:g}")]
    parts += [_text(left - 6, _TOP + 22 * row + 15, name[:22], "end") for row, name in enumerate(groups)]
    for number, (row, value, name, colour, stands_out) in enumerate(points):
        # Spread a little, so that equal values do not hide each other.
        x, y = np.interp(value, x_range, (left, right)), _TOP + 22 * row + 6 + 10 * (0.618 * number % 1)
        size = 'r="4.5" stroke="#000" stroke-width="2"' if stands_out else 'r="3"'
        dot = f'<circle cx="{x:.1f}" cy="{y:.1f}" {size} fill="{colour}" opacity="0.8">'
        parts.append(f"{dot}<title>{html.escape(name)}: {value:.4g}</title></circle>")
    parts.append(
        f'<rect x="{left}" y="{_TOP}" width="{right - left}" height="{bottom - _TOP}" fill="none" stroke="#555"/>'
    )
    return _picture(bottom + 20, parts)
