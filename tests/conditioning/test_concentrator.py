"""Several sources in one output."""

from dataclasses import replace

import numpy as np
import pytest

from c37118 import Layout, TimeQuality
from pdc_filter.conditioning.notices import Late, Remark, Substitution
from tests.support.rig import BY_ARRIVAL, INVALID, MODIFIED, START, Device, Rig, bodies, output, schedule, source


def rig_of(*devices, connect=None, **fields):
    names = "abcdef"[: len(devices)]
    rig = Rig([source(name) for name in names], [output(sources=names, **fields)])
    rig.devices = dict(zip(names, devices, strict=True))
    for name in connect or names:
        rig.connect(rig.devices[name], name)
    return rig


def play(rig, seconds, **by_source):
    """Each source sends on time. `by_source` has None for silence, or `Device.data` arguments and a delay."""
    fields = {name: by_source.get(name, {}) for name in rig.devices}
    rig.together(seconds, **{name: (rig.devices[name], f) for name, f in fields.items() if f is not None})


def test_blocks_are_aligned_by_timestamp_across_time_bases():
    a, b = Device(), Device(["V"], idcode=8, time_base=16_777_215)
    rig = rig_of(a, b, idcode=9)
    play(rig, (0, 3), b={"delay": 0.2})
    (frame,) = rig.configs()
    assert (frame.idcode, [pmu.idcode for pmu in frame.config.pmus]) == (9, [700, 701, 800])
    assert {tick: raw[14:-2] for tick, raw in rig.by_tick().items()} == {t: bodies(t, a, b) for t in range(90)}
    assert [at - tick / 30 for tick, at in rig.sent_at().items()] == pytest.approx([0.2] * 90)


def test_a_source_that_is_down_for_a_day_holds_nobody_up_and_keeps_its_place():
    a, b = Device(), Device(["V"], idcode=8)
    rig = rig_of(a, b)
    play(rig, (0, 3))
    play(rig, (3, 8), b=None)
    assert [rig.stat(tick) for tick in (90, 149, 150)] == [[0, 0, MODIFIED], [0, 0, MODIFIED], [0, 0, INVALID]]
    assert rig.sent_at()[239] == 239 / 30
    assert rig.ticks() == list(range(240))
    play(rig, (86_400, 86_402), b=None)
    play(rig, (86_402, 86_404))
    assert rig.sent()[-1][14:-2] == bodies(86_404 * 30 - 1, a, b)
    assert len(rig.configs()) == 1


def test_start_up_waits_five_seconds_for_configurations_and_loses_nothing():
    a, b = Device(), Device(["V"], idcode=8)
    rig = rig_of(a, b, connect="a")
    play(rig, (0, 7), b=None)
    assert (rig.events["out"][0][0], rig.ticks()) == (5, list(range(210)))
    rig.connect(b, "b")
    play(rig, (7, 9))
    assert [len(frame.config.pmus) for frame in rig.configs()] == [2, 3]
    assert rig.ticks() == list(range(270))
    assert rig.sent()[-1][14:-2] == bodies(269, a, b)


def test_a_remembered_source_that_never_connects_is_absent_from_the_first_frame():
    a, b = Device(), Device(["V"], idcode=8)
    rig = rig_of(a, b, connect="a")
    rig.engine.configure("b", b.frame, 0)
    play(rig, (0, 1), b=None)
    assert (rig.sent_at()[0], rig.stat(0)) == (0, [0, 0, INVALID])


def test_with_no_filling_a_silent_source_is_awaited_only_once():
    a, b = Device(), Device(["V"], idcode=8)
    rig = Rig([source("a"), source("b")], [output(sources="ab")], max_gap_s=0).connect(a).connect(b, "b")
    rig.play(a, range(120))
    assert [rig.sent_at()[tick] for tick in range(31, 120)] == [tick / 30 for tick in range(31, 120)]


def test_a_choice_of_pmus():
    a, b = Device(), Device(idcode=8)
    rig = rig_of(a, b, pmus=(701, 800, 801, 5))
    play(rig, (0, 2))
    play(rig, (2, 2.1), a={"stat": [INVALID, 0]}, b={"stat": [0, INVALID]})
    assert rig.by_tick()[5][14:-2] == bodies(5, a, b)[a.config.pmus[0].block_size :]
    assert rig.stat(60) == [0, 0, MODIFIED]
    (repaired,) = rig.of(Substitution)[0].blocks()
    assert (repaired.pmu, repaired.offset) == (801, 14 + 2 * a.config.pmus[0].block_size)
    assert "[5]" in rig.of(Remark)[0].message


