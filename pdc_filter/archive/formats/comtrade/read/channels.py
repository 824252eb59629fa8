"""Which analog channels are the halves of phasors, frequencies and ROCOFs.

The evidence, strongest first: the user's --column; a unit that only an angle, a frequency or a ROCOF has; the phase
field of the schema for phasor data; a GPA point tag; a word in the name. Where a record follows the schema, a channel
with neither a phase nor a unit is a plain analog, whatever it is called.
"""

import functools
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

from pdc_filter.archive.formats.comtrade.header import Analog
from pdc_filter.archive.formats.table import TableOptions
from pdc_filter.archive.formats.table.detect.dialects import Signal, read_point_tags
from pdc_filter.archive.formats.table.options import find_column, selects
from pdc_filter.archive.formats.table.units import unit_of
from pdc_filter.errors import PdcFilterError

DEGREE = math.pi / 180


class Role(Enum):
    MAGNITUDE = "magnitude"
    ANGLE = "angle"
    REAL = "real"
    IMAGINARY = "imaginary"
    FREQUENCY = "frequency"
    ROCOF = "rocof"
    OTHER = "other"


_SECOND_HALF = {Role.MAGNITUDE: Role.ANGLE, Role.REAL: Role.IMAGINARY}
_LEVELS = ("voltage", "current", "pu")
_ROLE_OF_UNIT = {"deg": Role.ANGLE, "rad": Role.ANGLE, "frequency": Role.FREQUENCY, "rocof": Role.ROCOF}
_ROLE_OF_PHASE = {"f": Role.FREQUENCY, "df": Role.ROCOF}
_ROLE_OF_PART = {"m": Role.MAGNITUDE, "a": Role.ANGLE, "r": Role.REAL, "i": Role.IMAGINARY}
_TWO_PHASES = ("CA", "BA", "TR", "SR")  # which end as a part does
_WORD_START = r"(?:(?<![A-Za-z])|(?<=[a-z])(?=[A-Z][a-z]))"  # also within a name such as BusMag
_WORDS = {
    role: re.compile(rf"{_WORD_START}(?i:{words})(?![A-Za-z])")
    for role, words in {
        Role.ROCOF: r"rocof|dfreq|df[/_ ]?dt",
        Role.ANGLE: "angle|ang|[vi]pha|pa",
        Role.MAGNITUDE: "magnitude|mag|[vi]phm|pm",
        Role.REAL: "real|re",
        Role.IMAGINARY: "imaginary|imag|im",
        Role.FREQUENCY: "frequency|freq",
    }.items()
}
_QUALIFIER = re.compile(r"[ _(]*(?:rms|pri(?:m|mary)?|sec(?:ondary)?|l-?[ln]|ph(?:ase)?|el)\.?\)?$")
_CURRENT = re.compile(r"(?i)(?:^|[\s:_-])(?:i|curr)")


@dataclass
class Quantity:
    """What one analog channel means.

    Attributes:
        unit: what its unit measures: "voltage", "current", "pu", "deg", "rad", "frequency", "rocof", or "".
        factor: from its unit, on whichever side of the transformer, to primary V or A, radians, Hz or Hz/s.
        is_stated: its role was not guessed from words.
        station: the PMU that its name gives, or "".
        phasor: equal for the two halves of a phasor, within one station.
        is_tagged: its name is a point tag.
        partner: the analog channel that has the other half of its phasor, or -1.
    """

    role: Role
    unit: str = ""
    factor: float = 1.0
    is_current: bool = False
    is_stated: bool = False
    station: str = ""
    phasor: str = ""
    is_tagged: bool = False
    partner: int = -1
    pmu: int = 0


