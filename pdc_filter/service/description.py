"""What an output tells its clients, when it is not a plain copy of one source.

The engine lays an output out from its sources' CFG-2. What only their CFG-3 says (phase, place, global ID, class, long
names and finer scales) is put back here, so that a reader of the output's CFG-3 gets the values that a reader of the
source's would.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from c37118 import AnalogChannel, ConfigFrame, Format, FrameType, PhasorChannel, PmuConfig, Schedule, StreamInfo
from c37118.cfg3 import Modification, made_for_cfg3
from c37118.places import usable_scale
from pdc_filter.conditioning.conversion.configuration import ConvertedFrame, Recipe
from pdc_filter.conditioning.corrections.configuration import corrected, declarations
from pdc_filter.conditioning.wiring import wiring_of
from pdc_filter.recovery.three_phase.components import PHASES

_Forms = tuple[PmuConfig, PmuConfig]  # as a source's CFG-2 gives a block, and as its CFG-3 does


def describe_output(frame: ConfigFrame, sources: Sequence[StreamInfo]) -> StreamInfo:
    """An output before any conversion. `sources` has one entry for each source, in the output's order."""
    info = StreamInfo.from_frame(frame)
    if not any(source.cfg3 or _is_thinned(source, frame) for source in sources):
        return info
    known: list[_Forms] = []
    for source in sources:
        blocks = source.config_as(FrameType.CFG3).pmus
        if _is_thinned(source, frame):
            blocks = tuple(map(_marked_as_thinned, blocks))
        known += zip(source.config.pmus, blocks, strict=True)
    pmus = tuple(map(_block, frame.config.pmus, _origins(frame.config.pmus, known)))
    return replace(info, cfg3=replace(frame.config, pmus=pmus))


def describe_corrected(frame: ConfigFrame, sent: StreamInfo) -> StreamInfo:
    """`sent` describes the same stream with no correction. Its CFG-1 is dropped, as that may list other channels."""
    wirings = list(map(wiring_of, frame.config.pmus))
    if not any(wirings):
        return sent
    info = replace(sent, config=frame.config, cfg1=None, cfg3=sent.cfg3 and corrected(sent.cfg3, wirings))
    cfg3 = info.config_as(FrameType.CFG3)
    cfg3 = replace(cfg3, pmus=tuple(map(_with_declared_phases, cfg3.pmus)))
    return replace(info, cfg3=cfg3, header=_header(info, declarations(frame.config.pmus)))


def describe_converted(frame: ConvertedFrame, unconverted: StreamInfo) -> StreamInfo:
    """Its CFG-1 is its CFG-2, since it can send nothing else."""
    described = unconverted.config_as(FrameType.CFG3).pmus
    blocks = map(_converted_block, frame.config.pmus, frame.recipes, frame.original.config.pmus, described)
    cfg3 = replace(frame.config, pmus=tuple(map(frame.with_filter_times, blocks)))
    header = _header(unconverted, _derivations(frame))
    return replace(unconverted, config=frame.config, cfg1=None, cfg3=cfg3, header=header)


def _header(info: StreamInfo, lines: Iterable[str]) -> str | None:
    """Its own text, or else its stations, and then these lines."""
    if not (added := list(lines)):
        return info.header
    return "\n".join([info.header or ", ".join(pmu.station for pmu in info.config.pmus), *added])


def _derivations(frame: ConvertedFrame) -> Iterator[str]:
    for own, pmu, recipe in zip(frame.original.config.pmus, frame.config.pmus, frame.recipes, strict=True):
        names = [phasor.name for k, phasor in zip(recipe.phasors, pmu.phasors, strict=True) if k >= len(own.phasors)]
        names += [analog.name for k, analog in zip(recipe.analogs, pmu.analogs, strict=False) if k >= len(own.analogs)]
        if names:
            yield f"Derived for {pmu.station} (IDCODE {pmu.idcode}): {', '.join(names)}"


