"""Late is not lost: when a slot leaves, and with what."""

import numpy as np
import pytest

from pdc_filter.conditioning.notices import Gap, Late, Reason, Substitution
from tests.support.rig import INVALID, MODIFIED, START, Device, Rig, output, source


def test_on_tcp_a_later_frame_ends_the_wait():
    device, rig = Device(), Rig()
    rig.connect(device).play(device, [*range(40), 43])
    assert [rig.sent_at()[tick] for tick in range(40, 44)] == [43 / 30] * 4
    assert [gap[2:] for gap in rig.of(Gap)] == [
        (k, f"PMU 70{k}", START + 40 / 30, 3, 0.1, Reason.LOST, 3) for k in (0, 1)
    ]


@pytest.mark.parametrize(("ordered", "wait_ms", "wait_s"), [(True, 1000, 1), (False, None, 0.1), (True, 20, 0.02)])
def test_silence_is_filled_after_the_wait_and_only_to_the_longest_gap(ordered, wait_ms, wait_s):
    device, rig = Device(), Rig([source(ordered=ordered)], [output(wait_ms=wait_ms)])
    rig.connect(device).play(device, range(40), delay=0.3)
    rig.advance(60)
    assert rig.ticks() == list(range(100))
    assert [rig.sent_at()[t] - t / 30 for t in range(40, 100)] == pytest.approx([0.3 + wait_s] * 60)
    frames = rig.play(device, range(1800, 1805), delay=0.3)
    assert rig.sent()[100:] == frames
    assert (rig.tally().lost, rig.tally().rebuilt) == (1760, 60)


def test_when_the_link_is_down_nothing_is_awaited():
    device, rig = Device(), Rig()
    rig.connect(device).play(device, range(40))
    rig.engine.link_down("a", rig.now)
    rig.advance(45.5 / 30)
    assert [rig.sent_at()[t] for t in range(40, 46)] == pytest.approx([t / 30 for t in range(40, 46)])
    frames = rig.connect(device).play(device, range(47, 50))
    assert rig.ticks() == list(range(50))
    assert rig.sent()[47:] == frames


def test_a_stall_gives_a_short_wait_estimates_and_a_long_wait_every_byte():
    device = Device()
    rig = Rig(outputs=[output("control", wait_ms=100), output("historian", wait_ms=5000)]).connect(device)
    frames = [device.data(tick) for tick in range(90)]
    for tick, raw in enumerate(frames):
        rig.receive(raw, 55 / 30 if 40 <= tick < 55 else tick / 30)
    assert rig.sent("historian") == frames
    assert rig.ticks("control") == list(range(90))
    replaced = [tick for tick, raw in rig.by_tick("control").items() if raw != frames[tick]]
    assert replaced[:12] == list(range(40, 52))
    assert all(rig.stat(tick, "control") == [MODIFIED] * 2 for tick in replaced)
    assert [late.frame for late in rig.of(Late)] == [frames[tick] for tick in replaced]


