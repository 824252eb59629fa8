"""New configurations, new plans and suspect data."""

from dataclasses import replace

import numpy as np
import pytest

from c37118 import Layout
from pdc_filter.conditioning.notices import Detection, Late, Reason, Remark, Substitution
from pdc_filter.recovery.detection import Cause
from tests.support.rig import INVALID, MODIFIED, Device, Rig, bodies, output, schedule, source


def test_a_repeated_configuration_changes_nothing():
    device, rig = Device(), Rig()
    rig.connect(device).play(device, range(40))
    rig.engine.configure("a", replace(device.frame, soc=5), rig.now)
    rig.play(device, range(40, 50))
    assert (len(rig.configs()), rig.notices, rig.tally().lost) == (1, [], 0)


def test_a_new_configuration_precedes_its_data_and_old_channels_keep_their_history():
    old, new, rig = Device(), Device(["VI", "VIV"]), Rig()
    rig.connect(old).play(old, range(40))
    rig.connect(new).play(new, [40], stat=[INVALID, INVALID])
    assert rig.events["out"][-2][1] == new.frame
    got = new.layout.decode(rig.sent()[-1]).values
    assert np.flatnonzero(np.isnan(got)).tolist() == [4, 9]
    assert np.nanmax(abs(got / new.truth(40) - 1)[:5]) < 1e-3


def test_a_concentrator_finishes_the_old_layout_before_it_announces_the_new():
    old, new, b = Device(), Device(["VIV"]), Device(["V"], idcode=8)
    rig = Rig([source("a"), source("b")], [output(sources="ab")]).connect(old).connect(b, "b")
    for tick in range(90):
        if tick == 50:
            rig.connect(new)
        rig.play(old if tick < 50 else new, [tick])
        if tick >= 10:
            rig.play(b, [tick - 10], "b", delay=10 / 30)
    expected = [(old if t < 50 else new).data(t)[14:-2] + b.data(t)[14:-2] for t in range(80)]
    assert [raw[14:-2] for raw in rig.sent()] == expected
    assert all(len(raw) == config.data_frame_size for _, _, raw, config in rig.timed())


def test_a_new_rate():
    slow, fast, rig = Device(), Device(rate=60), Rig()
    rig.connect(slow).play(slow, range(60))
    rig.connect(fast).play(fast, [*range(120, 160), 161])
    assert rig.ticks() == [*range(60), *range(120, 162)]
    assert rig.tally().slots == 102


