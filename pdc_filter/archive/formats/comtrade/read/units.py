"""A record's units, checked against its values.

Labels are often a writer's defaults: GSF calls angles "Rads" whatever they are, and every grid 60 Hz. So the data
overrules a label where it proves it wrong, and the reading stops where it only casts doubt on it. A record that this
program made is taken at its word, since its odd values are what the devices sent.
"""

import math
from dataclasses import dataclass

import numpy as np

from pdc_filter.archive.formats.comtrade.header import Header
from pdc_filter.archive.formats.comtrade.read.channels import DEGREE, Quantity, Role
from pdc_filter.archive.formats.comtrade.read.pmus import Meaning
from pdc_filter.archive.formats.comtrade.samples import Rows
from pdc_filter.archive.formats.table import TableOptions
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Floats, Ints, Mask

PAST_RANGE = 1.01  # rounding may put an angle just outside its range

_TURN = 2 * math.pi
_GRIDS_HZ = (50.0, 60.0)
_NEAR_NOMINAL = 0.09  # which keeps the two apart
_DEVIATION_BELOW_HZ = 10  # no grid runs this slowly, so a smaller frequency is a deviation from nominal
_HIGHEST = {"voltage": 2e6, "current": 3e5}  # beyond any line, and any fault
_SAMPLE_VALUES = 500_000
_SAMPLE_ROWS = 600
_DENORMAL = 1e-36  # whole numbers that are read as floats come out smaller


class Survey:
    """What a pass over the samples shows of each analog channel. Flagged samples count only where there are no others.

    Attributes:
        whole: (analogs,) the channels whose counts are all whole numbers.
    """

    def __init__(self, header: Header, meaning: Meaning) -> None:
        self._usable = _Ranges(len(header.analogs))
        self._flagged = _Ranges(len(header.analogs))
        self.whole = np.ones(len(header.analogs), bool)
        stats = np.array([-1 if pmu.stat is None else pmu.stat for pmu in meaning.pmus])
        self._stat_of = stats[[quantity.pmu for quantity in meaning.quantities]]

    def add(self, slots: Ints, rows: Rows) -> None:
        self.whole &= ~(rows.counts % 1 > 0).any(0)
        flagged = np.zeros(rows.counts.shape, bool)
        has_stat = self._stat_of >= 0
        flagged[:, has_stat] = rows.bits[:, self._stat_of[has_stat] + 14] | rows.bits[:, self._stat_of[has_stat] + 15]
        self._usable.add(slots, np.where(flagged, np.nan, rows.counts))
        if flagged.any():
            self._flagged.add(slots, np.where(flagged, rows.counts, np.nan))

    def of(self, channel: int) -> "_Ranges":
        return self._flagged if np.isnan(self._usable.low[channel]) else self._usable


class _Ranges:
    """(analogs,) the least, greatest and a `typical` count that is not 0, and the largest `jump`; and a sample."""

    def __init__(self, analogs: int) -> None:
        self.low, self.high, self.jump, self.typical = np.full((4, analogs), np.nan)
        self.slots: Ints = np.zeros(0, np.int64)
        self.sample: Floats = np.zeros((0, analogs))

    def add(self, slots: Ints, counts: Floats) -> None:
        self.low = np.fmin(self.low, np.fmin.reduce(counts))
        self.high = np.fmax(self.high, np.fmax.reduce(counts))
        self.jump = np.fmax(self.jump, np.fmax.reduce(abs(np.diff(_held(counts), axis=0)), initial=0.0))
        unseen = np.flatnonzero(np.isnan(self.typical) & (abs(counts) > 0).any(axis=0))
        if len(unseen):
            self.typical[unseen] = np.nanmedian(np.where(counts[:, unseen] == 0, np.nan, counts[:, unseen]), axis=0)
        if self.sample.size < _SAMPLE_VALUES and len(self.slots) < _SAMPLE_ROWS:
            self.slots = np.r_[self.slots, slots[:_SAMPLE_ROWS]]
            self.sample = np.r_[self.sample, counts[:_SAMPLE_ROWS]]


def _held(counts: Floats) -> Floats:
    """With each NaN replaced by the count before it, so that a wrap within a gap still shows as a jump."""
    missing = np.isnan(counts)
    if not missing.any():
        return counts
    newest = np.maximum.accumulate(np.where(missing, 0, np.arange(len(counts))[:, None]))
    return np.take_along_axis(counts, newest, axis=0)


@dataclass
class Units:
    """A value is count x `scale` + `offset`. All are (analogs,), in SI units. `notes` say what was decided."""

    scale: Floats
    offset: Floats
    low: Floats
    high: Floats
    nominal_hz: float
    notes: list[str]


