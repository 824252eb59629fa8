"""Sequence phasors and power that an output computes."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from c37118 import AnalogChannel, Format
from pdc_filter.conditioning.plan import PmuCorrection
from tests.support.converting import converted, converting, received, remarks
from tests.support.rig import INVALID, MODIFIED, Device, Rig, source
from tests.support.three_phase_device import NAMES, A, ThreePhase

ALL = ("positive", "negative", "zero", "power")
WEIGHTS = {"1": [1, A, A * A], "2": [1, A * A, A], "0": [1, 1, 1]}
NUMBERED = [f"CH {k}" for k in range(1, 7)]


def truth(phasors):
    """One PMU's channels by name."""
    channels = dict(zip(NAMES, phasors, strict=True))
    for digit, weights in WEIGHTS.items():
        channels |= {f"V{digit}": phasors[:3] @ weights / 3, f"I{digit}": phasors[3:] @ weights / 3}
    power = phasors[:3] @ phasors[3:].conj() / 1e6
    return channels | {"MW": power.real, "MVAR": power.imag}


def names(rig):
    pmu = rig.configs()[-1].config.pmus[0]
    return [channel.name for channel in (*pmu.phasors, *pmu.analogs)]


@given(
    form=st.integers(0, 15).map(Format),
    derive=st.sets(st.sampled_from(ALL), min_size=1).map(tuple),
    channels=st.sampled_from([None, ("V?", "M*"), ("VB", "I1", "I0", "MVAR")]),
    coordinates=st.sampled_from([None, "polar", "rectangular"]),
)
def test_every_channel_of_every_format_has_its_value(form, derive, channels, coordinates):
    device = ThreePhase(form=form)
    rig = converting(device, derive=derive, channels=channels, coordinates=coordinates)
    rig.play(device, range(2))
    frame = received(rig)[1]
    phasors, analogs = iter(frame.phasors), iter(frame.analogs)
    share = 1e-6 if Format.FLOAT_PHASORS in form else 5e-4
    for pmu, own in zip(rig.configs()[0].config.pmus, map(truth, device.phasors(1)), strict=True):
        for phasor in pmu.phasors:
            assert abs(next(phasors) - own[phasor.name]) < share * (400 if phasor.is_current else 130e3)
        for analog in pmu.analogs:
            assert abs(next(analogs) - own[analog.name]) < share * 160
    assert frame.stat == [0, 0]
    if channels is None:
        added = {"positive": ["V1", "I1"], "negative": ["V2", "I2"], "zero": ["V0", "I0"], "power": ["MW", "MVAR"]}
        assert names(rig) == [*NAMES, *(name for word in ALL if word in derive for name in added[word])]


def test_a_value_is_absent_if_an_input_is():
    device = ThreePhase(1, analogs=(AnalogChannel("TAP"),))
    rig = converting(device, {"max_gap_s": 0}, derive=("positive", "power"))
    values = device.truth(0)
    values[4] = np.nan
    rig.play(device, [0], values=values, analogs=np.array([7.0]))
    frame = received(rig)[0]
    assert (np.isnan(frame.phasors[6:]).tolist(), frame.stat) == ([False, True], [0])
    assert np.array_equal(frame.analogs, [7, np.nan, np.nan], equal_nan=True)


@pytest.mark.parametrize("channel", ["V1", "V2", "MW"])
def test_a_value_is_marked_and_bounded_if_an_input_is_an_estimate(channel):
    device = ThreePhase(1)
    rig = converting(device, derive=ALL, channels=(channel,), bounds=True)
    rig.play(device, [*range(60), 61])
    measured, estimated = received(rig)[59], received(rig)[60]
    assert (measured.stat, measured.analogs[-1], estimated.stat) == ([0], 0, [MODIFIED])
    value = estimated.analogs[0] if channel == "MW" else estimated.phasors[0]
    assert 0 < 100 * abs(value / truth(device.phasors(60)[0])[channel] - 1) < estimated.analogs[-1]


