"""Epochs, wild timestamps, leap seconds and clocks that do not fit."""

from dataclasses import replace

import pytest

from c37118 import TimeQuality
from c37118.framing import time_of
from pdc_filter.conditioning.notices import Remark, Stray
from tests.support.rig import INVALID, MODIFIED, START, Device, Rig, output, source

LINKS = pytest.mark.parametrize("ordered", [True, False])


@LINKS
@pytest.mark.parametrize("shift", [-(10**7), -300, -10, -1, 3, 10, 45, 300, 10**7])
def test_a_lone_wild_timestamp_moves_nothing(shift, ordered):
    device, rig = Device(), Rig([source(ordered=ordered)])
    before = rig.connect(device).play(device, range(40))
    wild = rig.play(device, [40], shift=shift)
    after = rig.play(device, range(41, 120))
    assert rig.sent()[:40] + rig.sent()[41:] == before + after
    assert rig.stat(40) == [MODIFIED] * 2
    assert [stray.frame for stray in rig.of(Stray)] == wild


@LINKS
@pytest.mark.parametrize("shift", [-(10**7), -300, -30, -3, -2, 300, 10**7])
def test_a_clock_jump_costs_no_frame_and_keeps_the_history(shift, ordered):
    device, rig = Device(), Rig([source(ordered=ordered)])
    frames = rig.connect(device).play(device, range(40))
    frames += rig.play(device, range(40, 44), shift=shift)
    assert rig.sent() == frames
    rig.play(device, range(45, 50), shift=shift)
    assert rig.ticks()[44:] == list(range(44 + shift, 50 + shift))
    assert device.worst_tve(rig.sent()[44], 44) < 0.05
    assert rig.counts().epochs == 1


def test_a_short_jump_forward_is_filled_like_a_hole():
    device, rig = Device(), Rig()
    rig.connect(device).play(device, range(40))
    frames = rig.play(device, range(40, 80), shift=10)
    assert rig.ticks() == list(range(90))
    assert rig.sent()[50:] == frames


def test_a_source_that_starts_over_is_forwarded_again():
    device, rig = Device(), Rig()
    frames = rig.connect(device).play(device, range(50))
    for k, raw in enumerate(frames):
        rig.receive(raw, (50 + k) / 30)
    assert rig.sent() == 2 * frames


@pytest.mark.parametrize(("direction", "shift"), [(0, -30), (TimeQuality.LEAP_DELETED, 30)])
def test_a_leap_second_passes_at_once(direction, shift):
    device, rig = Device(), Rig()
    frames = rig.connect(device).play(device, range(60), time_quality=direction | TimeQuality.LEAP_PENDING)
    frames += rig.play(device, range(60, 100), shift=shift, time_quality=direction | TimeQuality.LEAP_OCCURRED)
    assert rig.sent() == frames
    assert [at for _, at, _, _ in rig.timed()] == [tick / 30 for tick in range(100)]


def test_frames_lost_across_a_leap_second_are_stamped_on_their_own_side():
    device, rig = Device(), Rig()
    rig.connect(device).play(device, range(58), time_quality=TimeQuality.LEAP_PENDING)
    rig.play(device, [62], shift=-30, time_quality=TimeQuality.LEAP_OCCURRED)
    assert rig.ticks()[58:] == [58, 59, 30, 31, 32]
    assert [time_of(raw)[2] for raw in rig.sent()[58:]] == [0x10, 0x10, 0x20, 0x20, 0x20]


@pytest.mark.parametrize("step", [80_000, 279_620, 671_089, 1_398_101, 0])
def test_timestamps_that_do_not_fit_the_rate_pass_untouched_with_one_warning(step):
    device, rig = Device(time_base=16_777_215), Rig()
    rig.connect(device)
    frames = []
    for k in range(300):
        seconds, fracsec = divmod(k * step, 16_777_215)
        frames.append(device.data(k, [INVALID * (k == 100), 0], stamp=(START + seconds, fracsec)))
        rig.receive(frames[-1], k / 30)
    rig.advance(60)
    assert rig.sent() == frames
    (warning,) = rig.of(Remark)
    assert "DATA_RATE 30 and TIME_BASE 16777215" in warning.message


@pytest.mark.parametrize("stride", [2, 3, 6])
def test_a_source_at_a_fraction_of_its_declared_rate_is_not_filled_for_ever(stride):
    device, rig = Device(), Rig()
    frames = rig.connect(device).play(device, [stride * k for k in range(80) if k != 50])
    rig.advance(60)
    assert rig.sent()[4 * stride :] == frames[4:]
    (warning,) = rig.of(Remark)
    assert f"{stride} slots" in warning.message


def test_every_other_frame_lost_is_filled_once_the_rate_has_been_seen():
    device, rig = Device(), Rig()
    rig.connect(device).play(device, [0, *range(1, 80, 2)])
    assert rig.ticks() == list(range(80))


