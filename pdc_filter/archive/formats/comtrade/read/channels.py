"""What a record says of its analog channels, as fields for `interpret`.

The evidence for a role, strongest first: the user's --column; a unit that only an angle, a frequency or a ROCOF has;
the phase field of the schema for phasor data; a GPA point tag; a word in the name. Where a record follows the schema,
a channel with neither a phase nor a unit is a plain analog, whatever it is called.
"""

import re
from collections.abc import Sequence

import numpy as np

from pdc_filter.archive.formats.comtrade.header import Analog
from pdc_filter.archive.formats.table import TableOptions
from pdc_filter.archive.interpret.dialects import Signal, read_point_tags
from pdc_filter.archive.interpret.fields import PARTS, STATUSES, Field, apply_given_roles, set_waveforms_aside
from pdc_filter.archive.interpret.names import Meaning, meaning_of
from pdc_filter.archive.interpret.phasors import pair_halves
from pdc_filter.archive.interpret.units import NO_UNIT, Unit, unit_of
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Floats

_LEVELS = ("voltage", "current", "pu")
_ROLE_OF_UNIT = {"deg": "angle", "rad": "angle", "frequency": "frequency", "rocof": "rocof"}
_ROLE_OF_PHASE = {"f": "frequency", "df": "rocof"}
_ROLE_OF_PART = {"m": "magnitude", "a": "angle", "r": "real", "i": "imaginary"}
_TWO_PHASES = ("CA", "BA", "TR", "SR")  # which end as a part does
_LEVEL = ""  # the role of a voltage or current that does not call itself a magnitude


def read_fields(analogs: Sequence[Analog], counts: Floats, options: TableOptions, may_be_tags: bool) -> list[Field]:
    """A field for each channel, from the first `counts` (rows, analogs). Its `device` is the station, or "".

    Raises PdcFilterError if a --column cannot apply.
    """
    names = [analog.name for analog in analogs]
    if role := next((role for _, role in options.roles if role in STATUSES), None):
        raise PdcFilterError(f"an analog channel cannot be {role}; a record keeps STAT in its status channels")
    tags = read_point_tags(names) if may_be_tags else [None] * len(names)
    follows_schema = any(_stated_role(analog, None) for analog in analogs)
    fields = []
    for at, (analog, tag) in enumerate(zip(analogs, tags, strict=True)):
        is_plain = follows_schema and not (analog.phase or analog.unit)
        fields.append(_field(at, analog, tag, counts[:, at], is_plain))
    apply_given_roles(fields, options.roles, names)
    return fields


def primary_ratio(analog: Analog) -> float:
    """From a value to that on the primary side of its transformer."""
    is_secondary = analog.side.upper() == "S" and min(analog.primary, analog.secondary) > 0
    return analog.primary / analog.secondary if is_secondary and _unit(analog.unit).kind in _LEVELS else 1.0


def _unit(text: str) -> Unit:
    is_blank = not re.search("[A-Za-z%]", text) or text.lower() == "none"
    return unit_of(text) or (NO_UNIT if is_blank else Unit("other"))


def _field(at: int, analog: Analog, tag: Signal | None, counts: Floats, is_plain: bool) -> Field:
    unit, named = _unit(analog.unit), meaning_of(analog.name)
    stated = "other" if is_plain or analog.scale == 0 else _stated_role(analog, tag)  # with no scale, it is a constant
    role = _role(stated, named.role, unit.kind)
    quantity = unit.kind if unit.kind in ("voltage", "current") else tag.quantity if tag else ""
    stem = (*(named.stem if named.role in PARTS else named.words), f"phase {analog.phase[:1].lower()}")
    values = (counts * analog.scale + analog.offset) * primary_ratio(analog)
    field = Field(0, at, analog.name, Meaning(role, quantity, unit, () if tag else stem), values, np.zeros(0))
    if tag and tag.device:
        field.origin, field.device, field.phasor = "dialect", tag.device, tag.phasor
    else:
        field.origin, field.device, field.is_in_order = "format" if stated else "guess", _station(analog.name), True
    return field


def _station(name: str) -> str:
    """That of "station:channel", but not of "V1:Magnitude"."""
    station, _, own = name.partition(":")
    meaning = meaning_of(own)
    return station.strip() if own.strip() and (meaning.stem or meaning.role not in PARTS) else ""


def _role(stated: str | None, named: str, unit: str) -> str:
    said = stated or named
    if unit in _ROLE_OF_UNIT and said != "rocof" and stated != "other":
        return _ROLE_OF_UNIT[unit]
    if stated and not (stated == "angle" and unit in _LEVELS):  # as in "PA", for phase A
        return stated
    if said in ("frequency", "rocof") and unit in ("", "pu", "frequency", "rocof"):
        return said
    if said in PARTS and not (said == "angle" and unit in _LEVELS):
        return said
    return _LEVEL if unit in _LEVELS else "other"


def _stated_role(analog: Analog, tag: Signal | None) -> str | None:
    phase = analog.phase.lower()
    if phase in _ROLE_OF_PHASE:
        return _ROLE_OF_PHASE[phase]
    if len(phase) == 2 and phase[1] in _ROLE_OF_PART and analog.phase not in _TWO_PHASES:
        return _ROLE_OF_PART[phase[1]]
    if tag is None:
        return None
    return "other" if tag.role == "stat" else tag.role


def find_phasors(fields: list[Field]) -> None:
    """Pair the halves within each station, and set aside what only a guess makes a lone half.

    A voltage or current that does not call itself a magnitude is one if it has an angle, or if no channel does.
    A word alone, with no unit to bear it out, makes no lone magnitude or angle.
    """
    has_declared = any(field.role in ("magnitude", "real") for field in fields)
    levels = {field for field in fields if field.role == _LEVEL}
    stations: dict[str | None, int] = {}
    for field in fields:
        field.scope = stations.setdefault(field.device, len(stations))
        if field in levels:
            field.origin = "guess"
            field.become("magnitude")
    set_waveforms_aside(fields)
    pair_halves(fields)
    for field in fields:
        has_unit = field.meaning.unit.kind in (*_LEVELS, "deg", "rad")
        is_doubtful = has_declared if field in levels else not (field.given or has_unit)
        if field.role in PARTS and is_doubtful and not field.partner:
            field.become("other")
        elif field.role in PARTS and not field.meaning.quantity:
            lead = field.partner if field.partner and field.role in ("angle", "imaginary") else field
            field.become(field.role, quantity=meaning_of(lead.name).quantity)
