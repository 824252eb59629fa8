"""A rig whose one output is converted, and that output read back by the configurations that it announced."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from c37118 import AnalogChannel, DigitalWord, Layout, decode_frame
from pdc_filter.conditioning.notices import Remark
from pdc_filter.conditioning.plan import ConversionPlan
from tests.support.rig import Device, Rig, output, tick_of

_OF_THE_CONVERSION = ConversionPlan.__dataclass_fields__.keys()


class Read(NamedTuple):
    stat: list[int]
    phasors: np.ndarray
    frequencies: np.ndarray
    rocofs: np.ndarray
    analogs: list[float]
    digitals: list[int]


def converted(name="out", sources=("a",), **fields):
    """An output's plan, from the fields of both plans."""
    conversion = {key: fields.pop(key) for key in _OF_THE_CONVERSION & fields.keys()}
    return output(name, sources, conversion=ConversionPlan(**conversion), **fields)


def converting(device, repair=None, **fields):
    """The output "plain" is the same source, unconverted."""
    return Rig(outputs=[converted(**fields), output("plain")], **(repair or {})).connect(device)


def with_extras(blocks=("VI", "VI"), **fields):
    """A device with two analogs and a digital word in each block."""
    word = DigitalWord(("BREAKER", *[""] * 15))
    return Device(blocks, analogs=(AnalogChannel("MW"), AnalogChannel("TAP [pu]")), digitals=(word,), **fields)


def with_phasors(device, **fields):
    """The device, with these fields in each of its phasors."""
    pmus = (replace(pmu, phasors=tuple(replace(p, **fields) for p in pmu.phasors)) for pmu in device.config.pmus)
    device.change(pmus=tuple(pmus))
    return device


def read(config, raw):
    layout = Layout(config)
    stat, values, _ = layout.decode(raw)
    phasors = values[layout.magnitudes] * np.exp(1j * values[layout.angles])
    extras = layout.analogs([raw])[0].tolist(), layout.digitals([raw])[0].tolist()
    return Read(stat.tolist(), phasors, values[layout.frequencies], values[layout.rocofs], *extras)


def received(rig, name="out"):
    """By tick, as a client would read them: by what the bytes of the last configuration say, with the CRC checked."""
    frames, config = {}, None
    for _, item in rig.events[name]:
        if isinstance(item, bytes):
            decode_frame(item)
            frames[tick_of(config, item)] = read(config, item)
        else:
            config = decode_frame(item.encode()).config
    return frames


def remarks(rig, words):
    return [remark.message for remark in rig.of(Remark) if words in remark.message]