def test_repairs_resume_when_timestamps_fit_again():
    device, rig = Device(), Rig()
    rig.connect(device)
    for k in range(20):
        rig.receive(device.data(k, stamp=(START, 1000 * k)), k / 30)
    rig.play(device, [*range(20, 100), 101])
    assert len(rig.sent()) == 102
    assert rig.stat(100) == [MODIFIED] * 2


@pytest.mark.parametrize("fields", [{"data_rate": 0}, {"time_base": 0}])
def test_a_configuration_with_no_schedule_passes_frames_untouched(fields):
    device, rig = Device(), Rig()
    rig.engine.configure("a", replace(device.frame, config=replace(device.config, **fields)), 0)
    frames = rig.play(device, [0, 1, 2, 5, 6])
    assert rig.sent() == frames


@pytest.mark.parametrize(
    ("rate", "microseconds"),
    [
        (240, lambda k: k * 1000 // 240 * 1000),  # cut to milliseconds
        (60, lambda k: round(k * 1000 / 60) * 1000),
        (30, lambda k: round((k + 0.5) * 1e6 / 30) + k % 2 * 2 - 1),  # between slots
        (30, lambda k: round(k * 1.01e6 / 30)),  # drifting through three slots
        (50, lambda k: round(k * 0.99e6 / 50)),
    ],
)
def test_coarse_offset_and_drifting_timestamps_keep_their_slots(rate, microseconds):
    device, rig = Device(rate=rate), Rig()
    rig.connect(device)
    frames = [device.data(k, stamp=divmod(START * 10**6 + microseconds(k), 10**6)) for k in range(300)]
    for k, raw in enumerate(frames):
        if k != 250:
            rig.receive(raw, k / rate)
    sent = rig.sent()
    assert sent[:250] + sent[251:] == frames[:250] + frames[251:]
    assert time_of(sent[250])[1] == pytest.approx(time_of(frames[250])[1], abs=0.25e6 / rate)
    assert not rig.of(Remark)


def test_a_frame_of_the_wrong_size_is_reported():
    device, rig = Device(), Rig()
    rig.connect(device).play(Device(["V"]), [0])
    assert not rig.sent()
    assert "bytes" in rig.of(Stray)[0].cause


@LINKS
def test_two_wild_timestamps_in_a_row_move_nothing(ordered):
    device, rig = Device(), Rig([source(ordered=ordered)])
    frames = rig.connect(device).play(device, range(40))
    rig.play(device, [40], stamp=(START + 5000, 12_345))
    rig.play(device, [41], stamp=(START - 7000, 987_654))
    frames += rig.play(device, range(42, 60))
    assert rig.sent()[:40] + rig.sent()[42:] == frames
    assert (rig.ticks(), rig.sent_at()[45], rig.of(Remark)) == (list(range(60)), 45 / 30, [])


@LINKS
def test_a_jump_back_onto_a_lost_slot_costs_no_frame(ordered):
    device, rig = Device(), Rig([source(ordered=ordered)])
    rig.connect(device).play(device, [*range(20), *range(22, 40)])
    frames = rig.play(device, range(40, 50), shift=-20)
    assert [raw for raw in rig.sent() if raw in frames] == frames


@pytest.mark.parametrize("order", [[58, 60, 59, 62, 61, 63], [60, 58, 61, 59, 59, 61, 62, 63]])
def test_reordering_across_a_leap_second_costs_nothing(order):
    device, rig = Device(), Rig([source(ordered=False)])
    frames = [device.data(tick, time_quality=TimeQuality.LEAP_PENDING) for tick in range(60)]
    frames += [device.data(tick, shift=-30, time_quality=TimeQuality.LEAP_OCCURRED) for tick in range(60, 70)]
    rig.connect(device)
    for tick in [*range(58), *order, *range(64, 70)]:
        rig.receive(frames[tick], tick / 30)
    assert (rig.sent(), rig.counts().epochs) == (frames, 1)


@pytest.mark.parametrize("shift", [-900, 900])
def test_reordering_across_a_jump_costs_nothing(shift):
    device, rig = Device(), Rig([source(ordered=False)])
    frames = [device.data(tick, shift=shift * (tick >= 40)) for tick in range(50)]
    rig.connect(device)
    for tick in [*range(39), 40, 39, *range(41, 50)]:
        rig.receive(frames[tick], tick / 30)
    assert rig.sent() == frames


def test_a_frame_held_for_coming_early_leaves_when_it_is_due():
    device, rig = Device(), Rig(max_gap_s=0)
    rig.connect(device).play(device, range(10))
    rig.receive(device.data(15), rig.now)
    rig.advance(15.1 / 30)
    assert rig.ticks() == [*range(10), 15]


@pytest.mark.parametrize("first_soc", [0, 2**32 - 1])
def test_the_ends_of_the_range_of_soc(first_soc):
    device, rig = Device(), Rig(outputs=[output(wait_ms=1000)])
    frames = rig.connect(device).play(device, range(30), shift=30 * (first_soc - START))
    rig.advance(5)
    assert (rig.sent()[:30], len(rig.sent())) == (frames, 90)
    assert time_of(rig.sent()[30])[:2] == ((first_soc + 1) % 2**32, 0)