def read_channels(analogs: Sequence[Analog], options: TableOptions, may_be_tags: bool) -> list[Quantity]:
    """Raises PdcFilterError if a --column cannot apply. The halves of phasors are not paired yet."""
    names = [analog.name for analog in analogs]
    for pattern, role in options.roles:
        find_column(pattern, names, "--column")
        if role in ("stat", "valid", "invalid"):
            raise PdcFilterError(f"an analog channel cannot be {role}; a record keeps STAT in its status channels")
    tags = read_point_tags(names) if may_be_tags else [None] * len(names)
    follows_schema = any(_stated_role(analog, None) for analog in analogs)
    quantities = []
    for number, (analog, tag) in enumerate(zip(analogs, tags, strict=True)):
        given = [role for pattern, role in options.roles if selects(pattern, analog.name, number)]
        if follows_schema and not (given or analog.phase or analog.unit):
            given = ["other"]
        quantities.append(_quantity(analog, tag, given[-1] if given else ""))
    return quantities


def _quantity(analog: Analog, tag: Signal | None, given: str) -> Quantity:
    unit, size = _unit(analog.unit)
    role, is_stated = _role(analog, tag, unit, given)
    quantity = Quantity(role, unit, is_stated=is_stated, is_tagged=tag is not None)
    quantity.station, quantity.phasor = _place(analog, tag, role)
    kinds = (given.partition("-")[0], unit, tag.quantity if tag else "")
    kind = next((kind for kind in kinds if kind in ("voltage", "current")), None)
    quantity.is_current = kind == "current" if kind else bool(_CURRENT.search(analog.name))
    quantity.factor = 1e-3 if given == "frequency-mhz" else size
    if unit in _LEVELS and analog.side.upper() == "S" and min(analog.primary, analog.secondary) > 0:
        quantity.factor *= analog.primary / analog.secondary
    return quantity


@functools.lru_cache(maxsize=256)
def _unit(text: str) -> tuple[str, float]:
    """What a unit measures, and its size. One that is not known measures "other", and none at all ""."""
    plain = _QUALIFIER.sub("", text.lower().replace("kilo", "k").lstrip("â"))  # which leads a degree sign in mojibake
    known = unit_of(text) or unit_of(plain) or unit_of(re.sub(r"(?:(?<=v)olt|(?<=a)mp(?:ere)?)?s?\.?$", "", plain))
    if known is None:
        return ("" if not re.search("[A-Za-z%]", text) or text.lower() == "none" else "other"), 1.0
    return known.kind, 1.0 if known.kind == "deg" else known.size


def _role(analog: Analog, tag: Signal | None, unit: str, given: str) -> tuple[Role, bool]:
    """And whether it is stated, rather than guessed."""
    if given:
        return next(role for role in Role if role.value in given.split("-")), True
    if analog.scale == 0:  # it is a constant, whatever its counts are
        return Role.OTHER, True
    stated = _stated_role(analog, tag)
    said = stated or next((role for role, word in _WORDS.items() if word.search(analog.name)), Role.OTHER)
    if unit in _ROLE_OF_UNIT and said is not Role.ROCOF and stated is not Role.OTHER:
        return _ROLE_OF_UNIT[unit], stated is not None
    if said is Role.ANGLE and unit in _LEVELS:  # as in "PA", for phase A
        return Role.OTHER, False
    if stated:
        return stated, True
    is_foreign = said in (Role.FREQUENCY, Role.ROCOF) and unit not in ("", "pu", "frequency", "rocof")
    return Role.OTHER if is_foreign else said, False


def _stated_role(analog: Analog, tag: Signal | None) -> Role | None:
    phase = analog.phase.lower()
    if phase in _ROLE_OF_PHASE:
        return _ROLE_OF_PHASE[phase]
    if len(phase) == 2 and phase[1] in _ROLE_OF_PART and analog.phase not in _TWO_PHASES:
        return _ROLE_OF_PART[phase[1]]
    if tag is None:
        return None
    return Role.OTHER if tag.role == "stat" else Role(tag.role)


