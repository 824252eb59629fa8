"""A source with a redundant twin."""

from dataclasses import replace

import numpy as np
import pytest

from c37118 import TimeQuality
from pdc_filter.conditioning.inputs import twins
from pdc_filter.conditioning.notices import Late, Remark, Stray, Substitution
from tests.support.rig import INVALID, MODIFIED, START, Device, Rig, output, schedule, source


def twin_rig(ordered=True, **repair):
    device, twin = Device(), Device()
    twin.idcode = 70
    twin.use(twin.config)
    twin.truth = device.truth
    return device, twin, Rig([source("a", "twin", ordered=ordered)], **repair).connect(device).connect(twin, "twin")


def test_the_first_usable_copy_wins_before_any_estimate():
    device, twin, rig = twin_rig()
    for tick in range(100):
        if tick % 10 != 5:
            rig.play(device, [tick], stat=[INVALID * (tick % 10 == 7), 0])
        if tick >= 2 and tick % 10 != 3:
            rig.play(twin, [tick - 2], "twin", delay=2 / 30, stat=[0, INVALID * (tick % 10 == 9)])
    assert rig.sent() == [device.data(tick) for tick in range(100)]
    assert rig.sent_at()[50] == 50 / 30
    assert not rig.of(Substitution) + rig.of(Stray) + rig.of(Late)


def test_a_twin_carries_on_alone_and_a_dead_one_delays_nothing():
    device, twin, rig = twin_rig()
    for tick in range(30):
        rig.play(device, [tick])
        rig.play(twin, [tick], "twin")
    rig.play(twin, [*range(30, 150), 151], "twin")
    assert rig.sent()[:150] == [device.data(tick) for tick in range(150)]
    assert (rig.stat(150), rig.sent_at()[150]) == ([MODIFIED] * 2, 151 / 30)


def test_a_twin_with_another_layout_is_ignored_with_a_warning():
    device, other = Device(), Device(["V"])
    rig = Rig([source("a", "twin")]).connect(device).connect(other, "twin")
    rig.play(other, [0], "twin")
    frames = rig.play(device, range(3))
    assert rig.sent() == frames
    assert rig.of(Remark)[0].subject == "twin"


def test_a_twin_with_another_layout_takes_over_when_the_first_link_drops():
    device, other = Device(), Device(["V"])
    rig = Rig([source("a", "twin")]).connect(device).connect(other, "twin")
    rig.play(device, range(3))
    rig.engine.link_down("a", rig.now)
    frames = rig.play(other, range(3, 6), "twin", delay=-0.01)
    rig.replan(repair=replace(rig.plan.repair, max_gap_s=1))
    frames += rig.play(other, range(6, 9), "twin", delay=-0.01)
    assert rig.sent()[3:] == frames


def test_the_first_link_names_the_stream_even_if_its_twin_answers_sooner():
    device, twin, _ = twin_rig()
    rig = Rig([source("a", "twin")]).connect(twin, "twin").connect(device)
    rig.play(twin, [0], "twin")
    assert (rig.configs()[-1].idcode, rig.sent()) == (7, [device.data(0)])


@pytest.mark.parametrize("replace_suspect", [False, True])
def test_the_first_link_repairs_a_twin_that_is_sometimes_quicker(replace_suspect):
    device, twin, rig = twin_rig(replace_suspect=replace_suspect)
    for tick in range(60):
        if 40 <= tick < 44:
            rig.play(twin, [tick], "twin", stat=[INVALID, 0])
            rig.play(device, range(40, 44) if tick == 43 else [])
        else:
            rig.together((tick / 30, (tick + 1) / 30), a=device, twin=twin)
    assert rig.sent() == [device.data(tick) for tick in range(60)]


def test_a_quicker_twin_that_joins_later_is_used():
    device, twin, rig = twin_rig()
    slow = schedule("a", (0, 4), (device, {"delay": 0.3}), lost={100})
    rig.deliver(slow + schedule("twin", (2, 4), twin))
    assert rig.sent() == [device.data(tick) for tick in range(120)]


def test_a_twin_that_is_seconds_behind_is_awaited():
    device, twin, rig = twin_rig(max_gap_s=0.5)
    rig.deliver(schedule("a", (0, 6), device, lost={120}) + schedule("twin", (0, 6), (twin, {"delay": 1.5})))
    assert rig.sent() == [device.data(tick) for tick in range(180)]


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize("slow", ["a", "twin"])
@pytest.mark.parametrize(
    "moved", [{"shift": -30, "time_quality": TimeQuality.LEAP_OCCURRED}, {"shift": -900}, {"shift": 900}]
)
def test_twins_cover_each_other_across_a_leap_second_or_a_jump(moved, slow, ordered):
    device, twin, rig = twin_rig(ordered)
    arrivals = []
    for link, sender, lost in ("a", device, {57, 80}), ("twin", twin, {55, 85}):
        delay = {"delay": 0.2 * (link == slow)}
        arrivals += schedule(link, (0, 2), (sender, delay), lost) + schedule(
            link, (2, 4), (sender, delay | moved), lost
        )
    rig.deliver(arrivals)
    assert rig.sent() == [device.data(tick, **(moved if tick >= 60 else {})) for tick in range(120)]


