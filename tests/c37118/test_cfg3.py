"""The CFG-3 that is made for a source that gave only a CFG-2."""

import pytest

from c37118 import Command, Replies, StreamInfo, decode_frame
from c37118.cfg3 import component_in_name
from c37118.config import AnalogChannel, Component, Configuration, DigitalWord, Format, PmuConfig
from tests.support import wire


def made_from(config):
    """By way of the wire, which pads the names."""
    return Replies(StreamInfo.from_frame(decode_frame(wire.config_frame(config)))).to(Command.SEND_CFG3)


@pytest.mark.parametrize(
    ("names", "is_current", "component"),
    [
        ("VA, va, V_A, VAN, UA, BUS 1 VA, BUS1:VA2, VAYPM, VALPM, Phase A volts, A-phase", False, Component.PHASE_A),
        ("IB, I-B, IBWPM, LINE 4 IB, PH B", True, Component.PHASE_B),
        ("VC, 230KV VC", False, Component.PHASE_C),
        ("V zero seq", False, Component.ZERO_SEQUENCE),
        ("I NEG SEQ, Negative sequence", True, Component.NEGATIVE_SEQUENCE),
        ("V1, V2, VAB, VAC, VALLEY, NOVA, BUS A, 500KV A, IA, VA VB, VA POS SEQ, ", False, None),
        ("VA, IAN_IB, ICE LAKE", True, None),
    ],
)
def test_a_phase_is_taken_from_a_name_only_where_it_is_plain(names, is_current, component):
    found = {name: component_in_name(name, is_current) for name in names.split(", ")}
    assert found == dict.fromkeys(found, component)


def test_a_made_cfg3_has_the_phases_and_no_padding():
    (raw,) = made_from(wire.config(2, name="VB", digitals=(DigitalWord(("OPEN",) * 16),)))
    assert [phasor.component for phasor in decode_frame(raw).config.pmus[0].phasors] == [Component.PHASE_B] * 2
    assert b"  " not in raw[14:-2]


def test_a_stream_of_230_pmus_with_short_names_needs_no_fragments():
    assert len(made_from(wire.config(12, 230))) == 1


def test_an_analog_s_scale_is_one_whatever_its_anunit_says():
    pmu = PmuConfig("North", 7, (), (AnalogChannel("MW", scale=1_373_291),), format=Format(0))
    (made,) = decode_frame(made_from(Configuration((pmu,), 30))[0]).config.pmus
    assert made.analogs[0].scale == 1
