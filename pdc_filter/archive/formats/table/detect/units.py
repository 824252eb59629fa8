"""The unit of each measured column, and the numbers that stand for "no value" in it."""

from dataclasses import dataclass, field

import numpy as np

from pdc_filter.archive.formats.table.cells import quoted
from pdc_filter.archive.formats.table.detect.fields import Field
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Floats, Mask, wrap

DEGREE = np.pi / 180
_NINES = (999.0, 999.9, 999.99, 999.999, 9999.0, 9999.9, 9999.99, 9999.999, 99999.0, 999999.0, 9999999.0)
SENTINELS = np.array([*_NINES, *(-nines for nines in _NINES), -32768.0])
_HUGE = 1e30  # the largest float is a common filler


@dataclass
class Units:
    """SI value = cell x scale + offset, per measured field; and what was decided on the way."""

    scale: dict[Field, float] = field(default_factory=dict)
    offset: dict[Field, float] = field(default_factory=dict)
    nominal_hz: float = 60.0
    notes: list[str] = field(default_factory=list)


def plausible_range(column: Field) -> tuple[float, float]:
    """Within this range a sentinel, such as 9999, may be a real value."""
    known = column.known
    known = known[~np.isin(known, SENTINELS) & (abs(known) < _HUGE)]
    if not len(known):
        return (0.0, np.inf) if column.role == "magnitude" else (0.0, 0.0)
    if column.role in ("real", "imaginary"):  # as a phasor turns they pass through everything; see `is_filler`
        return -np.inf, np.inf
    low, high = float(known.min()), float(known.max())
    if column.role == "magnitude":
        return max(low / 2, 0.0), 2 * high
    return (-np.inf, np.inf) if column.role == "angle" and high - low > 361 else (low - abs(low), high + abs(high))


def is_filler(cells: Floats, low: Floats, high: Floats, halves: tuple[np.ndarray, np.ndarray]) -> Mask:
    """Which cells (rows, channels) are sentinels. `halves` are the channels of real and of imaginary parts."""
    large = abs(cells) >= _NINES[0]
    sentinel = np.zeros(cells.shape, dtype=bool)
    sentinel[large] = np.isin(cells[large], SENTINELS)
    filler: Mask = (sentinel & ((cells < low) | (cells > high))) | (abs(cells) >= _HUGE)
    real, imaginary = halves
    # Half a phasor is filler if its other half is too, or if it is round where the other has decimals.
    for one, other in ((real, imaginary), (imaginary, real)):
        beside = np.nan_to_num(cells[:, other], nan=0.5, posinf=0.5, neginf=0.5)
        filler[:, one] |= sentinel[:, one] & (sentinel[:, other] | ((cells[:, one] <= -9999) & (beside % 1 != 0)))
    return filler


def _typical(column: Field) -> float:
    known = column.known
    return float(np.median(known[known != 0])) if known.any() else 0.0


def _nominal(frequencies: list[Field], rate: float) -> tuple[float, str]:
    for column in frequencies:
        for nominal in (50.0, 60.0):
            if any(abs(_typical(column) / (nominal * size) - 1) < 0.09 for size in (1, 1000)):
                return nominal, ""
    nominal = 50.0 if rate % 25 == 0 and rate % 60 else 60.0
    return nominal, f"Nominal frequency: {nominal:g} Hz, assumed from the rate (see --nominal-hz)"


def _frequency_unit(column: Field, nominal: float, others_absolute: bool) -> tuple[float, float, str]:
    typical, known, meaning = _typical(column), column.known, column.meaning
    if not meaning.is_difference and (not len(known) or (others_absolute and not known.any())):
        return meaning.unit_size, 0.0, ""
    if 0.5 < typical / nominal < 1.5 and meaning.unit != "mhz" and not meaning.is_difference:
        return 1.0, 0.0, ""
    if 500 < typical / nominal < 1500:
        return 1e-3, 0.0, "mHz"
    if meaning.unit == "pu" or (not meaning.unit and 0.95 < typical < 1.05 and (known > 0.9).mean() > 0.9):
        return nominal, nominal * (typical < 0.5), "per unit"
    if meaning.unit == "mhz" or (not meaning.unit and known.any() and (known % 1 == 0).all()):
        return 1e-3, nominal, f"deviation from {nominal:g} Hz in mHz"
    if abs(typical) < 1.5 or (meaning.unit == "hz" and abs(typical) < 0.1 * nominal):
        return 1.0, nominal, f"deviation from {nominal:g} Hz"
    raise PdcFilterError(
        f"{quoted(column.name)} is about {typical:.4g}, which is no frequency of a {nominal:g} Hz grid; give "
        f"--nominal-hz, or --column '#{column.column + 1}=frequency-mhz' for a deviation in mHz, or =other"
    )