def test_a_rate_that_no_longer_fits_costs_a_concentrator_only_that_source():
    a, b, odd = Device(["V"]), Device(["V"], idcode=8), Device(["V"], idcode=8, rate=50)
    rig = Rig([source("a"), source("b")], [output(sources="ab")]).connect(a).connect(b, "b")
    for tick in range(30):
        rig.play(a, [tick])
        rig.play(b, [tick], "b")
    rig.connect(odd, "b")
    for tick in range(30, 120):
        rig.play(a, [tick])
        rig.play(odd, [tick * 5 // 3], "b")
    assert rig.ticks() == list(range(120))
    assert (rig.stat(119), len(rig.configs())) == ([0, INVALID], 1)
    assert any("does not divide" in remark.message for remark in rig.of(Remark))


def test_a_new_plan_leaves_unchanged_streams_alone():
    device, other, rig = Device(), Device(idcode=8), Rig()
    rig.connect(device).play(device, range(40))
    outputs = output(), output("copy", idcode=99), output("other", "b")
    plan = replace(rig.plan, sources=(source(), source("b")), outputs=outputs)
    rig.engine.replan(replace(plan, repair=replace(plan.repair, max_gap_s=0.1)), rig.now)
    rig.connect(other, "b").play(device, [45])
    rig.play(other, [45], "b")
    assert (rig.ticks(), len(rig.configs())) == ([*range(43), 45], 1)
    assert (rig.configs("copy")[0].idcode, rig.sent("copy")[-1][4:6]) == (99, b"\0c")
    assert rig.sent("other") == [other.data(45)]
    rig.engine.replan(rig.plan, rig.now)
    rig.play(device, [46])
    assert (rig.ticks()[-1], rig.ticks("copy")[-1]) == (46, 45)
    assert list(rig.engine.status(rig.now).sources) == ["a"]


def play_with(rig, device, changed):
    frames = []
    for tick in range(260):
        values = device.truth(tick)
        values[0] *= 1.05 if tick in changed else 1
        frames += rig.play(device, [tick], values=values)
    return frames


def test_by_default_a_spike_is_only_reported():
    device, rig = Device(), Rig()
    frames = play_with(rig.connect(device), device, {200})
    assert rig.sent() == frames
    (found,) = rig.of(Detection)
    assert (found.cause, found.blocks, round(found.time_s % 10 * 30)) == (Cause.SPIKE, (("a", 0),), 200)


def test_on_request_a_spike_is_replaced_within_three_slots():
    device, rig = Device(), Rig(replace_suspect=True)
    frames = play_with(rig.connect(device), device, {200})
    assert [tick for tick, raw in rig.by_tick().items() if raw != frames[tick]] == [200]
    assert (rig.stat(200), len(rig.of(Detection)), rig.of(Late)) == ([MODIFIED, 0], 1, [])
    assert device.worst_tve(rig.by_tick()[200]) < 0.05
    assert max(at * 30 - tick for tick, at in rig.sent_at().items()) < 3.01
    assert [block.reason for block in rig.of(Substitution)[0].blocks()] == [Reason.SUSPECT]


def test_a_real_step_is_never_replaced_even_if_the_stream_stops_on_it():
    for changed in range(200, 260), {259}:
        device, rig = Device(), Rig(replace_suspect=True)
        frames = play_with(rig.connect(device), device, changed)
        rig.advance(rig.now + 0.5)
        assert rig.sent() == frames
        assert Layout(device.config).stat(rig.sent()[-1]).tolist() == [0, 0]


def test_a_frozen_pmu_shows_as_suspect_for_as_long_as_it_is_frozen():
    device, rig = Device(), Rig()
    rig.connect(device).play(device, range(100))
    for tick in range(100, 200):
        rig.play(device, [tick], values=np.where(device.layout.pmu_of == 1, device.truth(99), device.truth(tick)))
    assert rig.engine.status(rig.now).sources["a"].suspect.tolist() == [False, True]
    rig.play(device, range(200, 260))
    assert not rig.engine.status(rig.now).sources["a"].suspect.any()


def pair(*outputs, connect="ab"):
    devices = {"a": Device(["V"]), "b": Device(["V"], idcode=8)}
    rig = Rig([source("a"), source("b")], outputs)
    for name in connect:
        rig.connect(devices[name], name)
    return *devices.values(), rig


def replanned_midway(rig, arrivals, **fields):
    rig.deliver(arrival for arrival in arrivals if arrival[0] < 2)
    rig.replan(**fields)
    rig.deliver(arrival for arrival in arrivals if arrival[0] >= 2)


@pytest.mark.parametrize(
    "fields",
    [
        {"outputs": (output(sources="ab", wait_ms=5000),)},
        {"outputs": (output(sources="abc"),), "sources": (source("a"), source("b"), source("c"))},
        {"sources": (source("a", pass_codes=frozenset({2})), source("b"))},
        {"sources": (source("a"), source("b", pass_codes=frozenset({2})))},
    ],
)
def test_a_new_plan_costs_a_concentrator_no_measurement_and_no_time(fields):
    a, b, rig = pair(output(sources="ab"))
    replanned_midway(rig, schedule("a", (0, 4), a) + schedule("b", (0, 4), (b, {"delay": 0.2})), **fields)
    assert [raw[14:-2] for raw in rig.sent()] == [bodies(tick, a, b) for tick in range(120)]
    assert max(at - tick / 30 for tick, at in rig.sent_at().items()) < 0.21
    assert rig.tally().slots == 120


@pytest.mark.parametrize(("before", "after"), [("a", "ab"), ("ab", "a"), ("ab", "b"), ("b", "ab")])
def test_no_slot_leaves_twice_when_an_output_gains_or_loses_a_source(before, after):
    a, b, rig = pair(output(sources=before))
    arrivals = schedule("a", (0, 4), a) + schedule("b", (0, 4), (b, {"delay": 0.2}))
    replanned_midway(rig, arrivals, outputs=(output(sources=after),))
    assert rig.ticks() == list(range(120))


def test_a_new_wait_during_a_gap_repeats_no_slot():
    device, rig = Device(), Rig(outputs=[output(wait_ms=20)])
    rig.connect(device).play(device, range(40), stat=0x2000)
    rig.advance(1.5)
    rig.replan(outputs=(output(wait_ms=50),))
    rig.play(device, range(50, 55))
    assert (rig.ticks(), rig.stat(48)) == (list(range(55)), [0x2000 | MODIFIED] * 2)


def test_one_refused_source_does_not_block_the_next_change_and_can_come_back():
    a, b, rig = pair(output(sources="ab"))
    odd, wider = Device(["V"], idcode=8, rate=50), Device(["VI"])
    rig.together((0, 1), a=a, b=b)
    rig.connect(odd, "b").together((1, 2), a=a, b=odd)
    rig.connect(wider).together((2, 3), a=wider, b=odd)
    assert rig.sent()[-1][14:].startswith(bodies(89, wider))
    rig.connect(b, "b").together((3, 5), a=wider, b=b)
    assert (rig.ticks(), rig.sent()[-1][14:-2]) == (list(range(150)), bodies(149, wider, b))


def test_a_rate_change_and_back_under_a_concentrator():
    a, b, rig = pair(output(sources="ab"))
    slow = Device(["V"], idcode=8, rate=10)
    rig.together((0, 1), a=a, b=b)
    rig.connect(slow, "b").together((1, 2), a=a, b=slow)
    rig.connect(b, "b").together((2, 3), a=a, b=b)
    times = [tick / config.data_rate for tick, _, _, config in rig.timed()]
    assert times == sorted(set(times))
    assert [rig.stat(tick) for tick in range(60, 90)] == [[0, 0]] * 30


def test_a_rate_change_after_a_clock_jump_does_not_stall_a_choice_of_pmus():
    slow, fast, rig = Device(), Device(rate=60), Rig(outputs=[output(pmus=(700,))])
    rig.connect(slow).play(slow, range(30))
    rig.play(slow, range(30, 60), shift=-30_000)
    rig.connect(fast).play(fast, range(120, 150), shift=-60_000)
    assert rig.ticks()[-30:] == list(range(120 - 60_000, 150 - 60_000))


def test_slots_awaited_across_a_new_time_base_keep_the_old_one():
    old, new, rig = Device(), Device(time_base=16_777_215), Rig([source(ordered=False)])
    rig.connect(old).play(old, [*range(40), 41])
    rig.connect(new).play(new, range(42, 50))
    assert rig.ticks() == list(range(50))


@pytest.mark.parametrize("names", ["ab", "abc"])
def test_removing_a_source_does_not_trouble_the_estimator_of_the_others(names):
    devices = {name: Device(["V"], idcode=k + 1) for k, name in enumerate(names)}
    rig = Rig([source(name) for name in names])
    for name, device in devices.items():
        rig.connect(device, name)
    rig.together((0, 2), **devices)
    rig.play(devices["b"], [60, 61], "b")
    rig.play(devices["a"], [60])
    rig.replan(sources=tuple(source(name) for name in names if name != "b"))
    rig.play(devices["a"], [61, 63])
    assert (rig.engine.status(rig.now).estimator_failures, rig.stat(62)) == (0, [MODIFIED])


@pytest.mark.parametrize("fields", [{}, {"rate": 30}])
def test_an_output_added_during_an_outage_answers_only_for_its_own_time(fields):
    device, rig = Device(), Rig(outputs=[output("old")])
    rig.connect(device).play(device, range(90))
    rig.engine.link_down("a", rig.now)
    rig.advance(1000.01)
    rig.replan(outputs=(output("old"), output(**fields)))
    rig.advance(1001.99)
    rig.connect(device).play(device, range(30_060, 30_070))
    assert rig.ticks() == list(range(30_060, 30_070))
    assert (rig.tally().slots, rig.tally().lost) == (69, 59)


@pytest.mark.parametrize("from_s", [0, 2])
def test_a_source_that_declares_no_rate_does_not_slow_a_concentrator(from_s):
    a, b, rig = pair(output(sources="ab"))
    rig.together((0, from_s), a=a, b=b)
    rig.engine.configure("b", replace(b.frame, config=replace(b.config, data_rate=0)), rig.now)
    rig.together((from_s, 4), a=a, b=b)
    assert [raw[14:32] for raw in rig.sent()] == [bodies(tick, a) for tick in range(120)]
    assert any("leaves out b" in remark.message for remark in rig.of(Remark))


def test_a_mirror_that_gains_a_source_which_never_answers_pauses_for_one_wait_at_most():
    a, _, rig = pair(output(), connect="a")
    replanned_midway(rig, schedule("a", (0, 8), a), outputs=(output(sources="ab"),))
    assert rig.ticks() == list(range(240))
    assert max(at - tick / 30 for tick, at in rig.sent_at().items()) < 1.01


def test_a_mirror_that_resumes_before_its_sources_first_frame_announces_each_layout_in_turn():
    a, b, rig = pair(output(sources="ab", wait_ms=3000))
    wider = Device(["VI"], idcode=8)
    rig.together((0, 0.5), a=a)
    frames = rig.play(b, range(30, 35), "b") + rig.connect(wider, "b").play(wider, range(35, 40), "b")
    rig.replan(outputs=(output(sources="b"),))
    assert rig.sent()[-10:] == frames
    assert all(len(raw) == config.data_frame_size for _, _, raw, config in rig.timed())


def test_the_start_up_of_a_concentrator_in_mid_stream_costs_its_slower_source_no_frame():
    a, b = Device(["V"]), Device(["V"], idcode=8)
    rig = Rig([source(name) for name in "abc"]).connect(a).connect(b, "b")
    arrivals = schedule("a", (0, 12), (a, {"delay": 0.2})) + schedule("b", (7, 12), b)
    rig.deliver(arrival for arrival in arrivals if arrival[0] < 10)
    rig.replan(outputs=(output(sources="abc"),))
    rig.deliver(arrival for arrival in arrivals if arrival[0] >= 10)
    assert [raw[14:32] for raw in rig.sent()] == [bodies(tick, a) for tick in range(360)]


@pytest.mark.parametrize("shapes", [("a", "ab"), ("ab", "a"), ("a", "b", "a"), ("ab", "", "ab"), ("abc", "bc")])
def test_an_output_keeps_its_counts_whatever_reloads_make_of_it(shapes):
    devices = {name: Device(["V"], idcode=7 + k) for k, name in enumerate("abc")}
    rig = Rig([source(name) for name in devices], [output(sources=shapes[0])])
    for name, device in devices.items():
        rig.connect(device, name)
    for turn, shape in enumerate(shapes):
        rig.replan(outputs=(output(sources=shape) if shape else output("other"),))
        lost = [60 * turn + 40]
        rig.deliver(a for name, d in devices.items() for a in schedule(name, (2 * turn, 2 * turn + 2), d, lost))
    accounts = rig.engine.status(rig.now).accounts["out"]
    marked = sum((Layout(config).stat(raw) == MODIFIED).sum() for _, _, raw, config in rig.timed())
    assert accounts.frames == len(rig.sent())
    assert sum(tally.estimated for tally in accounts.tallies.values()) == marked == len("".join(shapes))
