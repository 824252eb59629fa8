"""The filter of an output at a lower rate: what it passes, what it stops, when it sends, and how it marks."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from c37118 import Format
from pdc_filter.conditioning.conversion.decimation import taps_for
from tests.support.converting import converted, converting, received, remarks, with_extras
from tests.support.rig import BY_ARRIVAL, INVALID, MODIFIED, Device, Rig, output, schedule, source

RATES = st.sampled_from([(60, 30), (60, 10), (50, 10), (50, 25), (30, 10), (120, 15), (10, 1)])
PHASES = st.floats(-np.pi, np.pi)
fewer = settings(max_examples=20)


def filtering(device, repair=None, **fields):
    return converting(device, repair, **{"rate": 10, "anti_alias": True} | fields)


def through(rates, signal, frequency=lambda t: 60.0, frames=14, **fields):
    """The times of the frames whose window was full, and their phasor and FREQ. `signal` gives the phasor at a time."""
    device = Device(("V",), rate=rates[0])
    rig = Rig(outputs=[converted(**{"rate": rates[1], "anti_alias": True} | fields)]).connect(device)
    for tick in range(frames * rates[0] // rates[1] + 1):
        phasor = signal(t := tick / device.rate)
        rig.receive(device.data(tick, values=np.array([abs(phasor), np.angle(phasor), frequency(t), 0])), t)
    kept = {tick: got for tick, got in received(rig).items() if tick >= 5}
    phasors, frequencies = (np.concatenate([got[field] for got in kept.values()]) for field in (1, 2))
    return np.array(list(kept)) / rates[1], phasors, frequencies


def turning(hertz, phase=0.0):
    return lambda t: np.exp(1j * (2 * np.pi * hertz * t + phase))


def tve(got, truth):
    return 100 * abs(got / truth - 1).max()


def test_the_taps_meet_the_stated_bands_at_every_factor():
    for factor in range(2, 121):
        taps = taps_for(factor)
        gain = abs(np.fft.rfft(taps, 400 * factor))  # in steps of 1/400 of the output's rate
        assert taps == pytest.approx(taps[::-1])
        assert abs(gain[:81] - 1).max() < 0.006
        assert gain[200:].max() < 10 ** (-50 / 20)


@fewer
@given(RATES, st.floats(-0.4, 0.4), PHASES)
def test_a_steady_phasor_passes_whole_however_far_off_nominal(rates, offset, phase):
    signal = turning(offset * rates[1], phase)
    times, phasors, _ = through(rates, signal)
    assert tve(phasors, signal(times)) < 1e-4


@fewer
@given(RATES, st.floats(0.01, 0.2), st.floats(-0.2, 0.2), PHASES, st.sampled_from([0.1, 0.1j]))
def test_a_swing_in_the_pass_band_keeps_its_size_and_its_timestamps(rates, swing, offset, phase, depth):
    def wave(t):
        return np.cos(2 * np.pi * swing * rates[1] * t + phase)

    def signal(t):
        return np.exp(depth * wave(t)) * turning(offset * rates[1])(t)

    times, phasors, frequencies = through(rates, signal, lambda t: 60 + wave(t))
    assert tve(phasors, signal(times)) < 0.3  # the modulation's own second harmonic is cut
    assert frequencies == pytest.approx(60 + wave(times), abs=0.006)


@fewer
@given(RATES, st.floats(0, 1), st.sampled_from([-1, 1]), st.floats(-0.2, 0.2), PHASES)
def test_a_tone_that_would_alias_is_stopped(rates, place, side, offset, phase):
    hertz = side * (rates[1] + place * (rates[0] - rates[1])) / 2
    carrier, tone = turning(offset * rates[1]), turning(hertz, phase)
    times, phasors, frequencies = through(
        rates, lambda t: carrier(t) * (1 + 0.1 * tone(t)), lambda t: 60 + tone(t).real
    )
    assert tve(phasors, carrier(times)) < 0.08
    assert frequencies == pytest.approx(60, abs=0.005)


def test_without_the_filter_that_tone_aliases():
    _, phasors, _ = through((60, 10), lambda t: 1 + 0.1 * turning(9)(t), anti_alias=False)
    assert tve(phasors, 1) == pytest.approx(10, rel=1e-3)


def test_a_strong_oscillation_does_not_shrink_the_phasor_at_a_low_rate():
    _, phasors, _ = through((60, 1), lambda t: 1 + 0.3 * turning(15)(t))
    assert tve(phasors, 1) < 0.1


def test_a_fault_at_the_edge_of_the_window_counts_only_by_its_small_taps():
    def current(t):
        return 20 * turning(4)(t) if 0.05 < t < 0.15 else 1.0

    times, phasors, _ = through((60, 1), current)
    by_its_taps = abs(taps_for(60)) @ [abs(current(tick / 60) - 1) for tick in range(601)]
    assert times[0] == 5
    assert tve(phasors, 1) < 100 * by_its_taps + 0.6 < 2  # with the pass band's ripple


@pytest.mark.parametrize("seed", range(3))
def test_the_noise_of_an_opened_line_does_not_disturb_the_time_before_it(seed):
    rng, live = np.random.default_rng(seed), turning(0.05)
    times, phasors, _ = through((60, 1), lambda t: live(t) if t < 9 else 1e-3 * np.exp(2j * np.pi * rng.random()))
    assert tve(phasors[times <= 5], live(times[times <= 5])) < 1


def test_a_step_is_half_way_at_its_own_time_and_overshoots_by_under_a_tenth():
    times, phasors, _ = through((60, 10), lambda t: 1.0 + np.heaviside(round(t - 1, 6), 0.5), frames=20)
    assert abs(phasors[times == 1]) == pytest.approx(1.5, abs=1e-6)
    assert 1.99 < abs(phasors).max() < 2.1


@pytest.mark.parametrize(("own", "rate", "delay_s"), [(60, 10, 0.5), (50, 25, 0.2), (2, -2, 10)])
def test_each_frame_leaves_five_of_its_periods_late(own, rate, delay_s):
    device = Device(rate=own)
    rig = filtering(device, rate=rate)
    rig.play(device, range(round(4 * delay_s * own)))
    assert rig.configs()[0].config.data_rate == rate
    assert rig.sent_at() == pytest.approx({tick: delay_s * (tick / 5 + 1) for tick in range(15)})
    assert rig.engine.status(rig.now).outputs["out"].frames == 15


@pytest.mark.parametrize("form", [0, 1, 15])
def test_bit_9_marks_what_was_filtered_and_the_rest_is_its_own_slot(form):
    device = with_extras(form=Format(form))
    rig = filtering(device)
    for tick in range(60):
        rig.play(device, [tick], analogs=np.full(4, float(tick)), digitals=tick)
    rig.engine.finish(rig.now)
    got, sent = received(rig), received(rig, "plain")
    assert [frame.stat[0] for frame in got.values()] == [0] * 5 + [MODIFIED] * 10 + [0] * 5
    for tick, frame in got.items():
        assert (frame.analogs, frame.digitals) == ([3 * tick] * 4, [3 * tick] * 2)
        assert frame.phasors == pytest.approx(sent[3 * tick].phasors, rel=3e-4 if frame.stat[0] else 1e-12)


@given(st.integers(31, 58), st.integers(0, 2))
@fewer
def test_an_estimate_anywhere_in_the_window_shows_in_the_code_and_the_bound(flagged, code):
    device = Device()
    rig = filtering(device, bounds=True, estimate_code=code)
    for tick in range(100):
        rig.play(device, [tick], stat=[INVALID * (tick == flagged), 0])
    for tick, got in list(received(rig).items())[5:]:
        is_touched = abs(3 * tick - flagged) <= 15
        assert got.stat == [MODIFIED | (code << 14) * is_touched, MODIFIED]
        assert np.sign(got.analogs).tolist() == [is_touched, 0]


def test_a_window_of_estimates_has_a_bound_no_smaller_than_theirs():
    device = Device()
    rig = Rig(outputs=[converted(rate=10, anti_alias=True, bounds=True), converted("full", bounds=True)])
    rig.connect(device).play(device, [*range(40), *range(90, 100)])
    assert 1 <= received(rig)[21].analogs[0] / received(rig, "full")[63].analogs[0] < 2


@given(st.integers(31, 58), st.booleans())
@fewer
def test_an_unfilled_gap_enters_no_result_and_clears_bit_9(gap, is_lost):
    device = Device()
    rig = filtering(device, {"max_gap_s": 0})
    rig.play(device, range(gap))
    rig.play(device, [] if is_lost else [gap], stat=[INVALID, 0])
    rig.play(device, range(gap + 1, 100))
    got = received(rig)
    assert list(got) == [tick for tick in range(29) if not (is_lost and 3 * tick == gap)]
    for tick in got.keys() - range(5):
        mark = 0 if abs(3 * tick - gap) <= 15 else MODIFIED
        assert got[tick].stat == [INVALID if 3 * tick == gap else mark, mark if is_lost else MODIFIED]
        assert 3 * tick == gap or tve(abs(got[tick].phasors), device.truth(3 * tick)[:4]) < 0.02


def test_an_absent_channel_and_a_freq_of_zero_spoil_nothing_else():
    device = Device()
    rig = filtering(device, {"max_gap_s": 0})
    for tick in range(70):
        values = device.truth(tick)
        values[1] = np.nan
        values[9] = 0 if tick == 31 else values[9]
        rig.play(device, [tick], values=values)
    got = received(rig)[10]
    assert (got.stat, np.isnan(got.phasors).tolist()) == ([MODIFIED] * 2, [False, True, False, False])
    assert got.frequencies == pytest.approx(60.02, abs=0.001)


def test_a_result_has_the_worst_time_quality_in_its_window():
    device, odd = Device(), {20: 0x2000 | 0x0100, 21: BY_ARRIVAL | 0x00C0 | 0x0010}
    rig = filtering(device)
    for tick in range(70):
        rig.play(device, [tick], stat=[odd.get(tick, 0x0040), 0])
    got = received(rig)
    assert (got[10].stat, got[13].stat) == ([MODIFIED | 0x3110, MODIFIED], [MODIFIED | 0x0040, MODIFIED])


def test_frames_are_not_held_for_ever_when_the_source_falls_silent():
    device = Device()
    rig = filtering(device)
    rig.play(device, range(60))
    assert rig.ticks() == list(range(15))
    rig.advance(4)
    assert rig.ticks() == list(range(20))
    assert rig.sent_at()[19] == pytest.approx(59 / 30 + 0.5 + 1)
    rig.play(device, range(60, 90), delay=2)
    assert (rig.ticks(), rig.stat(20)) == (list(range(25)), [MODIFIED] * 2)


@pytest.mark.parametrize("shift", [-3000, 3000])
def test_nothing_is_averaged_across_a_jump_of_the_clock(shift):
    device = Device()
    rig = filtering(device)
    rig.play(device, range(60))
    rig.play(device, range(60, 120), shift=shift)
    got = received(rig)
    assert list(got) == [*range(20), *range(20 + shift // 3, 35 + shift // 3)]
    assert [frame.stat[0] for frame in got.values()] == ([0] * 5 + [MODIFIED] * 10 + [0] * 5) + [0] * 5 + [
        MODIFIED
    ] * 10


def test_a_lost_source_does_not_stop_the_others_being_filtered():
    a, b = Device(("V",)), Device(("V",), idcode=8)
    plan = converted(sources="ab", rate=10, anti_alias=True, wait_ms=20)
    rig = Rig([source("a"), source("b")], [plan], max_gap_s=0).connect(a).connect(b, "b")
    rig.deliver(schedule("a", (0, 4), a) + schedule("b", (0, 2), b))
    got = received(rig)
    assert [got[tick].stat for tick in (10, 17, 25)] == [[MODIFIED] * 2, [MODIFIED, 0], [MODIFIED, INVALID]]


def test_sources_at_several_rates_are_filtered_from_the_rate_that_they_share():
    a, b = Device(("V",), rate=60), Device(("V",), idcode=8)
    rig = Rig([source("a"), source("b")], [converted(sources="ab", rate=10, anti_alias=True)])
    rig.connect(a).connect(b, "b").together((0, 2), a=a, b=b)
    assert received(rig)[10].stat == [MODIFIED] * 2
    assert remarks(rig, "frames of a are dropped ahead of the anti-alias filter")


def test_at_the_sources_own_rate_there_is_no_filter_and_no_delay():
    device = Device()
    rig = Rig(outputs=[converted(rate=30, anti_alias=True), output("plain", rate=30)]).connect(device)
    rig.play(device, range(5))
    assert rig.events["out"] == rig.events["plain"]


def test_a_window_too_long_to_keep_is_refused():
    rig = filtering(Device(), rate=-5)
    assert "120 times at most; raise its rate" in rig.engine.status(0).outputs["out"].problem
