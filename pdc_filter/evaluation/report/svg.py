"""Line charts and timelines as inline SVG. Colours are classes of the style sheet."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdc_filter.evaluation.report.html import Markup, escape, tag
from pdc_filter.recovery.channels import Floats

WIDTH, HEIGHT = 360, 170
LEFT, RIGHT, TOP, BOTTOM = 58, 338, 8, 134
SHADES = (0.4, 0.7, 1.0)  # of a timeline: up to a third, up to two thirds, and more of a stretch is affected


class Axis(NamedTuple):
    """A range, and its labelled ticks."""

    low: float
    high: float
    ticks: Sequence[tuple[float, str]]


def linear_axis(values: Floats) -> Axis:
    """Round ticks over the finite values, with as many decimals as tell them apart."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    pad = max(0.05 * (high - low), 1e-6 * abs(high), 1e-9) if high > low else max(1e-3 * abs(high), 1e-3)
    low, high = low - pad, high + pad
    power = 10.0 ** math.floor(math.log10((high - low) / 5))
    step = next(factor * power for factor in (1, 2, 5, 10, 20) if (high - low) / (factor * power) <= 5.5)
    form = f",.{max(0, -math.floor(math.log10(step)))}f" if step > 1e-7 and max(-low, high) < 1e7 else ".2g"
    ticks = [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]
    return Axis(low, high, [(tick, format(tick, form)) for tick in ticks])


def log_axis(logarithms: Floats) -> Axis:
    """Round ticks over the finite values, which are base-10 logarithms."""
    finite = logarithms[np.isfinite(logarithms)]
    low, high = (float(finite.min()) - 0.2, float(finite.max()) + 0.2) if finite.size else (-1.0, 0.0)
    factors = (1, 2, 5) if high - low < 2 else (1, 3) if high - low < 3 else (1,)
    ticks = [factor * 10.0**power for power in range(math.floor(low), math.ceil(high)) for factor in factors]
    return Axis(low, high, [(math.log10(tick), f"{tick:g}") for tick in ticks if low <= math.log10(tick) <= high])


class Chart:
    """One plot. What lies beyond the vertical axis is cut off."""

    def __init__(self, caption: str, x: Axis, y: Axis, x_label: str) -> None:
        self._caption, self._x, self._y, self._x_label = caption, x, y, x_label
        self._marks: list[str] = []

    def line(self, x: Floats, y: Floats, tone: str) -> None:
        """NaN breaks the line."""
        if path := "".join(f"M{'L'.join(run)}h0" for run in self._runs(x, y)):
            self._marks.append(f'<path class="line {tone}" d="{path}"/>')

    def dots(self, x: Floats, y: Floats, tone: str) -> None:
        if path := "".join(f"M{point}h0" for run in self._runs(x, y) for point in run):
            self._marks.append(f'<path class="dots {tone}" d="{path}"/>')

    def band(self, x: Floats, low: Floats, high: Floats, tone: str) -> None:
        outlines = zip(self._runs(x, low), self._runs(x, high), strict=True)
        if path := "".join(f"M{'L'.join(under + over[::-1])}Z" for under, over in outlines):
            self._marks.append(f'<path class="area {tone}" d="{path}"/>')

    def figure(self) -> Markup:
        parts = []
        for value, label in self._y.ticks:
            y = self._down(np.array(value))
            parts.append(f'<path class="grid" d="M{LEFT},{y:.1f}H{RIGHT}"/>')
            parts.append(f'<text x="{LEFT - 5}" y="{y + 4:.1f}" text-anchor="end">{escape(label)}</text>')
        for value, label in self._x.ticks:
            x = self._across(np.array(value))
            parts.append(f'<path class="grid" d="M{x:.1f},{TOP}V{BOTTOM + 3}"/>')
            parts.append(f'<text x="{x:.1f}" y="{BOTTOM + 15}" text-anchor="middle">{escape(label)}</text>')
        parts.append(
            f'<text x="{(LEFT + RIGHT) // 2}" y="{HEIGHT - 5}" text-anchor="middle">{escape(self._x_label)}</text>'
        )
        plot = f"{LEFT - 3} {TOP - 3} {RIGHT - LEFT + 6} {BOTTOM - TOP + 6}"
        frame = 'x="{}" y="{}" width="{}" height="{}"'.format(*plot.split())
        parts.append(f'<svg {frame} viewBox="{plot}">{"".join(self._marks)}</svg>')
        picture = f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{escape(self._caption)}">'
        return tag("figure", tag("figcaption", self._caption), Markup(f"{picture}{''.join(parts)}</svg>"))

    def _across(self, x: Floats) -> Floats:
        return LEFT + (x - self._x.low) / (self._x.high - self._x.low) * (RIGHT - LEFT)

    def _down(self, y: Floats) -> Floats:
        share = np.clip((y - self._y.low) / (self._y.high - self._y.low), -100, 100)
        return BOTTOM - share * (BOTTOM - TOP)

    def _runs(self, x: Floats, y: Floats) -> list[list[str]]:
        """The coordinates of each unbroken run of points."""
        across, down, known = self._across(x), self._down(y), np.flatnonzero(~np.isnan(y))
        runs = np.split(known, np.flatnonzero(np.diff(known) > 1) + 1)
        return [[f"{across[i]:.1f},{down[i]:.1f}" for i in run] for run in runs if len(run)]


def timeline(repaired: Floats, missing: Floats) -> Markup:
    """A strip of equal stretches of time, from the share (stretches,) of each that was repaired or is missing."""
    paths = []
    for tone, share in (("estimate", repaired * (missing == 0)), ("missing", missing)):
        shade = np.ceil(share * len(SHADES))
        for level, opacity in enumerate(SHADES, start=1):
            edges = np.flatnonzero(np.diff(shade == level, prepend=False, append=False)).reshape(-1, 2)
            if path := "".join(f"M{start},0H{stop}V1H{start}" for start, stop in edges):
                paths.append(f'<path class="area {tone}" opacity="{opacity}" d="{path}"/>')
    view = f'viewBox="0 0 {len(repaired)} 1" preserveAspectRatio="none" shape-rendering="crispEdges"'
    return Markup(f'<svg class="strip" {view} role="img" aria-label="timeline">{"".join(paths)}</svg>')