def test_a_rate_that_divides_every_source():
    a, b = Device(rate=60), Device(idcode=8, rate=50)
    rig = rig_of(a, b, rate=10)
    play(rig, (0, 3))
    play(rig, (3, 3.2), a=None)
    play(rig, (3.2, 4))
    assert rig.ticks() == list(range(40))
    assert rig.by_tick()[7][14:-2] == bodies(42, a) + bodies(35, b)
    assert rig.stat(31) == [MODIFIED, MODIFIED, 0, 0]
    assert not rig.of(Late)


@pytest.mark.parametrize(
    ("devices", "words"),
    [
        ((Device(rate=60), Device(idcode=8, rate=50)), "a rate of 10"),
        ((Device(["V" * 20] * 80), Device(["V" * 20] * 80, idcode=8)), "choose fewer PMUs"),
    ],
)
def test_a_source_that_does_not_fit_at_the_start_is_left_out_with_the_remedy(devices, words):
    rig = rig_of(*devices)
    play(rig, (0, 0.2))
    assert [raw[14:-2] for raw in rig.sent()] == [bodies(tick, devices[0]) for tick in range(int(devices[0].rate / 5))]
    assert words in rig.of(Remark)[0].message
    assert rig.engine.status(rig.now).outputs["out"].left_out == ("b",)


def test_an_output_that_no_source_fits_says_why():
    rig = rig_of(Device(), Device(idcode=8), rate=25)
    play(rig, (0, 0.2))
    assert not rig.events["out"]
    assert "a rate of 5" in rig.of(Remark)[0].message
    assert "a rate of 5" in rig.engine.status(rig.now).outputs["out"].problem


@pytest.mark.parametrize("shift", [-(10**6), 870, 10**6])
@pytest.mark.parametrize("wrong", "ac")
def test_a_clock_that_is_far_off_is_placed_by_arrival(wrong, shift):
    devices = [Device(["V"], idcode=k) for k in (1, 2, 3)]
    rig = rig_of(*devices)
    play(rig, (0, 4), **{wrong: {"shift": shift}})
    assert rig.ticks() == list(range(120))
    assert rig.stat(100) == [BY_ARRIVAL * (name == wrong) for name in "abc"]
    assert "placed by arrival" in rig.of(Remark)[0].message
    play(rig, (4, 6))
    assert rig.ticks() == list(range(180))
    assert rig.sent()[-1][14:-2] == bodies(179, *devices)


def test_an_unsynchronised_source_has_no_vote():
    rig = rig_of(Device(["V"]), Device(["V"], idcode=8))
    play(rig, (0, 2), a={"shift": 900, "stat": 0x2000})
    assert (rig.ticks(), rig.stat(50)) == (list(range(60)), [0x2000 | BY_ARRIVAL, 0])


@pytest.mark.parametrize("shift", [-(10**5), -60, -20, 10**5])
def test_one_clock_jumping_stalls_nothing(shift):
    a, b = Device(["V"]), Device(["V"], idcode=8)
    rig = rig_of(a, b)
    play(rig, (0, 2))
    play(rig, (2, 5), a={"shift": shift})
    assert rig.ticks() == list(range(150))
    assert max(at - tick / 30 for tick, at in rig.sent_at().items()) < 0.1
    assert all(rig.by_tick()[t][16:-2] == bodies(t, a, b)[2:] for t in range(150))
    assert rig.stat(60) == [BY_ARRIVAL, 0]


@pytest.mark.parametrize("fields", [{"shift": 10**5}, {"shift": -30, "time_quality": TimeQuality.LEAP_OCCURRED}])
def test_the_output_follows_when_every_clock_moves(fields):
    a, b = Device(), Device(idcode=8)
    rig = rig_of(a, b)
    play(rig, (0, 2))
    play(rig, (2, 4), a=fields, b=fields | {"delay": 0.05})
    assert rig.ticks() == [*range(60), *range(60 + fields["shift"], 120 + fields["shift"])]
    assert [raw[14:-2] for raw in rig.sent()] == [bodies(tick, a, b) for tick in range(120)]