def _by_drift(angle: Field, frequency: Field, units: Units) -> float | None:
    """An angle turns by 2 pi (f - nominal) radians a second, which shows its unit."""
    deviation = frequency.values * units.scale[frequency] + units.offset[frequency] - units.nominal_hz
    expected = np.pi * (deviation[1:] + deviation[:-1]) * np.diff(angle.seconds)
    usable = np.isfinite(expected) & np.isfinite(np.diff(angle.values)) & (abs(expected) > 1e-5) & (abs(expected) < 1)
    if usable.sum() < 2:
        return None
    ratios = np.diff(angle.values)[usable] / expected[usable]
    return next((unit for unit in (1.0, DEGREE) if (abs(ratios * unit - 1) < 0.4).mean() > 0.6), None)


def _shared_angle_unit(angles: list[Field], drifts: list[float]) -> float:
    values = np.concatenate([angle.known for angle in angles])
    beyond = (abs(values) > 2 * np.pi + 0.01).mean() if len(values) else 1.0
    if len(set(drifts)) == 1:
        return drifts[0]
    if beyond > 0.05 and (not len(values) or abs(values).max() <= 360.01):
        return DEGREE
    middles = [np.median(angle.known) for angle in angles if len(angle.known)]
    three_phase = sum(abs(abs(wrap(step)) - 2 * np.pi / 3) < 0.15 for step in np.diff(middles)) >= 2
    fills_circle = abs(values).max() <= np.pi + 1e-3 and np.ptp(values) > 5
    if not beyond and (three_phase or fills_circle):
        return 1.0
    raise PdcFilterError(
        f"the angles in {quoted(angles[0].name)}, from {values.min():.4g} to {values.max():.4g}, may be degrees "
        "or radians; give --angle-unit deg or --angle-unit rad"
    )


def _angle_units(fields: list[Field], pmus: list[int], option: str | None, units: Units) -> None:
    frequency_of = {pmu: column for column, pmu in zip(fields, pmus, strict=True) if column.role == "frequency"}
    open_angles, drifts, wrapped = [], [], set()
    for angle, pmu in zip(fields, pmus, strict=True):
        if angle.role != "angle":
            continue
        stated = angle.meaning.unit_kind if angle.meaning.unit_kind in ("deg", "rad") else None
        seen = "deg" if angle.wraps(360) else "rad" if angle.wraps(2 * np.pi) else None
        if said := option or stated or seen:
            units.scale[angle] = DEGREE if said == "deg" else 1.0
            wrapped.add(units.scale[angle])
            continue
        open_angles.append(angle)
        frequency = frequency_of.get(pmu)
        if frequency and frequency.terminal == angle.terminal and (drift := _by_drift(angle, frequency, units)):
            drifts.append(drift)
    if open_angles:
        small = all(abs(angle.known).max(initial=0) < 2 * np.pi + 0.01 for angle in open_angles)
        follows = len(wrapped) == 1 and not drifts and (small or DEGREE in wrapped)
        unit = wrapped.pop() if follows else _shared_angle_unit(open_angles, drifts)
        units.scale |= dict.fromkeys(open_angles, unit)
    used = {"degrees" if units.scale[angle] == DEGREE else "radians" for angle in fields if angle.role == "angle"}
    units.notes += [f"Angles: {' and '.join(sorted(used))}"] * bool(used)


def settle_differences(fields: list[Field]) -> None:
    """A "delta frequency" beside a frequency is its ROCOF, unless it is that frequency less the nominal."""
    owners = {(f.terminal, f.meaning.stem): f for f in fields if f.role == "frequency" and not f.meaning.is_difference}
    for column in fields:
        if column.role == "frequency" and column.meaning.is_difference and not column.given and not column.meaning.unit:
            frequency = owners.get((column.terminal, column.meaning.stem))
            if frequency is not None:
                rest = (frequency.values - column.values)[np.isfinite(frequency.values - column.values)]
                copied = len(rest) and abs(np.median(rest) - round(np.median(rest), -1)) < 0.002 and rest.std() < 0.002
                column.become("frequency" if copied else "rocof")


def find_units(fields: list[Field], pmus: list[int], rate: float, nominal_hz: float | None, angle: str | None) -> Units:
    """Raises: PdcFilterError: the unit of an angle or a frequency is in doubt."""
    units = Units({column: column.meaning.unit_size for column in fields}, dict.fromkeys(fields, 0.0))
    frequencies = [column for column in fields if column.role == "frequency"]
    units.nominal_hz, assumed = (nominal_hz, "") if nominal_hz else _nominal(frequencies, rate)
    units.notes.append(assumed or f"Nominal frequency: {units.nominal_hz:g} Hz")
    spellings, absolute = set(), any(40 < _typical(column) < 70 for column in frequencies)
    for column in frequencies:
        units.scale[column], units.offset[column], spelling = _frequency_unit(column, units.nominal_hz, absolute)
        spellings.add(spelling)
    units.notes += [f"Frequency: {spelling}" for spelling in sorted(spellings - {""})]
    _angle_units(fields, pmus, angle, units)
    for column in fields:
        if column.role == "imaginary" and column.partner and not column.meaning.unit:
            units.scale[column] = units.scale[column.partner]
    return units
