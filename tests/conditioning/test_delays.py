"""Sources that are steadily late or run ahead, and stalls that they share."""

import pytest

from c37118 import TimeQuality
from pdc_filter.conditioning.notices import Detection, Late, Remark
from pdc_filter.recovery.detection import Cause
from tests.support.rig import START, Device, Rig, bodies, output, schedule, source

DEVICES = {name: Device(["V"], idcode=k + 1, rate=10) for k, name in enumerate("abc")}


def rig_of(names, live=False, **fields):
    utc = (lambda now: START + now) if live else None
    rig = Rig([source(name) for name in names], [output(sources=names, **fields)], utc=utc)
    for name in names:
        rig.connect(DEVICES[name], name)
    return rig


def lagging(delays, seconds, **fields):
    """Each source has been sending for long, so a late one begins with frames from before the start."""
    rig = rig_of("abc"[: len(delays)], **fields)
    spans = zip("abc", delays, strict=False)
    rig.deliver(one for name, d in spans for one in schedule(name, (-d, seconds - d), (DEVICES[name], {"delay": d})))
    return rig


def unchanged(rig, name):
    """The ticks at which this source's block left as it came, under its own timestamp."""
    return {tick for tick, raw in rig.by_tick().items() if bodies(tick, DEVICES[name]) in raw}


def longest_delay_s(rig, first=0):
    return max(at - tick / 10 for tick, at in rig.sent_at().items() if tick >= first)


def status(rig):
    return rig.engine.status(rig.now).outputs["out"]


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize(
    ("delays", "fields"),
    [
        ((0, 0, 2.5), {}),
        ((10, 0), {}),
        ((0, 7, 7), {}),
        ((0, 5, 10), {}),
        ((0, 0, 7), {"wait_ms": 10_000}),
        ((0, 3), {"wait_ms": 50, "max_delay_ms": 3000}),
        ((0, 0, 20), {"max_delay_ms": 20_000}),
    ],
)
def test_a_source_that_is_merely_late_loses_nothing_and_is_named(delays, fields, live):
    rig = lagging(delays, max(delays) + 4, live=live, **fields)
    for name in "abc"[: len(delays)]:
        assert unchanged(rig, name) >= set(range(40))
    assert longest_delay_s(rig) == pytest.approx(max(delays))
    if live or delays[-2:] == (0, 2.5):  # otherwise a quick source may be one whose clock is ahead
        assert status(rig).delay.seconds == pytest.approx(max(delays))
        assert delays["abc".index(status(rig).delay.source)] == max(delays)
        assert [(remark.warning, "delay is set by" in remark.message) for remark in rig.of(Remark)] == [(False, True)]


@pytest.mark.parametrize("delays", [(0, 0, 3), (0, 3), (0, 3, 3)])
@pytest.mark.parametrize("fields", [{"wait_ms": 100}, {"max_delay_ms": 500}])
def test_a_source_beyond_the_longest_delay_is_named_and_not_waited_for(delays, fields):
    rig = lagging(delays, 8, live=True, **fields)
    assert unchanged(rig, "a") >= set(range(65))
    assert longest_delay_s(rig, first=10) < fields.get("wait_ms", 1000) / 1000 + 0.01
    assert [source for source, _ in status(rig).too_late] == [n for n, d in zip("abc", delays, strict=False) if d]
    assert all("raise max_delay_ms" in remark.message for remark in rig.of(Remark))
    assert len(rig.of(Remark)) == len(status(rig).too_late)


def test_the_delay_ends_with_the_source_that_set_it():
    rig = lagging((0, 3), 6)
    rig.engine.link_down("b", rig.now)
    rig.play(DEVICES["a"], range(60, 150))
    assert (longest_delay_s(rig, first=100), status(rig).delay) == (pytest.approx(0, abs=1e-3), None)


def test_a_source_further_off_than_any_output_would_wait_is_placed_by_arrival():
    rig = lagging((0, 0, 12), 4)
    assert rig.stat(39) == [0, 0, 0x1000]


