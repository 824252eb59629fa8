"""The unit of each measured column, and the nominal frequency.

The user's word is final. A unit in the file holds unless the values prove another, which is then used and said.
Values that merely throw doubt on it stop the reading.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pdc_filter.archive.interpret.fields import Field
from pdc_filter.archive.interpret.units import DEGREES, HERTZ, MILLIHERTZ, NO_UNIT, RADIANS
from pdc_filter.archive.labels import quoted
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import wrap
from pdc_filter.recovery.plausible import unit_by_drift

DEGREE = DEGREES.size
_HIGHEST = {"voltage": 2e6, "current": 3e5}  # beyond any line, and any fault
_NEAR_NOMINAL = 0.09  # which keeps 50 and 60 Hz apart
_TURN = 2 * np.pi + 0.01


class Said(NamedTuple):
    """What is known besides the fields.

    Attributes:
        nominal_hz, angle_unit: the user's word, or None.
        stated_hz: the file's nominal frequency, or 0.
        is_own: this program wrote the file. Its units hold, since its odd values are what devices sent.
    """

    nominal_hz: float | None
    angle_unit: str | None
    stated_hz: float = 0.0
    is_own: bool = False


@dataclass
class Units:
    """SI value = cell x scale + offset, per measured field; and what was decided on the way."""

    scale: dict[Field, float] = field(default_factory=dict)
    offset: dict[Field, float] = field(default_factory=dict)
    nominal_hz: float = 60.0
    is_nominal_assumed: bool = False
    frequency_spellings: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)


def _nominal(frequencies: list[Field], rate: float, stated_hz: float) -> tuple[float, bool]:
    """The nominal frequency, and whether it is only assumed from the rate. A file's own word is often a default."""
    for column in frequencies:
        for nominal in filter(None, (stated_hz, 50.0, 60.0)):
            if any(abs(column.typical / (nominal * size) - 1) < _NEAR_NOMINAL for size in (1, 1000)):
                return nominal, False
    if stated_hz:
        return stated_hz, False
    return 50.0 if rate % 25 == 0 and rate % 60 else 60.0, True


def _frequency_unit(column: Field, nominal: float, others_absolute: bool) -> tuple[float, float, str] | None:
    """The scale, the offset, and how to say them; or None if the values are no frequency in any unit."""
    typical, known, unit = column.typical, column.known, column.meaning.unit
    is_difference = column.meaning.is_difference
    if not is_difference and not typical and (others_absolute or not len(known)):
        return unit.size, 0.0, ""
    if 0.5 < typical / nominal < 1.5 and (unit == HERTZ or (unit != MILLIHERTZ and not is_difference)):
        return 1.0, 0.0, "in Hz"
    if 500 < typical / nominal < 1500:
        return 1e-3, 0.0, "in mHz"
    if unit.kind == "pu" or (not unit.kind and 0.95 < typical < 1.05 and (known > 0.9).mean() > 0.9):
        return nominal, nominal * (typical < 0.5), "per unit"
    if unit == MILLIHERTZ or (not unit.kind and known.any() and (known % 1 == 0).all()):
        return 1e-3, nominal, f"as deviation from {nominal:g} Hz in mHz"
    if abs(typical) < 1.5 or (unit == HERTZ and abs(typical) < 0.1 * nominal):
        return 1.0, nominal, f"as deviation from {nominal:g} Hz"
    return None


def _frequency_units(frequencies: list[Field], units: Units) -> None:
    """One odd frequency in hertz among sound ones is a faulty device. Any other means that the file is misread."""
    absolute = any(40 < column.typical < 70 for column in frequencies)
    found = {column: _frequency_unit(column, units.nominal_hz, absolute) for column in frequencies}
    for column, unit in found.items():
        if unit:
            units.scale[column], units.offset[column], spelling = unit
            units.frequency_spellings.add(spelling)
            continue
        doubt = f"{quoted(column.name)} is about {column.typical:.4g}, "
        doubt += f"which is no frequency of a {units.nominal_hz:g} Hz grid"
        if column.meaning.unit != HERTZ or not any(found.values()):
            raise PdcFilterError(
                f"{doubt}; give --nominal-hz, or {column.option('frequency-mhz')} for a deviation in mHz, or =other"
            )
        units.notes += [f"In doubt (see --column): {doubt}"] * (not units.notes)