def find_units(header: Header, meaning: Meaning, survey: Survey, rate: float, options: TableOptions) -> Units:
    """Raises PdcFilterError if the values contradict a unit and do not show the right one."""
    channels = [_Channel(header, at, quantity, survey) for at, quantity in enumerate(meaning.quantities)]
    by_role = {role: [channel for channel in channels if channel.quantity.role is role] for role in Role}
    if header.data_type == "FLOAT32":
        _require_floats(channels)
    nominal_hz, note = _nominal(header, by_role[Role.FREQUENCY], rate, options)
    notes = [note]
    for channel in by_role[Role.FREQUENCY]:
        notes += _settle_frequency(channel, nominal_hz)
    if not meaning.is_own:
        notes += _doubt_frequencies(by_role[Role.FREQUENCY], nominal_hz)
    for channel in by_role[Role.MAGNITUDE]:
        notes += _settle_level(channel)
    frequencies = {channel.quantity.pmu: channel for channel in by_role[Role.FREQUENCY]}
    for label in ("deg", "rad", ""):
        angles = [channel for channel in by_role[Role.ANGLE] if channel.angle_label == label]
        if angles:
            said = options.angle_unit or (label if meaning.is_own else "")
            unit = said or _angle_unit(label, angles, frequencies, nominal_hz, rate)
            notes.append(_settle_angles(angles, label, unit))
    scale = np.array([channel.scale * channel.factor for channel in channels])
    offset = np.array([channel.offset * channel.factor + channel.shift for channel in channels])
    low, high = np.sort([[c.low * c.factor + c.shift, c.high * c.factor + c.shift] for c in channels]).T
    return Units(scale, offset, low, high, nominal_hz, list(dict.fromkeys(notes)))


class _Channel:
    """An analog channel's values, in its own unit; times `factor` and plus `shift`, they are in SI units."""

    def __init__(self, header: Header, at: int, quantity: Quantity, survey: Survey) -> None:
        self.analog = header.analogs[at]
        self.quantity = quantity
        self.scale = self.analog.scale
        self.offset = self.analog.offset
        self.factor = 1.0 if quantity.role is Role.OTHER else quantity.factor
        self.shift = 0.0
        self._at = at
        self._ranges = ranges = survey.of(at)
        self.low, self.high = sorted(float(end[at]) * self.scale + self.offset for end in (ranges.low, ranges.high))
        self.reach = max(-self.low, self.high)
        self.jump = abs(float(ranges.jump[at]) * self.scale)
        self.typical_count = float(ranges.typical[at])
        self.typical = self.typical_count * self.scale + self.offset
        self.angle_label = quantity.unit if quantity.unit in ("deg", "rad") else ""

    @property
    def usual(self) -> float:
        """Its typical value in SI units, even if it has no counts but 0."""
        return (self.offset if math.isnan(self.typical) else self.typical) * self.factor + self.shift

    @property
    def slots(self) -> Ints:
        return self._ranges.slots

    @property
    def sample(self) -> Floats:
        return self._ranges.sample[:, self._at] * self.scale + self.offset

    def option(self, role: str) -> str:
        return f"--column '#{self._at + 1}={role}'"


def _require_floats(channels: list[_Channel]) -> None:
    if 2 * sum(abs(channel.typical_count) < _DENORMAL for channel in channels) >= len(channels):
        raise PdcFilterError("its samples are whole numbers, though it says FLOAT32; change that line to BINARY32")


def _nominal(header: Header, frequencies: list[_Channel], rate: float, options: TableOptions) -> tuple[float, str]:
    measured_hz = [channel.typical * channel.factor for channel in frequencies]
    candidates = filter(None, (header.nominal_hz, *_GRIDS_HZ))
    shown = next((hz for hz in candidates if any(abs(seen / hz - 1) < _NEAR_NOMINAL for seen in measured_hz)), None)
    if options.nominal_hz:
        return options.nominal_hz, f"nominal frequency {options.nominal_hz:g} Hz"
    if shown and shown != header.nominal_hz:
        return shown, f"nominal frequency {shown:g} Hz, as the data shows"
    if header.nominal_hz:
        return header.nominal_hz, f"nominal frequency {header.nominal_hz:g} Hz"
    assumed = 50.0 if rate % 25 == 0 and rate % 60 else 60.0
    return assumed, f"nominal frequency {assumed:g} Hz, assumed from the rate (see --nominal-hz)"


def _settle_frequency(channel: _Channel, nominal_hz: float) -> list[str]:
    if channel.quantity.unit == "pu":
        channel.factor = nominal_hz
    if abs(channel.usual / nominal_hz - 1000) < 1000 * _NEAR_NOMINAL:
        channel.factor /= 1000
        return ["frequency in mHz, as the data shows"]
    if abs(channel.usual) < _DEVIATION_BELOW_HZ:
        channel.shift = nominal_hz
        return ["frequency as a deviation"]
    return []


