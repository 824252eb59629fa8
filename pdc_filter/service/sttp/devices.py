"""The blocks of a stream, from a publisher's metadata. The rules, and their reasons:

- A device is a block if a phasor or its FREQ is subscribed. Its other signals are analogs and digitals.
- A magnitude without its angle, or the reverse, is no phasor. It is an analog, if its block has anything else to go by.
- A stream has one rate: the one that most devices have, unless the user says which.
- Blocks are in the order of their acronyms, so that a publisher's order of rows changes nothing.
- A block's IDCODE is its AccessID. Where that is unusable or taken, as it often is, one is made from the acronym.
"""

import math
import zlib
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, fields
from itertools import chain, count
from typing import Any, NamedTuple

from c37118 import AnalogChannel, Component, Configuration, DigitalWord, PhasorChannel, PmuConfig
from c37118.config import BITS_PER_DIGITAL_WORD, WideConfiguration
from pdc_filter.service.sttp.columns import DFREQ, FIRST_PHASOR, FREQ, QUALITY, STATUS
from sttpwire.errors import SttpError
from sttpwire.jobs import Job
from sttpwire.metadata import Device, Metadata, Phasor, Signal

PHASES = {
    "A": Component.PHASE_A,
    "B": Component.PHASE_B,
    "C": Component.PHASE_C,
    "+": Component.POSITIVE_SEQUENCE,
    "-": Component.NEGATIVE_SEQUENCE,
    "0": Component.ZERO_SEQUENCE,
}

_SINGLES = {"FLAG": STATUS, "QUAL": QUALITY, "FREQ": FREQ, "DFDT": DFREQ}
_HALVES = {"VPHM": (False, 0), "VPHA": (False, 1), "IPHM": (True, 0), "IPHA": (True, 1)}
_USUAL_RATE = 30  # openPDC's, where a device has none
_FASTEST_RATE = 0x7FFF
_LAST_IDCODE = 0xFFFE
_MOST_DEVICES = 30_000  # so that a free IDCODE is soon found
_MOST_CHANNELS = 0xFFFF  # of one kind, in a block
_LONGEST_NAME = 200
_MOST_NAMED = 3


class Origin(NamedTuple):
    """A block's rows. `signals` is in the block's own order, with None for any that the publisher lacks."""

    device: Device
    phasors: tuple[Phasor, ...]
    signals: tuple[Signal | None, ...]


@dataclass(frozen=True, kw_only=True)
class SubscribedPmu(PmuConfig):
    """A block's configuration that remembers its metadata, wherever it is carried."""

    origin: Origin


class Fleet(NamedTuple):
    """`warnings` say what is left out."""

    config: Configuration
    warnings: list[str]


def fleet_of(metadata: Metadata, guids: Collection[str], rate: int, nominal_hz: int) -> Job[Fleet]:
    """The devices that have these signals. A `rate` of 0 leaves that to them. Raises SttpError if there is none."""
    subscribed = set(guids)
    signals: dict[str, list[Signal]] = defaultdict(list)
    for signal in metadata.signals:
        if signal.SignalID in subscribed:
            subscribed.remove(signal.SignalID)
            signals[signal.DeviceAcronym].append(signal)
    yield
    phasors = {(row.DeviceAcronym, row.SourceIndex): row for row in metadata.phasors}
    known = {device.Acronym: device for device in metadata.devices}
    devices = [
        known.get(acronym) or Device(Acronym=acronym)
        for acronym, own in sorted(signals.items())
        if acronym and any(signal.SignalAcronym in _HALVES or signal.SignalAcronym == "FREQ" for signal in own)
    ]
    if not devices:
        offered = f", as its devices are {_some(sorted(known))}" if known and not signals else ""
        raise SttpError(f"the subscription has no device with a phasor or a frequency; check the filter{offered}")
    if len(devices) > _MOST_DEVICES:
        raise SttpError(f"its {len(devices):,} devices are over the limit of {_MOST_DEVICES:,}; use a filter")
    strays = sum(map(len, signals.values())) - sum(len(signals[device.Acronym]) for device in devices)
    warnings = [f"{strays} signals are left out, as they belong to no device with a phasor or a frequency"] * bool(
        strays
    )
    rate, devices = _at_one_rate(devices, rate, warnings)
    pmus = []
    lone: list[str] = []
    for device, idcode in zip(devices, _idcodes(devices), strict=True):
        pmus.append(_block(device, signals[device.Acronym], phasors, idcode, nominal_hz, lone))
        yield
    if lone:
        warnings.append(f"half a phasor is never estimated: {_some(lone)}; subscribe to both magnitude and angle")
    return Fleet(configuration(pmus, rate), warnings)


def configuration(pmus: Sequence[PmuConfig], rate: int) -> Configuration:
    config = Configuration(tuple(pmus), rate)
    return config if config.fits else WideConfiguration(config.pmus, rate)


def origins_of(config: Configuration) -> list[Origin]:
    """Empty, unless the stream came by STTP. Each is nested tuples of text, so JSON can keep it."""
    return [pmu.origin for pmu in config.pmus if isinstance(pmu, SubscribedPmu)]


