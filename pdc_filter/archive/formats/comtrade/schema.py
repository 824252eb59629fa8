"""Which channels of a record are phasors, frequencies and STAT words.

The schema for phasor data says so in each channel's phase field: "Pm" and "Pa" are a magnitude and its angle,
"Pr" and "Pi" the rectangular parts, "F" and "df" the frequency and its rate of change. Status channels "T0" up
are the time-quality byte, and "S0" to "SF" a PMU's STAT. Names are "station:channel". Records that do not follow
the schema are understood by their units and names.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum
from itertools import pairwise

from pdc_filter.archive.formats.comtrade.header import Analog, Header, Status
from pdc_filter.errors import PdcFilterError

TIME_QUALITY_NAMES = (
    *("TQ_CNT0", "TQ_CNT1", "TQ_CNT2", "TQ_CNT3", "TQ_LSPND", "TQ_LSOCC", "TQ_LSDIR", "TQ_RSV"),
    *(f"RESV{number}" for number in range(1, 9)),
)
STAT_NAMES = (
    *("TRG1", "TRG2", "TRG3", "TRG4", "UNLK1", "UNLK2", "SEC1", "SEC2", "SEC3", "SEC4"),
    *("CFGCH", "PMUTR", "SORT", "SYNC", "PMUERR", "DTVLD"),
)
MARK_NAME = "ESTIMATED"  # the status channel that we add for a PMU that has no STAT


class Role(Enum):
    MAGNITUDE = "m"
    ANGLE = "a"
    REAL = "r"
    IMAGINARY = "i"
    FREQUENCY = "f"
    ROCOF = "df"
    OTHER = ""


_LEVELS = {"v": 1.0, "volt": 1.0, "kv": 1e3, "a": 1.0, "amp": 1.0, "ampere": 1.0, "ka": 1e3, "pu": 1.0}
_ANGLES = {"rad": 1.0, "radian": 1.0, "deg": math.pi / 180, "degree": math.pi / 180, "°": math.pi / 180}
_FREQUENCIES = {"hz": 1.0, "hertz": 1.0, "mhz": 1e-3}
_ROCOFS = {"hz/s": 1.0, "hz/sec": 1.0, "mhz/s": 1e-3}
_WORDS = {
    Role.MAGNITUDE: "magnitude|mag|[vi]phm|pm",
    Role.ANGLE: "angle|ang|[vi]pha|pa",
    Role.REAL: "real|re",
    Role.IMAGINARY: "imaginary|imag|im",
}
_WORD_START = r"(?:(?<![A-Za-z])|(?<=[a-z])(?=[A-Z][a-z]))"  # also within a name such as BusMag
_PART = {role: re.compile(rf"{_WORD_START}(?i:{words})(?![A-Za-z])") for role, words in _WORDS.items()}
_SECOND_HALF = {Role.MAGNITUDE: Role.ANGLE, Role.REAL: Role.IMAGINARY}


@dataclass
class Quantity:
    """What one analog channel means.

    Attributes:
        factor: from its unit, on whichever side of the transformer, to primary V or A, radians, Hz or Hz/s.
        partner: the analog channel that has the other half of its phasor, or -1.
    """

    role: Role
    factor: float = 1.0
    is_current: bool = False
    partner: int = -1
    pmu: int = 0


@dataclass
class Pmu:
    """`stat` is the first of its sixteen STAT channels, and `mark` its `MARK_NAME` channel."""

    name: str
    stat: int | None = None
    mark: int | None = None
    idcode: int | None = None
    other_statuses: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class Meaning:
    """`time_quality` is the first of eight status channels."""

    quantities: list[Quantity]
    pmus: list[Pmu]
    time_quality: int | None


def understand(header: Header, angle_unit: str | None) -> Meaning:
    """Raises PdcFilterError if an angle's unit is unknown."""
    quantities = [_quantity(analog, angle_unit) for analog in header.analogs]
    if not any(quantity.role in _SECOND_HALF for quantity in quantities):
        for analog, quantity in zip(header.analogs, quantities, strict=True):
            if _unit(analog) in _LEVELS:
                quantity.role = Role.MAGNITUDE
    _pair(header.analogs, quantities)
    statuses = header.statuses
    words = {at: _owner(statuses[at]) for at in range(len(statuses) - 15) if _is_stat(statuses[at : at + 16])}
    pmus = _group(header, quantities, list(words.values()))
    quality = next((at for at in range(len(statuses) - 15) if statuses[at].name.upper() == "TQ_CNT0"), None)
    _share_statuses(statuses, pmus, words, set() if quality is None else set(range(quality, quality + 16)))
    return Meaning(quantities, pmus, quality)


def _unit(analog: Analog) -> str:
    unit = re.sub(r"[\s.]", "", analog.unit.lower())
    return unit if "/" in unit else unit.removesuffix("s")


def _declared_role(analog: Analog) -> Role:
    """The schema's phase field, or else a word in the name. "CA" is two phases and no angle."""
    phase = analog.phase.lower()
    if phase in ("f", "df"):
        return Role(phase)
    if len(phase) > 1 and phase[-1] in "mari" and analog.phase not in ("CA", "BA", "TR", "SR"):
        return Role(phase[-1])
    return next((role for role, word in _PART.items() if word.search(analog.name)), Role.OTHER)


