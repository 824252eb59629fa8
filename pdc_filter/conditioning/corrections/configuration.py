"""The configuration of a corrected stream. The rules, and their reasons:

- A swap moves values, and an integer's scale goes with its counts, so nothing is rounded. Names stay where they are.
- CFG-3's modification flags and the header frame say what was done, since STAT bit 9 is kept for estimates.
- CFGCNT is moved by a number that follows from the correction. So a consumer sees each change of it, and both filters
  of a pair agree, across restarts too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import fields, replace

from c37118 import ConfigFrame, Configuration, PhasorChannel, PmuConfig
from c37118.cfg3 import Modification
from c37118.config import BITS_PER_DIGITAL_WORD
from c37118.framing import crc
from pdc_filter.conditioning.corrections.resolving import channel_names
from pdc_filter.conditioning.wiring import CorrectedPmu, PhasorWiring, Wiring, as_sent, wiring_of

_WINDING_STEP_DEG = 30  # transformers and crossed phases turn by multiples of this; anything else is calibration


def corrected(config: Configuration, wirings: Sequence[Wiring | None]) -> Configuration:
    """It may be a CFG-2 or the CFG-3 of the same stream. With nothing to do, it is the same object."""
    if not any(wirings):
        return config
    pairs = zip(config.pmus, wirings, strict=True)
    return replace(config, pmus=tuple(corrected_pmu(pmu, wiring) if wiring else pmu for pmu, wiring in pairs))


def uncorrected(frame: ConfigFrame) -> ConfigFrame:
    """With each block as its source describes it."""
    if not any(map(wiring_of, frame.config.pmus)):
        return frame
    return replace(frame, config=replace(frame.config, pmus=tuple(map(as_sent, frame.config.pmus))))


def corrected_pmu(pmu: PmuConfig, wiring: Wiring) -> CorrectedPmu:
    names = channel_names(pmu)
    for number, name in wiring.names:
        names[number] = name
    unused = iter(names)
    changed = replace(
        pmu,
        idcode=pmu.idcode if wiring.idcode is None else wiring.idcode,
        station=wiring.station or pmu.station,
        phasors=tuple(_phasor(pmu, number, next(unused), made) for number, made in enumerate(wiring.phasors)),
        analogs=tuple(replace(analog, name=next(unused)) for analog in pmu.analogs),
        digitals=tuple(
            replace(word, names=tuple(next(unused) for _ in range(BITS_PER_DIGITAL_WORD))) for word in pmu.digitals
        ),
        config_count=(pmu.config_count + (crc(repr(wiring).encode()) or 1)) & 0xFFFF,
    )
    plain = {field.name: getattr(changed, field.name) for field in fields(PmuConfig)}
    return CorrectedPmu(**plain, as_sent=pmu, wiring=wiring)


def declarations(pmus: Sequence[PmuConfig]) -> Iterator[str]:
    """A line of the header frame for each PMU whose values or identity are corrected."""
    for pmu in pmus:
        if isinstance(pmu, CorrectedPmu) and (steps := "; ".join(_steps(pmu))):
            yield f"Corrected {pmu.station} (IDCODE {pmu.idcode}): {steps}"


def _phasor(pmu: PmuConfig, number: int, name: str, made: PhasorWiring) -> PhasorChannel:
    origin = pmu.phasors[made.origin]
    flags = Modification(0)
    if abs(made.gain) != 1:
        flags |= Modification.MAGNITUDE_CALIBRATED
    if made.turn_deg % _WINDING_STEP_DEG:
        flags |= Modification.PHASE_CALIBRATED
    elif made.turn_deg or made.gain < 0:
        flags |= Modification.PHASE_ROTATED
    if made.origin != number or made.in_degrees:
        flags |= Modification.OTHER
    return replace(
        pmu.phasors[number],
        name=name,
        is_current=made.is_current,
        scale=origin.scale * made.unit_gain,
        angle_offset_rad=origin.angle_offset_rad,
        modifications=origin.modifications | int(flags),
    )


def _steps(pmu: CorrectedPmu) -> Iterator[str]:
    if (pmu.station, pmu.idcode) != (pmu.as_sent.station, pmu.as_sent.idcode):
        yield f"sent as {pmu.as_sent.station} (IDCODE {pmu.as_sent.idcode})"
    if any(made.in_degrees for made in pmu.wiring.phasors):
        yield "angles sent in degrees"
    for number, made in enumerate(pmu.wiring.phasors):
        if made.origin != number or made.gain != 1 or made.turn_deg:
            gain = f" x {made.gain:g}" if made.gain != 1 else ""
            turn = f" {made.turn_deg:+g} deg" if made.turn_deg else ""
            yield f"{pmu.phasors[number].name} = {pmu.phasors[made.origin].name}{gain}{turn}"
