"""The metadata of an output, as openPDC would make it from the same C37.118 stream. The rules, and their reasons:

- A GUID follows from the PMU's IDCODE and station, and the channel's name and kind. So it is the same after a restart
  and on both filters of a pair, and a channel that is added or left out moves no other. Namesakes are numbered.
- A key's number follows from the IDCODE too, so that it does not depend on which sources are up.
- A block that came by STTP keeps its rows, and gains only a status signal and what the output derives.
"""

import math
import re
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from hashlib import sha1
from itertools import count
from typing import NamedTuple

from c37118 import PmuConfig
from pdc_filter.service.sttp.columns import FIRST_PHASOR, STATUS
from pdc_filter.service.sttp.devices import PHASES, Origin
from sttpwire.metadata import Device, Metadata, Phasor, Signal

_NAMESPACE = bytes.fromhex("6f1d5c0e8a7b4c52b3d94e0a2c7f6151")  # drawn at random; a change would change every GUID
_KEYS_PER_IDCODE = 1000
_LONGEST_ACRONYM = 100
_SINGLES = (
    ("FLAG", "SF", "status flags"),
    ("QUAL", "QF", "time quality"),
    ("FREQ", "FQ", "frequency"),
    ("DFDT", "DF", "rate of change of frequency"),
)
_LETTERS: dict[int, str] = {component: letter for letter, component in PHASES.items()}


class Block(NamedTuple):
    """One PMU of an output.

    Attributes:
        pmu, described: as its CFG-2 gives it, and its CFG-3.
        origin: if it came by STTP.
        sources: then, for each signal in the block's own order, its place in `origin.signals`, or None if it is new.
    """

    pmu: PmuConfig
    described: PmuConfig
    origin: Origin | None = None
    sources: Sequence[int | None] = ()


class _Wanted(NamedTuple):
    """A signal that has no row yet. `name` is the channel's, from the CFG-2."""

    kind: str
    suffix: str
    name: str
    meaning: str
    phasor_index: str = ""


def metadata_of(blocks: Sequence[Block], rate: float) -> tuple[Metadata, list[bool]]:
    """Also whether each signal of each block, in their own order, is published."""
    namer = _Namer(blocks, rate)
    signals = [signal for block in blocks for signal in namer.add(block)]
    return Metadata(namer.devices, [signal for signal in signals if signal], namer.phasors), list(map(bool, signals))


def _guid(name: str) -> str:
    """RFC 4122's version 5, without the cost of `uuid`'s objects."""
    text = sha1(_NAMESPACE + name.encode(errors="replace"), usedforsecurity=False).hexdigest()
    return f"{text[:8]}-{text[8:12]}-5{text[13:16]}-{'89ab'[int(text[16], 16) & 3]}{text[17:20]}-{text[20:32]}"


def _acronym(name: str) -> str:
    return re.sub(r"[^A-Z0-9]+", "_", name.upper()).strip("_")[:_LONGEST_ACRONYM]


