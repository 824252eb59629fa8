"""What an output tells its clients, when it is not a plain copy of one source.

The engine lays an output out from its sources' CFG-2. What only their CFG-3 says (phase, place, global ID, class and
long names) is put back here. Blocks are found by IDCODE and station, and channels by name, so it holds whichever of
them the output carries, in whatever format.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

from c37118 import AnalogChannel, ConfigFrame, Format, FrameType, PhasorChannel, PmuConfig, StreamInfo
from c37118.cfg3 import made_for_cfg3

_Item = TypeVar("_Item")
_Forms = tuple[_Item, _Item]  # as a source's CFG-2 gives it, and as its CFG-3 does


def describe_output(frame: ConfigFrame, sources: Sequence[StreamInfo]) -> StreamInfo:
    """`sources` has one entry for each source, in the output's order."""
    info = StreamInfo.from_frame(frame)
    if not any(source.cfg3 for source in sources):
        return info
    known = [
        forms
        for source in sources
        for forms in zip(source.config.pmus, source.config_as(FrameType.CFG3).pmus, strict=True)
    ]
    found = _find(frame.config.pmus, known, lambda pmu: (pmu.idcode, pmu.station))
    pmus = tuple(map(_block, frame.config.pmus, found))
    return replace(info, cfg3=replace(frame.config, pmus=pmus))


def _find(
    carried: Sequence[_Item], known: Iterable[_Forms[_Item]], key: Callable[[_Item], Hashable]
) -> list[_Forms[_Item] | None]:
    """Each carried item's origin. Namesakes are paired in order, and not at all unless every one is carried."""
    origins, places = defaultdict(list), defaultdict(list)
    for forms in known:
        origins[key(forms[0])].append(forms)
    for place, item in enumerate(carried):
        places[key(item)].append(place)
    found: dict[int, _Forms[_Item]] = {}
    for name, own in places.items():
        if len(own) == len(origins[name]):
            found.update(zip(own, origins[name], strict=True))
    return [found.get(place) for place in range(len(carried))]


def _block(carried: PmuConfig, origin: _Forms[PmuConfig] | None) -> PmuConfig:
    if origin is None:
        return made_for_cfg3(carried)
    short, full = origin
    if short is full:  # the source gave only a CFG-3, so the engine had it all
        return carried
    made, converted = made_for_cfg3(carried), carried.format ^ short.format
    phasors = _find(carried.phasors, zip(short.phasors, full.phasors, strict=True), lambda phasor: phasor.name)
    analogs = _find(carried.analogs, zip(short.analogs, full.analogs, strict=True), lambda analog: analog.name)
    return replace(
        full,
        format=made.format,
        nominal_hz=made.nominal_hz,
        config_count=made.config_count,
        phasors=tuple(_phasor(*pair, converted) for pair in zip(made.phasors, phasors, strict=True)),
        analogs=tuple(_analog(*pair, converted) for pair in zip(made.analogs, analogs, strict=True)),
        digitals=full.digitals if carried.digitals == short.digitals else made.digitals,
        window_us=full.window_us + made.window_us,  # the output's own filtering, if any, adds to the PMU's
        group_delay_us=full.group_delay_us + made.group_delay_us,
    )


def _phasor(made: PhasorChannel, origin: _Forms[PhasorChannel] | None, converted: Format) -> PhasorChannel:
    """The source's scale describes only the numbers that it sent."""
    if origin is None:
        return made
    short, full = origin
    full = replace(full, modifications=full.modifications | made.modifications)
    is_rescaled = made.scale not in (1, short.scale)  # floats are given 1
    if converted & Format.FLOAT_PHASORS or is_rescaled:
        return replace(full, scale=made.scale, angle_offset_rad=made.angle_offset_rad)
    return full


def _analog(made: AnalogChannel, origin: _Forms[AnalogChannel] | None, converted: Format) -> AnalogChannel:
    if origin is None:
        return made
    return replace(made, name=origin[1].name) if converted & Format.FLOAT_ANALOGS else origin[1]