def _quantity(analog: Analog, angle_unit: str | None) -> Quantity:
    unit, role = _unit(analog), _declared_role(analog)
    if unit in _ANGLES:
        return Quantity(Role.ANGLE, _ANGLES[unit], bool(re.search(r"(?i)(?:^|[\s:_-])(?:i|curr)", analog.name)))
    if unit in _ROCOFS or role is Role.ROCOF:
        return Quantity(Role.ROCOF, _ROCOFS.get(unit, 1.0))
    if unit in _FREQUENCIES or role is Role.FREQUENCY:
        return Quantity(Role.FREQUENCY, _FREQUENCIES.get(unit, 1.0))
    if unit in _LEVELS:
        ratio = analog.primary / analog.secondary if analog.side.upper() == "S" and analog.secondary else 1.0
        return Quantity(Role.OTHER if role is Role.ANGLE else role, _LEVELS[unit] * (ratio or 1.0), "a" in unit)
    if role is Role.OTHER or len(analog.phase) < 2 or analog.phase[-1].lower() != role.value or unit:
        return Quantity(Role.OTHER)
    if role is Role.ANGLE and angle_unit is None:
        raise PdcFilterError(f"the angle {analog.name!r} has no unit; give --angle-unit deg or rad")
    return Quantity(role, _ANGLES[angle_unit] if angle_unit and role is Role.ANGLE else 1.0)


def _stem(analog: Analog, role: Role) -> tuple[str, str]:
    return re.sub(r"[\s:_.-]+", " ", _PART[role].sub("", analog.name)).strip().lower(), analog.phase[:-1].lower()


def _pair(analogs: Sequence[Analog], quantities: list[Quantity]) -> None:
    """Halves belong together if they share a name, or else if the second follows the first."""

    def join(first: int, second: int) -> None:
        quantities[first].partner, quantities[second].partner = second, first
        quantities[second].is_current = quantities[first].is_current

    waiting: dict[object, list[int]] = {}
    for at, quantity in enumerate(quantities):
        if quantity.role in _SECOND_HALF:
            waiting.setdefault((_SECOND_HALF[quantity.role], _stem(analogs[at], quantity.role)), []).append(at)
    for at, quantity in enumerate(quantities):
        if quantity.role in _PART and (firsts := waiting.get((quantity.role, _stem(analogs[at], quantity.role)))):
            join(firsts.pop(0), at)
    for at, (first, second) in enumerate(pairwise(quantities)):
        same_pmu = _station(analogs[at].name, ()) == _station(analogs[at + 1].name, ())
        if same_pmu and first.partner == second.partner == -1 and _SECOND_HALF.get(first.role) is second.role:
            join(at, at + 1)
    for quantity in quantities:
        if quantity.role in (Role.REAL, Role.IMAGINARY) and quantity.partner < 0:
            quantity.role = Role.OTHER


def _is_stat(statuses: Sequence[Status]) -> bool:
    by_phase = all(status.phase.upper() == f"S{bit:X}" for bit, status in enumerate(statuses))
    return by_phase or (statuses[0].name.upper().endswith("TRG1") and statuses[15].name.upper().endswith("DTVLD"))


def _owner(first_bit: Status) -> str:
    return re.sub(r"(?i)[\s:_-]*TRG1$", "", first_bit.name).split(":")[0].strip()


def _station(name: str, known: Sequence[str]) -> str | None:
    if ":" in name:
        return name.split(":")[0].strip()
    return max((station for station in known if station and name.startswith(station)), key=len, default=None)


def _group(header: Header, quantities: list[Quantity], owners: list[str]) -> list[Pmu]:
    numbers: dict[str, int] = {}
    stations = [_station(analog.name, owners) for analog in header.analogs]
    for at, quantity in enumerate(quantities):
        if quantity.role is not Role.OTHER:
            station = stations[min(at, quantity.partner) if quantity.partner >= 0 else at]
            quantity.pmu = numbers.setdefault(station or header.station or "PMU", len(numbers))
    for station, quantity in zip(stations, quantities, strict=True):
        if quantity.role is Role.OTHER:
            quantity.pmu = numbers.get(station or "", 0)
    return [Pmu(name) for name in numbers]


def _share_statuses(statuses: Sequence[Status], pmus: list[Pmu], words: dict[int, str], taken: set[int]) -> None:
    named = {pmu.name: pmu for pmu in pmus}
    for at, owner in words.items():
        pmu = pmus[0] if len(pmus) == len(words) == 1 else named.get(owner)
        if pmu and pmu.stat is None:
            pmu.stat = at
            stated = re.fullmatch(r"IDCODE (\d{1,5})", statuses[at].component)
            pmu.idcode = int(stated[1]) & 0xFFFF if stated else None
            taken.update(range(at, at + 16))
    for at, status in enumerate(statuses):
        if pmus and at not in taken:
            pmu = named.get(status.name.split(":")[0].strip(), pmus[0])
            if status.name == f"{pmu.name}:{MARK_NAME}":
                pmu.mark = at
            else:
                pmu.other_statuses.append(at)
