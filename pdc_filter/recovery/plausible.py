"""Whether an array's columns can be what its `Channels` say. Wrong units or order would give wrong estimates."""

from collections.abc import Callable
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar, cast

import numpy as np

from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery import offline
from pdc_filter.recovery.channels import Channels, Floats, Kind, wrap

Settings = ParamSpec("Settings")
Result = TypeVar("Result")

_DEGREE = np.pi / 180
_TURN = 2 * np.pi + 0.01
_JUDGED_SLOTS = 4000  # of each column, from its first value
_ROUGH_RAD = 0.3  # no angle's step changes by this much from one slot to the next, as a rule
_ORDER = "check the order of the columns against Channels"


def unit_by_drift(angle: Floats, deviation_hz: Floats, seconds: Floats) -> float | None:
    """An angle turns by 2 pi (f - nominal) radians a second. The unit that this shows, in radians, if any."""
    expected = np.pi * (deviation_hz[1:] + deviation_hz[:-1]) * np.diff(seconds)
    usable = np.isfinite(expected) & np.isfinite(np.diff(angle)) & (abs(expected) > 1e-5) & (abs(expected) < 1)
    if usable.sum() < 2:
        return None
    ratios = np.diff(angle)[usable] / expected[usable]
    return next((unit for unit in (1.0, _DEGREE) if (abs(ratios * unit - 1) < 0.4).mean() > 0.6), None)


def _require_consistent(channels: Channels) -> None:
    if not isinstance(channels, Channels):
        raise PdcFilterError("channels must be a Channels; make one with Channels.of_pmus, or use pdc_filter.impute")
    kind, pmu, partner = channels.kind, channels.pmu, channels.partner
    if not all(
        isinstance(each, np.ndarray) and each.shape == (len(kind),) and each.dtype.kind in "iu"
        for each in (kind, pmu, partner)
    ):
        raise PdcFilterError("kind, pmu and partner must be arrays of integers, with an entry for each column")
    if not (np.isin(kind, list(Kind)).all() and (pmu >= 0).all() and 0 < channels.rate < np.inf):
        raise PdcFilterError("each kind must be a Kind, each pmu 0 or more, and the rate a number of slots a second")
    for column in np.flatnonzero(partner >= 0):
        other = partner[column]
        both = [column, other] if other < len(kind) and partner[other] == column else []
        if not (channels.is_angle[both].any() and channels.is_magnitude[both].any()):
            raise PdcFilterError(f"the partner of column {column} is {other}; pair a magnitude and an angle both ways")


def _fault(values: Floats, kind: Kind, deviation_hz: Floats, channels: Channels) -> str | None:
    """What is wrong with one column. `deviation_hz` is its PMU's, or NaN."""
    known = values[np.isfinite(values) & (values != 0)]  # a dead line, or a filler, is 0 in any unit
    if len(known) < 3:
        return None
    typical, reach = float(np.median(known)), float(abs(known).max())
    if kind == Kind.FREQ:
        is_sound = 0.4 < typical / channels.nominal_hz < 1.6
        return None if is_sound else f"is about {typical:.4g}; give hertz, not the deviation, and {_ORDER}"
    if kind in (Kind.V_MAG, Kind.I_MAG):
        return f"is often negative; {_ORDER}" if (known < -0.05 * reach).mean() > 0.2 else None
    columns = values, deviation_hz, np.arange(len(values)) / channels.rate
    strides = (stride for stride in (1, 16) if len(known) > 10 * stride)  # noise hides a slow turn from slot to slot
    unit = next(filter(None, (unit_by_drift(*(each[::stride] for each in columns)) for stride in strides)), None)
    if kind == Kind.DFREQ or unit == 1:
        return None
    is_wide = (abs(known) > _TURN).mean() > 0.5
    wraps_at_360 = (abs(abs(np.diff(known)) - 360) < 36).any()
    if unit == _DEGREE or (is_wide and reach <= 360.01 and (abs(known[0]) > _TURN or wraps_at_360)):
        return f"seems to be in degrees; give numpy.radians of it, or wrap it if it is in radians, and {_ORDER}"
    if is_wide and np.median(abs(wrap(np.diff(known, 2)))) > _ROUGH_RAD:
        return f"is about {typical:.4g} and does not turn as an angle does; {_ORDER}"
    return None


def require_plausible(values: Floats, channels: Channels) -> None:
    """Raises PdcFilterError if half the columns of a kind cannot be of it. Fewer are faulty devices, and outvoted."""
    _require_consistent(channels)
    if values.ndim != 2 or values.shape[1] != len(channels) or not len(values):
        return  # the method says so
    frequencies = {int(channels.pmu[column]): column for column in np.flatnonzero(channels.kind == Kind.FREQ)}
    faults: dict[Kind, list[str]] = {}
    for column, kind in enumerate(map(Kind, channels.kind)):
        first = int(np.isfinite(values[:, column]).argmax())
        rows = values[first : first + _JUDGED_SLOTS]
        own = frequencies.get(int(channels.pmu[column]))
        with np.errstate(invalid="ignore"):
            deviation_hz = np.full(len(rows), np.nan) if own is None else rows[:, own] - channels.nominal_hz
            if fault := _fault(rows[:, column], kind, deviation_hz, channels):
                faults.setdefault(kind, []).append(f"column {column}, a Kind.{kind.name}, {fault}")
    is_live = ((values != 0) & np.isfinite(values)).any(axis=0) if faults else False
    for kind, found in faults.items():
        if 2 * len(found) >= np.count_nonzero((channels.kind == kind) & is_live):
            raise PdcFilterError(found[0])


def _checked(
    fill: Callable[Concatenate[Floats, Channels, Settings], Result],
) -> Callable[Concatenate[Floats, Channels, Settings], Result]:
    @wraps(fill, assigned=("__name__", "__qualname__", "__doc__"))
    def checked(values: Floats, channels: Channels, *args: Settings.args, **kwargs: Settings.kwargs) -> Result:
        try:
            numbers = np.asarray(values)
            if numbers.dtype.kind in "cMm":
                raise TypeError
            numbers = numbers if numbers.dtype.kind == "f" else numbers.astype(float)
        except (TypeError, ValueError):
            raise PdcFilterError(
                "the values must be real numbers, with NaN for a gap; give a table to pdc_filter.impute"
            ) from None
        require_plausible(numbers, channels)
        return fill(numbers, channels, *args, **kwargs)

    return cast(Callable[Concatenate[Floats, Channels, Settings], Result], checked)


# For a caller's own arrays. A recording's columns are known, and its odd values are what devices sent.
impute = _checked(offline.impute)