@pytest.mark.parametrize("wrong", ["a", "twin"])
def test_the_good_clock_carries_on_when_one_twin_jumps(wrong):
    device, twin, rig = twin_rig()
    links = {"a": device, "twin": twin}
    rig.together((0, 2), **links)
    rig.together((2, 4), **links | {wrong: (links[wrong], {"shift": 900})})
    assert rig.sent() == [device.data(tick) for tick in range(120)]
    assert len(rig.of(Stray)) >= 58


@pytest.mark.parametrize("twin_has_it", [False, True])
def test_a_spike_is_replaced_by_the_twin_or_failing_that_by_an_estimate(twin_has_it):
    device, twin, rig = twin_rig(replace_suspect=True)
    rig.together((0, 5), a=device, twin=twin)
    spiked = device.truth(150) * np.r_[1.05, np.ones(11)]
    rig.play(device, [150], values=spiked)
    rig.play(twin, [150], "twin", values=spiked if twin_has_it else None)
    rig.together((151 / 30, 5.5), a=device, twin=twin)
    assert rig.stat(150) == [MODIFIED * twin_has_it, 0]
    assert device.worst_tve(rig.by_tick()[150]) < 0.05


@pytest.mark.parametrize("ordered", [True, False])
def test_a_twin_that_steps_back_into_slots_that_it_missed_is_reported(ordered):
    device, twin, rig = twin_rig(ordered)
    stepped = schedule("twin", (4, 5), (twin, {"shift": -45, "delay": 0.01}))
    rig.deliver(schedule("a", (0, 5), device) + schedule("twin", (0, 2), twin) + stepped)
    assert rig.sent() == [device.data(tick) for tick in range(150)]
    assert [stray.frame[14:-2] for stray in rig.of(Stray)] == [raw[14:-2] for _, _, raw in stepped]


def test_a_copy_that_only_lacks_values_or_differs_in_stat_is_a_duplicate():
    device, twin, rig = twin_rig()
    for tick, stat in enumerate([0, 0x0800, INVALID, 0]):
        rig.play(device, [tick])
        rig.play(twin, [tick], "twin", stat=[stat, 0], values=None if tick else np.r_[np.nan, device.truth(0)[1:]])
    assert (rig.counts().duplicates, rig.counts().strays) == (4, 0)


def test_twins_that_measure_for_themselves_are_reported_once():
    device, twin, rig = twin_rig()
    twin.truth = lambda tick: device.truth(tick) * 1.0001
    rig.together((0, 2), a=device, twin=twin)
    assert rig.sent() == [device.data(tick) for tick in range(60)]
    assert (rig.counts().duplicates, rig.counts().strays) == (59, 1)


def test_a_long_agreement_buys_only_so_many_reports_when_a_twin_becomes_another_device(monkeypatch):
    monkeypatch.setattr(twins, "_MOST_CREDIT", 20)
    device, rig = Device(), Rig([source("a", "b")])
    rig.connect(device).connect(device, "b").together((0, 4), a=device, b=device)
    rig.together((4, 8), a=device, b=(device, {"values": device.truth(0)}))
    assert rig.counts().strays == 21


@pytest.mark.parametrize("shift", [0, -3000, 3000])
@pytest.mark.parametrize("by_reload", [False, True])
def test_a_link_that_first_speaks_after_an_outage_carries_on_at_the_present(by_reload, shift):
    device = Device()
    rig = Rig([source("a") if by_reload else source("a", "b")], [output(wait_ms=100)])
    rig.connect(device).play(device, range(90))
    rig.engine.link_down("a", rig.now)
    rig.advance(9.99)
    rig.replan(sources=(source("a", "b"),))
    frames = rig.connect(device, "b").play(device, range(300, 390), "b", shift=shift)
    assert rig.sent()[-90:] == frames
    assert (rig.counts().epochs, rig.tally().late, rig.tally().slots) == (bool(shift), 0, 390)


@pytest.mark.parametrize("shift", [18 * 30, 10**7])
def test_a_twin_takes_over_from_a_link_whose_clock_was_ahead(shift):
    device, rig = Device(), Rig([source("a", "b")])
    rig.connect(device).connect(device, "b").together((0, 3), a=(device, {"shift": shift}), b=device)
    rig.engine.link_down("a", rig.now)
    frames = rig.play(device, range(90, 150), "b")
    assert (rig.sent()[-60:], rig.counts().epochs) == (frames, 1)