def test_sets_and_pairs_can_be_declared():
    device = ThreePhase(1, NUMBERED)
    rig = converting(device, derive=("positive", "power"))
    assert len(remarks(rig, "declare any with")) == 2
    assert rig.play(device, [0]) == rig.sent()
    table = PmuCorrection(700, phases=(("CH 1", "CH 2", "CH 3"), ("#4", "#5", "#6")), pairs=(("CH 4", "CH 1"),))
    rig.replan(sources=(source(corrections=(table,)),))
    rig.play(device, [1])
    frame, own = received(rig)[1], truth(device.phasors(1)[0])
    assert names(rig)[6:] == ["CH 1 V1", "CH 4 I1", "MW", "MVAR"]
    assert np.allclose([*frame.phasors[6:], *frame.analogs], [own[name] for name in ("V1", "I1", "MW", "MVAR")], 1e-5)


def test_cfg3_gives_the_phases_and_an_integers_calibration():
    device = ThreePhase(1, NUMBERED, lambda phasors: phasors * [1, np.exp(0.1j) / 1.1, 1, 1, 1, 1], form=Format.POLAR)
    (short,) = device.config.pmus
    phasors = [replace(phasor, component=4 + k % 3) for k, phasor in enumerate(short.phasors)]
    phasors[1] = replace(phasors[1], scale=11.0, angle_offset_rad=0.1)
    rig = converting(device, derive=("positive",), cfg3=(("a", short, replace(short, phasors=tuple(phasors))),))
    rig.play(device, [0])
    assert abs(received(rig)[0].phasors[6] / truth(device.phasors(0)[0])["V1"] - 1) < 2e-4


def test_power_from_positive_sequence_alone_and_as_an_integer():
    device = Device(["VI"])
    (pmu,) = device.config.pmus
    device.change(pmus=(replace(pmu, phasors=tuple(replace(p, name=p.name[0] + "1") for p in pmu.phasors)),))
    rig = converting(device, derive=ALL, format="integer", full_scale=(("M*", 327.67),))
    rig.play(device, [0])
    volts, amperes, lead, lag = device.truth(0)[:4]
    power = 3e-6 * volts * amperes * np.exp(1j * (lead - lag))
    assert names(rig) == ["V1", "I1", "MW", "MVAR"]
    assert received(rig)[0].analogs == [round(100 * power.real), round(100 * power.imag)]


def test_mark_corrections_sets_bit_9_on_the_usable_blocks_that_are_corrected():
    device = ThreePhase(3)
    tables = PmuCorrection(700, scale=(("IA", 2),)), PmuCorrection(701, station="ELM")
    rig = Rig([source(corrections=tables)], [converted(mark_corrections=True)], max_gap_s=0).connect(device)
    rig.play(device, [0])
    rig.play(device, [1], stat=INVALID)
    assert (rig.stat(0), rig.stat(1)) == ([MODIFIED, 0, 0], [INVALID] * 3)


def test_one_sources_cfg3_says_nothing_of_another_with_the_same_cfg2():
    device = ThreePhase(1, NUMBERED)
    (short,) = device.config.pmus
    full = replace(short, phasors=tuple(replace(p, component=4 + k % 3) for k, p in enumerate(short.phasors)))
    rig = Rig([source("a"), source("b")], [converted(sources="ab", derive=("positive",), cfg3=(("b", short, full),))])
    rig.connect(device, "a").connect(device, "b")
    assert [len(pmu.phasors) for pmu in rig.configs()[-1].config.pmus] == [6, 8]


def test_a_declared_set_keeps_the_sequence_that_its_pmu_sends():
    device = Device(["VVVV"])
    table = PmuCorrection(700, rename=(("#1", "X"), ("#2", "Y"), ("#3", "Z"), ("#4", "V1")), phases=(("X", "Y", "Z"),))
    rig = Rig([source(corrections=(table,))], [converted(derive=("positive",))]).connect(device)
    assert names(rig) == ["X", "Y", "Z", "V1"]


def test_large_angles_cost_what_is_derived_and_nothing_that_was_measured():
    device = ThreePhase(1)
    rig = converting(device, derive=("positive",))
    values = device.truth(0)
    values[6:12] += 4 * np.pi
    rig.play(device, [0], values=values)
    assert (rig.stat(0), np.isnan(received(rig)[0].phasors).tolist()) == ([0], [False] * 6 + [True] * 2)