def _by_drift(angle: Field, frequency: Field | None, units: Units) -> float | None:
    if frequency is None or frequency.terminal != angle.terminal:
        return None
    deviation = frequency.values * units.scale[frequency] + units.offset[frequency] - units.nominal_hz
    return unit_by_drift(angle.values, deviation, angle.seconds)


def shown_angle_unit(column: Field, frequency: Field | None, units: Units) -> float | None:
    """The size of the unit in which a column wraps or drifts as an angle does, if it does."""
    if column.wraps(360):
        return DEGREE
    if column.wraps(2 * np.pi):
        return 1.0
    return _by_drift(column, frequency, units)


def _unit_by_range(angles: list[Field]) -> float:
    """The unit of angles that neither state one, nor wrap, nor drift."""
    values = np.concatenate([angle.known for angle in angles])
    if not len(values):
        return RADIANS.size if angles[0].spelling == "rad" else DEGREE
    beyond = (abs(values) > _TURN).mean()
    if beyond > 0.05 and abs(values).max() <= 360.01:
        return DEGREE
    middles = [np.median(angle.known) for angle in angles if len(angle.known)]
    three_phase = (abs(abs(wrap(np.diff(middles))) - 2 * np.pi / 3) < 0.15).sum() >= 2
    fills_circle = abs(values).max() <= np.pi + 1e-3 and np.ptp(values) > 5
    if not beyond and (three_phase or fills_circle or angles[0].spelling == "rad"):
        return 1.0
    if angles[0].spelling == "deg":
        return DEGREE
    raise PdcFilterError(
        f"the angles in {quoted(angles[0].name)}, from {values.min():.4g} to {values.max():.4g}, may be degrees "
        "or radians; give --angle-unit deg or --angle-unit rad"
    )


def _looks_like_degrees(angle: Field) -> bool:
    if angle.may_pass_a_turn or not _TURN < angle.reach <= 360.01:
        return False
    return angle.surveyed is not None or bool((abs(angle.known) > _TURN).mean() > 0.05)


def _checked_units(stated: list[Field], shown: dict[Field, float], units: Units) -> None:
    """Angles whose names give one unit. What some of them prove holds for those that show nothing."""
    said = stated[0].meaning.unit.size
    proofs = {shown[angle] for angle in stated if angle in shown}
    unit = proofs.pop() if len(proofs) == 1 else said
    for angle in stated:
        units.scale[angle] = shown.get(angle, unit)
        if units.scale[angle] == 1 and angle not in shown and _looks_like_degrees(angle):
            raise PdcFilterError(
                f"{quoted(angle.name)} says radians but reaches {angle.reach:.4g}; "
                "give --angle-unit deg, or --angle-unit rad if it is radians that are never wrapped"
            )
    if wrong := [angle for angle in stated if units.scale[angle] != said]:
        units.notes.append(
            f"Unit overruled: {quoted(wrong[0].name)}{f' and {len(wrong) - 1} more' * (len(wrong) > 1)}: the values "
            f"turn as {'radians' if said == DEGREE else 'degrees'} do (see --angle-unit)"
        )