def test_a_late_source_can_have_its_slot_sent_again():
    a, b = Device(), Device(idcode=8)
    rig = rig_of(a, b, wait_ms=50, forward_late=True)
    play(rig, (0, 2))
    play(rig, (2, 2.2), b=None)
    rig.receive(b.data(60), rig.now, "b")
    assert rig.sent()[-1][14:-2] == bodies(60, a, b)
    assert rig.ticks().count(60) == 2


def test_separately_mirrored_sources_inform_each_other():
    def error(with_neighbour):
        a, b = Device(["V"]), Device(["V"] * 4, idcode=8)
        rig = Rig([source("a"), source("b")], [output(), output("other", "b")], "osvt")
        rig.connect(a).connect(b, "b")
        wander = np.cumsum(np.cumsum(2e-4 * np.random.default_rng(1).standard_normal(720)))
        errors = []
        for tick, common in enumerate(wander):
            flagged = tick > 500 and tick % 50 < 15
            for name, device in [("b", b)] * with_neighbour + [("a", a)]:
                values = device.truth(tick)
                values[device.layout.angles] += common
                rig.receive(device.data(tick, INVALID * (flagged and name == "a"), values=values), tick / 30, name)
            if flagged:
                errors.append(abs(np.exp(1j * (Layout(a.config).decode(rig.sent()[-1]).values[1] - values[1])) - 1))
        return np.mean(errors)

    assert error(with_neighbour=True) < error(with_neighbour=False) / 3


@pytest.mark.parametrize(("delay", "wait_ms"), [(0.9, None), (0.9, 50), (1.5, 1000), (3, 2500), (4.5, 4000)])
def test_a_source_that_is_steadily_behind_is_awaited(delay, wait_ms):
    a, b = Device(["V"]), Device(["V"], idcode=8)
    rig = rig_of(a, b, wait_ms=wait_ms)
    play(rig, (0, 8), b={"delay": delay})
    assert rig.ticks() == list(range(240))
    assert [raw[14:-2] for raw in rig.sent()[180:]] == [bodies(tick, a, b) for tick in range(180, 240)]


def test_a_backlog_is_not_taken_for_a_wrong_clock():
    a, b = Device(["V"]), Device(["V"], idcode=8)
    rig = rig_of(a, b)
    stalled = [(max(at, 8.9 + at / 30) if at > 1 else at, *rest) for at, *rest in schedule("b", (0, 12), b)]
    rig.deliver(schedule("a", (0, 12), a) + stalled)
    assert [raw[14:-2] for raw in rig.sent()[280:]] == [bodies(tick, a, b) for tick in range(280, 360)]
    assert not rig.of(Remark)


def test_a_jump_within_a_long_gap_limit_costs_the_other_sources_nothing():
    a, b = Device(["V"]), Device(["V"], idcode=8)
    rig = Rig([source("a"), source("b")], [output(sources="ab")], max_gap_s=60).connect(a).connect(b, "b")
    rig.together((0, 2), a=a, b=b)
    rig.together((2, 4), a=(a, {"shift": 900}), b=b)
    assert (rig.ticks(), rig.of(Late)) == (list(range(120)), [])


@pytest.mark.parametrize("shift", [0, -240, -330, -(10**5), 10**5])
def test_everything_down_and_back_whatever_the_clocks_say(shift):
    a, b = Device(["V"]), Device(["V"], idcode=8)
    rig = rig_of(a, b)
    play(rig, (0, 4))
    play(rig, (10, 12), a={"shift": shift}, b={"shift": shift, "delay": 0.01})
    assert [raw[14:-2] for raw in rig.sent()[-60:]] == [bodies(tick, a, b) for tick in range(300, 360)]
    assert rig.ticks()[-1] == 359 + shift