@pytest.mark.parametrize("stall_s", [12, 55])
@pytest.mark.parametrize("names", ["ab", "abc"])
def test_a_shared_stall_costs_nothing_though_the_backlogs_come_apart(names, stall_s):
    rig, end_s = rig_of(names), 3 + stall_s
    for_all = [schedule(name, (0, end_s + 2), DEVICES[name]) for name in names]
    rig.deliver(
        (max(at, end_s + 0.3 * k) if at > 3 else at, *rest) for k, own in enumerate(for_all) for at, *rest in own
    )
    assert [raw[14:-2] for raw in rig.sent()] == [bodies(t, *map(DEVICES.get, names)) for t in range(10 * end_s + 20)]


@pytest.mark.parametrize("goes_down", [False, True])
@pytest.mark.parametrize("pace", [0.01, 0.3, 0.7])
@pytest.mark.parametrize("names", ["ab", "abc"])
def test_a_source_that_runs_ahead_while_the_others_are_silent_costs_them_nothing(names, pace, goes_down):
    rig, others = rig_of(names), names[1:]
    rig.together((0, 4), **{name: DEVICES[name] for name in names})
    for name in others * goes_down:
        rig.engine.link_down(name, rig.now)
    runaway = [(4 + (at - 4) * pace, *rest) for at, *rest in schedule("a", (4, min(4 + 14 / pace, 60)), DEVICES["a"])]
    rig.deliver(one for one in runaway if one[0] < 13.95)
    rig.advance(13.95)
    for name in others * goes_down:
        rig.engine.link_up(name, rig.now)
    returning = [one for name in others for one in schedule(name, (14, 18), DEVICES[name])]
    rig.deliver(returning + [one for one in runaway if one[0] >= 13.95])
    rig.advance(25)
    assert all(unchanged(rig, name) >= set(range(140 if goes_down else 141, 180)) for name in others)
    assert sum(late.source != "a" for late in rig.of(Late)) <= len(others) * (not goes_down)


@pytest.mark.parametrize("delays", [(0, 0, 4), (0, 4, 4), (0, 8)])
@pytest.mark.parametrize("moved", [{"shift": -10, "time_quality": TimeQuality.LEAP_OCCURRED}, {"shift": 10**5}])
def test_a_late_source_loses_nothing_while_a_change_of_every_clock_is_on_its_way(delays, moved):
    names, arrivals = "abc"[: len(delays)], []
    rig = rig_of(names, live=True)
    for name, delay in zip(names, delays, strict=True):
        arrivals += schedule(name, (-delay, 3), (DEVICES[name], {"delay": delay}))
        arrivals += schedule(name, (3, 16 - delay), (DEVICES[name], {"delay": delay} | moved))
    rig.deliver(arrivals)
    sent = [raw[14:-2] for raw in rig.sent()]
    assert all(bodies(tick, *map(DEVICES.get, names)) in sent for tick in range(70))


def test_a_false_leap_second_does_not_move_the_output_when_the_other_source_loses_a_frame():
    rig, leapt = rig_of("ab"), {"shift": -10, "time_quality": TimeQuality.LEAP_OCCURRED}
    wrong = schedule("b", (0, 2), DEVICES["b"]) + schedule("b", (2, 5), (DEVICES["b"], leapt))
    rig.deliver(schedule("a", (0, 5), DEVICES["a"], lost={35}) + wrong)
    assert rig.ticks() == list(range(50))


@pytest.mark.parametrize(("delay_s", "ahead"), [(0.5, 0), (2.5, 0), (0, 30)])
def test_bad_data_is_found_whichever_source_is_behind(delay_s, ahead):
    prompt, spiky = Device(("VI",) * 3, idcode=1), Device(("VI",), idcode=2)
    rig = Rig([source("a"), source("b")], [output(sources="ab")], utc=lambda now: START + now)
    rig.connect(prompt).connect(spiky, "b")
    arrivals = schedule("a", (0, 16), (prompt, {"shift": ahead}))
    for tick in range(390):
        values = spiky.truth(tick)
        values[0] *= 1.5 if tick in (240, 300) else 1
        arrivals.append((tick / 30 + delay_s, "b", spiky.data(tick, values=values)))
    rig.deliver(arrivals)
    assert [n.cause for n in rig.notices if isinstance(n, Detection)] == [Cause.SPIKE] * 2