def _angle_units(angles: list[Field], frequencies: list[Field | None], units: Units) -> None:
    found = (shown_angle_unit(angle, frequency, units) for angle, frequency in zip(angles, frequencies, strict=True))
    shown = {angle: unit for angle, unit in zip(angles, found, strict=True) if unit}
    for unit in (DEGREES, RADIANS):
        if stated := [angle for angle in angles if angle.meaning.unit == unit]:
            _checked_units(stated, shown, units)
    unstated = [angle for angle in angles if angle.meaning.unit not in (DEGREES, RADIANS)]
    silent = [angle for angle in unstated if angle not in shown]
    units.scale |= {angle: shown[angle] for angle in unstated if angle in shown}
    if not silent:
        return
    others = {shown[angle] for angle in unstated if angle in shown}
    others = others or {units.scale[angle] for angle in set(angles) - set(unstated)}
    drifted = any(not (angle.wraps(2 * np.pi)) for angle in unstated if angle in shown)
    fits = drifted or DEGREE in others or all(angle.reach < _TURN for angle in silent)
    units.scale |= dict.fromkeys(silent, others.pop() if len(others) == 1 and fits else _unit_by_range(silent))


def _check_levels(fields: list[Field], units: Units) -> None:
    """Kilovolts beyond any grid's are volts, and likewise amperes."""
    levels = [column for column in fields if column.meaning.unit.kind in _HIGHEST and column.meaning.unit.size > 1]
    wrong = [c for c in levels if abs(c.typical) * c.meaning.unit.size > _HIGHEST[c.meaning.unit.kind]]
    units.scale |= dict.fromkeys(wrong, 1.0)
    if wrong:
        units.notes.append(
            f"Unit overruled: {quoted(wrong[0].name)}{f' and {len(wrong) - 1} more' * (len(wrong) > 1)}: at about "
            f"{wrong[0].typical:,.0f} the values can only be volts or amperes"
        )


def settle_differences(fields: list[Field]) -> None:
    """A "delta frequency" beside a frequency is its ROCOF, unless it is that frequency less the nominal."""
    owners = {(f.terminal, f.meaning.stem): f for f in fields if f.role == "frequency" and not f.meaning.is_difference}
    for column in fields:
        if (
            column.role == "frequency"
            and column.meaning.is_difference
            and not column.given
            and not column.meaning.unit.kind
        ):
            frequency = owners.get((column.terminal, column.meaning.stem))
            if frequency is not None:
                rest = (frequency.values - column.values)[np.isfinite(frequency.values - column.values)]
                copied = len(rest) and abs(np.median(rest) - round(np.median(rest), -1)) < 0.002 and rest.std() < 0.002
                column.become("frequency" if copied else "rocof")


def frequencies_beside(fields: list[Field], pmus: list[int]) -> dict[Field, Field | None]:
    """The frequency of each field's PMU."""
    of_pmu = {pmu: column for column, pmu in zip(fields, pmus, strict=True) if column.role == "frequency"}
    return {column: of_pmu.get(pmu) for column, pmu in zip(fields, pmus, strict=True)}


def find_units(fields: list[Field], pmus: list[int], rate: float, said: Said) -> Units:
    """Raises: PdcFilterError: the unit of an angle or a frequency is in doubt."""
    units = Units({column: column.meaning.unit.size for column in fields}, dict.fromkeys(fields, 0.0))
    frequencies = [column for column in fields if column.role == "frequency"]
    if nominal_hz := said.nominal_hz or said.stated_hz * said.is_own:
        units.nominal_hz = nominal_hz
    else:
        units.nominal_hz, units.is_nominal_assumed = _nominal(frequencies, rate, said.stated_hz)
    in_doubt = [column for column in fields if not (said.is_own and column.meaning.unit.kind)]
    _frequency_units([column for column in in_doubt if column.role == "frequency"], units)
    if said.angle_unit:
        size = DEGREE if said.angle_unit == "deg" else 1.0
        units.scale |= {column: size for column in fields if column.role == "angle"}
    else:
        angles = [column for column in in_doubt if column.role == "angle"]
        beside = frequencies_beside(fields, pmus)
        _angle_units(angles, [beside[column] for column in angles], units)
    _check_levels([column for column in in_doubt if column.role in ("magnitude", "real")], units)
    for column in fields:
        real = column.partner if column.role == "imaginary" else None
        if real and column.meaning.unit in (NO_UNIT, real.meaning.unit):
            units.scale[column] = units.scale[real]
    return units