def with_origins(config: Configuration, origins: Sequence[Any]) -> Configuration:
    """The inverse, for a configuration that was stored. Raises ValueError or TypeError if they do not fit it."""
    pmus = []
    for pmu, (device, phasors, signals) in zip(config.pmus, origins, strict=True):
        rows = tuple(Phasor(*map(str, row)) for row in phasors)
        origin = Origin(Device(*map(str, device)), rows, tuple(row and Signal(*map(str, row)) for row in signals))
        size = FIRST_PHASOR + 2 * len(pmu.phasors) + len(pmu.analogs) + len(pmu.digitals)
        if (len(rows), len(signals)) != (len(pmu.phasors), size):
            raise ValueError("its signals are not those of its configuration")
        pmus.append(SubscribedPmu(**{field.name: getattr(pmu, field.name) for field in fields(pmu)}, origin=origin))
    return configuration(pmus, config.data_rate)


def _at_one_rate(devices: list[Device], rate: int, warnings: list[str]) -> tuple[int, list[Device]]:
    """A rate that no device declares is taken for them all: then the metadata is wrong."""
    rates = [int(device.FramesPerSecond or 0) for device in devices]
    rates = [own if 1 <= own <= _FASTEST_RATE else _USUAL_RATE for own in rates]
    counts = Counter(rates)
    rate = rate or max(counts, key=lambda own: (counts[own], own))
    if rate not in counts:
        return rate, devices
    for other in sorted(counts.keys() - {rate})[:_MOST_NAMED]:
        named = _some([device.Acronym for device, own in zip(devices, rates, strict=True) if own == other])
        warnings.append(f"left out, at {other} frames/s: {named}; add a source with the same URL and rate={other}")
    return rate, [device for device, own in zip(devices, rates, strict=True) if own == rate]


def _some(names: Sequence[str]) -> str:
    return ", ".join(map(_name, names[:_MOST_NAMED])) + " and more" * (len(names) > _MOST_NAMED)


def _idcodes(devices: Sequence[Device]) -> Iterator[int]:
    asked = [int(device.AccessID or 0) for device in devices]
    reserved, given = set(asked), set()
    for device, idcode in zip(devices, asked, strict=True):
        if idcode in given or not 1 <= idcode <= _LAST_IDCODE:
            tries = (zlib.crc32(f"{device.Acronym} {k}".encode()) % _LAST_IDCODE + 1 for k in count())
            idcode = next(free for free in tries if free not in reserved and free not in given)
        given.add(idcode)
        yield idcode


def _block(
    device: Device,
    signals: list[Signal],
    rows: dict[tuple[str, str], Phasor],
    idcode: int,
    nominal_hz: int,
    lone: list[str],
) -> SubscribedPmu:
    """A signal whose place is taken, such as a second frequency, is an analog. Adds lone halves' tags to `lone`."""
    singles: list[Signal | None] = [None] * FIRST_PHASOR
    halves: dict[tuple[int, bool], list[Signal | None]] = {}
    analogs: list[Signal] = []
    digitals: list[Signal] = []
    for signal in sorted(signals, key=lambda signal: (_number(signal), signal.SignalReference, signal.SignalID)):
        places, place = singles, _SINGLES.get(signal.SignalAcronym)
        if half := _HALVES.get(signal.SignalAcronym):
            index = int(signal.PhasorSourceIndex or _number(signal))
            places, place = halves.setdefault((index, half[0]), [None, None]), half[1]
        if place is not None and places[place] is None:
            places[place] = signal
        else:
            (digitals if signal.SignalAcronym == "DIGI" else analogs).append(signal)
    halved = [key for key, pair in halves.items() if None in pair]
    lone += [signal.PointTag for key in halved for signal in halves[key] if signal]
    if singles[FREQ] or len(halved) < len(halves):
        analogs += [signal for key in halved for signal in halves.pop(key) if signal]
    if max(len(halves), len(analogs), len(digitals)) > _MOST_CHANNELS:
        raise SttpError(f"{_name(device.Acronym)} has more than the limit of {_MOST_CHANNELS:,} channels; use a filter")
    order = sorted(halves)
    phasors = tuple(
        rows.get((device.Acronym, str(index)))
        or Phasor(Label=f"{'VI'[is_current]}{index}", Type="VI"[is_current], SourceIndex=str(index))
        for index, is_current in order
    )
    return SubscribedPmu(
        _name(device.Acronym),
        idcode,
        tuple(_phasor(row, is_current) for row, (_, is_current) in zip(phasors, order, strict=True)),
        tuple(AnalogChannel(_label(signal)) for signal in analogs),
        tuple(DigitalWord((_label(signal),) + ("",) * (BITS_PER_DIGITAL_WORD - 1)) for signal in digitals),
        nominal_hz=nominal_hz,
        global_id=bytes.fromhex(device.UniqueID.replace("-", "")) or bytes(16),
        latitude=float(device.Latitude or math.inf),
        longitude=float(device.Longitude or math.inf),
        origin=Origin(device, phasors, (*singles, *chain(*map(halves.__getitem__, order)), *analogs, *digitals)),
    )


def _phasor(row: Phasor, is_current: bool) -> PhasorChannel:
    component = PHASES.get(row.Phase.upper(), Component.POSITIVE_SEQUENCE)
    return PhasorChannel(_name(row.Label), is_current, component=component)


def _number(signal: Signal) -> int:
    """The one that ends its reference, as in ELM-PA12."""
    reference = signal.SignalReference[-9:]
    return int(reference[len(reference.rstrip("0123456789")) :] or 0)


def _label(signal: Signal) -> str:
    """A tag less its device, since a CFG-2 has room for only 16 letters."""
    return _name(signal.PointTag.rpartition(":")[2] or signal.SignalReference.rpartition("-")[2])


def _name(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text[:_LONGEST_NAME]).strip()