def _place(analog: Analog, tag: Signal | None, role: Role) -> tuple[str, str]:
    """The station and the phasor."""
    if tag and tag.device:
        return tag.device, tag.phasor
    name = _WORDS[role].sub("", analog.name) if role in (*_SECOND_HALF, *_SECOND_HALF.values()) else analog.name
    station, _, own = name.partition(":")
    phasor = re.sub(r"[\s:_.-]+", " ", name).strip().lower() + "," + analog.phase[:1].lower()
    return (station.strip() if own.strip() else ""), phasor


def pair_halves(analogs: Sequence[Analog], quantities: list[Quantity]) -> None:
    """Join the halves that share a name, and then those that stand together.

    A voltage or current that does not call itself a magnitude is one if it has an angle, or if no channel does.
    Raises PdcFilterError if that leaves magnitudes and angles which look as if they belonged together.
    """
    has_declared = any(quantity.role in _SECOND_HALF for quantity in quantities)
    levels = [q for q in quantities if q.role is Role.OTHER and q.unit in _LEVELS and not q.is_stated]
    for quantity in levels:
        quantity.role = Role.MAGNITUDE
    _pair_by_name(quantities)
    _pair_by_place(quantities)
    for quantity in levels:
        if has_declared and quantity.partner < 0:
            quantity.role = Role.OTHER
    for quantity in quantities:
        if quantity.partner < 0 and not _can_stand_alone(quantity):
            quantity.role = Role.OTHER
    _require_no_strays(analogs, quantities)


def _can_stand_alone(quantity: Quantity) -> bool:
    """A word alone, with no unit to bear it out, does not make a magnitude or an angle."""
    if quantity.role in (Role.MAGNITUDE, Role.ANGLE):
        return quantity.is_stated or quantity.unit in (*_LEVELS, "deg", "rad")
    return quantity.role not in (Role.REAL, Role.IMAGINARY)


def _join(quantities: list[Quantity], first: int, second: int) -> None:
    quantities[first].partner = second
    quantities[second].partner = first
    quantities[second].is_current = quantities[first].is_current
    quantities[second].station = quantities[first].station


def _pair_by_name(quantities: list[Quantity]) -> None:
    waiting: dict[tuple[Role, str, str], list[int]] = {}
    for at, quantity in reversed(list(enumerate(quantities))):
        if quantity.role in _SECOND_HALF:
            waiting.setdefault((_SECOND_HALF[quantity.role], quantity.station, quantity.phasor), []).append(at)
    for at, quantity in enumerate(quantities):
        if firsts := waiting.get((quantity.role, quantity.station, quantity.phasor)):
            _join(quantities, firsts.pop(), at)


def _pair_by_place(quantities: list[Quantity]) -> None:
    """So many first halves and then as many second ones pair in order. A point tag names its partner, or has none."""

    def kind(at: int) -> tuple[Role, str]:
        quantity = quantities[at]
        is_free = quantity.partner < 0 and not quantity.is_tagged
        return quantity.role if is_free else Role.OTHER, quantity.station

    runs = [(key, list(run)) for key, run in itertools.groupby(range(len(quantities)), kind)]
    for ((role, station), firsts), (following, seconds) in itertools.pairwise(runs):
        if following == (_SECOND_HALF.get(role), station) and len(firsts) == len(seconds):
            for first, second in zip(firsts, seconds, strict=True):
                _join(quantities, first, second)


def _require_no_strays(analogs: Sequence[Analog], quantities: list[Quantity]) -> None:
    lone = {(q.role, q.station): at for at, q in enumerate(quantities) if q.partner < 0 and not q.is_stated}
    for (role, station), magnitude in lone.items():
        angle = lone.get((Role.ANGLE, station))
        if role is Role.MAGNITUDE and angle is not None:
            raise PdcFilterError(
                f"the magnitude {analogs[magnitude].name!r} has no angle, and the angle {analogs[angle].name!r} no "
                f"magnitude; give the halves of each phasor one name, or set aside what is no half with "
                f"--column '#{magnitude + 1}=other'"
            )
