"""Standing corrections in the engine."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from c37118 import Format, Layout
from pdc_filter.conditioning.corrections.resolving import resolve
from pdc_filter.conditioning.notices import Corrected, Detection, Remark
from pdc_filter.conditioning.plan import PmuCorrection
from pdc_filter.service.journal.corrections import Rounding, Undoer, of_corrections
from tests.support.converting import received, remarks, with_extras
from tests.support.rig import INVALID, MODIFIED, Rig, output, source
from tests.support.three_phase_device import NAMES, ThreePhase

CROSSED = PmuCorrection(700, swap=(("VB", "VC"), ("IB", "IC")), scale=(("I*", 0.6),), rotate_deg=(("*", 30),))


def crossed(phasors):
    sent = phasors.copy()
    sent[0] = phasors[0, [0, 2, 1, 3, 5, 4]] * np.exp(-1j * np.pi / 6) * np.repeat([1, 1 / 0.6], 3)
    return sent


def correcting(*corrections, **fields):
    return Rig([source(corrections=corrections)], **fields)


def worst_error(rig, device, ticks=None):
    frames = received(rig)
    return max(abs(frames[tick].phasors / device.phasors(tick).ravel() - 1).max() for tick in ticks or frames)


@given(
    form=st.integers(0, 15).map(Format),
    swaps=st.lists(st.sampled_from([(0, 1), (1, 2), (0, 2), (3, 4), (4, 5)]), max_size=3),
    gains=st.lists(st.sampled_from([1, 1, -1, 0.6, -0.37, 1.7, 0.001]), min_size=6, max_size=6),
    turns_deg=st.lists(st.sampled_from([0, 0, 30, -120, 179.9, 360, 0.25]), min_size=6, max_size=6),
    hole=st.integers(0, 5),
)
def test_any_correction_of_any_format_is_right_and_can_be_undone(form, swaps, gains, turns_deg, hole):
    device = ThreePhase(form=form)
    correction = PmuCorrection(
        701,
        swap=tuple((NAMES[one], NAMES[other]) for one, other in swaps),
        scale=tuple(zip(NAMES, gains, strict=True)),
        rotate_deg=tuple(zip(NAMES, turns_deg, strict=True)),
    )
    rig = correcting(correction, max_gap_s=0).connect(device)
    sent = rig.play(device, range(4))
    values = device.truth(4)
    values[[6 + hole, 18 + hole]] = np.nan
    sent += rig.play(device, [4], values=values) + rig.play(device, [5], stat=[0, INVALID])

    order = list(range(6))
    for one, other in swaps:
        order[one], order[other] = order[other], order[one]
    got = received(rig)
    for tick in range(5):
        expected = device.phasors(tick)[1]
        expected[hole] = np.nan if tick == 4 else expected[hole]
        expected = expected[order] * gains * np.exp(1j * np.radians(turns_deg))
        assert np.allclose(got[tick].phasors[6:], expected, 1e-6 if Format.FLOAT_PHASORS in form else 6e-4, 0, True)
        assert got[tick].stat == [0, 0]
    assert (got[5].stat, got[5].phasors[6:].any()) == ([0, INVALID], False)
    first = slice(*device.layout.block_starts[:2])
    assert [raw[first] for raw in rig.sent()] == [raw[first] for raw in sent]

    rounding = Rounding()
    for notice in rig.of(Corrected):
        rounding.add(notice)
    records = list(rounding.records(lambda: None))
    undoer = Undoer(rig.configs()[0], of_corrections(rig.configs()[0]), lambda _: records)
    assert [undoer.undo(raw) for raw in rig.sent()] == [(raw, True) for raw in sent]
    assert undoer.frame.encode() == device.frame.encode()


def test_an_estimate_is_made_from_corrected_values_and_alone_has_bit_9():
    device = ThreePhase(miswire=crossed)
    rig = correcting(CROSSED).connect(device)
    rig.play(device, [*range(40), *range(41, 50)])
    assert worst_error(rig, device) < 1e-3
    assert {tick: frame.stat for tick, frame in received(rig).items() if any(frame.stat)} == {40: [MODIFIED] * 2}


def test_a_swap_takes_an_integers_scale_along():
    device = ThreePhase(1, form=Format.POLAR, miswire=lambda phasors: phasors[:, [0, 2, 1, 3, 4, 5]])
    (pmu,) = device.config.pmus
    phasors = tuple(replace(p, scale=p.scale * (1 + k)) for k, p in enumerate(pmu.phasors))
    device.change(pmus=(replace(pmu, phasors=phasors),))
    rig = correcting(PmuCorrection(block=1, swap=(("vb", "#3"),))).connect(device)
    rig.play(device, range(3))
    assert worst_error(rig, device) < 5e-4


@pytest.mark.parametrize("form", [Format(0), Format.POLAR])
def test_an_integer_that_no_longer_fits_is_flagged_and_not_smoothed_away(form):
    device = ThreePhase(form=form)
    rig = correcting(PmuCorrection(700, scale=(("IA", 3),))).connect(device)
    rig.play(device, range(40))
    device.miswire = lambda phasors: phasors * [1, 1, 1, 4, 1, 1]
    rig.play(device, [40, 41])
    fault = received(rig)[41]
    assert fault.stat == [INVALID | MODIFIED, 0]
    assert np.isnan(fault.phasors).tolist() == [k == 3 for k in range(12)]
    assert len(remarks(rig, "does not fit its integer")) == 1


def test_names_change_and_values_keep_their_bytes():
    device = with_extras()
    names = (("V0", "I1"), ("I1", "V0"), ("tap [pu]", "TAP"), ("BREAKER", "CB 12"))
    rig = correcting(PmuCorrection(701, new_idcode=119, station="ELM 230", rename=names)).connect(device)
    assert rig.play(device, range(3)) == rig.sent()
    first, pmu = rig.configs()[0].config.pmus
    assert first == device.config.pmus[0]
    assert (pmu.idcode, pmu.station, [p.name for p in pmu.phasors]) == (119, "ELM 230", ["I1", "V0"])
    assert (pmu.analogs[1].name, pmu.digitals[0].names[0]) == ("TAP", "CB 12")
    assert pmu.config_count != device.config.pmus[1].config_count


def test_degrees_become_radians_and_a_type_is_mended():
    device = ThreePhase(1)
    rig = correcting(PmuCorrection(700, angles_in_degrees=True, retype=(("IC", "voltage"),))).connect(device)
    for tick in range(3):
        values = device.truth(tick)
        values[6:12] = np.degrees(values[6:12])
        rig.play(device, [tick], values=values)
    assert worst_error(rig, device) < 1e-6
    assert [p.is_current for p in rig.configs()[0].config.pmus[0].phasors] == [0, 0, 0, 1, 1, 0]


@pytest.mark.parametrize("links", [("a", "b"), ("b", "a"), ("b",)])
def test_a_twin_with_other_names_is_corrected_too(links):
    devices = {"a": ThreePhase(1, miswire=crossed), "b": ThreePhase(1, miswire=crossed)}
    devices["b"].change(pmus=(replace(devices["b"].config.pmus[0], idcode=9, station="SPARE"),))
    rig = Rig([source("a", "b", corrections=(CROSSED,))])
    for link in links:
        rig.connect(devices[link], link)
    for tick in range(30):
        for link in links[:: 1 if tick % 2 else -1]:
            rig.play(devices["a"], [tick], link)
    rig.engine.flush(rig.now)
    assert (rig.ticks(), rig.counts().strays) == (list(range(30)), 0)
    assert worst_error(rig, devices["a"]) < 1e-6


@pytest.mark.parametrize("plan", [output(), output(sources="ab")], ids=["mirror", "concentrator"])
def test_a_reload_loses_nothing_and_its_step_is_no_event(plan):
    device, other = ThreePhase(miswire=crossed), ThreePhase(4, idcode=8)
    rig = Rig([source(), source("b")], [plan], method="osvt", replace_suspect=True)
    rig.connect(device).connect(other, "b")
    rig.together((0, 8), a=device, b=other)
    rig.replan(sources=(source(corrections=(CROSSED,)), source("b")))
    rig.together((8, 9), a=device, b=other)
    rig.together((9, 9.1), b=other)
    rig.together((9.1, 12), a=device, b=other)
    rig.engine.flush(rig.now)
    frames = received(rig)
    assert list(frames) == list(range(360))
    assert [tick for tick, frame in frames.items() if any(frame.stat)] == [270, 271, 272]
    assert max(abs(frames[t].phasors[:12] / device.phasors(t).ravel() - 1).max() for t in range(240, 360)) < 1e-3
    assert not rig.of(Detection)


def test_streams_that_differ_only_in_their_factors_keep_their_own_in_one_batch():
    devices = {name: ThreePhase(1, idcode=k) for k, name in enumerate("abc", 1)}
    sources = [
        source(name, corrections=(PmuCorrection(block=1, scale=(("*", k),)),)) for k, name in enumerate("abc", 2)
    ]
    rig = Rig(sources, [output(sources="abc")])
    for name, device in devices.items():
        rig.connect(device, name)
    for tick in range(5):
        rig.engine.place(list(devices), [device.data(tick) for device in devices.values()], tick / 30)
        rig.engine.send_due(tick / 30)
    expected = np.concatenate([k * device.phasors(4)[0] for k, device in enumerate(devices.values(), 2)])
    assert np.allclose(received(rig)[4].phasors, expected, 1e-6)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"scale": (("X*", 2),)}, 'scale has "X*", which fits no phasor; its phasors are VA, VB'),
        ({"swap": (("VA", "IA"),)}, "a voltage and a current"),
        ({"swap": (("VA", "I*"),)}, "fits 3 channels"),
        ({"swap": (("VA", "#1"),)}, "one phasor twice"),
        ({"rename": (("#7", "X"),)}, "fits no channel"),
        ({"rename": (("IA", "ib"),)}, "two channels the name"),
        ({"phases": (("VA", "VB", "IA"),)}, "mix voltages and currents"),
        ({"pairs": (("VA", "VB"),)}, "of one kind"),
    ],
)
def test_a_step_that_does_not_fit_is_named_once_and_the_rest_is_done(fields, cause):
    device = ThreePhase(1)
    rig = correcting(PmuCorrection(700, rotate_deg=(("IC", 90),), **fields)).connect(device).connect(device)
    rig.play(device, range(3))
    assert [cause in remark.message for remark in rig.of(Remark)] == [True]
    assert np.allclose(received(rig)[2].phasors, device.phasors(2)[0] * [1, 1, 1, 1, 1, 1j], 1e-6)


def test_a_repeated_idcode_needs_a_block():
    pmus = [replace(pmu, idcode=1) for pmu in ThreePhase().config.pmus]
    assert "choose one with block" in resolve([PmuCorrection(1)], pmus).problems[0]
    assert "no such PMU" in resolve([PmuCorrection(2, block=2)], pmus).problems[0]
    wirings, problems = resolve([PmuCorrection(1, block=2, new_idcode=2)], pmus)
    assert (wirings[0], wirings[1].idcode, problems) == (None, 2, ())


def test_a_frame_of_the_wrong_size_is_a_stray():
    device = ThreePhase()
    rig = correcting(CROSSED).connect(device)
    rig.play(ThreePhase(1), [0])
    rig.play(device, [1])
    assert (rig.counts().strays, Layout(device.config).size) == (1, len(*rig.sent()))


def test_a_block_that_cannot_have_overflowed_here_is_repaired():
    device = ThreePhase(1, form=Format.POLAR)
    rig = correcting(PmuCorrection(700, rotate_deg=(("*", 30),))).connect(device)
    rig.play(device, range(10))
    rig.play(device, [10], stat=INVALID | MODIFIED)
    assert rig.stat(10) == [MODIFIED]


def test_a_twin_of_another_format_and_other_names_is_corrected_after_a_failover():
    first, twin = ThreePhase(1, miswire=crossed), ThreePhase(1, "123456", crossed, form=Format.POLAR)
    rig = Rig([source("a", "b", corrections=(CROSSED,))]).connect(first).connect(twin, "b")
    rig.play(first, range(5))
    rig.engine.link_down("a", rig.now)
    rig.play(twin, range(5, 10), "b")
    assert worst_error(rig, first, range(10)) < 5e-4
