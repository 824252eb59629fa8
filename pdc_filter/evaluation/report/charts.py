"""Charts, as data on a canvas. `report.js` hands each to the plot library. Colours are variables of the style sheet."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pdc_filter.evaluation.report.html import Markup, escape, tag
from pdc_filter.recovery.channels import Floats

_SHADES = 3  # of a strip: up to a third, up to two thirds, and more of a stretch is affected
_MARKS = np.array(list(".123abc"))  # nothing; the shades of repaired; the shades of missing
_BAR_CELLS = 80
_DIGITS = 8  # significant: a little more than a PMU's 32-bit floats hold


class Curve(NamedTuple):
    """One value, or None, for each label of its chart."""

    name: str
    colour: str
    values: Sequence[float | None]
    is_dashed: bool = False


def curves(caption: str, labels: Sequence[str], lines: Sequence[Curve], limit: float | None = None) -> Markup:
    """Errors by class of gap, on a logarithmic axis. The first line is drawn on top."""
    drawn = [{"colour": line.colour, "values": line.values, "dashed": line.is_dashed} for line in lines]
    plot = {"kind": "curves", "labels": labels, "curves": drawn, "limit": limit}
    return tag("figure", tag("figcaption", caption), _canvas(caption, plot), css="curves")


def trace(caption: str, unit: str, first_slot: int, rate: float, lines: Mapping[str, Floats]) -> Markup:
    """`lines` are (slots,) measured, estimate, bound and withheld, NaN where there is none."""
    listed = {name: _listed(line) for name, line in lines.items()}
    view = {"firstSlot": first_slot, "rate": rate, "unit": f" {unit}", "decimals": 4, "smallest": 1e-3}
    canvas = _canvas(caption, {"kind": "trace", "lines": listed, **view})
    return tag("figure", tag("figcaption", caption), canvas, tag("output"))


def strip(repaired: Floats, missing: Floats) -> Markup:
    """Equal stretches of time, from the share (stretches,) of each that was repaired or is missing."""
    shades = np.where(missing > 0, _SHADES + np.ceil(missing * _SHADES), np.ceil(repaired * _SHADES))
    return _canvas("timeline", {"kind": "strip", "marks": "".join(_MARKS[shades.astype(int)])})


def bar(label: str, share: float) -> Markup:
    """A strip that is repaired for this share of its length, and missing for the rest."""
    filled = int(_BAR_CELLS * share)
    return _canvas(label, {"kind": "strip", "marks": _MARKS[_SHADES] * filled + "a" * (_BAR_CELLS - filled)})


def _listed(line: Floats) -> list[float | None]:
    return [float(f"{value:.{_DIGITS}g}") if np.isfinite(value) else None for value in line]


def _canvas(label: str, plot: dict[str, Any]) -> Markup:
    data = json.dumps(plot, separators=(",", ":"), allow_nan=False)
    return Markup(f'<canvas role="img" aria-label="{escape(label)}" data-plot="{escape(data)}"></canvas>')