class _Namer:
    def __init__(self, blocks: Sequence[Block], rate: float) -> None:
        self.devices: list[Device] = []
        self.phasors: list[Phasor] = []
        self._rate = str(math.ceil(rate))
        self._seen: Counter[Hashable] = Counter()
        origins = [block.origin for block in blocks if block.origin]
        self._acronyms = {origin.device.Acronym for origin in origins}
        self._keys = {signal.ID for origin in origins for signal in origin.signals if signal}
        self._spare_keys = count(0x10000 * _KEYS_PER_IDCODE)

    def add(self, block: Block) -> list[Signal | None]:
        origin = block.origin
        if origin and self._number(("origin", origin.device.Acronym)) > 1:  # two sources have it, or a namesake
            guids = [signal.SignalID for signal in origin.signals if signal]
            origin = None if self._seen[guids[0]] else origin._replace(device=origin.device._replace(Acronym=""))
        device = self._device(block, origin)
        self.devices.append(device)
        sources = block.sources if origin else ()
        signals: list[Signal | None] = []
        for place, wanted in enumerate(self._wanted(block, origin, device)):
            if origin and (source := sources[place]) is not None and (origin.signals[source] or place != STATUS):
                signals.append(self._kept(origin.signals[source], wanted, device))
            else:
                signals.append(self._signal(wanted, device, block.pmu.idcode * _KEYS_PER_IDCODE + place + 1))
        return signals

    def _number(self, key: Hashable) -> int:
        self._seen[key] += 1
        return self._seen[key]

    def _device(self, block: Block, origin: Origin | None) -> Device:
        pmu, described = block.pmu, block.described
        guid = _guid(f"{pmu.idcode}/{pmu.station}/{self._number((pmu.idcode, str(pmu.station)))}")
        device = origin.device if origin else Device(Name=described.station, ProtocolName="IEEE C37.118")
        acronym = device.Acronym
        if not acronym:
            plain = _acronym(described.station) or "PMU"
            tries = (plain + f"_{pmu.idcode}" * (k > 0) + f"_{k}" * (k > 1) for k in count())
            acronym = next(name for name in tries if name not in self._acronyms)
            self._acronyms.add(acronym)
        return device._replace(
            UniqueID=device.UniqueID if device.UniqueID and self._number(device.UniqueID) == 1 else guid,
            Acronym=acronym,
            Name=device.Name or acronym,
            AccessID=str(pmu.idcode),
            FramesPerSecond=self._rate,
            Latitude=device.Latitude or _degrees(described.latitude),
            Longitude=device.Longitude or _degrees(described.longitude),
            # openPDC imports only a publisher's own devices, and we offer no concentrator for them to belong to.
            IsConcentrator="false",
            OriginalSource="",
            ParentAcronym="",
            UpdatedOn="",
        )

    def _wanted(self, block: Block, origin: Origin | None, device: Device) -> Iterator[_Wanted]:
        """Every signal in the block's own order. Adds the rows of its phasors on the way."""
        pmu, described = block.pmu, block.described
        yield from (_Wanted(kind, suffix, "", meaning) for kind, suffix, meaning in _SINGLES)
        indexes = count(1 + max((int(row.SourceIndex) for row in origin.phasors), default=0) if origin else 1)
        for number, (phasor, full) in enumerate(zip(pmu.phasors, described.phasors, strict=True)):
            letter = "VI"[phasor.is_current]
            source = block.sources[FIRST_PHASOR + 2 * number] if origin else None
            if origin and source is not None:
                row = origin.phasors[(source - FIRST_PHASOR) // 2]
            else:
                row = Phasor(Phase=_LETTERS.get(full.component, "+"), SourceIndex=str(next(indexes)), BaseKV="0")
            index, label = row.SourceIndex, full.name or f"{letter}{row.SourceIndex}"
            own = {"ID": str(len(self.phasors) + 1), "DeviceAcronym": device.Acronym, "Label": label, "Type": letter}
            self.phasors.append(row._replace(**own, Phase=row.Phase or "+", DestinationPhasorID="", UpdatedOn=""))
            quantity = "current" if phasor.is_current else "voltage"
            yield _Wanted(f"{letter}PHM", f"PM{index}", phasor.name, f"{label} {quantity} magnitude", index)
            yield _Wanted(f"{letter}PHA", f"PA{index}", phasor.name, f"{label} {quantity} angle", index)
        first = len(origin.signals) if origin else 1  # after any number that its own analogs are likely to have
        for number, (analog, long) in enumerate(zip(pmu.analogs, described.analogs, strict=True), first):
            yield _Wanted("ALOG", f"AV{number}", analog.name, long.name or f"analog {number}")
        for number, word in enumerate(pmu.digitals, 1):
            yield _Wanted("DIGI", f"DV{number}", word.names[0], f"digital word {number}")

    def _kept(self, signal: Signal | None, wanted: _Wanted, device: Device) -> Signal | None:
        """A phasor's kind may have been corrected."""
        if signal is None or self._number(signal.SignalID) > 1:
            return None
        kind = wanted.kind if wanted.phasor_index else signal.SignalAcronym
        changed = signal._replace(DeviceAcronym=device.Acronym, SignalAcronym=kind, Internal="true")
        return signal if changed == signal else changed._replace(UpdatedOn="")

    def _signal(self, wanted: _Wanted, device: Device, number: int) -> Signal:
        identity = f"{device.UniqueID}/{wanted.kind}/{wanted.name}"
        guid = _guid(f"{identity}/{self._number(identity)}")
        while self._number(guid) > 1:  # another filter has made the same one
            guid = _guid(guid)
        while (key := f"PPA:{number}") in self._keys:
            number = next(self._spare_keys)
        self._keys.add(key)
        name = _acronym(wanted.name) if wanted.kind != "DIGI" else ""
        tag = f"{device.Acronym}:{name or wanted.suffix}"
        if name and wanted.phasor_index:
            tag += ".MAG" if wanted.kind.endswith("M") else ".ANG"
        if self._number(tag) > 1:
            tag += f".{wanted.suffix}"
        reference, description = f"{device.Acronym}-{wanted.suffix}", f"{device.Name} {wanted.meaning}"
        return Signal(device.Acronym, key, guid, tag, reference, wanted.kind, wanted.phasor_index, description)


def _degrees(value: float) -> str:
    return f"{value:.6f}" if abs(value) <= 180 else ""
