"""New configurations, new plans, twins and suspect data."""

from dataclasses import replace

import numpy as np

from c37118 import Layout
from pdc_filter.conditioning.notices import Detection, Late, Reason, Remark, Stray, Substitution
from pdc_filter.recovery.detection import Cause
from tests.support.rig import INVALID, MODIFIED, Device, Rig, output, source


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


def twin_rig():
    device, twin = Device(), Device()
    twin.idcode = 70
    twin.use(twin.config)
    twin.truth = device.truth
    return device, twin, Rig([source("a", "twin")]).connect(device).connect(twin, "twin")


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