@pytest.mark.parametrize("lost", [{59, 60}, range(40, 62), range(58, 85), range(45, 100)])
@pytest.mark.parametrize(("direction", "shift"), [(0, -1), (TimeQuality.LEAP_DELETED, 1)])
def test_a_leap_second_with_loss_and_mixed_rates(direction, shift, lost):
    a, b = Device(["V"], rate=60), Device(["V"], idcode=8)
    rig, arrivals = rig_of(a, b), []
    for name, device, missing in ("a", a, ()), ("b", b, lost):
        after = {"shift": shift * device.rate, "time_quality": direction | TimeQuality.LEAP_OCCURRED}
        arrivals += schedule(name, (0, 2), device, missing) + schedule(name, (2, 4), (device, after), missing)
    rig.deliver(arrivals)
    assert rig.ticks() == [*range(60), *range(60 + 30 * shift, 120 + 30 * shift)]
    kept = [tick for tick in range(120) if tick not in lost]
    assert [rig.sent()[t][14:-2] for t in kept] == [bodies(2 * t, a) + bodies(t, b) for t in kept]


def test_sources_that_are_all_slower_than_real_time_lose_nothing():
    a, b = Device(), Device(["V"], idcode=8)
    rig = rig_of(a, b, wait_ms=200)
    arrivals = schedule("a", (0, 5), a) + schedule("b", (0, 5), (b, {"delay": 0.01}))
    rig.deliver((5 * at, link, raw) for at, link, raw in arrivals)
    assert [raw[14:-2] for raw in rig.sent()] == [bodies(tick, a, b) for tick in range(150)]


def test_a_source_that_was_away_for_a_leap_second_has_no_frame_called_late():
    a, b, c = Device(), Device(["V"], idcode=8), Device(["V"], idcode=9)
    rig, leapt = rig_of(a, b, c), {"shift": -30, "time_quality": TimeQuality.LEAP_OCCURRED}
    arrivals = schedule("a", (0, 2), a) + schedule("a", (2, 8), (a, leapt))
    arrivals += schedule("b", (0, 1), b) + schedule("b", (6, 8), (b, {"shift": -30, "stat": 0x2000}))
    rig.deliver(
        arrivals + schedule("c", (0, 2), (c, {"delay": 0.8})) + schedule("c", (2, 8), (c, leapt | {"delay": 0.8}))
    )
    sent = b"".join(rig.sent())
    assert all(sent.count(b.data(tick)[16:-2]) == 1 for tick in range(180, 240))
    assert not [late for late in rig.of(Late) if late.source == "b"]


@pytest.mark.parametrize("wrong", "ab")
@pytest.mark.parametrize("hours", [-6, 1])
def test_of_two_clocks_the_one_that_agrees_with_the_host_wins(wrong, hours):
    devices = {"a": Device(["V"]), "b": Device(["V"], idcode=8)}
    rig = Rig([source("a"), source("b")], [output(sources="ab")], utc=lambda now: START + now)
    rig.devices = devices
    rig.connect(devices["a"]).connect(devices["b"], "b")
    play(rig, (0, 3), **{wrong: {"shift": 30 * 3600 * hours}})
    assert rig.ticks() == list(range(90))
    assert rig.stat(89) == [BY_ARRIVAL * (name == wrong) for name in "ab"]


def test_pmus_with_one_idcode_draw_one_warning():
    rig = rig_of(Device(), Device(["V"]))
    play(rig, (0, 1))
    assert ["IDCODE 700," in remark.message for remark in rig.of(Remark)] == [True]


def test_a_configuration_that_churns_is_taken_up_only_when_it_settles():
    a, b = Device(), Device(["V"], idcode=8)
    rig = rig_of(a, b)
    for tick in range(480):
        rig.receive(a.data(tick), tick / 30)
        if 30 <= tick < 240:
            b.change(pmus=(replace(b.config.pmus[0], config_count=tick),))
            rig.engine.configure("b", b.frame, rig.now)
        rig.receive(b.data(tick), tick / 30, "b")
    assert len(rig.configs()) <= 5
    assert rig.configs()[-1].config.pmus[-1].config_count == 239
    assert [raw[14:-2] for raw in rig.sent()] == [bodies(tick, a) + b.data(tick)[14:-2] for tick in range(480)]


@pytest.mark.parametrize("period_s", [5, 45, 300])
def test_sources_with_a_frame_every_so_many_seconds_line_up_by_timestamp(period_s):
    a, b = Device(rate=-period_s), Device(["V"], rate=-period_s, idcode=8)
    rig = rig_of(a, b)
    play(rig, (0, 20 * period_s))
    assert [raw[14:-2] for raw in rig.sent()] == [bodies(tick, a, b) for tick in range(20)]