def _with_declared_phases(pmu: PmuConfig) -> PmuConfig:
    wiring = wiring_of(pmu)
    if wiring is None or not wiring.phases:
        return pmu
    types = {number: phase for numbers in wiring.phases for number, phase in zip(numbers, PHASES, strict=True)}
    phasors = (replace(phasor, component=types.get(k, phasor.component)) for k, phasor in enumerate(pmu.phasors))
    return replace(pmu, phasors=tuple(phasors))


def _is_thinned(source: StreamInfo, frame: ConfigFrame) -> bool:
    own, carried = (Schedule(1, config.data_rate or 1).rate for config in (source.config, frame.config))
    return own > carried


def _marked_as_thinned(pmu: PmuConfig) -> PmuConfig:
    phasors = (
        replace(p, modifications=p.modifications | int(Modification.DOWN_SAMPLED_BY_SELECTION)) for p in pmu.phasors
    )
    return replace(pmu, phasors=tuple(phasors))


def _origins(carried: Sequence[PmuConfig], known: Sequence[_Forms]) -> list[_Forms | None]:
    """Blocks are found by IDCODE and station. Namesakes are paired in order, and only if every one is carried."""
    origins, places = defaultdict(list), defaultdict(list)
    for forms in known:
        origins[forms[0].idcode, forms[0].station].append(forms)
    for place, pmu in enumerate(carried):
        places[pmu.idcode, pmu.station].append(place)
    found: dict[int, _Forms] = {}
    for name, own in places.items():
        if len(own) == len(origins[name]):
            found.update(zip(own, origins[name], strict=True))
    return [found.get(place) for place in range(len(carried))]


def _block(carried: PmuConfig, origin: _Forms | None) -> PmuConfig:
    """A source's CFG-3 says nothing of a block that the output has kept from an earlier configuration."""
    if origin is None or replace(origin[0], config_count=carried.config_count) != carried:
        return made_for_cfg3(carried)
    return replace(origin[1], config_count=carried.config_count)


def _converted_block(made: PmuConfig, recipe: Recipe, short: PmuConfig, full: PmuConfig) -> PmuConfig:
    """`short` is the block that the engine decoded by, and `full` is its CFG-3."""
    phasors = list(made.phasors)  # a derived one is described already
    for place, (k, is_rewritten) in enumerate(zip(recipe.phasors, recipe.rewritten, strict=True)):
        if k < len(full.phasors) and is_rewritten:
            phasors[place] = _converted_phasor(
                phasors[place], short.phasors[k], full.phasors[k], short.format, made.format
            )
        elif k < len(full.phasors):
            phasors[place] = full.phasors[k]
    analogs = [full.analogs[k] for k in recipe.analogs if k < len(full.analogs)]
    analogs += [AnalogChannel(added.name) for added in made.analogs[len(analogs) :]]
    return replace(
        full,
        format=made.format,
        config_count=made.config_count,
        phasors=tuple(phasors),
        analogs=tuple(replace(a, scale=a.scale * step) for a, step in zip(analogs, recipe.analog_steps, strict=True)),
        digitals=tuple(full.digitals[k] for k in recipe.digitals),
    )


def _converted_phasor(
    made: PhasorChannel, short: PhasorChannel, full: PhasorChannel, was: Format, now: Format
) -> PhasorChannel:
    """What the source's CFG-3 adds to the CFG-2 of an integer has not been applied, so it is still to be.

    Readers differ on whether a float's scale applies, so a float that stays one keeps what its source said.
    """
    scale, angle_offset_rad = made.scale, 0.0
    if Format.FLOAT_PHASORS not in was:
        scale *= usable_scale(full) / usable_scale(short)
        angle_offset_rad = full.angle_offset_rad - short.angle_offset_rad
    elif Format.FLOAT_PHASORS in now:
        scale, angle_offset_rad = full.scale, full.angle_offset_rad
    modifications = full.modifications | made.modifications
    return replace(full, scale=scale, angle_offset_rad=angle_offset_rad, modifications=modifications)