def _doubt_frequencies(channels: list[_Channel], nominal_hz: float) -> list[str]:
    """One odd frequency among sound ones is a faulty device. If all are odd, the record is misread."""
    odd = [channel for channel in channels if not 0.5 < channel.usual / nominal_hz < 1.5]
    if not odd:
        return []
    doubt = f"{odd[0].analog.name!r} is about {odd[0].usual:.4g} Hz, which is no frequency of a {nominal_hz:g} Hz grid"
    if len(odd) < len(channels):
        return [f"{doubt} (see --column)"]
    raise PdcFilterError(
        f"{doubt}; check that the .cfg belongs to the samples, or give --nominal-hz, or {odd[0].option('other')}"
    )


def _settle_level(channel: _Channel) -> list[str]:
    if channel.quantity.unit == "other":
        return [f"magnitudes in {channel.analog.unit!r}, which is not known here, are taken as volts or amperes"]
    highest = _HIGHEST.get(channel.quantity.unit, math.inf)
    if channel.analog.unit[:1] in ("k", "K") and highest < channel.typical * channel.factor <= 1000 * highest:
        channel.factor /= 1000
        return [f"magnitudes labelled {channel.analog.unit} are in units a thousandth of that, as the data shows"]
    return []


def _settle_angles(angles: list[_Channel], label: str, unit: str) -> str:
    for channel in angles:
        channel.factor = DEGREE if unit == "deg" else 1.0
    spelled = "degrees" if unit == "deg" else "radians"
    if label and label != unit:
        return f"angles in {spelled}, though labelled {angles[0].analog.unit!r} (see --angle-unit)"
    return f"angles in {spelled}"


def _angle_unit(
    label: str, angles: list[_Channel], frequencies: dict[int, _Channel], nominal_hz: float, rate: float
) -> str:
    """The unit of the angles that share a label. Radians may pass a turn, but only if they were unwrapped."""
    wide = [angle for angle in angles if angle.reach > PAST_RANGE * _TURN]
    if any(angle.jump > 180 and angle.reach <= PAST_RANGE * 360 for angle in wide):
        return "deg"
    if not wide and any(angle.jump > 0.9 * _TURN and angle.high - angle.low <= PAST_RANGE * _TURN for angle in angles):
        return "rad"
    if label == "deg" and wide:
        return "deg"
    timed = [(angle, frequencies[angle.quantity.pmu]) for angle in angles if angle.quantity.pmu in frequencies]
    drifts = {_by_drift(angle, frequency, nominal_hz, rate) for angle, frequency in timed} - {""}
    if len(drifts) == 1:
        return drifts.pop()
    if label and not wide:
        return label
    return _unit_of_wide_angles(label, wide, angles)


def _unit_of_wide_angles(label: str, wide: list[_Channel], angles: list[_Channel]) -> str:
    if not label and wide and all(angle.reach <= PAST_RANGE * 360 for angle in wide):
        return "deg"
    if label and all(_may_be_unwrapped(angle) for angle in wide):
        return label
    doubtful = (wide or angles)[0]
    said = f"is labelled {doubtful.analog.unit!r}, but" if label else "has no unit that is known here, and"
    raise PdcFilterError(
        f"the angle {doubtful.analog.name!r} {said} runs from {doubtful.low:.4g} to {doubtful.high:.4g}; "
        "give --angle-unit deg or --angle-unit rad"
    )


def _may_be_unwrapped(angle: _Channel) -> bool:
    """Whether it goes where no degrees do, or starts within a turn and leaves it inside the range that it states."""
    stated_reach = max(abs(end * angle.scale + angle.offset) for end in (angle.analog.low, angle.analog.high))
    first = next(iter(angle.sample[~np.isnan(angle.sample)]), 0.0)
    is_in_range = not 0 < stated_reach <= PAST_RANGE * _TURN
    return angle.reach > PAST_RANGE * 360 or (abs(first) <= PAST_RANGE * _TURN and is_in_range)


def _by_drift(angle: _Channel, frequency: _Channel, nominal_hz: float, rate: float) -> str:
    """An angle turns by 2 pi (f - nominal) radians a second, which shows its unit; or "" if it does not."""
    if angle.slots is not frequency.slots:
        return ""
    deviation_hz = frequency.sample * frequency.factor + frequency.shift - nominal_hz
    expected_rad = math.pi * (deviation_hz[1:] + deviation_hz[:-1]) * np.diff(angle.slots) / rate
    steps = np.diff(angle.sample)
    usable: Mask = np.isfinite(steps) & (abs(expected_rad) > 1e-5) & (abs(expected_rad) < 1)
    ratios = steps[usable] / expected_rad[usable]
    for unit, size in (("rad", 1.0), ("deg", DEGREE)):
        if len(ratios) > 8 and (abs(ratios * size - 1) < 0.4).mean() > 0.6:
            return unit
    return ""