@pytest.mark.parametrize("first_copy", [[], [38]])
def test_a_copy_in_a_new_layout_is_not_stored_in_a_slot_of_the_old(first_copy):
    old, new, rig = Device(["V"]), Device(["V", "VI"]), Rig([source("a", "b", ordered=False)])
    rig.connect(old).connect(old, "b").play(old, range(38))
    rig.play(old, first_copy, stat=INVALID)
    rig.play(old, [39])
    rig.connect(new).connect(new, "b").play(new, [40])
    rig.play(new, [38], "b")
    rig.play(new, range(41, 50))
    assert all(len(raw) == config.data_frame_size for _, _, raw, config in rig.timed())
    assert (set(rig.ticks()), rig.engine.status(rig.now).estimator_failures) == (set(range(50)), 0)


@pytest.mark.parametrize("step", [-900, -30, 3, 30, 59, 900])
@pytest.mark.parametrize(("wrong", "wrong_delay"), [("a", -0.05), ("a", 0.5), ("twin", 0), ("twin", 0.03)])
@pytest.mark.parametrize("ordered", [True, False])
def test_a_twin_whose_clock_steps_displaces_nothing_and_fills_no_hole_until_it_is_put_right(
    ordered, wrong, wrong_delay, step
):
    device, _, rig = twin_rig(ordered)
    right = schedule("twin" if wrong == "a" else "a", (0, 6), (device, {"delay": 0.065}), lost={110, 160})
    for seconds, shift in ((0, 2), 0), ((2, 4), step), ((4, 6), 0):
        right += schedule(wrong, seconds, (device, {"delay": 0.05 + wrong_delay, "shift": shift}), lost={100})
    rig.deliver(right)
    assert rig.ticks() == list(range(180))
    assert [tick for tick, raw in rig.by_tick().items() if raw != device.data(tick)] == [110]


@pytest.mark.parametrize("wrong", ["a", "twin"])
@pytest.mark.parametrize("fields", [{"shift": 30}, {"shift": -(10**5)}, {"shift": -45, "stat": 0x2000}])
def test_of_twins_that_disagree_from_the_start_the_sound_clock_wins(wrong, fields):
    device, rig = Device(), Rig([source("a", "twin")], utc=lambda now: START + now)
    right = "twin" if wrong == "a" else "a"
    rig.connect(device).connect(device, "twin")
    rig.together((0, 3), **{wrong: (device, fields), right: (device, {"delay": 0.01})})
    assert rig.sent()[-90:] == [device.data(tick) for tick in range(90)]


def test_a_twin_whose_route_becomes_quicker_is_still_used():
    device, twin, rig = twin_rig()
    arrivals = schedule("a", (0, 6), (device, {"delay": 0.6}), lost={150}) + schedule(
        "twin", (0, 2), (twin, {"delay": 0.5})
    )
    rig.deliver(arrivals + schedule("twin", (2.5, 6), twin))
    assert rig.sent() == [device.data(tick) for tick in range(180)]


def test_twins_that_deliver_in_turn_lose_nothing():
    device, twin, rig = twin_rig()
    rig.deliver(schedule("a", (0, 2), device, lost=range(1, 60, 2)) + schedule("twin", (0, 2), twin, range(0, 60, 2)))
    assert rig.sent() == [device.data(tick) for tick in range(60)]


@pytest.mark.parametrize("shift", [-900, -30, 30, 900])
@pytest.mark.parametrize("twin_delay", [0, 0.02])
def test_with_no_host_clock_the_first_link_wins_if_its_twin_stamps_the_same_values_otherwise(shift, twin_delay):
    device, twin, rig = twin_rig()
    wrong = schedule("twin", (0, 3), (twin, {"shift": shift, "delay": twin_delay}))
    rig.deliver(schedule("a", (0, 3), (device, {"delay": 0.01})) + wrong)
    assert rig.sent()[-80:] == [device.data(tick) for tick in range(10, 90)]


@pytest.mark.parametrize("wait_ms", [None, 100])
def test_a_device_that_loses_its_clock_is_not_outvoted_by_its_own_slower_twin(wait_ms):
    device = Device(("VI",))
    rig = Rig([source("a", "b")], [output(wait_ms=wait_ms)], utc=lambda now: START + now)
    rig.connect(device).connect(device, "b")
    frames = {tick: device.data(tick, 0x2000 * (tick >= 150)) for tick in range(330)}
    rig.deliver([(t / 30 + lag, link, raw) for link, lag in (("a", 0.02), ("b", 2)) for t, raw in frames.items()])
    assert {tick: rig.by_tick().get(tick) for tick in frames} == frames
    assert max(at - tick / 30 for tick, at in rig.sent_at().items() if tick in frames) < 0.1