def test_a_stall_past_the_longest_gap_still_delivers_the_frames_that_had_no_substitute():
    device, rig = Device(), Rig(outputs=[output(wait_ms=1000)])
    rig.connect(device).play(device, range(40))
    frames = [device.data(tick) for tick in range(40, 400)]
    for raw in frames:
        rig.receive(raw, 400 / 30)
    assert rig.sent()[100:] == frames[60:]
    assert [late.forwarded for late in rig.of(Late)] == [False] * 60 + [True] * (rig.tally().given_up // 2)


def test_late_measurements_can_be_forwarded():
    device, rig = Device(), Rig([source(ordered=False)], [output(forward_late=True)])
    rig.connect(device).play(device, [*range(40), *range(41, 50)])
    rig.receive(device.data(40), rig.now)
    assert rig.sent()[-1] == device.data(40)
    assert rig.of(Late)[0].forwarded


def test_udp_reordering_and_duplicates_cost_nothing():
    device, rig = Device(), Rig([source(ordered=False)])
    rig.connect(device).play(device, range(40))
    for tick, at in [(41, 41), (42, 42), (40, 42), (41, 42), (44, 44), (44, 44), (43, 44), (45, 45)]:
        rig.receive(device.data(tick), at / 30)
    assert rig.sent() == [device.data(tick) for tick in range(46)]
    assert (rig.counts().duplicates, rig.counts().strays) == (2, 0)


def test_a_batch_sent_again_is_not_a_new_epoch():
    device, rig = Device(), Rig()
    frames = rig.connect(device).play(device, range(40))
    for raw in frames[30:]:
        rig.receive(raw, rig.now)
    frames += rig.play(device, range(40, 45))
    assert rig.sent() == frames
    assert rig.counts().duplicates == 10


def test_a_lasting_change_of_delay_is_relearnt():
    device, rig = Device(), Rig(outputs=[output(wait_ms=100)])
    rig.connect(device).play(device, range(40))
    frames = rig.play(device, range(40, 150), delay=0.4)
    assert rig.ticks() == list(range(150))
    assert rig.sent()[70:] == frames[30:]
    rig.play(device, range(150, 200))
    rig.advance(200 / 30 + 0.11)
    assert rig.sent_at()[200] == pytest.approx(200 / 30 + 0.1)


def test_a_source_faster_than_real_time_has_its_losses_filled():
    device, rig = Device(), Rig()
    rig.connect(device)
    for tick in [*range(40), 42, 44, *range(47, 100), *range(200, 210), 215]:
        rig.receive(device.data(tick), tick / 3000)
    rig.advance(1.2)
    assert rig.ticks()[:176] == [*range(160), *range(200, 216)]
    assert rig.by_tick()[215] == device.data(215)


def test_a_long_wait_holds_a_flagged_frame_for_the_far_side_of_its_gap():
    device = Device()
    rig = Rig(outputs=[output("control"), output("historian", wait_ms=5000)], method="osvt").connect(device)
    rig.play(device, range(200))
    rig.play(device, range(200, 230), stat=[INVALID, INVALID])
    for tick in range(230, 235):  # the magnitudes have risen by 1%, which no forecast could know
        rig.play(device, [tick], values=device.truth(tick) * np.where(np.arange(12) < 4, 1.01, 1))
    assert rig.sent_at("control")[215] == 215 / 30
    assert rig.sent_at("historian")[215] == 230 / 30
    for name, rise in ("control", 0), ("historian", 0.01):
        got = device.layout.decode(rig.by_tick(name)[229]).values
        assert got[0] / device.truth(229)[0] - 1 == pytest.approx(rise, abs=0.002)


def test_a_pmu_that_stays_flagged_stops_holding_a_long_wait_back():
    device, rig = Device(), Rig(outputs=[output(wait_ms=3000)])
    rig.connect(device).play(device, range(40))
    rig.play(device, range(40, 300), stat=[INVALID, 0])
    assert rig.ticks() == list(range(300))
    assert rig.sent_at()[299] == 299 / 30
    assert len(rig.of(Substitution)) == 60


def test_one_frame_every_few_seconds():
    device, rig = Device(rate=-5), Rig(max_gap_s=10)
    rig.connect(device).play(device, [*range(20), 23])
    assert rig.ticks() == [*range(22), 23]


def test_nothing_builds_up_while_the_clocks_drift_apart():
    device, rig = Device(["V"], rate=60), Rig(outputs=[output(wait_ms=20)], method="hold")
    rig.connect(device)
    arrivals = [tick / 60 * 1.018 for tick in range(1200)]  # in 20 s, what 100 ppm does in an hour
    for tick, at in enumerate(arrivals):
        rig.receive(device.data(tick), at)
    assert list(rig.sent_at().values()) == arrivals


@pytest.mark.parametrize("speed", [0.05, 0.2, 0.5, 0.8])
@pytest.mark.parametrize("ordered", [True, False])
def test_a_source_slower_than_real_time_is_not_overtaken(speed, ordered):
    device, rig = Device(), Rig([source(ordered=ordered)])
    rig.connect(device)
    frames = {tick: device.data(tick) for tick in range(150) if tick != 100}
    for tick, raw in frames.items():
        rig.receive(raw, tick / 30 / speed + 0.004 * (tick % 3))
    learnt = 0 if ordered or speed > 0.25 else 70  # a step longer than the wait is at first a loss like any other
    assert [tick for tick, raw in rig.by_tick().items() if tick >= learnt and raw != frames.get(tick)] == [100]


def test_stalls_do_not_pass_for_a_slow_source():
    device, rig = Device(), Rig(outputs=[output(wait_ms=100)])
    rig.connect(device)
    for tick in range(155):
        rig.receive(device.data(tick), max(rig.now, tick / 30 + 0.3 * (tick % 30 == 20) + 0.005 * (tick % 5)))
    rig.advance(60)
    assert [rig.sent_at()[tick] - tick / 30 for tick in range(155, 215)] == pytest.approx([0.1] * 60)


@pytest.mark.parametrize("stall_s", [0.5, 3, 9])
def test_by_default_a_stall_of_a_tcp_source_costs_no_frame_and_causes_no_estimate(stall_s):
    device, rig = Device(), Rig()
    frames = [device.data(tick) for tick in range(450)]
    rig.connect(device).deliver(
        (max(k / 30, 4 + stall_s) if k >= 120 else k / 30, "a", f) for k, f in enumerate(frames)
    )
    assert rig.sent() == frames
    assert rig.of((Gap, Late)) == []
